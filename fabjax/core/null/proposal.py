"""The sampler's distribution of directions: a mixture of angular Gaussians, and the uniform.

Each part of the prior has two members, one on either side of its principal axis. A member has
independent coordinates along the axes of that part's cov.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fabjax.core.expansion import correction, growth
from fabjax.core.matrices import eigh
from fabjax.core.numerics import epsilon, rsqrt, tiny
from fabjax.core.predictive import part_covariances
from fabjax.core.score import Score

UNIFORM_SHARE = 0.05
"""Kept for the uniform distribution, which bounds the weights."""


class Proposal(NamedTuple):
    axes: Array
    """Of shape (members, k, k), with zero columns beyond the rank. The last member is uniform."""
    mean: Array
    sd: Array
    share: Array


def uniform_proposal(score: Score) -> Proposal:
    covariances = part_covariances(score.predictive)
    index = jnp.arange(len(score.pull), dtype=covariances.dtype)
    used = index < score.rank
    sizes = jnp.trace(covariances, axis1=1, axis2=2)[:, None, None]
    # The small slope picks axes among equal eigenvalues in a way that rounding does not change.
    slope = jnp.diag(jnp.where(used, -1e-4 * index / len(index), -1))
    tilted = covariances / jnp.maximum(sizes, tiny(sizes)) + slope
    axes = lax.map(eigh, tilted)[1][..., ::-1]
    largest = jnp.take_along_axis(axes, jnp.abs(axes).argmax(1, keepdims=True), axis=1)
    axes = jnp.repeat(axes * jnp.sign(largest) * used.astype(axes.dtype), 2, axis=0)
    axes = jnp.concatenate([axes, axes[:1]])
    ones = jnp.ones_like(axes[:, 0])
    return Proposal(axes, 0 * ones, ones, ones[:, 0] / len(axes))


def draw_directions(proposal: Proposal, rank: Array, key: Array, size: int) -> tuple[Array, Array]:
    """Unit vectors of shape (k, size), and the log of the uniform density over the proposal's."""
    axes, mean, sd, share = proposal
    noise = jax.random.normal(key, (mean.shape[1], size), mean.dtype)
    edges = jnp.round(jnp.cumsum(share) * size)
    counts = jnp.diff(edges, prepend=0 * edges[:1])
    position = jnp.arange(size, dtype=mean.dtype)
    mine = (position >= (edges - counts)[:, None]) & (position < edges[:, None])
    own = jnp.where(mine[:, None], mean[..., None] + sd[..., None] * noise, 0)
    vectors = jnp.einsum("mij,mjd->id", axes, own)
    unit = vectors * rsqrt((vectors**2).sum(0))

    scaled = jnp.einsum("mij,id->mjd", axes / sd[:, None], unit)
    length = (scaled**2).sum(1)
    r = jnp.einsum("mj,mjd->md", mean / sd, scaled) * rsqrt(length)
    constant = jnp.log(counts / size) - (jnp.log(sd) + (mean / sd) ** 2 / 2).sum(1)
    densities = growth(r, rank, correction(rank)) - rank / 2 * jnp.log(length)
    return unit, -jax.nn.logsumexp(densities + constant[:, None], axis=0)


def refit(proposal: Proposal, unit: Array, weights: Array, shares: Array) -> Proposal:
    """Match each member to the weighted directions that its part and side answer for."""
    axes = proposal.axes[:-1]
    used = (axes != 0).any(1)
    coordinates = jnp.einsum("mij,id->mjd", axes, unit)
    upper = (jnp.arange(len(axes)) % 2 == 0)[:, None]
    claims = jnp.where(
        (coordinates[:, 0] >= 0) == upper, jnp.repeat(shares, 2, axis=0) * weights, 0
    )
    mass = claims.sum(1)
    claims = claims / jnp.maximum(mass, tiny(mass))[:, None]
    effective = 1 / jnp.maximum((claims**2).sum(1), tiny(mass))
    mean = jnp.einsum("mjd,md->mj", coordinates, claims)
    variance = jnp.einsum("mjd,md->mj", (coordinates - mean[..., None]) ** 2, claims)
    sd = jnp.sqrt(1.1 * variance + 1e3 * epsilon(mass))
    # A member that few draws speak for stays as it was, and keeps a share in case it is needed.
    informed = ((effective > 12) & (mass > 0))[:, None] & used
    share = mass + 0.1 / len(mass)
    return Proposal(
        proposal.axes,
        proposal.mean.at[:-1].set(jnp.where(informed, mean, proposal.mean[:-1])),
        proposal.sd.at[:-1].set(jnp.where(informed, sd, proposal.sd[:-1])),
        jnp.append(share / share.sum() * (1 - UNIFORM_SHARE), UNIFORM_SHARE + 0 * share[:1]),
    )
