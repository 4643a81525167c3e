"""Priors on the tested coefficients. The models of the error variance are in `core/variances/`."""

# Pickles of priors name this module.
from fabjax.core.priors.normal import Mixture, Prior

__all__ = ["Mixture", "Prior"]
