"""The maximum of the marginal likelihood, found by rounds of L-BFGS.

The relative cov is S S for a symmetric S, which covers singular fits without a boundary. Each
round takes coordinates in which the Fisher information is the identity, so that the units of the
data do not matter and a gradient's length is a distance in standard errors.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.backend.tuned import product
from fabjax.config import own_settings
from fabjax.core.numerics.elementary import last_derivative, run_if, tiny
from fabjax.core.numerics.matrices import eigh, eliminate, matrix_function
from fabjax.multigroup import likelihood
from fabjax.multigroup.ascent import GOAL, MEMORY, Point, ascend, shift_of_maximum, symmetric_basis
from fabjax.multigroup.likelihood import Model, Parameters, WhitenedGroups, total_over

ROUNDS = 30
LEAST_RATIO = 1e-24
"""The variance may not fall below this share of the responses' mean square."""
MEAN_RIDGE, RIDGE = 1e-9, 1e-4
"""The shares of one typical group's information that `_ridges` adds, for the mean and the rest."""


class Maximum(NamedTuple):
    """Where a fit ends, which can also be the start of another fit."""

    parameters: Any
    """`Parameters`, or a mixture's `Components`."""
    loglik: Any
    cov_gradient: Any
    """The gradient of the log-likelihood in the relative cov, or None for a mixture.

    At a maximum it is negative semi-definite, and it is zero unless the fit is singular.
    """
    converged: Any


class Settled(Maximum):
    """A start of this type is the maximum already, and needs only its derivative."""


class Frame(NamedTuple):
    """A round's coordinates. The point x stands for the vector `centre + axes @ x`.

    That vector holds the coefficients, S, the log variance and the spread, in that order.
    """

    centre: Array
    axes: Array
    cov_error: Array
    """The standard error of the gradient in the cov, over all the cov's directions."""


def _pack(parameters: Parameters, root: Array) -> Array:
    """Lay the parameters out as one vector, with S (`root`) in place of the relative cov."""
    entries = jnp.tensordot(root, symmetric_basis(len(root)).astype(root.dtype))
    scalars = jnp.stack([parameters.log_variance, parameters.spread])
    return jnp.concatenate([parameters.coefficients.ravel(), entries, scalars])


def _unpack(vector: Array, like: Parameters) -> tuple[Parameters, Array]:
    """Undo `_pack`, and give the parameters and S."""
    shape, count = like.coefficients.shape, like.coefficients.size
    # As a product with the basis, this fails to compile for a GPU on JAX 0.10.
    basis = symmetric_basis(shape[1]).astype(vector.dtype)
    root = basis.max(-1) * vector[count:-2][basis.argmax(-1)]
    coefficients = vector[:count].reshape(shape)
    return Parameters(coefficients, root @ root, vector[-2], vector[-1]), root


def _root(cov: Array) -> Array:
    return matrix_function(cov, lambda values: jnp.sqrt(jnp.maximum(values, 0)))


def cold_start(groups: WhitenedGroups) -> Maximum:
    """Give a start from weighted least squares, with a cov that errs on the large side.

    The design must be whitened.

    The first pass weights all groups alike. From pooled least squares, one very precise group
    would lead to a false maximum at its own estimate with a cov of 0.
    """
    variance = jnp.maximum(likelihood.pooled_variance(groups), tiny(groups.rss) ** 0.5)
    identity = jnp.eye(groups.factor.shape[1], dtype=variance.dtype)
    count = jnp.sign(groups.rank).sum()

    def reweight(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Fit the mean on even steps and the cov on odd ones. One compiled pass serves both.

        `root` is P with P P' the inverse of the last step's summed weights.
        """
        coefficients, cov, root = state
        odd = step & 1 == 1

        def sums(groups: WhitenedGroups) -> tuple[Array, ...]:
            half, weights = likelihood.weights_of(groups, cov)
            deviations = likelihood.deviations(groups, jnp.where(odd, coefficients, 0))
            mean_scores = product(half, deviations[:, None])[:, 0]
            errors = root @ (root.T @ mean_scores)
            information = likelihood.mean_information(groups, weights)
            return information, groups.features @ mean_scores.T, weights.sum(-1), errors @ errors.T

        information, summed_scores, summed, scatter = total(sums)
        return (
            jnp.where(odd, coefficients, likelihood.solve_mean(information, summed_scores)),
            jnp.where(odd, scatter * (count / variance / 2) + 0.05 * identity, cov),
            likelihood.steadied_root(summed),
        )

    total = total_over(groups)
    wide = identity * (1e6 if variance.dtype == jnp.float64 else 1e3)
    blank = jnp.zeros((len(groups.features), len(identity)), variance.dtype)
    coefficients, cov, _ = lax.fori_loop(0, 4, reweight, (blank, wide, identity))
    start = Parameters(coefficients, cov, jnp.log(variance), jnp.full_like(variance, 0.4))
    return Maximum(start, 0 * variance, 0 * cov, jnp.array(False))


def _ridges(parameters: Parameters) -> Array:
    """Give what to add to the information's diagonal, so that it has an inverse for any groups.

    The ridges shape the coordinates alone, and do not move the maximum. Each is for a direction in
    which the likelihood can be flat:

    - In the mean and in S, a direction of theta or of the features that no group spans.
    - In the log variance, a trade with the cov, which only residuals can tell from the variance.

    The spread needs none, since `_spread_information` is at least 1.
    """
    width, size = 1 + jnp.trace(parameters.relative_cov), len(parameters.relative_cov)
    # A typical group's estimate has about `width` times the error variance.
    of_mean = MEAN_RIDGE / width / jnp.exp(parameters.log_variance)
    return jnp.concatenate([
        jnp.full(parameters.coefficients.size, of_mean),
        jnp.full(size * (size + 1) // 2, RIDGE / width),
        jnp.array([RIDGE, 0], width.dtype),
    ])  # fmt: skip


def _spread_information(spread: Array, by_group: Array) -> Array:
    """Give the curvature in the spread, from each group's information about its log variance.

    The likelihood is even in the spread, so the Fisher information, which is the first term,
    vanishes at 0. The curvature there is a slope in spread^2, and the second term is its usual
    size. The 1 keeps the steps short if no group has a residual.
    """
    squares = by_group @ by_group
    return 2 * spread**2 * squares + jnp.sqrt(squares) + 1


def _off_the_saddle(last: Maximum, pairs: Array) -> tuple[Array, Array]:
    """Give the cov to go on from, and the absolute value of the gradient in it, as a matrix.

    A zero eigenvalue of S is stationary even where the likelihood rises away from it, so one
    scoring step is taken along the steepest rise. `pairs` is the information about the cov.
    """
    slopes, vectors = eigh(last.cov_gradient)
    rising = jnp.outer(vectors[:, -1], vectors[:, -1])
    curvature = (jnp.tensordot(pairs, rising) * rising).sum()
    step = rising * jnp.maximum(slopes[-1], 0) / (curvature + tiny(pairs) ** 0.5)
    return last.parameters.relative_cov + step, (vectors * jnp.abs(slopes)) @ vectors.T


def frame_at(
    groups: WhitenedGroups, last: Maximum, model: Model, from_inside: bool = False
) -> Frame:
    """Give the next round's coordinates. `from_inside` promises a cov that is not singular."""
    parameters = last.parameters
    size = len(parameters.relative_cov)

    def sums(groups: WhitenedGroups) -> tuple[Array, Array, Array]:
        weights = likelihood.weights_of(groups, parameters.relative_cov)[1]
        flat = weights.reshape(size * size, -1)
        return flat @ flat.T, weights.sum(-1), likelihood.mean_information(groups, weights)

    flat, summed, of_mean = total_over(groups)(sums)
    pairs = flat.reshape((size,) * 4) / 2
    cov, steepness = parameters.relative_cov, jnp.zeros_like(last.cov_gradient)
    if not from_inside:
        cov, steepness = _off_the_saddle(last, pairs)
    # A spread of 0 is stationary too, so a round starts a little away from it.
    root, spread = _root(cov), jnp.maximum(jnp.abs(parameters.spread), 0.03)

    # The curvature in S has two terms. A step D moves the cov by S D + D S, about which `pairs` is
    # the information. It also adds D D, which the gradient feels even where S is singular.
    basis = symmetric_basis(size).astype(flat.dtype)
    moves = jnp.tensordot(root, basis, 1)
    moves = moves + moves.swapaxes(0, 1)
    bending = jnp.tensordot(steepness, basis, 1)
    paired = jnp.einsum("kijl,kla->ija", pairs, moves)
    # As a product of its own, the second term fails to compile for a GPU on JAX 0.10.
    left, right = jnp.concatenate([moves, 2 * bending]), jnp.concatenate([paired, basis])
    of_root = jnp.einsum("ija,ijb->ab", left, right)

    # A group's residuals give its log variance with the variance 2 / df, and the spread adds more.
    cross = jnp.tensordot(summed, moves) / 2 * (groups.known is None)
    df = groups.n - groups.rank
    each = df / (2 + df * (0 if model is None else spread**2))
    of_level = (groups.rank / 2 + each).sum()
    information = jax.scipy.linalg.block_diag(
        of_mean / jnp.exp(parameters.log_variance),
        jnp.block([[of_root, cross[:, None]], [cross[None], of_level[None, None]]]),
        _spread_information(spread, each),
    )
    axes = likelihood.steadied_root(information, _ridges(parameters))
    if model is not None and model.drift:
        # A step in the spread must leave the mean variance and the cov where they are.
        fall = 2 * model.drift * spread * (each @ (1 - each * spread**2)) / (each.sum() + 1)
        entries = jnp.tensordot(root, basis) / 2
        axes = axes.at[len(of_mean) : -1, -1].set(jnp.append(entries, -1) * fall * axes[-1, -1])
    axes = axes if groups.known is None else axes.at[-2].set(0)  # A known variance stays at 1.
    centre = _pack(parameters._replace(spread=spread), root)
    return Frame(centre, axes, jnp.sqrt(jnp.einsum("ijij", pairs)))


def ascend_in(
    frame: Frame,
    groups: WhitenedGroups,
    last: Maximum,
    slopes_at: Callable[[Parameters], tuple[Array, Parameters]],
    steps: Array | int,
    costly: bool = False,
) -> tuple[Maximum, Array]:
    """Run one round of L-BFGS, and give its end and its distance to go in standard errors.

    That distance is infinite if the likelihood rises away from a singular cov.
    """
    mean_square = ((groups.effects**2).sum() + groups.rss.sum()) / groups.n.sum()

    def at(x: Array) -> tuple[Parameters, Array]:
        return _unpack(frame.centre + frame.axes @ x, last.parameters)

    def evaluate(x: Array) -> Point:
        parameters, root = at(x)
        loglik, slopes = slopes_at(parameters)
        valid = parameters.log_variance > jnp.log(LEAST_RATIO * mean_square)
        cov_gradient = (slopes.relative_cov + slopes.relative_cov.T) / 2
        gradient = _pack(slopes, 2 * cov_gradient @ root)
        return Point(loglik, -gradient @ frame.axes, valid, cov_gradient)

    def step_size(direction: Array) -> Array:
        """Limit the step in the variance, which far from the maximum overshoots enormously."""
        return jnp.abs(frame.axes[-2:] @ direction).max() / 2

    zeros = jnp.zeros_like(frame.centre)
    # For one mean and one variance a short memory is enough, and the upkeep of a long one would
    # be much of each step's cost.
    memory = 2 if groups.known is not None and last.parameters.coefficients.size == 1 else MEMORY
    # An unchecked last step ends at a different point within the goal, so it is taken only where
    # a variance model makes the likelihood costly.
    goal = GOAL[zeros.dtype.name]
    end, x = ascend(
        evaluate, step_size, zeros, last.cov_gradient, steps, goal, memory, trust_last_step=costly
    )
    found = Maximum(at(x)[0], end.objective, end.details, end.valid)
    slack = 100 * goal * frame.cov_error + tiny(zeros) ** 0.5
    allowed = slack * jnp.eye(len(end.details), dtype=zeros.dtype)
    peak = jnp.isfinite(eliminate(allowed - end.details)).all()
    return found, jnp.where(peak, jnp.sqrt(end.loss_gradient @ end.loss_gradient), jnp.inf)


def search(groups: WhitenedGroups, start: Maximum, model: Model) -> Maximum:
    """Climb from the start to the maximum, in as many rounds as that takes."""
    goal, total = GOAL[groups.rss.dtype.name], total_over(groups, model)

    def slopes_at(parameters: Parameters) -> tuple[Array, Parameters]:
        return total(lambda some: likelihood.likelihood_and_slopes(parameters, some, model))

    def one_round(state: tuple[Array, Maximum, Array]) -> tuple[Array, Maximum, Array]:
        count, last, done = state
        # Under `vmap` a finished fit still takes this round, and must not prolong it.
        frame, steps = frame_at(groups, last, model), jnp.where(done, 0, 10 + 3 * count)
        end, distance = ascend_in(frame, groups, last, slopes_at, steps, model is not None)
        converged = end.converged & (distance <= 10 * goal)
        stalled = (count > 0) & (end.loglik <= last.loglik) & (converged | (count > 3))
        done = converged & (distance <= goal) | stalled | ~end.converged
        return count + 1, end._replace(converged=converged), done

    def unfinished(state: tuple[Array, Maximum, Array]) -> Array:
        count, _, done = state
        return ~done & (count < ROUNDS)

    return lax.while_loop(unfinished, one_round, (jnp.int32(0), start, jnp.array(False)))[1]


def _maximise(groups: WhitenedGroups, start: Maximum, model: Model) -> Maximum:
    if isinstance(start, Settled):
        return Maximum(*start)
    start = run_if(~jnp.asarray(start.converged), lambda: cold_start(groups), start)
    return search(groups, start, model)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def maximise(groups: WhitenedGroups, start: Maximum, model: Model) -> Maximum:
    """Maximise the marginal likelihood, from `start` if that converged and else from `cold_start`.

    The result is differentiable in the groups, by the implicit function theorem.
    """
    return _maximise(groups, start, model)


@maximise.defjvp
@own_settings()
def _maximise_jvp(model: Model, primals: Any, tangents: Any) -> tuple[Maximum, Maximum]:
    groups, start = last_derivative(primals)
    groups_tangent, _ = tangents
    found = _maximise(groups, start, model)
    frame = frame_at(groups, found, model)
    centre = _pack(found.parameters, _root(found.parameters.relative_cov))

    def at(x: Array) -> Parameters:
        return _unpack(centre + frame.axes @ x, found.parameters)[0]

    def objective(x: Array, groups: WhitenedGroups) -> Array:
        return likelihood.log_likelihood(at(x), groups, model)

    zeros = jnp.zeros_like(centre)
    shift = shift_of_maximum(jax.grad(objective), zeros, groups, groups_tangent)
    rise = jax.jvp(functools.partial(objective, zeros), (groups,), (groups_tangent,))[1]
    change = jax.jvp(at, (zeros,), (shift,))[1]
    return found, Maximum(change, rise, 0 * found.cov_gradient, np.zeros((), jax.dtypes.float0))
