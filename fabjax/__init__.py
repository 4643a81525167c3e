"""FAB tests of linear hypotheses in many small groups, in JAX.

Names load on first use, so that importing fabjax loads neither JAX nor pandas.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("InputError",),
    "core.priors": ("Mixture", "Prior"),
    "core.g_priors": ("g_prior", "hedged_prior"),
    "core.variances": ("DiscreteVariance", "EmpiricalVariance", "FoldedNormal", "InverseGamma"),
    "core.radial": ("log_radial_integral",),
    "core.pvalues": ("f_pvalue", "fab_pvalue", "fab_statistic", "log_likelihood_ratio"),
    "core.power": ("cone_power", "critical_value", "expected_power", "f_power", "power"),
    "analysis.single": ("fab_test",),
    "core.procedure": ("Status",),
    "multigroup.arrays": (
        "fit_prior",
        "group_pvalues",
        "held_out_priors",
        "marginal_log_likelihood",
        "summarise",
        "summarise_estimates",
    ),
    "files.reading": ("read_table",),
    "files.examples": ("load_hsb",),
    "analysis.tables": (
        "estimates_test",
        "fit_linking_model",
        "load_linking_model",
        "multigroup_test",
    ),
    "analysis.comparing": ("compare_groups",),
    "simulation.sweeping": ("sweep",),
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fabjax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"fabjax.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
