"""All the leave-one-out fits of one normal prior, found side by side.

Two things make that quick. A group of full rank is just its estimate, whose cov is
variance (V + relative_cov) with V = (R'R)^-1, so its likelihood needs one inverse and no product of
matrices. And the groups of a fold share a start and its coordinates, which come from the other
folds, and so owe nothing to any of them.

A fit that this does not finish, or that has a group of lower rank, goes on as any other fit does.
So the program has a second search. As later rounds of the first, it would give each fit coordinates
of its own from the start, which is slower. Tables do without this module, since their one compiled
fit serves any number of groups.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from fabjax.backend.device import default_width, on_cpu
from fabjax.backend.tuned import compute_once, log, product
from fabjax.core.lanes import map_lanes
from fabjax.core.numerics.elementary import tiny
from fabjax.core.numerics.matrices import invert_positive
from fabjax.multigroup import maximum
from fabjax.multigroup.ascent import GOAL
from fabjax.multigroup.likelihood import Parameters, WhitenedGroups, only
from fabjax.multigroup.maximum import Frame, Maximum, Settled
from fabjax.multigroup.nodes import solve
from fabjax.tree_utils import choose, take

START_FOLDS = 3
FEWEST_GROUPS = 12
"""With fewer groups, two folds give a poor start."""
WORST_CONDITION = {"float64": 1e7, "float32": 1e3}
"""If R'R is worse than this, V has lost too many digits for a fit to end on it."""
CPU_ENTRIES = 8000
"""A CPU takes enough fits at once that their groups' matrices have about this many entries."""


class _Estimates(NamedTuple):
    """Each group's least-squares fit. The groups lie on the last axis."""

    theta: Array
    scale: Array
    """The trace of R'R, so that scale V is at least the identity."""
    excess: Array
    """V less identity / scale. Where V is not `exact`, a ridge has made it finite."""
    log_det: Array
    """log det(scale V)."""
    exact: Array


def _least_squares(groups: WhitenedGroups) -> _Estimates:
    transposed, size = groups.factor.swapaxes(0, 1), groups.factor.shape[1]
    gram = product(transposed, groups.factor)
    scale = jnp.where(jnp.trace(gram) > 0, jnp.trace(gram), 1)
    identity = np.eye(size, dtype=gram.dtype)[:, :, None]
    ridges = jnp.array([0, 1 / WORST_CONDITION[gram.dtype.name]], gram.dtype)

    def invert(ridge: Array) -> tuple[Array, Array]:
        return invert_positive(gram / scale + ridge * identity, tiny(gram) ** 0.5, unroll=False)

    inverses, pivots = lax.map(invert, ridges)
    exact = jnp.trace(inverses[1]) * ridges[1] < 0.5
    inverse, pivots = (jnp.where(exact, each[0], each[1]) for each in (inverses, pivots))
    theta = product(inverse, product(transposed, groups.effects[:, None]))[:, 0] / scale
    return _Estimates(theta, scale, (inverse - identity) / scale, -log(pivots).sum(0), exact)


def _likelihood_and_slopes(
    parameters: Parameters, estimates: _Estimates, groups: WhitenedGroups
) -> tuple[Array, Parameters]:
    """Give the results of `likelihood.likelihood_and_slopes`, from the groups' estimates."""
    coefficients, relative_cov, log_variance, _ = parameters
    counted, precision, scale = groups.rank > 0, jnp.exp(-log_variance), estimates.scale[None]
    mean = product(coefficients.T[:, :, None], groups.features[:, None])[:, 0]
    deviation, weight = jnp.where(counted, estimates.theta - mean, 0), jnp.where(counted, scale, 0)
    cov = estimates.excess + relative_cov[:, :, None]
    solved = solve(cov, deviation, scale, compute_once, repeated=True)
    scores, by_cov = solved.sums(weight, scale * precision)
    log_det = jnp.where(counted, solved.log_det - estimates.log_det, 0).sum()
    misfit, n = ((weight * solved.distance).sum() + groups.rss.sum()) * precision, groups.n.sum()
    by_mean = (groups.features[:, None] * scores).sum(-1) * precision
    slopes = Parameters(by_mean, by_cov.sum(-1) / 2, (misfit - n) / 2, 0 * precision)
    return -(n * (math.log(2 * math.pi) + log_variance) + log_det + misfit) / 2, slopes


def _without_each(groups: WhitenedGroups, fit_bytes: float, width: int | None) -> Maximum:
    (_, size, count), estimates = groups.factor.shape, _least_squares(groups)
    index, present = np.arange(count, dtype=np.int32), groups.n > 0
    members = np.arange(count + -count % START_FOLDS, dtype=np.int32).reshape(-1, START_FOLDS).T
    lanes = width or default_width(groups, fit_bytes, -(-CPU_ENTRIES // (count * size**2)))

    def of_fold(members: Array) -> tuple[Maximum, Array]:
        outside = only(groups, present & (index % START_FOLDS != members[0]))
        start = maximum.cold_start(outside)
        frame = maximum.frame_at(outside, start, None, from_inside=True)
        # The fits have more groups than the start, and so more information.
        ratio = START_FOLDS / (START_FOLDS - 1)
        frame = Frame(frame.centre, frame.axes * ratio**-0.5, frame.cov_error * ratio**0.5)

        def without(group: Array) -> tuple[Maximum, Array]:
            others = only(groups, present & (index != group))
            slopes_at = functools.partial(
                _likelihood_and_slopes, estimates=estimates, groups=others
            )
            end, distance = maximum.ascend_in(frame, others, start, slopes_at, 15 + 5 * size)
            arrived = end.converged & (distance <= GOAL[distance.dtype.name])
            return end, arrived & (estimates.exact | (others.rank == 0)).all()

        return map_lanes(without, members, lanes)

    found = map_lanes(of_fold, members, max(round(lanes / members.shape[1]), 1))
    ends, finished = take(found, (index % START_FOLDS, index // START_FOLDS))

    def go_on(job: tuple[Array, Maximum]) -> Maximum:
        return maximum.search(only(groups, present & (index != job[0])), job[1], None)

    width = width or default_width(groups, fit_bytes)
    return choose(finished, ends, map_lanes(go_on, (index, ends), width, ~finished))


def without_each(groups: WhitenedGroups, fit_bytes: float, width: int | None) -> Settled:
    """Give each group the maximum of the other groups' likelihood. This has no derivative.

    One fit needs `fit_bytes` of memory, and `width` fits are computed at once.
    """
    find = functools.partial(_without_each, fit_bytes=fit_bytes, width=width)
    # One table is work enough for a CPU, and in a batch each would wait for the slowest.
    find = sequential_vmap(find) if on_cpu(groups) else find
    return Settled(*find(jax.lax.stop_gradient(groups)))
