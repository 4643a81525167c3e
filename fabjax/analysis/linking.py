"""The linking model of a table: fitting it, and reporting it in the data's units."""

import dataclasses
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from fabjax.analysis.caveats import design_notes, interaction_notes
from fabjax.analysis.design import Coding, Design, build_design
from fabjax.analysis.formulas import INTERCEPT
from fabjax.analysis.grouping import Group
from fabjax.analysis.hypothesis import Hypothesis, parse_hypothesis
from fabjax.analysis.options import check_estimation, check_width
from fabjax.analysis.outliers import find_dominance, response_notes
from fabjax.analysis.reporting import Report, Summarised
from fabjax.analysis.splitting import regressions_of
from fabjax.core.priors import Prior
from fabjax.core.reduction import Reduced, Regressions, reduce_groups
from fabjax.core.variances import FoldedNormal, InverseGamma
from fabjax.errors import InputError
from fabjax.multigroup.estimators import ESTIMATORS, LEAST_GROUPS, Fit, informative
from fabjax.multigroup.holdout import Estimation, Fitter
from fabjax.multigroup.procedure import Prepared, prepare

if TYPE_CHECKING:
    from fabjax.analysis.results import MultigroupResult

SINGULAR_BELOW = 1e-7
"""On the eigenvalues of cov, in units of a typical group's sampling variance."""


class Question(NamedTuple):
    """What is asked of a table, in a form that can be asked of another."""

    formula: str
    group: tuple[str, ...]
    hypothesis: Hypothesis
    names: tuple[str, ...]
    linking: str | None
    weights: str | None
    coding: Coding


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinkingModel(Summarised):
    """How the tested coefficients, A beta, vary over groups. In the data's units."""

    prior: Prior
    """With covariates, its mean is that of a group whose covariates are average."""
    coefficients: pd.DataFrame
    """The prior's mean: a row for each covariate, and a column for each tested coefficient."""
    loglik: float
    converged: bool
    singular: bool
    """Whether cov lacks full rank. That is a result, not a failure."""
    estimator: str
    groups: tuple[str, ...]
    """The labels of the groups that it was fitted to."""
    notes: tuple[str, ...]
    _question: Question

    def test(self, data: Any, group: Group | None = None, **options: Any) -> "MultigroupResult":
        """Test new groups under this model, with the testing options of `multigroup_test`."""
        from fabjax.analysis.testing import run_under_model

        return run_under_model(self, data, group, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON, which `load_linking_model` reads."""
        from fabjax.analysis.saving import save_linking_model

        save_linking_model(self, path)

    def summary(self) -> Report:
        from fabjax.analysis.summaries import summarise_model

        return summarise_model(self)


class Problem(NamedTuple):
    question: Question
    design: Design
    data: Regressions
    notes: list[str]
    """On the table and the question, whatever is then fitted or tested."""


def pose(
    formula: str, data: Any, group: Group, hypothesis: Any, linking: str | None, weights: str | None
) -> Problem:
    design = build_design(formula, data, group, weights=weights, linking=linking)
    notes: list[str] = []
    parsed = parse_hypothesis(hypothesis, design.names, design.terms, notes)
    check_width(len(parsed.value), design.date_notes)
    question = Question(
        formula, design.group, parsed, design.names, linking, weights, design.coding
    )
    return problem_of(question, design, notes)


def problem_of(question: Question, design: Design, notes: Sequence[str] = ()) -> Problem:
    tested = question.hypothesis
    data = regressions_of(design, tested.matrix, tested.value)
    notes = [*design_notes(design), *notes, *interaction_notes(design, tested)]
    return Problem(question, design, data, notes)


def prepare_design(design: Design, reduced: Reduced) -> Prepared:
    return prepare(reduced, design.covariates, design.covariate_blur)


def spoiler_notes(problem: Problem, prepared: Prepared, how: Estimation) -> list[str]:
    return response_notes(problem.design, problem.data, find_dominance(prepared.groups, how))


def check_enough_groups(prepared: Prepared, estimator: str, held_out: int) -> None:
    """The moment estimators refuse; maximum likelihood falls back to the F-test instead."""
    groups = prepared.groups
    count = int(informative(groups.rank, groups.factor.shape[1], estimator).sum())
    if not ESTIMATORS[estimator].by_likelihood and count < LEAST_GROUPS + held_out:
        raise InputError(
            f"The moment estimator needs at least {LEAST_GROUPS + held_out} groups of full rank, "
            f"and there are {count}. Use estimator='ml', which takes groups of any rank."
        )


def with_plain_numbers(variance: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else float(leaf), variance)


def _constant_variance(variance: Any) -> float | None:
    """The variance that a fitted model stands for, if it has no spread."""
    if isinstance(variance, InverseGamma) and variance.shape > 1e6:
        return variance.scale / variance.shape
    if isinstance(variance, FoldedNormal) and variance.var < 1e-6:
        return variance.scale * variance.loc
    return None


def describe(
    problem: Problem, prepared: Prepared, fit: Fit, how: Estimation, spoilers: list[str]
) -> LinkingModel:
    design, tested, axes = problem.design, problem.question.hypothesis, prepared.axes
    parameters = fit.maximum.parameters
    slopes = axes.of_features @ parameters.coefficients @ axes.of_coefficients.T
    mean = design.covariates[prepared.linked].mean(0) @ slopes + tested.value
    coefficients = pd.DataFrame(slopes, list(design.covariate_names), list(tested.labels))
    if INTERCEPT in coefficients.index:
        coefficients.loc[INTERCEPT] += tested.value
    cov = axes.of_coefficients @ fit.cov @ axes.of_coefficients.T
    variance = with_plain_numbers(fit.variance)
    notes = []
    if how.given is None and (constant := _constant_variance(variance)) is not None:
        variance = constant
        notes.append(
            "The groups' variances are no more spread than chance, so a constant variance is used."
        )
    spanned = axes.of_coefficients.any(0)
    if not spanned.all():
        notes.append("No group determines some combination of the tested coefficients.")
    lowest = np.linalg.eigvalsh(parameters.relative_cov)[0]
    return LinkingModel(
        prior=Prior(mean, (cov + cov.T) / 2, variance),
        coefficients=coefficients,
        loglik=float(fit.maximum.loglik),
        converged=bool(fit.maximum.converged),
        singular=bool(lowest < SINGULAR_BELOW or not spanned.all()),
        estimator=how.estimator,
        groups=tuple(map(str, design.labels[prepared.groups.n > 0].tolist())),
        notes=(*notes, *spoilers),
        _question=problem.question,
    )


def fit_linking_model(
    formula: str,
    data: Any,
    group: Group,
    hypothesis: Any = None,
    *,
    estimator: str = "ml",
    variances: Any = "constant",
    linking: str | None = None,
    weights: str | None = None,
) -> LinkingModel:
    """Fit the linking model to all groups. The arguments are those of `multigroup_test`."""
    how = check_estimation(estimator, variances)
    problem = pose(formula, data, group, hypothesis, linking, weights)
    prepared = prepare_design(problem.design, reduce_groups(problem.data))
    check_enough_groups(prepared, estimator, held_out=0)
    fit = Fitter(prepared.groups, how).whole()
    if not fit.usable:
        raise InputError(
            f"The linking model needs at least {LEAST_GROUPS} groups that have something to "
            "test, and responses that the model does not fit perfectly."
        )
    model = describe(problem, prepared, fit, how, spoiler_notes(problem, prepared, how))
    return dataclasses.replace(model, notes=tuple(dict.fromkeys([*problem.notes, *model.notes])))
