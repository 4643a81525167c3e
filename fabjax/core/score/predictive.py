"""A prior predicts that a group's effects z follow a mixture of normal distributions."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fabjax.backend.tuned import product
from fabjax.config import own_settings
from fabjax.core.numerics.matrices import invert_positive
from fabjax.core.priors.normal import (
    HEDGE_SPREAD,
    AnyPrior,
    normal_parts,
    variance_nodes,
    variance_weights,
)
from fabjax.core.score.weights import log_share, onset_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Predictive:
    """z / sigma ~ N(mean[:, c], I + cov[:, :, c]) with probability weight[c].

    Variance models, mixtures and hedges all become components c. `parts` counts the components
    that came from each normal prior, which differ in their variance alone.
    """

    mean: Array
    cov: Array
    log_weight: Array
    onset: Array  # Always 0. It carries the derivative in a weight of 0, as `weights.py` explains.
    parts: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def weight(self) -> Array:
        return jnp.exp(self.log_weight) + self.onset

    @property
    def membership(self) -> np.ndarray:
        """Give a row for each part, which marks its components."""
        return np.repeat(np.eye(len(self.parts), dtype=bool), self.parts, axis=1)


class NaturalForm(NamedTuple):
    """The natural parameters of each component N(mean, I + cov)."""

    precision: Array  # M = (I + cov)^-1
    shrinkage: Array  # N = I - M
    pull: Array  # b = M mean
    exponent: Array  # (mean'b - log det M) / 2


@jax.custom_jvp
@jax.jit
def natural_form(mean: Array, cov: Array) -> NaturalForm:
    identity = np.eye(len(cov), dtype=cov.dtype)[:, :, None]
    precision, pivots = invert_positive(cov + identity, least=1, unroll=False)
    log_det = jnp.log(pivots).sum(0)
    # The product is precise where cov is small, and the difference where it is large.
    shrinkage = jnp.where(log_det < 1, product(precision, cov), identity - precision)
    pull = product(precision, mean[:, None])[:, 0]
    exponent = (log_det + (pull * mean).sum(0)) / 2
    return NaturalForm(precision, shrinkage, pull, exponent)


@natural_form.defjvp
@own_settings()
def _natural_form_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[NaturalForm, NaturalForm]:
    form = natural_form(*primals)
    return form, _form_change(form.precision, form.pull, *tangents)


@jax.jit
def _form_change(precision: Array, pull: Array, mean: Array, cov: Array) -> NaturalForm:
    """Give the change in the natural form from the changes `mean` and `cov`.

    It does not use `product`, since unrolled products would be slow to transpose.
    """
    shrinkage = jnp.einsum("ijc,jkc,klc->ilc", precision, cov, precision)
    moved = mean - (cov * pull).sum(1)
    exponent = ((precision * cov).sum(1) + pull * (mean + moved)).sum(0) / 2
    return NaturalForm(-shrinkage, shrinkage, (precision * moved).sum(1), exponent)


def _join(pieces: list[Predictive]) -> Predictive:
    return Predictive(
        jnp.concatenate([piece.mean for piece in pieces], axis=-1),
        jnp.concatenate([piece.cov for piece in pieces], axis=-1),
        jnp.concatenate([piece.log_weight for piece in pieces]),
        jnp.concatenate([piece.onset for piece in pieces]),
        sum((piece.parts for piece in pieces), ()),
    )


def predict(factor: Array, prior: AnyPrior) -> Predictive:
    """Give the predictive distribution of a group whose design has the factor R."""
    pieces = []
    for share, part in normal_parts(prior):
        variances, log_weights = variance_nodes(part.variance)
        log_weights += log_share(share, factor)
        cov = factor @ part.cov @ factor.T
        pieces.append(
            Predictive(
                (factor @ part.mean)[:, None] / jnp.sqrt(variances),
                (cov + cov.T)[:, :, None] / (2 * variances),
                log_weights,
                onset_of(share * variance_weights(part.variance), log_weights),
                (len(variances),),
            )
        )
    return _join(pieces)


def g_predictive(mean: Array, gamma: Array | float, rank: Array) -> Predictive:
    """Give the predictive distribution under a g-prior.

    `mean` is R times the prior's mean, over sigma, and `gamma` is in units of sigma^2.
    """
    used = jnp.arange(len(mean), dtype=rank.dtype) < rank
    cov = jnp.diag(jnp.where(used, jnp.asarray(gamma, mean.dtype), 0))
    zero = jnp.zeros(1, mean.dtype)
    return Predictive(mean[:, None], cov[:, :, None], zero, zero, (1,))


def hedge_predictive(predictive: Predictive, hedge: Array | float, rank: Array) -> Predictive:
    """Give the share `hedge` of the weight to the diffuse g-prior centred on the null."""
    diffuse = g_predictive(jnp.zeros_like(predictive.mean[:, 0]), HEDGE_SPREAD, rank)

    def scaled(piece: Predictive, share: Array | float) -> Predictive:
        log_weight = piece.log_weight + log_share(share, piece.mean)
        onset = onset_of(share * piece.weight, log_weight)
        return dataclasses.replace(piece, log_weight=log_weight, onset=onset)

    return _join([scaled(predictive, 1 - hedge), scaled(diffuse, hedge)])


def part_shapes(predictive: Predictive) -> tuple[Array, Array]:
    """Give the mean and the cov of each normal part's first component, on a leading axis.

    The other components of a part differ from it only in scale.
    """
    firsts = np.cumsum((0, *predictive.parts[:-1]))
    means = jnp.stack([predictive.mean[:, first] for first in firsts])
    return means, jnp.stack([predictive.cov[:, :, first] for first in firsts])
