"""The derivative of a test of moderated summaries in their degrees of freedom.

Those are borrowed from the other groups, so they move with the other groups' responses. The tails
have no rule for that derivative, so it is a central difference.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fabjax.config import own_settings
from fabjax.core.summaries import Summaries

STEP = {"float64": 1e-3, "float32": 0.03}
"""The difference is taken over this share of the degrees of freedom, on each side."""
RESULTS = ("p_fab", "log_p_fab", "p_f", "log_lr")
"""The fields of a test's result that have derivatives."""


def _at_df(summaries: Summaries, df: Array) -> Summaries:
    """Give the summaries with these residual degrees of freedom, and the same mean square."""
    rank = summaries.rank.astype(df.dtype)
    old = summaries.n - rank
    ratio = jnp.where(old > 0, df, 1) / jnp.where(old > 0, old, 1)
    return summaries._replace(rss=summaries.rss * ratio, n=rank + df)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _changes(test: Callable, df: Array, arguments: tuple) -> dict[str, Array]:
    """Give zeros that carry the derivatives of the test's results in `df`."""
    return dict.fromkeys(RESULTS, jnp.zeros_like(df))


@_changes.defjvp
@own_settings()
def _changes_jvp(test: Callable, primals: tuple, tangents: tuple) -> tuple:
    df, (summaries, *rest) = lax.stop_gradient(primals)
    step = STEP[df.dtype.name]
    either = df * np.array([1 + step, 1 - step], df.dtype)
    found = lax.map(lambda each: test(_at_df(summaries, each), *rest), either)

    def change(values: Array) -> Array:
        slope = (values[0] - values[1]) / (either[0] - either[1])
        return jnp.where(jnp.isfinite(slope), slope, 0) * tangents[0]

    return _changes(test, *primals), {name: change(getattr(found, name)) for name in RESULTS}


def with_slope_in_df(test: Callable[..., Any], summaries: Summaries, *rest: object) -> Any:
    """Give `test(summaries, *rest)` for one group, with a derivative in `summaries.n` too."""
    df = summaries.n - summaries.rank.astype(summaries.n.dtype)
    found = test(_at_df(summaries, lax.stop_gradient(df)), *rest)
    changes = _changes(test, df, lax.stop_gradient((summaries, *rest)))
    return found._replace(**{name: getattr(found, name) + changes[name] for name in RESULTS})
