"""This module lists a study's figures, finds them in each replicate, and names their columns."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from fabjax.errors import InputError
from fabjax.multigroup.learning import fault
from fabjax.simulation import metrics, tallies
from fabjax.simulation.arms import Fitting, Own
from fabjax.simulation.replicate import Found
from fabjax.simulation.spec import Spec
from fabjax.simulation.stages import TABLE, folds_of, settled
from fabjax.tree_utils import take

SUFFIXES = ("", "_error", "_difference", "_difference_error", "_undefined")


def _check_learner(fitting: Fitting | None, cell: dict[str, Any], no_prior: np.ndarray) -> None:
    """Blame the user's estimator if it left a group without a prior."""
    if fitting and isinstance(fitting.estimator, Own) and no_prior.any():
        folds = folds_of(fitting, cell)
        cause = "A prior is not finite, or its cov is not positive semi-definite."
        raise fault(fitting.estimator.value, np.nonzero(no_prior)[1][0] % folds, folds, cause)


class Figures:
    """These are the figures that every arm of a study gets: ours, and then the user's metrics."""

    def __init__(
        self, spec: Spec, own: dict[str, Callable[..., Any]], shapes: list[tuple[int, int]]
    ) -> None:
        """Check the user's metrics, for each of these shapes of theta."""
        self.spec, arms = spec, spec.arms.values()
        intervals = {arm.intervals for arm in arms}
        self.names = [*tallies.RATES, *tallies.OF_INTERVALS * any(intervals)]
        self.names += [tallies.UNDEFINED] * any(isinstance(arm.test, Own) for arm in arms)
        taken = {*spec.grid.columns, "test", "cell", "replicate", "standard_error"}
        taken |= {name + suffix for name in self.names for suffix in SUFFIXES}
        self.metrics = {}
        for name, function in own.items():
            if taken & (columns := {name + suffix for suffix in SUFFIXES}):
                raise InputError(f"The metric {name!r} needs a name that no other column has.")
            taken |= columns
            self.metrics[name] = metrics.check_metric(name, function, shapes, intervals)
        self.names += self.metrics
        self.baseline = None if spec.baseline is None else spec.tests.index(spec.baseline)
        self.whole = not (own or any(intervals))
        """This tells whether all the sums are whole numbers."""
        self.sums = tallies.MOMENTS + tallies.CROSS_MOMENTS * (spec.baseline is not None)
        """Each figure keeps this many sums."""

    def _of_arm(
        self, name: str, cell: dict[str, Any], results: dict[Hashable, Any]
    ) -> list[tallies.Ratio]:
        arm, real = self.spec.arms[name], np.s_[..., : cell["groups"]]
        test, alpha = settled(arm, cell), arm.alpha or cell["alpha"]
        found: Found = take(results[test], real)
        theta = results[TABLE][:, : cell["groups"]].astype(float)
        tallies.check_found(found, name, isinstance(test, Own))
        no_prior = (
            np.zeros(found.p.shape, bool) if found.usable is None else ~np.array(found.usable)
        )
        if isinstance(test, Own):
            p = np.asarray(found.p, float)
            counted = ~np.isnan(p)
        else:
            _check_learner(test.fitting, cell, no_prior)
            p = tallies.pvalues(found, None if test.method == "auto" else test.draws)
            counted = np.ones(p.shape, bool)
        ends = results[test, alpha][real] if arm.intervals else None
        findings = tallies.findings(p, found, arm.adjust, ends)
        ratios = tallies.ratios(findings, theta, alpha, counted, no_prior)
        for title, metric in self.metrics.items():
            ratios[title] = tallies.of_metric(metrics.evaluate(metric, findings, theta))
        return [ratios[title] for title in self.names]

    def of_replicates(self, cell: dict[str, Any], results: dict[Hashable, Any]) -> np.ndarray:
        """Give the numerators and denominators, in the shape (2, arms, figures, replicates)."""
        pairs = [self._of_arm(name, cell, results) for name in self.spec.arms]
        return np.moveaxis(np.array(pairs, np.int64 if self.whole else float), 2, 0)

    def _left_out(self, counts: np.ndarray, subject: str, complaint: str, unit: str) -> np.ndarray:
        """Warn of each arm that has some undefined results, and give their counts."""
        counts = counts.astype(np.int64)
        for name, count in zip(self.spec.arms, counts.sum(0).tolist(), strict=True):
            if count:
                message = f"{subject} {name!r} {complaint} {count:,} {unit}, which are left out."
                warnings.warn(message, RuntimeWarning, stacklevel=7)
        return counts

    def columns(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Turn the summed counts into the table's columns, each of shape (cells, arms)."""
        spec, columns = self.spec, {}
        sums = counts.reshape(*counts.shape[:2], len(self.names), -1)
        for place, name in enumerate(self.names):
            figure = tallies.figure(sums[:, :, place], spec.replicates, self.baseline)
            if name == tallies.UNDEFINED:
                columns[name] = self._left_out(
                    figure.numerator, "The arm", "gave NaN for", "groups"
                )
                continue
            columns[name] = figure.value
            if name == "rejection_rate":
                columns["standard_error"] = figure.error
            if spec.is_study or name not in ("rejection_rate", "no_prior"):
                columns[f"{name}_error"] = figure.error
            if figure.difference is not None and figure.difference_error is not None:
                columns[f"{name}_difference"] = figure.difference
                columns[f"{name}_difference_error"] = figure.difference_error
            if metric := self.metrics.get(name):
                applies = [arm.intervals >= metric.needs_intervals for arm in spec.arms.values()]
                missing = (spec.replicates - figure.denominator) * applies
                columns[f"{name}_undefined"] = self._left_out(
                    missing, f"The {metric.title} of the arm", "was not finite in", "replicates"
                )
        return columns
