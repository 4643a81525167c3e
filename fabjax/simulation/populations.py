"""The first step of a replicate: a population draws a table of groups and their true effects.

Here are the parts that all populations share, and the population that the user writes.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.core.priors.normal import Prior
from fabjax.core.summaries import Summaries, decompose
from fabjax.errors import InputError
from fabjax.multigroup.checks import check_covariates, check_one_table, in_dtype_of
from fabjax.multigroup.options import MOST_TESTED
from fabjax.simulation.functions import (
    KEY,
    Functions,
    UserFunction,
    check_random,
    identify,
    in_dtype,
)
from fabjax.simulation.grid import MOST_GROUPS, SIZES, Cell
from fabjax.simulation.runner.work import Step, Unit
from fabjax.simulation.spec import Spec

BLOCK = 16
"""Rows are drawn this many at a time, so that the sizes of the groups are data, and not shapes."""
GROUPS, NULL, OWN, ROWS = range(4)
"""A replicate has a stream of random numbers for the groups' effects, for the tests, for the user's
population or generator, and then for each block of rows."""


class Rows(NamedTuple):
    """Some rows of every group, with the groups on the first axis."""

    y: Array
    tested: Array
    nuisance: Array
    present: Array
    """False for the rows beyond a group's size."""


class Table(NamedTuple):
    """One simulated table, which may be padded with groups that have no rows."""

    summaries: Summaries
    covariates: Array
    theta: Array
    rows: Rows | None = None
    """Kept only for the user's statistics of rows."""


class Population(abc.ABC):
    shape_axes: tuple[str, ...]
    """Only these axes of the grid change the shapes of a table."""
    least_rank = 1
    """No group that can be tested has a lower rank, unless it has fewer coefficients."""
    prior: Prior | None = None
    """The user's true linking model."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.functions: Functions = {}

    @abc.abstractmethod
    def step(self, cell: Cell) -> Step:
        """Give the step that draws a `Table`."""

    @abc.abstractmethod
    def drawing_bytes(self, cell: Cell) -> float:
        """Estimate the working memory of drawing one group."""

    def padded(self, groups: int) -> int:
        """Give the most groups of any cell within the same power of two. They share one program."""
        counts = self.spec.grid.values["groups"]
        return max(each for each in counts if power_of_two(each) == power_of_two(groups))

    def truth(self, cell: Cell) -> tuple[Prior, np.ndarray]:
        """Give the prior that an arm calls "true", and its mean's slopes on the covariates."""
        raise InputError(
            "prior='true' is for the effects that fabjax draws from the grid, and these come from "
            "elsewhere. Give the Prior or Mixture itself."
        )


def stream(unit: Unit, number: Array | int) -> Array:
    return jax.random.fold_in(unit.key, number)


def power_of_two(groups: int) -> int:
    return max(1 << (groups - 1).bit_length(), 16)


def bytes_of_rows(most_rows: int | None, columns: int) -> float:
    """Estimate the memory of drawing one group's rows: all at once, or else in blocks."""
    return 48 * max(most_rows or 0, BLOCK + columns + 1) * (columns + 2)


def summarised(rows: Rows, keep_rows: bool = False) -> Summaries:
    one = functools.partial(decompose, keep_rows=keep_rows)
    return jax.vmap(one)(rows.y, rows.tested, rows.present, rows.nuisance)


def all_rows(block: Callable[[Array], Rows], most: int) -> Rows:
    """Join the blocks that hold each group's first `most` rows."""
    blocks = jax.vmap(block, out_axes=1)(jnp.arange(-(-most // BLOCK), dtype=jnp.int32))
    return jax.tree.map(lambda each: lax.collapse(each, 1, 3)[:, :most], blocks)


def streamed(block: Callable[[Array], Rows], sizes: Array) -> Summaries:
    """Summarise one block after another, so that memory does not grow with the rows."""
    block = jax.jit(block)
    like = block.eval_shape(jnp.int32(0))
    (count, _, tested), nuisance = like.tested.shape, like.nuisance.shape[-1]

    def as_rows(summaries: Summaries) -> tuple[Array, Array]:
        """Give a short regression that has the same sums of squares and products."""
        y = jnp.concatenate([summaries.effects, jnp.sqrt(summaries.rss)[:, None]], 1)
        return y, jnp.pad(summaries.factor, [(0, 0), (0, 1), (0, 0)])

    def of_rows(y: Array, columns: Array, others: int, sizes: Array) -> Summaries:
        """Summarise rows that stand for groups of these sizes."""
        found = jax.vmap(decompose)(y, columns[..., others:], None, columns[..., :others])
        n = found.n + sizes - y.shape[1]
        return found._replace(n=n, rss=jnp.where(n > found.rank, found.rss, 0))

    def add(index: Array, summaries: Summaries) -> Summaries:
        rows = block(index)
        more = rows.y, jnp.concatenate([rows.nuisance, rows.tested], -1)
        y, columns = (
            jnp.concatenate(both, 1) for both in zip(as_rows(summaries), more, strict=True)
        )
        return of_rows(y, columns, 0, summaries.n + rows.present.sum(1, dtype=jnp.int32))

    zeros = jnp.zeros((count, nuisance + tested, nuisance + tested), like.y.dtype)
    start = Summaries(zeros, zeros[:, 0], zeros[:, 0, 0], 0 * sizes, 0 * sizes)
    whole = lax.fori_loop(jnp.int32(0), -(-sizes.max() // BLOCK), add, start)
    return of_rows(*as_rows(whole), nuisance, whole.n) if nuisance else whole


def block_of(index: Array, sizes: Array, theta: Array, columns: Array, noise: Array) -> Rows:
    """Make the responses of a block. Its `columns` end with the tested ones."""
    present = index * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32) < sizes[:, None]
    others = columns.shape[-1] - theta.shape[-1]
    nuisance, tested = jnp.split(jnp.where(present[..., None], columns, 0), [others], -1)
    y = (tested * theta[:, None]).sum(-1) + jnp.where(present, noise, 0)
    return Rows(y, tested, nuisance, present)


def _checked(
    population: Any, sizes: dict[str, int], key: Array, numbers: dict[str, Array]
) -> Table:
    """Call the user's population, and give its result the shapes and the types of a table."""
    found = population(key, sizes | numbers)
    if not isinstance(found, tuple | list) or len(found) != 3:
        raise InputError("It must return (summaries, covariates, theta).")
    summaries, covariates, theta = found
    groups, p = check_one_table(summaries, "A sweep"), summaries.factor.shape[-1]
    for name, made, least, most in (("groups", groups, 3, MOST_GROUPS), ("p", p, 1, MOST_TESTED)):
        if made != sizes.get(name, made):
            raise InputError(f"The cell has {name} = {sizes[name]}, and its table has {made}.")
        if not least <= made <= most:
            raise InputError(f"Its table has {name} = {made:,}, which is not {least} to {most:,}.")
    if jnp.shape(theta) not in [(groups, p), *[(groups,)] * (p == 1)]:
        raise InputError(f"theta needs the shape {groups, p}, not {jnp.shape(theta)}.")
    covariates = check_covariates(covariates, groups)
    covariates = jnp.zeros((groups, 0)) if covariates is None else covariates
    dtype = numbers["alpha"].dtype
    summaries, covariates, theta = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        jax.tree.map(jnp.asarray, (summaries, covariates, theta)),
    )
    summaries, rest = in_dtype_of(summaries, (covariates, theta.reshape(groups, p)))
    return Table(summaries, *rest)


def _own_table(unit: Unit, numbers: dict[str, Array], *, population: UserFunction) -> Table:
    return population(stream(unit, OWN), numbers)


class OwnPopulation(Population):
    """The user's `population(key, cell)`, which is a function of its own at each of the sizes."""

    shape_axes = SIZES

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        for cell in spec.grid.distinct(*SIZES):
            title, sizes, numbers = self._parts(cell)
            function = functools.partial(_checked, spec.own.population, sizes)
            call = KEY, in_dtype(numbers, spec.dtype)
            self.functions[title] = identify(title, function, [call], spec.dtype)
            check_random(title, self.functions[title], lambda table: table.summaries.effects)

    @staticmethod
    def _parts(cell: Cell) -> tuple[str, dict[str, int], dict[str, float]]:
        """Give the title of the cell's function, the cell's sizes, and its other numbers."""
        sizes = {name: cell[name] for name in SIZES if name in cell}
        place = ", ".join(f"{name} = {size}" for name, size in sizes.items())
        numbers = {name: value for name, value in cell.items() if name not in sizes}
        return f"population at {place}" if sizes else "population", sizes, numbers

    def ignores(self, name: str) -> bool:
        """Tell whether an axis has several values, and the tables do not depend on them."""
        grid, functions = self.spec.grid, [*self.functions.values()]
        if len(grid.values.get(name, ())) < 2:
            return False
        if name == "n":
            return len(set(functions)) == len(grid.distinct("groups", "p")) < len(functions)
        return all(
            each.ignores(lambda args: args[1][name], lambda all_: all_) for each in functions
        )

    def step(self, cell: Cell) -> Step:
        title, _, numbers = self._parts(cell)
        return Step(_own_table, (numbers,), {"population": self.functions[title]})

    def drawing_bytes(self, cell: Cell) -> float:
        size = self.functions[self._parts(cell)[0]].returns[0].theta.shape[1]
        return 48 * cell.get("n", BLOCK) * (size + 2)
