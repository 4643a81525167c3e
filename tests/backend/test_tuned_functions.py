"""Each function that is tuned for a CPU equals its definition, and no other device gets it."""

import jax
import numpy as np
import pytest

import fabjax
from fabjax.backend import tuned as versions
from fabjax.backend.device import as_accelerator

A, B = np.random.default_rng(0).uniform(0.01, 3, (2, 5, 7))
CASES = {
    "rsqrt": (versions.rsqrt, (A,), A**-0.5),
    "log": (versions._log, (A, A - 1), np.log(A)),
    "compute_once": (versions.compute_once, (A,), A),
    "stack_once": (versions.stack_once, (A, B), np.stack([A, B])),
    "total": (versions.total, (A,), A.sum(0)),
    "summed": (versions.summed, (A,), A.sum(0)),
    "contracted": (versions.contracted, (A, B), (A * B).sum(0)),
}


@pytest.mark.parametrize("name", CASES)
def test_both_versions_match_numpy(name):
    tuned, arguments, expected = CASES[name]
    for version in (tuned, tuned.__wrapped__):
        np.testing.assert_allclose(jax.jit(version)(*arguments), expected, rtol=1e-14)


@pytest.mark.large
def test_an_accelerators_program_has_no_barrier():
    def barriers():
        def procedure(y, X):
            summaries = fabjax.summarise(y, X)
            return fabjax.group_pvalues(summaries, fabjax.held_out_priors(summaries)).p_fab

        lowered = jax.jit(procedure).lower(np.ones((9, 6)), np.ones((9, 6, 2)))
        return lowered.as_text().count("optimization_barrier")

    assert barriers() > 0
    with as_accelerator():
        assert barriers() == 0
