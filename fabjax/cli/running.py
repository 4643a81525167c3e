"""How a command runs its programs."""

import jax

from fabjax.runtime.batches import Progress, Runner
from fabjax.runtime.cache import private_store

HURRIED_ROWS = 200_000
"""A smaller table spends longer on compiling than on computing."""


def runner_for(rows: int, progress: Progress | None = None) -> Runner:
    if store := private_store():
        # A program that JAX loads from a cache of its own loses its code when saved again.
        jax.config.update("jax_enable_compilation_cache", False)
    return Runner(progress, store, rows < HURRIED_ROWS)
