"""A population says how a cell's groups are drawn. This module draws their true effects."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.core.numerics.elementary import tiny
from fabjax.core.priors.normal import Prior
from fabjax.simulation.axes import AXES, ERROR_LAWS, LINKING_LAWS, ODD_GROUPS, OPTIONAL
from fabjax.simulation.custom import Custom
from fabjax.simulation.pilot import Pilot, draw_like_pilot, square_root
from fabjax.simulation.variates import chi_square, chi_square_rule, draw_laws, pick, t_scale
from fabjax.type_hints import NumPyOrJax

LINKING_DF = 3.0
"""The linking law "t" has this many degrees of freedom."""
ODD_STREAM, COVARIATE_STREAM, NUISANCE_STREAM, SHARED_STREAM = (2**31 - k for k in range(1, 5))
"""Each optional part of a table has random numbers of its own, so that it changes no other part."""


class Population(NamedTuple):
    """This describes how a cell's groups are drawn.

    Its scalars are Python numbers on the host, and arrays in a kernel. A field without a
    description is the grid's axis of that name.
    """

    sizes: NumPyOrJax
    """These are the groups' numbers of rows. Groups with no rows pad the arrays."""
    design: Any
    """The designs have shape (groups, rows, p). None asks for standard normal entries."""
    mean: Any
    """This is the mean of the coefficients in the groups that are not null."""
    root: Any
    """This is a square root of the covariance of the coefficients."""
    null_share: Any
    contrary_share: Any
    linking: Any
    """This is the index of the coefficients' law in LINKING_LAWS."""
    sigma: Any
    """This is the errors' standard deviation, before each group's own factor is applied."""
    variance_spread: Any
    errors: Any
    """This is the index of the errors' law in ERROR_LAWS."""
    error_df: Any
    error_rule: Any
    """This is the `chi_square_rule` for `error_df` degrees of freedom."""
    cell: dict[str, Any]
    """The user's generator is given these numbers from the grid."""
    slopes: Any
    """The covariates times this matrix, of shape (q, p), are added to the coefficients' mean."""
    odd: dict[str, Any] | None = None
    """This holds the values of the axes in ODD_GROUPS, or is None if the grid has none of them."""
    shared_noise: Any = None
    pilot: Pilot | None = None
    """If there is one, it decides the designs, the covariates, the coefficients and sigma."""


class Groups(NamedTuple):
    """This is the truth about the groups of one table, which lie on the first axis."""

    theta: Array
    scales: Array
    """This is each group's sigma, times its common factor if the errors are a spherical t."""
    covariates: Array
    source: Array | None = None
    """This is the pilot's group that each group is like."""


def padded_groups(groups: int) -> int:
    """Round the number of groups up to a power of two, so that cells can share a program."""
    return max(1 << (groups - 1).bit_length(), 16)


def group_sizes(groups: int, n: int, size_spread: float) -> np.ndarray:
    """Give sizes that are evenly spaced from n (1 - size_spread) to n (1 + size_spread)."""
    sizes = np.round(n * np.linspace(1 - size_spread, 1 + size_spread, groups))
    return np.maximum(sizes, 1).astype(int)


def completed(cell: dict[str, Any], custom: Custom) -> dict[str, Any]:
    """Give a value for every axis, with the shapes that designs or a pilot decide."""
    axes = AXES["multigroup"] | OPTIONAL["multigroup"]
    full = {name: axis.default for name, axis in axes.items()}
    full |= {name: value for name, value in cell.items() if name not in custom.parameters}
    if custom.designs:
        full["p"] = next(iter(custom.designs.values())).shape[1]
    if pilot := custom.pilot:
        full |= {"nuisance": pilot.nuisance, "covariates": pilot.covariates.shape[1]}
    return full


def make_population(cell: dict[str, Any], custom: Custom, truth: Prior | None) -> Population:
    """Describe a cell's population. `truth` is the user's linking model, if there is one."""
    given, full = cell.keys() - custom.parameters.keys(), completed(cell, custom)
    groups, p, designs = full["groups"], full["p"], list(custom.designs.values())
    sizes, design = np.zeros(padded_groups(groups), int), None
    if designs:
        design = np.zeros((len(sizes), max(map(len, designs)), p))
        for group in range(groups):
            own = designs[group % len(designs)]
            design[group, : len(own)], sizes[group] = own, len(own)
    else:
        sizes[:groups] = group_sizes(groups, full["n"], full["size_spread"])
    truth = truth or Prior(np.full(p, p**-0.5), np.eye(p), 1.0)
    direction = np.asarray(truth.mean) if truth.mean.any() else np.ones(p)
    slope = full["covariate_effect"] * direction / np.linalg.norm(direction)
    numbers = {name: value for name, value in cell.items() if not isinstance(value, str)}
    return Population(
        sizes=sizes,
        design=design,
        mean=full["effect"] * truth.mean,
        root=full["spread"] * square_root(np.asarray(truth.cov)),
        null_share=full["null_share"],
        contrary_share=full["contrary_share"],
        linking=LINKING_LAWS.index(full["linking"]),
        sigma=truth.variance**0.5,
        variance_spread=full["variance_spread"],
        errors=ERROR_LAWS.index(full["errors"]),
        error_df=full["error_df"],
        error_rule=chi_square_rule(full["error_df"]),
        cell=numbers if custom.generator else {},
        slopes=np.tile(slope, (full["covariates"], 1)) / max(full["covariates"], 1) ** 0.5,
        odd={name: full[name] for name in ODD_GROUPS} if given & ODD_GROUPS.keys() else None,
        shared_noise=full["shared_noise"] if "shared_noise" in given else None,
        pilot=custom.pilot,
    )


def _odd_groups(population: Population, key: Array) -> tuple[Array, Array]:
    """Draw what clusters and outliers add to each group's coefficients, and its factor on sigma."""
    mean, odd = population.mean, population.odd
    assert odd is not None
    uniform = jax.random.uniform(key, (2, len(population.sizes), len(mean) + 2), mean.dtype)
    (cluster, outlier), (wild, _) = uniform[:, :, :2].transpose(0, 2, 1)
    clusters = odd["clusters"].astype(mean.dtype)
    angle = (2 * jnp.pi * jnp.floor(cluster * clusters) / clusters)[:, None]
    # The clusters' means lie on a circle. It starts at `mean`, and turns towards the coordinate
    # axis on which `mean` is smallest.
    length = jnp.linalg.norm(mean)
    axis = jax.nn.one_hot(jnp.abs(mean).argmin(), len(mean), dtype=mean.dtype)
    across = axis - mean * (axis @ mean) / jnp.maximum(length**2, tiny(mean))
    across *= length / jnp.maximum(jnp.linalg.norm(across), 1e-3)
    far = odd["outlier_spread"] * draw_laws(uniform[:, :, 2:], 1.0)["normal"]
    offsets = (jnp.cos(angle) - 1) * mean + jnp.sin(angle) * across
    offsets += jnp.where(outlier[:, None] < odd["outlier_share"], far, 0)
    return offsets, jnp.where(wild < odd["wild_share"], odd["wild_scale"], 1)


def draw_groups(population: Population, key: Array) -> Groups:
    """Draw each group's covariates and coefficients, and the scale of its errors."""
    count, size, dtype = len(population.sizes), len(population.mean), population.mean.dtype
    key, odd_key, covariate_key = (
        jax.random.fold_in(key, stream) for stream in (0, ODD_STREAM, COVARIATE_STREAM)
    )
    if pilot := population.pilot:
        source, theta, scales = draw_like_pilot(pilot, key, count)
        null = jax.random.uniform(odd_key, (count, 1), dtype) < population.null_share
        return Groups(
            jnp.where(null, 0, theta), scales, jnp.asarray(pilot.covariates)[source], source
        )
    covariates = jax.random.normal(covariate_key, (count, len(population.slopes)), dtype)
    uniform = jax.random.uniform(key, (2, count, size + 3), dtype)
    laws = draw_laws(uniform, LINKING_DF)
    deviations = pick(laws, LINKING_LAWS, population.linking)[:, :size]
    beta = population.mean + deviations @ population.root.T
    offsets, wild_factor = _odd_groups(population, odd_key) if population.odd else (0, 1)
    beta += offsets + covariates @ population.slopes
    null, contrary = uniform[:, :, -1:]
    beta = jnp.where(contrary < population.contrary_share, -beta, beta)

    normal = laws["normal"][:, size:].T
    variance = jnp.exp(population.variance_spread * (normal[0] - population.variance_spread / 2))
    factor = t_scale(population.error_df) / chi_square(population.error_rule, normal[1])
    spherical = population.errors == ERROR_LAWS.index("spherical-t")
    scales = population.sigma * jnp.sqrt(variance * jnp.where(spherical, factor, 1))
    return Groups(
        jnp.where(null < population.null_share, 0, beta), scales * wild_factor, covariates
    )
