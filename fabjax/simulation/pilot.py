"""This module draws new groups that are like those of a pilot table."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.config import host_settings
from fabjax.core.priors.normal import AnyPrior, normal_parts, variance_nodes
from fabjax.tree_utils import take
from fabjax.type_hints import NumPyOrJax


class Pilot(NamedTuple):
    """This holds a pilot table's designs, and a mixture of normals for each group's effects."""

    rows: NumPyOrJax
    """Each row has the nuisance columns and then the tested ones. The groups follow one another."""
    starts: NumPyOrJax
    counts: NumPyOrJax
    """A group has this many rows, from its start."""
    covariates: NumPyOrJax
    """Their shape is (groups, q)."""
    means: NumPyOrJax
    """Their shape is (groups, parts, p)."""
    roots: NumPyOrJax
    """These are square roots of the parts' covs, of shape (parts, p, p)."""
    weights: NumPyOrJax
    """A group has one part and one value of sigma, with these chances, of shape (parts, values)."""
    sigmas: NumPyOrJax
    """These are the values of sigma, of the same shape."""

    @property
    def tested(self) -> int:
        return self.means.shape[-1]

    @property
    def nuisance(self) -> int:
        return self.rows.shape[1] - self.tested


def square_root(cov: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(cov)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def make_pilot(
    rows: np.ndarray, codes: np.ndarray, covariates: np.ndarray, truth: AnyPrior, scale: float
) -> Pilot:
    """Gather the groups that have rows and covariates. `codes` gives each row's group.

    `truth` has a prior for each group, and they differ only in their means. `scale` multiplies the
    effects.
    """
    counts = np.bincount(codes, minlength=len(covariates))
    used = (counts > 0) & np.isfinite(covariates).all(1)
    parts = normal_parts(take(truth, used.argmax()))
    with host_settings():
        nodes = [jax.device_get(variance_nodes(part.variance)) for _, part in parts]
    weights, sigmas = np.zeros((2, len(parts), max(len(values) for values, _ in nodes)))
    for place, ((share, _), (values, log_weights)) in enumerate(zip(parts, nodes, strict=True)):
        weights[place, : len(values)] = share * np.exp(log_weights)
        sigmas[place, : len(values)] = np.sqrt(values)
    return Pilot(
        rows[np.argsort(codes, kind="stable")],
        (np.cumsum(counts) - counts)[used],
        counts[used],
        covariates[used] - covariates[used].mean(0),
        scale * np.stack([part.mean[used] for _, part in normal_parts(truth)], 1),
        scale * np.stack([square_root(np.asarray(part.cov)) for _, part in parts]),
        weights,
        sigmas,
    )


def draw_like_pilot(pilot: Pilot, key: Array, groups: int) -> tuple[Array, Array, Array]:
    """Draw the pilot's group that each new group is like, and then its effects and its sigma."""
    source_key, part_key, normal_key = jax.random.split(key, 3)
    source = jax.random.randint(source_key, (groups,), 0, len(pilot.counts), jnp.int32)
    chosen = jax.random.choice(part_key, pilot.weights.size, (groups,), p=pilot.weights.ravel())
    part = chosen // pilot.weights.shape[1]
    normal = jax.random.normal(normal_key, (groups, pilot.tested), pilot.means.dtype)
    theta = pilot.means[source, part] + jnp.einsum("gij,gj->gi", pilot.roots[part], normal)
    return source, jnp.asarray(theta), jnp.ravel(pilot.sigmas)[chosen]


def resample_rows(pilot: Pilot, source: Array, uniform: Array) -> Array:
    """Draw a row of each group's source, with replacement, for each of its uniform variables."""
    counts = jnp.asarray(pilot.counts)[source, None]
    place = jnp.minimum((uniform * counts).astype(jnp.int32), counts - 1)
    return jnp.asarray(pilot.rows)[pilot.starts[source, None] + place]
