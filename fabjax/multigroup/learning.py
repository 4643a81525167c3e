"""A linking model of the user's own.

`learn(summaries, covariates)` gives a function from a row of covariates to a prior. `learn` is
handed copies of the groups outside one fold, in the data's own units, and nothing else.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fabjax.core.priors.checks import check_prior, is_proper
from fabjax.core.priors.normal import AnyPrior, Mixture, Prior, normal_parts, variance_nodes
from fabjax.core.summaries import Summaries
from fabjax.core.variances import DiscreteVariance
from fabjax.errors import InputError
from fabjax.tree_utils import (
    all_finite,
    choose,
    is_concrete,
    join,
    length,
    namespace,
    repeated,
    take,
)
from fabjax.type_hints import NumPyOrJax

Learner = Callable[[Summaries, Any], Callable[[Any], AnyPrior]]


def name_of(learn: object) -> str:
    learn = learn.func if isinstance(learn, functools.partial) else learn
    return getattr(learn, "__name__", type(learn).__name__)


def fault(learn: object, fold: int, folds: int, cause: str) -> InputError:
    return InputError(
        f"The estimator {name_of(learn)} failed in fold {fold + 1} of {folds}: {cause}"
    )


@contextlib.contextmanager
def _blamed(learn: Learner, fold: int, folds: int) -> Iterator[None]:
    """Report any error inside the block as a failure of the user's estimator in this fold."""
    try:
        yield
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise fault(learn, fold, folds, kind + str(error).partition("\n")[0]) from error


def _shapes(stacked: object) -> Hashable:
    leaves, structure = jax.tree.flatten(stacked)
    return structure, tuple(leaf.shape[1:] for leaf in leaves)


def _joined(stacks: list[AnyPrior]) -> AnyPrior:
    """Join stacks of priors. Priors of different forms become mixtures, padded with 0 weights."""
    if len(set(map(_shapes, stacks))) == 1:
        return join(stacks)
    parts = [normal_parts(stack) for stack in stacks]
    variances = [part.variance for each in parts for _, part in each]
    same = len(set(map(_shapes, variances))) == 1
    nodes = jax.vmap(variance_nodes)
    most = max(jax.eval_shape(nodes, each)[0].shape[1] for each in variances)

    def alike(part: Prior) -> Prior:
        values, log_weights = nodes(part.variance)
        margins = [(0, 0), (0, most - values.shape[1])]
        padded = jnp.pad(values, margins, "edge"), jnp.pad(jnp.exp(log_weights), margins)
        return Prior(part.mean, part.cov, DiscreteVariance(*padded))

    def filled(own: list[tuple[Any, Prior]]) -> Mixture:
        _, first = own[0]
        own = own + [(0.0, first)] * (max(map(len, parts)) - len(own))
        ones = jnp.ones_like(first.mean[:, 0])
        weights = jnp.stack([share * ones for share, _ in own], 1)
        return Mixture(tuple(part if same else alike(part) for _, part in own), weights)

    return join([filled(each) for each in parts])


def _of_fold(
    learn: Learner, shown: Summaries, covariates: NumPyOrJax, rows: NumPyOrJax
) -> AnyPrior:
    """Learn from the groups that are shown, and give a checked prior for each of the `rows`."""
    size, dtype = shown.factor.shape[-1], shown.rss.dtype
    predict = learn(shown, covariates)
    if not callable(predict):
        raise InputError(
            "It must return a function from one group's covariates to its prior, such as "
            f"lambda row: Prior(...), not a {type(predict).__name__}."
        )

    def checked(row: NumPyOrJax) -> AnyPrior:
        prior = check_prior(predict(row), size, because=f"{size} coefficients are tested")
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype), prior)

    if not rows.shape[1]:
        return repeated(checked(rows[0]), len(rows))
    try:
        priors = jax.vmap(checked)(rows)
    except Exception:  # A function that JAX cannot trace is called on one row at a time.
        if not is_concrete(rows):
            raise
        priors = _joined([take(checked(row), None) for row in rows])
    if is_concrete(priors) and not np.all(all_finite(priors, 1)):
        raise InputError("The prior has a missing or infinite value.")
    return check_prior(priors, size, (len(rows),))


def _fold_by_fold(
    learn: Learner, data: tuple[Summaries, Any], lending: np.ndarray, linked: np.ndarray, folds: int
) -> tuple[list[AnyPrior], list[np.ndarray]]:
    """Give the priors of each fold, and the indices of the groups that they are for."""
    _, covariates = data
    index, stacks, places = np.arange(len(lending)), [], []
    for fold in range(folds):
        inside = index % folds == fold
        shown, asked = index[lending & (~inside | (folds == 1))], index[inside & linked]
        if len(shown) and len(asked):
            with _blamed(learn, fold, folds):
                stacks.append(_of_fold(learn, *take(data, shown), covariates[asked]))
            places.append(asked)
    return stacks, places


def _traced(
    learn: Learner, data: tuple[Summaries, Any], folds: int
) -> tuple[list[AnyPrior], list[np.ndarray]]:
    """Do as `_fold_by_fold` does, but trace `learn` once for each of at most two sizes of fold."""
    _, covariates = data
    count, stacks, places = length(data), [], []
    for which in filter(len, np.split(np.arange(folds), [count % folds])):
        asked = which[:, None] + folds * np.arange(-((which[0] - count) // folds))

        def of_fold(rows: jax.Array) -> AnyPrior:
            outside = jnp.ones(count, bool).at[rows].set(folds == 1)
            shown = jnp.nonzero(outside, size=count - len(rows) * (folds > 1))[0]
            return _of_fold(learn, *take(data, shown), covariates[rows])

        with _blamed(learn, int(which[0]), folds):
            found = lax.map(of_fold, asked)
        stacks.append(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found))
        places.append(asked.ravel())
    return stacks, places


def learned_priors(learn: Learner, summaries: Summaries, covariates: Any, folds: int) -> AnyPrior:
    """Give each group's prior, learnt without its fold, or NaN if the group lacks a covariate.

    A group with a NaN or no rows is not shown to `learn`. Under a trace it is shown, as a group of
    no rows. No error can be raised for a value there, so a prior that is not proper becomes NaN.
    """
    count, size = len(summaries.rss), summaries.factor.shape[-1]
    linked = all_finite(covariates, 1)
    lending = linked & all_finite(summaries, 1) & (summaries.n > 0)
    if is_concrete((summaries, covariates, lending)):
        stacks, places = _fold_by_fold(
            learn, (summaries, covariates), np.asarray(lending), np.asarray(linked), folds
        )
    else:
        covariates = jnp.where(
            linked[:, None], covariates, jnp.asarray(covariates)[linked.argmax()]
        )
        data = jax.tree.map(jnp.asarray, (choose(lending, summaries, 0), covariates))
        stacks, places = _traced(learn, data, min(folds, count))
    if not stacks:
        blank = Prior(np.zeros(size), np.zeros((size, size)), np.zeros(()))
        return repeated(jax.tree.map(lambda leaf: leaf + np.nan, blank), count)
    position, groups = np.full(count, -1), np.concatenate(places)
    position[groups] = np.arange(len(groups))
    priors = take(_joined(stacks), position)
    usable = linked & (position >= 0)
    return choose(usable if is_concrete(priors) else usable & is_proper(priors), priors, np.nan)
