"""The priors on the tested coefficients. Variance models are in `core/variances/`."""

# Pickles of priors name this module.
from fabjax.core.priors.normal import Mixture, Prior

__all__ = ["Mixture", "Prior"]
