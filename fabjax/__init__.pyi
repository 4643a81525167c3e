# Type checkers and `lazy_loader` both take the public names from here.

from .analysis.comparing import Comparison, compare_groups
from .analysis.one_regression import SingleTest, fab_test
from .analysis.results import LinkingModel, MultigroupResult
from .analysis.table_functions import (
    estimates_test,
    fit_linking_model,
    load_linking_model,
    multigroup_test,
)
from .core.numerics.radial import log_radial_integral
from .core.power.functions import cone_power, critical_value, expected_power, f_power, power
from .core.priors.g_priors import g_prior, hedged_prior
from .core.priors.normal import Mixture, Prior
from .core.priors.unconstrained import unconstrain
from .core.procedure import GroupPValues, Status
from .core.pvalues import f_pvalue, fab_pvalue, fab_statistic, log_likelihood_ratio
from .core.summaries import Summaries
from .core.variances import DiscreteVariance, EmpiricalVariance, FoldedNormal, InverseGamma
from .core.variances.base import VarianceModel
from .errors import InputError
from .files.reading import load_hsb, read_table
from .multigroup.arrays.posteriors import marginal_log_likelihood, posterior
from .multigroup.arrays.power import group_power
from .multigroup.arrays.priors import fit_prior, held_out_priors
from .multigroup.arrays.pvalues import group_intervals, group_pvalues
from .multigroup.arrays.summaries import moderate, summarise, summarise_estimates
from .planning.plans import plan_study
from .simulation.sweeping import replay, sweep

__version__: str
__all__ = [
    "Comparison", "DiscreteVariance", "EmpiricalVariance", "FoldedNormal", "GroupPValues",
    "InputError", "InverseGamma", "LinkingModel", "Mixture", "MultigroupResult", "Prior",
    "SingleTest", "Status", "Summaries", "VarianceModel", "compare_groups", "cone_power",
    "critical_value", "estimates_test", "expected_power", "f_power", "f_pvalue", "fab_pvalue",
    "fab_statistic", "fab_test", "fit_linking_model", "fit_prior", "g_prior", "group_intervals",
    "group_power", "group_pvalues", "hedged_prior", "held_out_priors", "load_hsb",
    "load_linking_model", "log_likelihood_ratio", "log_radial_integral", "marginal_log_likelihood",
    "moderate", "multigroup_test", "plan_study", "posterior", "power", "read_table", "replay",
    "summarise", "summarise_estimates", "sweep", "unconstrain",
]  # fmt: skip
