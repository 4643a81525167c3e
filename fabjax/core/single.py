"""The test of one regression, for people who want numbers and not arrays."""

import dataclasses
from math import nan
from typing import Any

import jax
import numpy as np
from jax import Array

from fabjax.core import checks
from fabjax.core.batches import Method, f_statistics, pvalues, score_groups
from fabjax.core.classical import cone_cosine
from fabjax.core.precision import nudges_of
from fabjax.core.priors import AnyPrior
from fabjax.core.programs import Program, take
from fabjax.core.pvalues import has_paper_scale
from fabjax.core.reduction import Regressions, reduce_groups
from fabjax.core.score import Score, height, paper_statistic
from fabjax.core.summaries import Summary, unit_point
from fabjax.errors import InputError, check_whole


@dataclasses.dataclass(frozen=True)
class SingleTest:
    """The result of `fab_test`. A value that is undefined is NaN, and `status` says why."""

    statistic: float
    """T_FAB or T_AFAB; log LR under a variance model or a mixture; the cosine for the cone test."""
    pvalue: float
    pvalue_error: float
    f_statistic: float
    f_pvalue: float
    log_lr: float
    df_test: int
    df_resid: int
    status: str


def statuses(
    summary: Summary, rows: np.ndarray, varies: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's status, and whether it has a FAB test."""
    flat = ~summary.effects.any(-1) & (summary.rss == 0)
    saturated = summary.n == summary.rank
    cases = {
        "no usable rows": rows == 0,
        "single row": rows == 1,
        "nothing to test": summary.rank == 0,
        "constant response": flat & ~np.asarray(varies),
        "no residual degrees of freedom": saturated,
        "perfect fit": summary.rss == 0,
    }
    status = np.select(list(cases.values()), list(cases), "ok").astype(object)
    return status, (summary.rank > 0) & ~flat


@Program
def _statistic(score: Score, summary: Summary, variance: Array | None) -> Array:
    if score.statistic == "cone":
        return cone_cosine(*unit_point(summary), score.pull[:, 0])[0]
    if variance is None:
        return height(score, *unit_point(summary)).value + score.level
    return paper_statistic(score, summary, variance)


def fab_test(
    y: Any,
    X: Any,
    prior: AnyPrior,
    nuisance: Any = None,
    statistic: str = "fab",
    method: str = "auto",
    draws: int | None = None,
    seed: int = 0,
) -> SingleTest:
    """Test beta = 0 in y = nuisance alpha + X beta + noise, in float64, with the F-test beside it.

    No intercept is added: pass a column of ones as `nuisance`. See `fab_pvalue` for the options.

    >>> from fabjax import Prior
    >>> test = fab_test([1.2, 0.4, 1.9, 0.7], np.ones(4), Prior([1.0], [[0.5]], 1.0))
    >>> round(test.pvalue, 3), round(test.f_pvalue, 3)
    (0.025, 0.049)
    """
    if not checks.is_concrete((y, X, prior, nuisance)):
        raise InputError("fab_test cannot run under jit, vmap or grad. Use fab_pvalue there.")
    draws = checks.check_method(statistic, method, draws)
    check_whole("seed", seed, 0, 2**63 - 1)
    design = np.asarray(checks.check_design(X))
    y = np.asarray(checks.check_vector("y", y, len(design), "rows"))
    others = design[:, :0]
    if nuisance is not None and np.size(nuisance):
        others = np.asarray(checks.check_design(nuisance, "nuisance"))
    if len(others) != len(y):
        raise InputError(f"nuisance has {len(others)} rows, but X has {len(y)}.")
    nudges = nudges_of([*others.T, *design.T, y])
    y, design, others = (np.array(each, float) for each in (y, design, others))
    data = Regressions(y, design, others, np.zeros(len(y), int), 1, nudges=nudges)
    plan = Method(statistic, method, int(draws), int(seed))
    return run_single(data, checks.check_prior(prior, design.shape[1]), plan)


def run_single(data: Regressions, prior: AnyPrior, plan: Method) -> SingleTest:
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, float), prior)
    summary, _, rows, _ = reduce_groups(data)
    (status,), (testable,) = statuses(summary, rows, np.ptp(data.y) > 0)
    rank, df = int(summary.rank[0]), int(summary.n[0] - summary.rank[0])
    if not testable:
        return SingleTest(nan, nan, nan, nan, nan, nan, rank, df, status)
    scored = score_groups(summary, take(prior, None), plan)
    p, error = pvalues(scored, data.codes[:1], data, plan)
    f = f_statistics(summary)[0]
    variance = prior.variance if has_paper_scale(prior) and not plan.hedge else None
    observed = (
        f if plan.statistic == "f" else _statistic(*take((scored.score, summary), 0), variance)
    )
    numbers = (observed, p[0], error[0], f, np.exp(scored.log_p_f[0]), scored.log_lr[0])
    return SingleTest(*map(float, numbers), rank, df, status)  # type: ignore[call-arg,arg-type]
