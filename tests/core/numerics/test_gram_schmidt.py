"""The closed-form derivatives of the basis, against those of JAX's QR decomposition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fabjax.core.numerics.gram_schmidt import gram_schmidt


@pytest.mark.large
@pytest.mark.parametrize(("skipped", "kept"), [(0, [0, 1, 2]), (2, [0, 2, 4])])
def test_first_and_second_derivatives(skipped, kept):
    """A column that is not kept is twice the one before it, and adds nothing to the rank."""
    rng, size = np.random.default_rng(0), kept[-1] + 1
    start, moves = rng.normal(size=(7, 3)), rng.normal(size=(7, 3, 2))
    repeats = np.zeros((3, size))
    repeats[np.cumsum(np.isin(range(size), kept)) - 1, range(size)] = 2
    repeats[range(3), kept] = 1
    tested = np.array(kept) >= skipped
    slots = np.r_[np.arange((~tested).sum()), skipped + np.arange(tested.sum())]

    def found(t):
        basis = gram_schmidt((start + moves @ t) @ repeats, jnp.int32(7), skipped, size)
        return basis.vectors[slots], basis.factor[: tested.sum()]

    def right(t):
        q, r = jnp.linalg.qr(start + moves @ t)
        signs = jnp.sign(jnp.diag(r))
        return (q * signs).T, (signs[:, None] * r @ repeats)[tested, skipped:]

    def derivatives(function):
        both = jax.jit(lambda t: (jax.jacrev(function)(t), jax.hessian(function)(t)))
        return jax.tree.leaves(both(np.zeros(2)))

    for ours, theirs in zip(derivatives(found), derivatives(right), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
