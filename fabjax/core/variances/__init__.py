"""The models of the error variance, by the names that `variances=` takes."""

from fabjax.core.variances.base import VarianceModel
from fabjax.core.variances.discrete import DiscreteVariance
from fabjax.core.variances.empirical import EmpiricalVariance
from fabjax.core.variances.folded_normal import FoldedNormal
from fabjax.core.variances.inverse_gamma import InverseGamma
from fabjax.errors import InputError
from fabjax.type_hints import Numbers, VariancesName

__all__ = ["DiscreteVariance", "EmpiricalVariance", "FoldedNormal", "InverseGamma", "VarianceModel"]

VarianceLike = Numbers | VarianceModel
Variances = VariancesName | VarianceModel | type[VarianceModel]

VARIANCE_MODELS: dict[str, type[VarianceModel]] = {
    "inverse-gamma": InverseGamma,
    "folded-normal": FoldedNormal,
    "empirical": EmpiricalVariance,
}


def parse_variances(text: str, option: str = "variances") -> str | VarianceModel:
    """Read an option as a name, or as a model with parameters, as in "inverse-gamma:4,180"."""
    name, colon, parameters = text.partition(":")
    if not colon:
        return name
    try:
        return VARIANCE_MODELS[name](*map(float, parameters.split(",")))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"Cannot read {option} {text!r}. Give parameters as inverse-gamma:4,180 or "
            "folded-normal:0.2,1.3."
        ) from None
