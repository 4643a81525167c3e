"""Options for XLA's CPU compiler. docs/benchmarks.md says what each is worth.

They go to fabjax's own programs, one by one, and so change nothing in the host program.
"""

import functools

import jax

from fabjax.backend.device import on_cpu

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""By default XLA uses only half the width of AVX-512."""
LESS_OPTIMISATION = {"xla_backend_optimization_level": 1}
"""The loops are simple, so LLVM's higher levels only lengthen the compilation."""
FEWER_PASSES = {
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops,"
    "cpu-parallel-task-assigner,tree_reduction_rewriter"
}
"""The first two take long over nested loops, and gain nothing on ours. The others share out a loop
or a sum among the cores, each of which has a batch of its own already."""
PLAIN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""Only matrix products go to XLA's kernel library, whose sums are slow on small arrays."""


def compiler_options() -> dict:
    """Give the options for the device, less any that this version of XLA does not know."""
    wanted = WIDE_VECTORS | LESS_OPTIMISATION | FEWER_PASSES | PLAIN_SUMS
    return dict(filter(_is_known, wanted.items())) if on_cpu() else {}


@functools.cache
def _is_known(option: tuple) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
