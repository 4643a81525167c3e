"""Arrays and priors that cannot be used get an error that names the cause."""

import jax
import numpy as np
import pytest

import fabjax
from fabjax import DiscreteVariance, EmpiricalVariance, FoldedNormal, InputError, Mixture, Prior

Y, X, PRIOR = np.array([1.2, 0.4, 1.9, 0.7]), np.ones((4, 1)), Prior([1.0], [[0.5]], 1.0)
GROUPS = fabjax.Summaries(np.ones((3, 1, 1)), np.ones((3, 1)), *np.outer([2, 4, 1], np.ones(3)))
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("variance", "message"),
    [
        (DiscreteVariance([0, 1], [1, 1]), "list of positive variances"),
        (DiscreteVariance([1, 2], [2, -1]), "none negative"),
        (EmpiricalVariance([-1, 1]), "list of positive variances"),
        (FoldedNormal(0.2, -1, 1), "one positive var"),
    ],
)
def test_of_a_variance_model(variance, message):
    with pytest.raises(InputError, match=message):
        fabjax.fab_test(Y, X, Prior([1.0], [[0.5]], variance))


CALLS = {
    "a list of priors": lambda: Mixture(3, [1.0]),
    "where is false for every row": lambda: fabjax.fab_test(Y, X, PRIOR, where=Y < 0),
    "cannot run under jit": lambda: jax.jit(lambda y: fabjax.fab_test(y, X, PRIOR))(Y),
    "one entry for each row": lambda: fabjax.f_pvalue(Y, X, where=X > 0),
    "not indices": lambda: fabjax.f_pvalue(Y, X, where=np.arange(4)),
    "from 0 to 1": lambda: fabjax.hedged_prior(X, PRIOR, np.array([0.1, 0.2])),
    "hedge must be one number": lambda: jax.jit(fabjax.hedged_prior)(X, PRIOR, np.ones(2)),
    "needs one Prior": lambda: fabjax.critical_value(X, Mixture([PRIOR] * 2, [1, 1]), scale="fab"),
    "infinite value": lambda: fabjax.group_pvalues(GROUPS, Prior([np.inf], [[1.0]], 1.0)),
    "need rows and columns": lambda: fabjax.summarise(Y[:0], X[:0]),
    "the same groups": lambda: fabjax.group_pvalues(GROUPS._replace(n=np.ones(2)), PRIOR),
    "alpha must be one number": lambda: fabjax.group_intervals(GROUPS, PRIOR, [0.1, 0.05]),
    "estimates and covs need shapes": lambda: fabjax.summarise_estimates(
        np.ones((3, 2)), np.eye(3)
    ),
    "estimates have": lambda: fabjax.group_pvalues(
        GROUPS._replace(known=GROUPS.rss), PRIOR, "permutation", KEY
    ),
    "or both y and X": lambda: fabjax.fit_prior(np.ones((3, 4))),
    "must have shapes": lambda: fabjax.fit_prior(Y, X),
    "each of 3 groups": lambda: fabjax.fit_prior(GROUPS, where=Y > 0),
    "one fold at a time": lambda: fabjax.held_out_priors(GROUPS, estimator=print, batch_size=2),
}


@pytest.mark.parametrize("message", CALLS)
def test_of_an_array_function(message):
    with pytest.raises(InputError, match=message):
        CALLS[message]()
