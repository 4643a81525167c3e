"""This module chooses options for XLA's CPU compiler. docs/benchmarks.md says what each is worth.

They go to fabjax's own programs, one by one, and so change nothing in the host program.
"""

import functools
from typing import Any

import jax

from fabjax.backend.device import on_cpu

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""By default XLA uses only half the width of AVX-512."""
LESS_OPTIMISATION = {"xla_backend_optimization_level": 1}
"""The loops are simple, so LLVM's higher levels only lengthen the compilation."""
LOOP_PASSES = {"xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops"}
"""These passes take long over nested loops, and gain nothing on ours."""
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
"""These generate code in half the time, and the code runs longer. JAX 0.12 no longer has them."""
PLAIN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""Only matrix products go to XLA's kernel library, whose sums are slow on small arrays."""
ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"}
"""Where every core has a batch of its own, sharing out a loop or a sum only costs time."""


def compiler_options(long_running: bool = False, one_core: bool = False) -> dict[str, Any]:
    """Give the options that suit a program, less any that this version of XLA does not know.

    A `long_running` program runs for longer than it compiles. A program for `one_core` runs in
    several threads at once.
    """
    if not on_cpu():
        return {}
    wanted: dict[str, Any] = WIDE_VECTORS | LESS_OPTIMISATION | LOOP_PASSES
    if one_core:
        wanted |= {k: ",".join(filter(None, [LOOP_PASSES.get(k), v])) for k, v in ONE_CORE.items()}
    if one_core or not long_running:
        wanted |= PLAIN_SUMS
    if not long_running:
        wanted |= OLDER_EMITTERS
    return dict(filter(_is_known, wanted.items()))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
