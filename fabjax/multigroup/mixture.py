"""A mixture as the linking model, grown one component at a time.

Each new component starts where it helps most, and all parameters are then fitted again. The
scaling, the starts and the number of components come from the groups that are passed in alone.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import own_settings
from fabjax.core.numerics.derivatives import last_derivative
from fabjax.core.numerics.elementary import quantiles, run_if, tiny
from fabjax.core.priors.normal import Mixture, Prior
from fabjax.core.variances import DiscreteVariance
from fabjax.multigroup import mixture_likelihood as model
from fabjax.multigroup.ascent import GOAL, Point, ascend, shift_of_maximum
from fabjax.multigroup.likelihood import WhitenedGroups, steadied_root
from fabjax.multigroup.maximum import Maximum
from fabjax.multigroup.mixture_likelihood import FIRST, NULL, WIDE, Data, Free
from fabjax.multigroup.mixture_variances import is_constant, merged
from fabjax.tree_utils import choose, namespace

AUTO_COMPONENTS, AUTO_PARAMETERS = 6, 700
"""The most components that "auto" tries, and the most parameters that they may have in all."""
SPARE_MEMBERS = 2
"""A component's share of the groups must exceed its mean's coefficients by so many groups."""
GROUPS_FOR_EACH = 5
"""There is no further component unless each would have so many groups to choose from."""
ROUNDS, STEPS = 25, 15
NEARLY = 0.1
"""From this distance to the maximum, in standard errors, a new component can be judged."""
LONGEST_STEP = 2.0
CANDIDATES = 48
CANDIDATE_SPREADS = (1 / 2, 1 / 8, 1 / 32)
"""Their variances, as shares of the typical squared distance between two groups."""
CANDIDATE_WEIGHTS = (0.02, 0.08, 0.3, 0.7)
MOST_GAIN = 6.0
"""No group adds more to a candidate's log-likelihood, or a wild one would choose its own."""


class Components(NamedTuple):
    """A fitted mixture of whitened theta: the components, heaviest first, then the wide part."""

    coefficients: Any
    cov: Any
    weights: Any
    """Among the groups that are not null. 0 for a component that is not used."""
    null_share: Any


class _Fitted(NamedTuple):
    free: Free
    components: Array
    loglik: Array
    converged: Array


def parameter_count(covariates: int, size: int) -> int:
    """Of one component: its mean, its cov and its weight."""
    return covariates * size + size * (size + 1) // 2 + 1


def room_for(components: int | str, covariates: int, size: int) -> int:
    """The most components that a fit may have. The shapes of its arrays follow from this."""
    if isinstance(components, int):
        return components
    return min(max(AUTO_PARAMETERS // parameter_count(covariates, size), 1), AUTO_COMPONENTS)


def mixture_of(features: Any, fitted: Components, variance: Any) -> Mixture:
    """For some groups that each have their own fit. The null is left out, as its LR is 1."""
    means = namespace(fitted).einsum("qg,gkqp->kgp", features, fitted.coefficients)
    parts = (Prior(mean, fitted.cov[:, k], variance) for k, mean in enumerate(means))
    return Mixture(tuple(parts), fitted.weights)


def _empty(data: Data, variances: DiscreteVariance, room: int) -> Free:
    """The start, with no component in use.

    The wide part reaches the farthest group that is not just noisy, or a variance would take that.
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
    """Try a component at the estimates of some groups that may not be null, and keep the best."""
    free, count, groups = last.free, last.components, data.groups
    parts, dtype = model.parts_of(free, count, data), data.floor.dtype
    found = model.evaluate(parts, groups)
    shares = found.slopes.log_weights[WIDE:]
    means = jnp.einsum("kqp,qg->kpg", parts.coefficients, groups.features) + parts.cov @ found.pulls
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
    spreads = 0.25 + distance * np.resize(CANDIDATE_SPREADS, CANDIDATES).astype(dtype)
    weights, identity = np.array(CANDIDATE_WEIGHTS, dtype), jnp.eye(len(estimates), dtype=dtype)

    def gains(candidate: tuple[Array, Array]) -> Array:
        loglik = model.under_normal(groups, parts, candidate[0], candidate[1] * identity).loglik
        ratio = jnp.exp(jnp.minimum(loglik - found.loglik, MOST_GAIN))
        return jnp.log(1 + weights[:, None] * jnp.where(groups.n > 0, ratio - 1, 0)).sum(1)

    best, weight = jnp.divmod(lax.map(gains, (coefficients, spreads)).argmax(), len(weights))
    logit = jax.scipy.special.logit(jnp.asarray(weights)[weight])
    return free._replace(
        coefficients=free.coefficients.at[count].set(coefficients[best]),
        roots=free.roots.at[count].set(jnp.sqrt(spreads[best]) * identity),
        logits=jnp.where(model.in_use(free, count), parts.log_weights, logit),
    )


def _frame(free: Free, count: Array, data: Data) -> tuple[Array, Array, Any]:
    """Zeros, the axes in which the information is the identity, and the parameters along those."""
    zeros, at = model.around(free)
    axes = steadied_root(model.information(at, zeros, count, data), 1.0)
    return zeros, axes, lambda x: at(axes @ x)


def _climb(
    free: Free, count: Array, data: Data, to_beat: Array, goal: Array
) -> tuple[_Fitted, Array]:
    """The fit, and whether it beats this log-likelihood with enough groups in each component."""
    groups, used = data.groups, model.in_use(free, count)[FIRST:]

    def one_round(state: tuple) -> tuple:
        step, last, _, done = state
        zeros, axes, at = _frame(last.free, count, data)

        def evaluate(x: Array) -> Point:
            height, gradient, found = model.penalised(at, x, count, data)
            members = found.slopes.log_weights[FIRST:] @ jnp.sign(groups.rank)
            enough = (~used | (members >= len(groups.features) + SPARE_MEMBERS)).all()
            return Point(height, -gradient, jnp.array(True), (at(x), found.loglik.sum(), enough))

        end, _ = ascend(
            evaluate, lambda x: jnp.linalg.norm(axes @ x) / LONGEST_STEP, zeros,
            (free, to_beat, done), jnp.where(done, 0, STEPS + 2 * step), goal,
        )  # fmt: skip
        (reached, loglik, enough), distance = end.details, jnp.linalg.norm(end.downhill)
        worthy = end.sound & enough & (loglik > to_beat)
        done = ~end.sound | (distance <= jnp.where(worthy, goal, 3 * NEARLY))
        converged = distance <= 10 * GOAL[distance.dtype.name]
        return step + 1, _Fitted(reached, count, loglik, converged), worthy, done

    no = jnp.array(False)
    start = (jnp.int32(0), _Fitted(free, count, to_beat, no), no, no)
    return lax.while_loop(lambda s: ~s[3] & (s[0] < ROUNDS), one_round, start)[1:3]


def _grow(data: Data, start: Free, choosing: bool) -> _Fitted:
    """If `choosing`, a further component must gain its number of parameters, as under AIC.

    It must also pay for the search of its place, or chance would often split a cluster.
    """
    room, covariates, size = start.coefficients.shape
    groups = (data.groups.rank > 0).sum(dtype=jnp.int32)
    most = jnp.clip(groups // GROUPS_FOR_EACH, 1, room)
    cost = parameter_count(covariates, size) + jnp.log1p(groups.astype(data.floor.dtype)) / 2

    def extend(state: tuple[_Fitted, Array, Array]) -> tuple[_Fitted, Array, Array]:
        """The last pass adds nothing, and takes the fit that was chosen all the way."""
        last, growing, _ = state
        count = last.components + growing
        free = run_if(growing & (count > 0), lambda: _with_another(last, data), last.free)
        to_beat = jnp.where(choosing & growing & (count > 1), last.loglik + cost, -jnp.inf)
        goal = jnp.where(growing, NEARLY, GOAL[to_beat.dtype.name] + jnp.zeros_like(to_beat))
        found, worthy = _climb(free, count, data, to_beat, goal)
        return choose(worthy | (count == 0), found, last), worthy & (count < most), growing

    first, yes = _Fitted(start, jnp.int32(-1), 0 * data.floor, jnp.array(False)), jnp.array(True)
    return lax.while_loop(lambda state: state[2], extend, (first, yes, yes))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _maximise(data: Data, start: Free, choosing: bool) -> _Fitted:
    return _grow(data, start, choosing)


@_maximise.defjvp
@own_settings()
def _maximise_jvp(choosing: bool, primals: Any, tangents: Any) -> tuple[_Fitted, _Fitted]:
    data, start = last_derivative(primals)
    found = _grow(data, start, choosing)
    zeros, _, at = _frame(found.free, found.components, data)

    def gradient(x: Array, data: Data) -> Array:
        return model.penalised(at, x, found.components, data)[1]

    change = jax.jvp(at, (zeros,), (shift_of_maximum(gradient, zeros, data, tangents[0]),))[1]
    none = np.zeros((), jax.dtypes.float0)
    return found, _Fitted(change, none, 0 * found.loglik, none)  # type: ignore[arg-type]


def fit_mixture(groups: WhitenedGroups, components: int | str) -> tuple[Maximum, DiscreteVariance]:
    """With up to so many components, or "auto". Differentiable in the groups, implicitly."""
    # Where no group has a residual, the responses' mean squares give the scale.
    any_left, present = groups.rss.any(), groups.n > 0
    rss = jnp.where(any_left, groups.rss, (groups.effects**2).sum(0))
    df = jnp.where(any_left, groups.n - groups.rank, groups.n)
    low, unit = quantiles(rss / jnp.maximum(df, 1), present & (rss > 0), (0.1, 0.5))
    unit = unit if groups.known is None else jnp.ones_like(unit)
    lengths = (groups.factor**2).sum((0, 1)) / jnp.maximum(groups.rank, 1)
    reach = quantiles(lengths, groups.rank > 0, (0.5,))[0]
    scaled = groups._replace(
        factor=groups.factor / jnp.sqrt(reach),
        effects=groups.effects / jnp.sqrt(unit),
        rss=groups.rss / unit,
    )
    floor, size = low / unit / 2, groups.factor.shape[1]
    variances = DiscreteVariance.from_residuals(rss / unit, df, present)
    data = Data(scaled, floor, is_constant(*lax.stop_gradient((variances, scaled, floor))))
    start = _empty(data, variances, room_for(components, len(groups.features), size))
    found = _maximise(data, lax.stop_gradient(start), components == "auto")

    parts = model.parts_of(found.free, found.components, data)
    order = jnp.append(FIRST + jnp.argsort(-parts.log_weights[FIRST:]), WIDE)
    used = model.in_use(found.free, found.components)[order]
    fitted = Components(
        choose(used, parts.coefficients[order], 0) * jnp.sqrt(unit / reach),
        choose(used, parts.cov[order], 0) * (unit / reach),
        jax.nn.softmax(parts.log_weights[order]),
        jnp.exp(parts.log_weights[NULL]),
    )
    variance = merged(
        DiscreteVariance(parts.variances, jnp.exp(parts.variance_log_weights)), scaled
    )
    loglik = model.evaluate(model.Parts(*parts[:3], *variance.nodes()), scaled).loglik.sum()
    loglik -= groups.n.sum() * jnp.log(unit) / 2
    return Maximum(fitted, loglik, None, found.converged), variance.scaled(unit)
