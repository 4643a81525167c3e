"""The multigroup test on the host: from summaries to held-out priors to p-values."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from fabjax.core.batches import Method, f_statistics, pvalues, score_groups, tail_pvalues
from fabjax.core.priors import HEDGE_SPREAD, Prior
from fabjax.core.programs import Progress, take
from fabjax.core.reduction import NUDGE_ALLOWANCE, Reduced, Regressions
from fabjax.core.single import statuses
from fabjax.core.summaries import Summary
from fabjax.multigroup.estimators import Fit
from fabjax.multigroup.likelihood import Groups
from fabjax.multigroup.whitening import Axes, find_axes, whiten

LARGEST_RESPONSE = 1e100
"""A group beyond this is still tested, but lends nothing to a prior: its squares would overflow."""
FIT_ERROR = 1e-6
"""The share of a p-value that the stopping rule of its prior's fit leaves undecided."""


class Prepared(NamedTuple):
    """One table, ready for the linking model."""

    reduced: Reduced
    axes: Axes
    groups: Groups
    """Whitened. A group that cannot lend to a prior is blank."""
    linked: np.ndarray
    """Whether each group has all its covariates."""


class Aimed(NamedTuple):
    """Each group's summary beside its prior, both in whitened coordinates."""

    summary: Summary
    scale: np.ndarray
    priors: Prior
    usable: np.ndarray


class Tests(NamedTuple):
    f_statistic: np.ndarray
    p_f: np.ndarray
    log_lr: np.ndarray
    p_fab: np.ndarray
    p_fab_error: np.ndarray
    status: np.ndarray


def fallback_reasons(linked: Any, enough: Any, determined: Any = True) -> np.ndarray:
    """Why a group would have no prior."""
    odd = "the other groups' responses are too extreme or exact for a prior"
    alone = np.where(determined, odd, "no other group determines part of its prior")
    lacking = np.where(enough, alone, "too few other groups for a prior")
    return np.where(linked, lacking, "missing covariate")


def add_status(status: str, more: str) -> str:
    return more if status == "ok" else f"{status}; {more}"


def in_data_units(summary: Summary, scale: np.ndarray) -> Summary:
    with np.errstate(over="ignore", invalid="ignore"):
        return summary._replace(
            effects=summary.effects * scale[:, None], rss=summary.rss * scale * scale
        )


def _above_rounding(axes: np.ndarray, blur: np.ndarray | None, count: int) -> np.ndarray:
    """Blank the whitened axes along which the data are no more than their rounding."""
    if blur is None:
        return axes
    return axes * (NUDGE_ALLOWANCE**2 * np.einsum("ia,ij,ja->a", axes, blur, axes) < count)


def prepare(reduced: Reduced, covariates: np.ndarray, blur: np.ndarray | None = None) -> Prepared:
    """`blur` is to the covariates what `reduced.blur` is to the tested columns."""
    linked = ~np.isnan(covariates).any(1)
    covariates = np.where(linked[:, None], covariates, 0)
    axes = find_axes(reduced.summary, covariates)
    axes = Axes(
        _above_rounding(axes.of_coefficients, reduced.blur, (reduced.summary.rank > 0).sum()),
        _above_rounding(axes.of_features, blur, len(covariates)),
    )
    lends = linked & (reduced.scale < LARGEST_RESPONSE)
    summary = in_data_units(reduced.summary, np.where(lends, reduced.scale, 0))
    summary = summary._replace(n=summary.n * lends, rank=summary.rank * lends)
    return Prepared(reduced, axes, whiten(summary, covariates, axes), linked)


def aim(prepared: Prepared, fits: Fit) -> Aimed:
    """Give each group the prior of its own entry in `fits`."""
    groups, reduced = prepared.groups, prepared.reduced
    with np.errstate(all="ignore"):
        mean = np.einsum("qg,gqp->gp", groups.features, fits.maximum.parameters.coefficients)
        priors = Prior(mean, fits.cov, fits.variance)
    summary = reduced.summary._replace(factor=groups.factor.transpose(2, 0, 1))
    return Aimed(summary, reduced.scale, priors, fits.usable & prepared.linked)


def with_stand_ins(aimed: Aimed, number: float = 1.0) -> Prior:
    """The priors, with `number` throughout those that are not usable."""

    def fill(field: Any) -> np.ndarray:
        return np.where(aimed.usable.reshape(-1, *[1] * (field.ndim - 1)), field, number)

    return jax.tree.map(fill, aimed.priors)


@contextlib.contextmanager
def compiling_tests(summary: Summary, method: Method) -> Iterator[None]:
    """While the priors are fitted, compile the tests under a constant variance on another core."""

    def rehearse() -> None:
        ranks, first = np.unique(summary.rank, return_index=True)
        some = take(summary, first[ranks > 0][:4])
        mean = np.zeros_like(some.effects)
        priors = Prior(mean, np.zeros_like(some.factor), np.ones_like(some.rss))
        tail_pvalues(score_groups(some, priors, method), method)

    pool = ThreadPoolExecutor(1)
    rehearsal = pool.submit(rehearse)
    pool.shutdown(wait=False)
    yield
    rehearsal.result()


def _diffuse_log_ratio(summary: Summary) -> np.ndarray:
    """log LR under the g-prior of mean 0, whose test is the F-test."""
    explained = (summary.effects**2).sum(1)
    kept = (summary.rss + explained / (1 + HEDGE_SPREAD)) / (summary.rss + explained)
    return -(summary.n * np.log(kept) + summary.rank * np.log1p(HEDGE_SPREAD)) / 2


def run_tests(
    aimed: Aimed,
    status: np.ndarray,
    reasons: np.ndarray,
    data: Regressions,
    method: Method,
    progress: Progress | None = None,
) -> Tests:
    """Test each group that has something to test.

    Without a usable prior FAB is the F-test, and the group's entry in `reasons` joins its status.
    """
    summary = aimed.summary
    members = np.flatnonzero(statuses(summary, summary.n)[1] & (status != "constant response"))
    f, p_f, log_lr, p_fab, error = np.full((5, len(status)), np.nan)
    if not len(members):
        return Tests(f, p_f, log_lr, p_fab, error, status)
    scored = score_groups(take(summary, members), take(with_stand_ins(aimed), members), method)
    f[members], p_f[members] = f_statistics(summary)[members], np.exp(scored.log_p_f)
    log_lr[members] = scored.log_lr

    guided = aimed.usable[members] & np.isfinite(scored.log_lr)
    if guided.any():
        found = pvalues(take(scored, guided), members[guided], data, method, progress)
        p_fab[members[guided]], error[members[guided]] = found
        if method.name == "auto":
            error += FIT_ERROR * p_fab
    plain = members[np.isnan(p_fab[members])]
    p_fab[plain], error[plain] = p_f[plain], 0 * p_f[plain]
    log_lr[plain] = _diffuse_log_ratio(take(summary, plain))
    status = status.copy()
    status[plain] = [
        add_status(old, str(reason) if np.isnan(p) else f"{reason}: F-test used")
        for old, reason, p in zip(status[plain], reasons[plain], p_f[plain], strict=True)
    ]
    return Tests(f, p_f, log_lr, p_fab, error, status)
