"""The population that draws groups like those of a pilot table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.analysis.questions import SummarisedTable
from fabjax.config import host_settings
from fabjax.core.priors.normal import AnyPrior, normal_parts, variance_nodes
from fabjax.design.formulas import INTERCEPT
from fabjax.simulation import populations
from fabjax.simulation.custom import check_entries
from fabjax.simulation.functions import UserFunction, digest_arrays
from fabjax.simulation.grid import Cell
from fabjax.simulation.populations import BLOCK, GROUPS, ROWS, Population, Rows, Table, stream
from fabjax.simulation.runner.work import Step, Unit
from fabjax.simulation.spec import Spec
from fabjax.simulation.variates import square_root
from fabjax.tree_utils import choose, take

MOST_ROWS = 4096
"""A search for the least rows ends here. A larger pilot group is shuffled in a sample of rows."""


class Pilot(NamedTuple):
    """A pilot table's designs, and a mixture of normals for each group's effects."""

    rows: Any
    """Each row has the nuisance columns and then the tested ones. The groups follow one another."""
    starts: Any
    counts: Any
    """Each group's number of rows, from its start."""
    covariates: Any
    means: Any
    """Of shape (groups, parts, p)."""
    roots: Any
    """Square roots of the parts' covs, of shape (parts, p, p)."""
    weights: Any
    """A group has one part and one value of sigma, with these chances, of shape (parts, values)."""
    sigmas: Any


def _of_rank(columns: np.ndarray, rank: int, sizes: np.ndarray) -> np.ndarray:
    """Give the nearest columns that have this rank, when each is measured by its size."""
    sizes = np.where(sizes > 0, sizes, 1)
    left, values, right = np.linalg.svd(columns / sizes, full_matrices=False)
    return (left * values)[:, :rank] @ right[:rank] * sizes


def _design_of(table: SummarisedTable, group: int, members: np.ndarray) -> np.ndarray:
    """Give a group's columns, less any rounding that the table's analysis does not count.

    Shares that were stored in float32 add up to 1 only to 7 digits. Simulated in float64, that
    rounding would pass for one more column.
    """
    nuisance, tested = table.rows.nuisance[members], table.rows.tested[members]
    n, rank = (each[group] for each in (table.reduced.summaries.n, table.reduced.summaries.rank))
    others = len(members) - n
    if table.rows.nudges is not None and others + rank < nuisance.shape[1] + tested.shape[1]:
        nuisance = _of_rank(nuisance, others, np.linalg.norm(nuisance, axis=0))
        basis = np.linalg.svd(nuisance / (abs(nuisance).max(0) + 1e-300), False)[0][:, :others]
        explained = basis @ (basis.T @ tested)
        tested = explained + _of_rank(tested - explained, rank, np.linalg.norm(tested, axis=0))
    return np.column_stack([nuisance, tested])


def make_pilot(table: SummarisedTable, truth: AnyPrior, scale: float, most_rows: int) -> Pilot:
    """Gather the groups that have rows and covariates.

    `truth` has a prior for each group, and they differ only in their means. `scale` multiplies the
    effects.
    """
    design, codes = table.design, table.rows.codes
    covariates = design.covariates[:, [name != INTERCEPT for name in design.covariate_names]]
    counts = np.bincount(codes, minlength=len(covariates))
    used = np.flatnonzero((counts > 0) & np.isfinite(covariates).all(1))
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    designs = [_design_of(table, group, members[group]) for group in used.tolist()]
    random, most = np.random.default_rng(0), max(most_rows, MOST_ROWS)
    designs = [each if len(each) <= most else random.permutation(each)[:most] for each in designs]
    counts = np.array([*map(len, designs)])

    parts = normal_parts(take(truth, used[0]))
    with host_settings():
        nodes = [jax.device_get(variance_nodes(part.variance)) for _, part in parts]
    weights, sigmas = np.zeros((2, len(parts), max(len(values) for values, _ in nodes)))
    for place, ((share, _), (values, log_weights)) in enumerate(zip(parts, nodes, strict=True)):
        weights[place, : len(values)] = share * np.exp(log_weights)
        sigmas[place, : len(values)] = np.sqrt(values)
    return Pilot(
        np.concatenate(designs),
        np.cumsum(counts) - counts,
        counts,
        covariates[used] - covariates[used].mean(0),
        scale * np.stack([part.mean[used] for _, part in normal_parts(truth)], 1),
        scale * np.stack([square_root(part.cov) for _, part in parts]),
        weights,
        sigmas,
    )


def _like_pilot(
    unit: Unit,
    pilot: Pilot,
    sizes: Array,
    null_share: Array,
    *,
    longest: int,
    most_rows: int | None,
) -> Table:
    """Draw a table. The pilot's groups have at most `longest` rows."""
    keys, count = jax.random.split(stream(unit, GROUPS), 5), len(sizes)
    source = jax.random.randint(keys[0], (count,), 0, len(pilot.counts), jnp.int32)
    chosen = jax.random.choice(keys[1], pilot.weights.size, (count,), p=pilot.weights.ravel())
    part, sigma = chosen // pilot.weights.shape[1], pilot.sigmas.ravel()[chosen, None]
    normal = jax.random.normal(keys[2], (count, pilot.means.shape[-1]), sigma.dtype)
    theta = pilot.means[source, part] + jnp.einsum("gij,gj->gi", pilot.roots[part], normal)
    theta = choose(jax.random.uniform(keys[3], (count,), sigma.dtype) >= null_share, theta, 0)

    # A group goes through its pilot's rows in a random order, and then again in the same order.
    counts, ranks = pilot.counts[source, None], jax.random.uniform(keys[4], (count, longest))
    order = jnp.argsort(jnp.where(np.arange(longest) < counts, ranks, 2))

    def block(index: Array) -> Rows:
        places = (index * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32)) % counts
        columns = pilot.rows[pilot.starts[source, None] + jnp.take_along_axis(order, places, 1)]
        noise = jax.random.normal(stream(unit, ROWS + index), places.shape, sigma.dtype)
        return populations.block_of(index, sizes, theta, columns, sigma * noise)

    if most_rows is None:
        return Table(populations.streamed(block, sizes), pilot.covariates[source], theta)
    summaries = populations.summarised(populations.all_rows(block, most_rows), keep_rows=True)
    return Table(summaries, pilot.covariates[source], theta)


class PilotPopulation(Population):
    shape_axes = ("groups",)

    def __init__(self, spec: Spec, pilot: Pilot) -> None:
        super().__init__(spec)
        self.pilot = pilot
        self.most_rows = max(spec.grid.values["n"]) if spec.permutes else None
        check_entries((self.most_rows or 0) * max(spec.grid.values["groups"]) * pilot.rows.shape[1])
        # A fit goes into the pilot, so another version of fabjax may give it other digits.
        self.functions["pilot"] = UserFunction(None, digest_arrays(pilot))

    def step(self, cell: Cell) -> Step:
        real = np.arange(self.padded(cell["groups"])) < cell["groups"]
        static = {"longest": int(self.pilot.counts.max()), "most_rows": self.most_rows}
        return Step(_like_pilot, (self.pilot, cell["n"] * real, cell["null_share"]), static)

    def drawing_bytes(self, cell: Cell) -> float:
        of_rows = populations.bytes_of_rows(self.most_rows, self.pilot.rows.shape[1])
        return of_rows + 32 * self.pilot.counts.max()
