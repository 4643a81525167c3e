"""FAB tests of linear hypotheses in many small groups, in JAX.

Names load on first use, so that importing fabjax loads neither JAX nor pandas.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.2.0"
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

_HOMES = {
    "errors": ("InputError",),
    "core.priors.normal": ("Mixture", "Prior"),
    "core.priors.g_priors": ("g_prior", "hedged_prior"),
    "core.variances": ("DiscreteVariance", "EmpiricalVariance", "FoldedNormal", "InverseGamma"),
    "core.numerics.radial": ("log_radial_integral",),
    "core.pvalues": ("f_pvalue", "fab_pvalue", "fab_statistic", "log_likelihood_ratio"),
    "core.power.functions": ("cone_power", "critical_value", "expected_power", "f_power", "power"),
    "analysis.one_regression": ("SingleTest", "fab_test"),
    "core.procedure": ("GroupPValues", "Status"),
    "core.summaries": ("Summaries",),
    "multigroup.arrays.power": ("group_power",),
    "multigroup.arrays.priors": ("fit_prior", "held_out_priors"),
    "multigroup.arrays.pvalues": ("group_intervals", "group_pvalues"),
    "multigroup.arrays.posteriors": ("marginal_log_likelihood", "posterior"),
    "multigroup.arrays.summaries": ("moderate", "summarise", "summarise_estimates"),
    "core.priors.unconstrained": ("unconstrain",),
    "core.variances.base": ("VarianceModel",),
    "files.reading": ("read_table",),
    "files.examples": ("load_hsb",),
    "analysis.table_functions": (
        "estimates_test",
        "fit_linking_model",
        "load_linking_model",
        "multigroup_test",
    ),
    "analysis.results": ("LinkingModel", "MultigroupResult"),
    "analysis.comparing": ("Comparison", "compare_groups"),
    "simulation.sweeping": ("replay", "sweep"),
    "planning.plans": ("plan_study",),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}

# A checker that saw `__getattr__` would accept any name.
if TYPE_CHECKING:
    from fabjax.analysis.comparing import Comparison, compare_groups
    from fabjax.analysis.one_regression import SingleTest, fab_test
    from fabjax.analysis.results import LinkingModel, MultigroupResult
    from fabjax.analysis.table_functions import (
        estimates_test,
        fit_linking_model,
        load_linking_model,
        multigroup_test,
    )
    from fabjax.core.numerics.radial import log_radial_integral
    from fabjax.core.power.functions import (
        cone_power,
        critical_value,
        expected_power,
        f_power,
        power,
    )
    from fabjax.core.priors.g_priors import g_prior, hedged_prior
    from fabjax.core.priors.normal import Mixture, Prior
    from fabjax.core.priors.unconstrained import unconstrain
    from fabjax.core.procedure import GroupPValues, Status
    from fabjax.core.pvalues import f_pvalue, fab_pvalue, fab_statistic, log_likelihood_ratio
    from fabjax.core.summaries import Summaries
    from fabjax.core.variances import (
        DiscreteVariance,
        EmpiricalVariance,
        FoldedNormal,
        InverseGamma,
    )
    from fabjax.core.variances.base import VarianceModel
    from fabjax.errors import InputError
    from fabjax.files.examples import load_hsb
    from fabjax.files.reading import read_table
    from fabjax.multigroup.arrays.posteriors import marginal_log_likelihood, posterior
    from fabjax.multigroup.arrays.power import group_power
    from fabjax.multigroup.arrays.priors import fit_prior, held_out_priors
    from fabjax.multigroup.arrays.pvalues import group_intervals, group_pvalues
    from fabjax.multigroup.arrays.summaries import moderate, summarise, summarise_estimates
    from fabjax.planning.plans import plan_study
    from fabjax.simulation.sweeping import replay, sweep
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'fabjax' has no attribute {name!r}")
        module = importlib.import_module(f"fabjax.{_MODULE_OF[name]}")
        globals()[name] = getattr(module, name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
