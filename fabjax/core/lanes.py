"""How many groups are computed at once. Each takes one lane of a `vmap`.

Under a plain `vmap` every lane takes every step of the slowest, and memory grows with the batch.
Here a costly function is handed the whole batch, and works through what is needed of it.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from fabjax.backend.device import default_width
from fabjax.config import own_settings
from fabjax.tree_utils import Tree, choose, length, repeated, take

Result = TypeVar("Result")
Shared = TypeVar("Shared")

POOL_LANE_BYTES = 2**24
"""The working memory that `pooled` allows for each entry, when it cannot join stacks."""


def _of_no_entries(function: Callable[[Tree], Result], stacked: Tree, axes: int) -> Result:
    """Give the empty results of a function of stacks, when the first `axes` hold no entry."""
    leading = jax.tree.leaves(stacked)[0].shape[:axes]
    one = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((1, *leaf.shape[axes:]), leaf.dtype), stacked
    )
    shapes = jax.eval_shape(function, one)
    return jax.tree.map(lambda leaf: jnp.zeros(leading + leaf.shape[1:], leaf.dtype), shapes)


def map_batches(
    function: Callable[..., Result], stacked: object, width: int, needed: Array | None = None
) -> Result:
    """Join `function(batch)` over batches of at most `width` entries. This is differentiable.

    Entries that are not `needed` are left out, and their results are zeros. With that mask a
    gradient computes each batch again, and keeps nothing of it in between.
    """
    count, stacked = length(stacked), jax.tree.map(jnp.asarray, stacked)
    if not count:
        return _of_no_entries(function, stacked, 1)
    batches = -(-count // width)
    if needed is None and batches == 1:
        return function(stacked)
    slots = np.arange(batches * -(-count // batches), dtype=np.int32).reshape(batches, -1)

    def in_slots(field: Array) -> Array:
        return field.reshape(slots.shape + field.shape[1:])

    def joined(results: Result) -> Result:
        return jax.tree.map(lambda field: field.reshape(slots.size, *field.shape[2:]), results)

    if needed is None and slots.size == count:
        return joined(lax.map(function, jax.tree.map(in_slots, stacked)))
    if needed is None:
        return take(joined(lax.map(function, take(stacked, slots % count))), slice(count))

    function = jax.jit(function)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def run(batch: tuple[object, Array]) -> Result:
        entries, wanted = batch
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, entries))
        return lax.cond(wanted, function, lambda _: blank, entries)

    if count == 1:
        return run((stacked, needed[0]))
    if width == 1:
        return joined(lax.map(run, (jax.tree.map(in_slots, stacked), needed)))
    places, total = jnp.cumsum(needed, dtype=jnp.int32) - 1, needed.sum(dtype=jnp.int32)
    order = jnp.nonzero(needed, size=count)[0]
    # A spare lane repeats a needed entry, so that it cannot hold up a loop.
    entries = take(stacked, order[jnp.minimum(slots, total - 1)])
    results = take(joined(lax.map(run, (entries, slots[:, 0] < total))), places)
    return choose(needed, results, jax.tree.map(jnp.zeros_like, results))


def _as_stack(entry: Tree) -> Tree:
    return jax.tree.map(lambda leaf: lax.expand_dims(jnp.asarray(leaf), [0]), entry)


def _only_entry(stack: Tree) -> Tree:
    return jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), stack)


def map_lanes(
    function: Callable[..., Result], stacked: object, width: int, needed: Array | None = None
) -> Result:
    """Map the function as `vmap` does, but over `width` entries at a time.

    A single lane is not vmapped, so that it still skips the branches that it does not take.
    """

    def of_batch(batch: object) -> Result:
        if length(batch) == 1:
            return _as_stack(function(_only_entry(batch)))
        return jax.vmap(function)(batch)

    return map_batches(of_batch, stacked, width, needed)


def map_first(
    function: Callable[..., Result], stacked: object, count: Array, width: int = 1
) -> Result:
    """Map the function over at least the first `count` entries, `width` at a time.

    One at a time, the loop stops at `count`. A wider loop takes every entry, because the host need
    not wait for an accelerator between the steps of a loop whose length is known.
    """
    if width > 1:
        return map_lanes(function, stacked, width)
    function = jax.jit(function)
    shapes = jax.eval_shape(function, take(stacked, 0))
    blank = jax.tree.map(lambda one: jnp.zeros((length(stacked), *one.shape), one.dtype), shapes)

    def step(index: Array, results: Result) -> Result:
        result = function(take(stacked, index))
        return jax.tree.map(lambda all_, one: all_.at[index].set(one), results, result)

    return lax.fori_loop(np.int32(0), count, step, blank)


def with_batch_axis(size: int, batched: object, tree: Tree) -> Tree:
    """Give each argument of a `custom_vmap` rule the mapped axis, by repeating any without it."""
    return jax.tree.map(lambda has, leaf: leaf if has else repeated(leaf, size), batched, tree)


def _like_an_entry(batched: bool, leaf: Array) -> Array:
    return jnp.zeros(leaf.shape[1:], leaf.dtype) if batched else leaf


def pooled(function: Callable[[Tree, Shared], Result]) -> Callable[[Tree, Shared], Result]:
    """Turn a function of (stacked entries, what they share) into a function of a single entry.

    However deeply the result is vmapped, `function` gets one flat stack. It has no derivative.
    Stacks that do not share the same thing cannot be joined, and are mapped instead. If what they
    share has a `width`, that many entries are then computed at once.
    """
    function = jax.jit(function)
    of_stack = custom_vmap(function)

    @of_stack.def_vmap
    @own_settings()
    def rule(size: int, batched: list, stacked: Tree, shared: Shared) -> tuple[Result, object]:
        stacked_is_mapped, shared_is_mapped = batched
        stacked = with_batch_axis(size, stacked_is_mapped, stacked)
        inner = jax.tree.leaves(stacked)[0].shape[1]
        if not size * inner:
            one = jax.tree.map(_like_an_entry, shared_is_mapped, shared)
            results = _of_no_entries(lambda stack: function(stack, one), stacked, 2)
        elif any(jax.tree.leaves(shared_is_mapped)):
            pools = (stacked, with_batch_axis(size, shared_is_mapped, shared))
            chosen = getattr(shared, "width", None)
            width = max(chosen // inner, 1) if chosen else None
            width = width or default_width(pools, POOL_LANE_BYTES * inner)
            results = map_lanes(lambda pool: function(*pool), pools, width)
        else:
            flat = jax.tree.map(lambda leaf: leaf.reshape(size * inner, *leaf.shape[2:]), stacked)
            results = jax.tree.map(
                lambda leaf: leaf.reshape(size, inner, *leaf.shape[1:]), of_stack(flat, shared)
            )
        return results, jax.tree.map(lambda _: True, results)

    def of_entry(entry: Tree, shared: Shared) -> Result:
        return _only_entry(of_stack(_as_stack(entry), shared))

    return of_entry
