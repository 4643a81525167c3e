"""A mixture as the linking model, grown one component at a time.

Each new component starts where it helps most, and all parameters are then fitted again. The
scaling, the starts and the number of components come from the groups that are passed in alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import own_settings
from fabjax.core.numerics.elementary import last_derivative, quantiles, run_if, tiny
from fabjax.core.priors.normal import Mixture, Prior
from fabjax.core.variances import DiscreteVariance
from fabjax.multigroup import mixture_likelihood as model
from fabjax.multigroup.ascent import GOAL, Point, ascend, shift_of_maximum
from fabjax.multigroup.likelihood import WhitenedGroups, steadied_root
from fabjax.multigroup.maximum import Maximum
from fabjax.multigroup.mixture_likelihood import FIRST, NULL, WIDE, Data, Free
from fabjax.tree_utils import choose, namespace

AUTO_COMPONENTS, AUTO_PARAMETERS = 6, 700
"""The most components that "auto" tries, and the most parameters that they have in all."""
SPARE_MEMBERS = 2
"""A component must have this many more members than its mean has covariates."""
GROUPS_FOR_EACH = 5
"""A further component is tried only if there would be this many groups for each component."""
ROUNDS, STEPS = 25, 15
NEARLY = 0.1
"""A new component can be judged at this distance from the maximum, in standard errors."""
LONGEST_STEP = 2.0
CANDIDATES = 48
"""This many places are tried for each new component."""
CANDIDATE_VARIANCES = (1 / 2, 1 / 8, 1 / 32)
"""The candidates' variances, as shares of the typical squared distance between groups."""
CANDIDATE_WEIGHTS = (0.02, 0.08, 0.3, 0.7)
MOST_GAIN = 6.0
"""No group adds more than this to a candidate's log-likelihood.

Otherwise an outlying group would choose a component for itself alone.
"""


class Components(NamedTuple):
    """A fitted mixture of whitened theta.

    The components come in order of falling weight, and the wide part comes last.
    """

    coefficients: Any
    cov: Any
    weights: Any
    """The shares among the groups that are not null. An unused component has 0."""
    null_share: Any


class _Fitted(NamedTuple):
    """A mixture during its fit."""

    free: Free
    components: Array
    """The number in use."""
    loglik: Array
    """Without the penalty."""
    converged: Array


class _Round(NamedTuple):
    number: Array
    fitted: _Fitted
    acceptable: Array
    done: Array
    """Whether the fit has failed, or is near enough to its maximum."""


def parameter_count(covariates: int, size: int) -> int:
    """Count the parameters of one component, which are its mean, its cov and its weight."""
    return covariates * size + size * (size + 1) // 2 + 1


def room_for(components: int | str, covariates: int, size: int) -> int:
    """Give the most components that a fit may have. The shapes of its arrays follow from this."""
    if isinstance(components, int):
        return components
    return min(max(AUTO_PARAMETERS // parameter_count(covariates, size), 1), AUTO_COMPONENTS)


def mixture_of(features: Any, fitted: Components, variance: Any) -> Mixture:
    """Give the priors of groups that each have their own fit.

    The null part is left out, because its likelihood ratio is 1.
    """
    means = namespace(fitted).einsum("qg,gkqp->kgp", features, fitted.coefficients)
    parts = (Prior(mean, fitted.cov[:, k], variance) for k, mean in enumerate(means))
    return Mixture(tuple(parts), fitted.weights)


def _empty(data: Data, variances: DiscreteVariance, room: int) -> Free:
    """Give the start of a fit, in which no component is in use.

    The wide part reaches the farthest group that is not merely noisy. Otherwise a value of the
    error variance would explain that group.
    """
    groups, dtype = data.groups, data.floor.dtype
    size = groups.factor.shape[1]
    squares = (groups.effects**2).sum(0) / jnp.maximum((groups.factor**2).sum((0, 1)), 1e-3)
    squares /= jnp.maximum(groups.rss / jnp.maximum(groups.n - groups.rank, 1), 1)
    return Free(
        jnp.zeros((room, len(groups.features), size), dtype),
        jnp.broadcast_to(jnp.eye(size, dtype=dtype), (room, size, size)),
        jnp.log1p(squares.max()),
        jnp.zeros(FIRST + room, dtype),
        jnp.where(data.constant, 0, jnp.log(variances.values - data.floor)),
        jnp.log(variances.weights),
    )


def _with_another(last: _Fitted, data: Data) -> Free:
    """Try a new component at the estimates of some groups that may not be null. Keep the best."""
    free, count, groups = last.free, last.components, data.groups
    parts, dtype = model.parts_of(free, count, data), data.floor.dtype
    found = model.evaluate(parts, groups)
    shares = found.slopes.log_weights[WIDE:]
    means = (
        jnp.einsum("kqp,qg->kpg", parts.coefficients, groups.features)
        + parts.cov @ found.mean_scores
    )
    active = shares.sum(0)
    estimates = (means[WIDE:] * shares[:, None]).sum(0) / jnp.maximum(active, tiny(active))
    order = jnp.argsort((estimates**2).sum(0))
    passed = jnp.cumsum(jnp.where(groups.rank > 0, active + 0.01, 0)[order])
    marks = (np.arange(CANDIDATES, dtype=dtype) + 0.5) / CANDIDATES * passed[-1]
    picked = order[(passed < marks[:, None]).sum(1)]

    # A candidate keeps the first component's slopes, and passes through its group's estimate.
    centres, slopes = estimates[:, picked].T, free.coefficients[0]
    constant = groups.features.sum(1) / (groups.n > 0).sum().astype(dtype)
    constant /= jnp.maximum(constant @ constant, 0.1)
    coefficients = (
        slopes + constant[:, None] * (centres - groups.features.T[picked] @ slopes)[:, None]
    )
    distance = jnp.median(((centres[:, None] - centres) ** 2).mean(-1))
    cov_scales = 0.25 + distance * np.resize(CANDIDATE_VARIANCES, CANDIDATES).astype(dtype)
    weights, identity = np.array(CANDIDATE_WEIGHTS, dtype), jnp.eye(len(estimates), dtype=dtype)

    def gains(candidate: tuple[Array, Array]) -> Array:
        own_coefficients, scale = candidate
        loglik = model.under_normal(groups, parts, own_coefficients, scale * identity).loglik
        ratio = jnp.exp(jnp.minimum(loglik - found.loglik, MOST_GAIN))
        return jnp.log(1 + weights[:, None] * jnp.where(groups.n > 0, ratio - 1, 0)).sum(1)

    best, weight = jnp.divmod(lax.map(gains, (coefficients, cov_scales)).argmax(), len(weights))
    logit = jax.scipy.special.logit(jnp.asarray(weights)[weight])
    return free._replace(
        coefficients=free.coefficients.at[count].set(coefficients[best]),
        roots=free.roots.at[count].set(jnp.sqrt(cov_scales[best]) * identity),
        logits=jnp.where(model.in_use(free, count), parts.log_weights, logit),
    )


def _frame(free: Free, count: Array, data: Data) -> tuple[Array, Array, Callable[[Array], Free]]:
    """Give x = 0, axes in which the information is the identity, and the map from x to `Free`."""
    zeros, at = model.around(free)
    axes = steadied_root(model.information(at, zeros, count, data), 1.0)
    return zeros, axes, lambda x: at(axes @ x)


def _climb(
    free: Free, count: Array, data: Data, to_beat: Array, goal: Array
) -> tuple[_Fitted, Array]:
    """Fit `count` components, and tell whether the fit is acceptable.

    It is acceptable if its log-likelihood exceeds `to_beat` and each component has enough groups.
    """
    groups, used = data.groups, model.in_use(free, count)[FIRST:]

    def one_round(state: _Round) -> _Round:
        zeros, axes, at = _frame(state.fitted.free, count, data)

        def evaluate(x: Array) -> Point:
            objective, gradient, found = model.penalised(at, x, count, data)
            members = found.slopes.log_weights[FIRST:] @ jnp.sign(groups.rank)
            enough = (~used | (members >= len(groups.features) + SPARE_MEMBERS)).all()
            return Point(objective, -gradient, jnp.array(True), (at(x), found.loglik.sum(), enough))

        def step_size(direction: Array) -> Array:
            return jnp.linalg.norm(axes @ direction) / LONGEST_STEP

        steps = jnp.where(state.done, 0, STEPS + 2 * state.number)
        end, _ = ascend(evaluate, step_size, zeros, (free, to_beat, state.done), steps, goal)
        (reached, loglik, enough), distance = end.details, jnp.linalg.norm(end.loss_gradient)
        is_acceptable = end.valid & enough & (loglik > to_beat)
        done = ~end.valid | (distance <= jnp.where(is_acceptable, goal, 3 * NEARLY))
        converged = distance <= 10 * GOAL[distance.dtype.name]
        fitted = _Fitted(reached, count, loglik, converged)
        return _Round(state.number + 1, fitted, is_acceptable, done)

    no = jnp.array(False)
    start = _Round(jnp.int32(0), _Fitted(free, count, to_beat, no), no, no)
    last = lax.while_loop(lambda state: ~state.done & (state.number < ROUNDS), one_round, start)
    return last.fitted, last.acceptable


def _grow(data: Data, start: Free, choosing: bool) -> _Fitted:
    """Add components one at a time, for as long as each new fit is acceptable.

    If `choosing`, a further component must raise the log-likelihood by its number of parameters, as
    under AIC. It must also pay for the search for its place, or chance would often split a cluster.
    """
    room, covariates, size = start.coefficients.shape
    groups = (data.groups.rank > 0).sum(dtype=jnp.int32)
    most = jnp.clip(groups // GROUPS_FOR_EACH, 1, room)
    cost = parameter_count(covariates, size) + jnp.log1p(groups.astype(data.floor.dtype)) / 2

    def extend(state: tuple[_Fitted, Array, Array]) -> tuple[_Fitted, Array, Array]:
        """Try one more component. The last pass adds none, and fits the chosen mixture fully."""
        last, growing, _ = state
        count = last.components + growing
        free = run_if(growing & (count > 0), lambda: _with_another(last, data), last.free)
        to_beat = jnp.where(choosing & growing & (count > 1), last.loglik + cost, -jnp.inf)
        goal = jnp.where(growing, NEARLY, GOAL[to_beat.dtype.name] + jnp.zeros_like(to_beat))
        found, is_acceptable = _climb(free, count, data, to_beat, goal)
        fitted = choose(is_acceptable | (count == 0), found, last)
        still_growing, unfinished = is_acceptable & (count < most), growing
        return fitted, still_growing, unfinished

    first, yes = _Fitted(start, jnp.int32(-1), 0 * data.floor, jnp.array(False)), jnp.array(True)
    return lax.while_loop(lambda state: state[-1], extend, (first, yes, yes))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _maximise(data: Data, start: Free, choosing: bool) -> _Fitted:
    return _grow(data, start, choosing)


@_maximise.defjvp
@own_settings()
def _maximise_jvp(choosing: bool, primals: Any, tangents: Any) -> tuple[_Fitted, _Fitted]:
    data, start = last_derivative(primals)
    data_tangent, _ = tangents
    found = _grow(data, start, choosing)
    zeros, _, at = _frame(found.free, found.components, data)

    def gradient(x: Array, data: Data) -> Array:
        return model.penalised(at, x, found.components, data)[1]

    change = jax.jvp(at, (zeros,), (shift_of_maximum(gradient, zeros, data, data_tangent),))[1]
    none = np.zeros((), jax.dtypes.float0)
    return found, _Fitted(change, none, 0 * found.loglik, none)  # type: ignore[arg-type]


def fit_mixture(groups: WhitenedGroups, components: int | str) -> tuple[Maximum, DiscreteVariance]:
    """Fit a mixture of at most `components` components, or of as many as "auto" chooses.

    The result is differentiable in the groups, by the implicit function theorem.
    """
    # Where no group has a residual, the responses' mean squares give the scale.
    any_left, present = groups.rss.any(), groups.n > 0
    rss = jnp.where(any_left, groups.rss, (groups.effects**2).sum(0))
    df = jnp.where(any_left, groups.n - groups.rank, groups.n)
    low, unit = quantiles(rss / jnp.maximum(df, 1), present & (rss > 0), (0.1, 0.5))
    unit = unit if groups.known is None else jnp.ones_like(unit)
    lengths = (groups.factor**2).sum((0, 1)) / jnp.maximum(groups.rank, 1)
    design_scale = quantiles(lengths, groups.rank > 0, (0.5,))[0]
    scaled = groups._replace(
        factor=groups.factor / jnp.sqrt(design_scale),
        effects=groups.effects / jnp.sqrt(unit),
        rss=groups.rss / unit,
    )
    floor, size = low / unit / 2, groups.factor.shape[1]
    variances = DiscreteVariance.from_residuals(rss / unit, df, present)
    data = Data(scaled, floor, model.is_constant(*lax.stop_gradient((variances, scaled, floor))))
    start = _empty(data, variances, room_for(components, len(groups.features), size))
    found = _maximise(data, lax.stop_gradient(start), components == "auto")

    parts = model.parts_of(found.free, found.components, data)
    order = jnp.append(FIRST + jnp.argsort(-parts.log_weights[FIRST:]), WIDE)
    used = model.in_use(found.free, found.components)[order]
    fitted = Components(
        choose(used, parts.coefficients[order], 0) * jnp.sqrt(unit / design_scale),
        choose(used, parts.cov[order], 0) * (unit / design_scale),
        jax.nn.softmax(parts.log_weights[order]),
        jnp.exp(parts.log_weights[NULL]),
    )
    variance = DiscreteVariance(parts.variances, jnp.exp(parts.variance_log_weights))
    variance = model.merged(variance, scaled)
    values, log_weights = variance.nodes()
    parts = parts._replace(variances=values, variance_log_weights=log_weights)
    loglik = model.evaluate(parts, scaled).loglik.sum()
    loglik -= groups.n.sum() * jnp.log(unit) / 2
    return Maximum(fitted, loglik, None, found.converged), variance.scaled(unit)
