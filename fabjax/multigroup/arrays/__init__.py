"""The procedure for many groups, as pure functions that work under `jit`, `vmap` and `grad`.

They compute in the float type of the data.
"""
