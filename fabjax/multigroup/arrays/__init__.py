"""These pure functions are the procedure for many groups. They work under `jit`, `vmap` and `grad`.

They compute in the float type of the data.
"""
