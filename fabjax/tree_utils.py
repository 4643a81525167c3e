"""Records whose arrays are stacked on a leading axis, in NumPy or JAX."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def namespace(*trees: Any) -> Any:
    """NumPy, unless some array is JAX's."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def length(stacked: Any) -> int:
    return len(jax.tree.leaves(stacked)[0])


def take(stacked: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda field: field[index], stacked)


def join(stacks: list[Tree]) -> Tree:
    return jax.tree.map(lambda *fields: namespace(fields).concatenate(fields), *stacks)


def repeated(tree: Tree, count: int) -> Tree:
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def choose(condition: Any, chosen: Tree, otherwise: Any) -> Tree:
    """`where` along the leading axes. `otherwise` is a like record, or one number for all."""
    xp = namespace(condition, chosen, otherwise)

    def pick(first: Any, second: Any = otherwise) -> Any:
        spare = (None,) * (np.ndim(first) - np.ndim(condition))
        return xp.where(xp.asarray(condition)[(..., *spare)], first, second)

    return jax.tree.map(pick, chosen, *([] if isinstance(otherwise, int | float) else [otherwise]))


def all_finite(tree: Any, leading: int = 0) -> Any:
    """Whether each entry on the `leading` axes is finite throughout."""
    xp, found = namespace(tree), True
    for leaf in jax.tree.leaves(tree):
        found &= xp.isfinite(leaf).all(tuple(range(leading, np.ndim(leaf))))
    return found
