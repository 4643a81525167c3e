"""These are the models of the error variance, by the names that `variances=` takes."""

from fabjax.core.variances.base import VarianceModel
from fabjax.core.variances.discrete import DiscreteVariance
from fabjax.core.variances.empirical import EmpiricalVariance
from fabjax.core.variances.folded_normal import FoldedNormal
from fabjax.core.variances.inverse_gamma import InverseGamma
from fabjax.type_hints import Numbers, VariancesName

__all__ = ["DiscreteVariance", "EmpiricalVariance", "FoldedNormal", "InverseGamma", "VarianceModel"]

VarianceLike = Numbers | VarianceModel
"""This is the type of a prior's variance."""
Variances = VariancesName | VarianceModel
"""This is the type that `variances=` takes."""

VARIANCE_MODELS: dict[str, type[VarianceModel]] = {
    "inverse-gamma": InverseGamma,
    "folded-normal": FoldedNormal,
    "empirical": EmpiricalVariance,
}
