"""Test one regression, and give Python numbers in place of arrays."""

from __future__ import annotations

import dataclasses
from math import nan
from typing import Any

import jax
import numpy as np
from jax import Array

from fabjax.analysis.pvalues import Method, f_statistics, table_pvalues
from fabjax.analysis.statuses import UNUSABLE_PRIOR, add_status, statuses
from fabjax.core import checks
from fabjax.core.null.classical import cone_cosine
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior
from fabjax.core.procedure import Status, score_of, status_of
from fabjax.core.pvalues import has_paper_scale
from fabjax.core.score.height import log_ratio, paper_statistic
from fabjax.core.score.statistics import STATISTICS
from fabjax.core.summaries import Summaries, unit_point
from fabjax.design.precision import nudges_of
from fabjax.design.reduction import GroupedRows, reduce_groups
from fabjax.errors import InputError, check_choice
from fabjax.multigroup.options import check_test
from fabjax.runtime.batches import Runner
from fabjax.tree_utils import is_concrete, take
from fabjax.type_hints import MethodName, Numbers, OrAsDocumented, StatisticName


@dataclasses.dataclass(frozen=True)
class SingleTest:
    """The result of `fab_test`, in Python numbers. A value that is undefined is NaN.

    Attributes:
        statistic: T_FAB or T_AFAB; log LR under a variance model or a mixture; the cosine for the
            cone test.
        pvalue: The FAB p-value.
        pvalue_error: Its numerical error: a bound for quadrature, a standard error for sampling.
        f_statistic: The F statistic.
        f_pvalue: The F-test's p-value.
        log_lr: The log likelihood ratio under the prior. The ratio is an e-value.
        df_test: The rank of the hypothesis.
        df_resid: The residual degrees of freedom. Under Welch's test they are not whole.
        status: "ok", or why a value is undefined or suspect.

    >>> test = fabjax.fab_test([1.2, 0.4, 1.9, 0.7], [1.0] * 4, fabjax.Prior([1.0], [[0.5]], 1.0))
    >>> test.df_test, test.df_resid, test.status
    (1, 3, 'ok')
    """

    statistic: float
    pvalue: float
    pvalue_error: float
    f_statistic: float
    f_pvalue: float
    log_lr: float
    df_test: int
    df_resid: int | OrAsDocumented
    status: str


def _statistic(summaries: Summaries, prior: Any, hedge: Array | None, *, statistic: str) -> Array:
    """Compute the statistic that `SingleTest` reports, whose scale depends on the prior."""
    score = score_of(summaries, prior, statistic, hedge)
    if statistic == "cone":
        return cone_cosine(*unit_point(summaries), score.pull[:, 0])[0]
    if has_paper_scale(prior) and hedge is None:
        return paper_statistic(score, summaries, prior.variance)
    return log_ratio(score, summaries)


def fab_test(
    y: Numbers,
    X: Numbers,
    prior: AnyPrior,
    nuisance: Numbers | None = None,
    statistic: StatisticName = "fab",
    method: MethodName = "auto",
    draws: int | None = None,
    seed: int = 0,
    *,
    where: Numbers | None = None,
) -> SingleTest:
    """Test beta = 0 in y = nuisance alpha + X beta + noise, in float64, with the F-test beside it.

    It cannot be traced. Under `jit`, `vmap` or `grad`, use `fab_pvalue`.

    Args:
        y: The responses, of shape (n,).
        X: The tested columns, of shape (n, p) and any rank, or (n,) for one.
        prior: A `Prior` or `Mixture` of beta, chosen without y.
        nuisance: Columns to project out, of shape (n, q) or (n,). No intercept is added, so pass a
            column of ones.
        statistic: "fab", "afab", "cone" (about X mean) or "f".
        method: "auto" is quadrature up to rank 3 and a lattice rule above. "monte-carlo" and
            "permutation" count draws.
        draws: By default 4,096 rays, 100,000 and 10,000 for the three methods.
        seed: That of the draws.
        where: Of shape (n,), and false for rows of padding.

    Returns:
        A `SingleTest`, with `pvalue`, `f_pvalue`, the statistics and a `status`.

    >>> test = fabjax.fab_test([1.2, 0.4, 1.9, 0.7], [1.0] * 4, fabjax.Prior([1.0], [[0.5]], 1.0))
    >>> round(test.pvalue, 3), round(test.f_pvalue, 3)
    (0.025, 0.049)
    """
    if not is_concrete((y, X, prior, nuisance, where)):
        raise InputError("fab_test cannot run under jit, vmap or grad. Use fab_pvalue there.")
    check_choice("statistic", statistic, STATISTICS)  # It cannot be a function.
    options = check_test(statistic=statistic, method=method, draws=draws, seed=seed)
    present = checks.check_where(None if where is None else np.asanyarray(where))
    on_host: list[Any] = [np.asarray(a) if isinstance(a, Array) else a for a in (y, X, nuisance)]
    y, X, nuisance = on_host
    design = checks.check_design(X, present=present)
    y = checks.check_vector("y", y, len(design), "rows", present)
    others = checks.check_nuisance(nuisance, len(y), present)
    others = design[:, :0] if others is None else others
    if present is not None:
        if not present.any():
            raise InputError("where is false for every row.")
        y, design, others = take((y, design, others), present)
    nudges = nudges_of([*others.T, *design.T, np.asarray(y)])
    y, design, others = (np.array(each, float) for each in (y, design, others))
    data = GroupedRows(y, design, others, np.zeros(len(y), int), 1, nudges=nudges)
    return run_single(data, check_prior(prior, design.shape[1]), Method.of(options))


def run_single(
    data: GroupedRows, prior: AnyPrior, method: Method, reason: str = UNUSABLE_PRIOR
) -> SingleTest:
    """Test one regression. If the prior cannot be used, the status gives this `reason`."""
    prior = jax.tree.map(lambda leaf: np.asarray(leaf, float), prior)
    reduced = reduce_groups(data)
    summaries, own = reduced.summaries, take(reduced.summaries, 0)
    codes, rank, df = status_of(summaries), int(own.rank), int(own.n - own.rank)
    constant = (codes == Status.CONSTANT_RESPONSE) & (np.ptp(data.y) == 0)
    status = statuses(summaries, reduced.rows, constant)
    if codes[0] >= Status.NOTHING_TO_TEST:
        return SingleTest(nan, nan, nan, nan, nan, nan, rank, df, status[0])
    found = table_pvalues(data, summaries, take(prior, None), method, Runner())
    add_status(status, np.asarray(found.status) == Status.NO_PRIOR, f"{reason}: F-test used")
    observed = f = f_statistics(own)
    if method.statistic != "f":
        observed = Runner().call(_statistic, own, prior, method.hedge, statistic=method.statistic)
    return SingleTest(
        statistic=float(observed),
        pvalue=float(found.p_fab[0]),
        pvalue_error=float(found.p_fab_error[0]),
        f_statistic=float(f),
        f_pvalue=float(found.p_f[0]),
        log_lr=float(found.log_lr[0]),
        df_test=rank,
        df_resid=df,
        status=status[0],
    )
