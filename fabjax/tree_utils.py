"""These functions work on records of NumPy or JAX arrays that are stacked on a leading axis."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def namespace(*trees: Any) -> Any:
    """Give `jax.numpy` if any leaf is a JAX array, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def length(stacked: Any) -> int:
    return len(jax.tree.leaves(stacked)[0])


def take(stacked: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda field: field[index], stacked)


def join(stacks: list[Tree]) -> Tree:
    return jax.tree.map(lambda *fields: namespace(fields).concatenate(fields), *stacks)


def repeated(tree: Tree, count: int) -> Tree:
    """Stack `count` copies of the record on a new leading axis."""
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def choose(condition: Any, chosen: Tree, otherwise: Any) -> Tree:
    """Apply `where` to every leaf, with the condition on the leading axes.

    `otherwise` is a record with the same structure as `chosen`, or one number for all the leaves.
    """
    xp = namespace(condition, chosen, otherwise)

    def pick(first: Any, second: Any = otherwise) -> Any:
        trailing_axes = (None,) * (np.ndim(first) - np.ndim(condition))
        return xp.where(xp.asarray(condition)[(..., *trailing_axes)], first, second)

    return jax.tree.map(pick, chosen, *([] if isinstance(otherwise, int | float) else [otherwise]))


def all_finite(tree: Any, leading: int = 0) -> Any:
    """Tell, for each entry on the first `leading` axes, whether all its values are finite."""
    xp, found = namespace(tree), True
    for leaf in jax.tree.leaves(tree):
        found &= xp.isfinite(leaf).all(tuple(range(leading, np.ndim(leaf))))
    return found
