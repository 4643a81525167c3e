"""Checks of the array functions' arguments. A traced value cannot be checked."""

import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from fabjax.config import seeded_key
from fabjax.core.null.counting.monte_carlo import MONTE_CARLO_DRAWS
from fabjax.core.null.counting.permutation import PERMUTATION_DRAWS
from fabjax.core.null.rule.tail import RAYS
from fabjax.core.null.tail import Sampling, routes_for
from fabjax.core.score.statistics import STATISTICS
from fabjax.errors import InputError, check_choice, check_probability, check_whole
from fabjax.tree_utils import choose, is_concrete, namespace
from fabjax.type_hints import NumPyOrJax

Mask = NumPyOrJax | None
"""Marks the rows that are not padding. None marks them all."""

DEFAULT_DRAWS = {
    "auto": RAYS,
    "monte-carlo": MONTE_CARLO_DRAWS,
    "permutation": PERMUTATION_DRAWS,
}
CONE_LIMIT = (
    "The cone test uses only the direction of the prior's mean, so it cannot take "
    "hedge or variance_inflation. Use statistic='fab'."
)
_TOO_DEPENDENT = (
    "The columns of X are too nearly dependent for float32, so the result may be NaN, or that of "
    "fewer columns. Centre them, turn on jax_enable_x64, or use fab_test."
)


def as_numbers(name: str, values: Any) -> NumPyOrJax:
    """Give `values` as an array of real numbers, with NaN for what is masked."""
    if not is_concrete(values) or (isinstance(values, jax.Array) and values.dtype.kind != "c"):
        return jnp.asarray(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cSUMm" or values is None:
            raise TypeError
        array = array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers.") from None
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def check_numbers(name: str, values: object, present: Mask = None) -> Any:
    """Give `values` as finite real numbers, with zeros in the rows that are not `present`.

    A single Python number stays weakly typed.
    """
    array = as_numbers(name, values)
    if present is not None:
        if array.shape[: present.ndim] != present.shape:
            raise InputError(f"where has shape {present.shape}, but {name} has {array.shape}.")
        array = choose(present, array, 0)
    if is_concrete(array) and not np.isfinite(np.asarray(array)).all():
        raise InputError(f"{name} has a missing or infinite value.")
    return values if isinstance(values, float | int) else array


def check_where(where: object, rows_only: bool = True) -> Mask:
    if where is None:
        return None
    mask = as_numbers("where", where)
    if rows_only and mask.ndim != 1:
        raise InputError(f"where must have one entry for each row, not shape {mask.shape}.")
    if mask.dtype != bool and is_concrete(mask) and not np.isin(np.asarray(mask), (0, 1)).all():
        raise InputError("where must be true or false for each row, not indices or weights.")
    return mask.astype(bool)


def check_design(X: object, name: str = "X", present: Mask = None) -> NumPyOrJax:
    design = check_numbers(name, X, present)
    if np.ndim(design) not in (1, 2) or 0 in design.shape:
        raise InputError(f"{name} must have shape (rows, columns), not {np.shape(design)}.")
    return design.reshape(len(design), -1)


def check_nuisance(nuisance: object, rows: int, present: Mask = None) -> NumPyOrJax | None:
    """Give the nuisance columns of one regression as a matrix, or None if there are none."""
    if nuisance is None or not as_numbers("nuisance", nuisance).size:
        return None
    columns = check_design(nuisance, "nuisance", present)
    if len(columns) != rows:
        raise InputError(f"nuisance has {len(columns)} rows, but X has {rows}.")
    return columns


def with_nuisance(design: NumPyOrJax, nuisance: NumPyOrJax | None) -> NumPyOrJax:
    """Put any nuisance columns in front of the tested ones."""
    if nuisance is None or not np.size(nuisance):
        return design
    return namespace(design, nuisance).column_stack([nuisance, design])


def check_vector(
    name: str, values: object, length: int, counted: str, present: Mask = None
) -> NumPyOrJax:
    vector = check_numbers(name, values, present)
    if np.shape(vector) != (length,) and not (length == 1 and np.ndim(vector) == 0):
        raise InputError(f"{name} has shape {np.shape(vector)}, but X has {length} {counted}.")
    return vector if np.ndim(vector) else np.reshape(vector, 1)


def check_alpha(alpha: Any) -> Any:
    if is_concrete(alpha):
        is_scalar_array = isinstance(alpha, jax.Array | np.ndarray) and alpha.ndim == 0
        check_probability("alpha", float(alpha) if is_scalar_array else alpha)
    return alpha


def check_method(statistic: str, method: str, draws: Any) -> Any:
    """Check the options, and give the number of draws, whose default depends on the method."""
    check_choice("statistic", statistic, STATISTICS)
    check_choice("method", method, DEFAULT_DRAWS)
    if draws is None:
        return DEFAULT_DRAWS[method]
    if is_concrete(draws):
        check_whole("draws", draws.item() if isinstance(draws, jax.Array) else draws, 1, 2 * 10**9)
    return draws


def check_key(key: Any, method: str) -> Any:
    if key is None:
        if method != "auto":
            raise InputError(f"method={method!r} needs a key, such as key=jax.random.key(0).")
        return seeded_key(0)
    is_array = isinstance(key, jax.Array | np.ndarray)
    typed = is_array and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0
    if not (typed or (is_array and key.dtype == np.uint32 and key.ndim == 1)):
        raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.")
    return key


def check_sampling(statistic: str, method: str, key: Array | None, draws: int | None) -> Sampling:
    draws = check_method(statistic, method, draws)
    return Sampling(check_key(key, method), jnp.asarray(draws, jnp.int32))


def check_hedge(hedge: Any, statistic: str) -> Any:
    """Give the hedge, or None if it is 0, so that no test has to carry an extra component."""
    if is_concrete(hedge):
        share = (
            hedge.item() if isinstance(hedge, jax.Array | np.ndarray) and not hedge.ndim else hedge
        )
        if not (isinstance(share, numbers.Real) and 0 <= float(share) <= 1):
            raise InputError(f"hedge is a share of the prior's weight, from 0 to 1, not {hedge!r}.")
        if not share:
            return None
    if np.ndim(hedge):
        raise InputError(f"hedge must be one number, not of shape {np.shape(hedge)}.")
    if statistic == "cone":
        raise InputError(CONE_LIMIT)
    return hedge


def warn_of_lost_rank(given: NumPyOrJax, converted: NumPyOrJax) -> None:
    """Warn if float32 cannot tell apart columns that the given numbers do, in any group."""
    if converted.dtype == jnp.float32 and given.dtype != jnp.float32 and is_concrete(given):
        design = np.nan_to_num(np.asarray(given, float), posinf=0, neginf=0)
        sizes = np.abs(design).max(-2, keepdims=True)
        values = np.linalg.svd(design / np.where(sizes > 0, sizes, 1), compute_uv=False)
        if ((values > 1e-12 * values[..., :1]) & (values < 2e-5 * values[..., :1])).any():
            warnings.warn(_TOO_DEPENDENT, RuntimeWarning, stacklevel=6)


def warn_of_unknown_rank(factor: NumPyOrJax) -> None:
    """Say why the summaries of a finite float32 design are NaN."""
    if factor.dtype == jnp.float32 and is_concrete(factor) and np.isnan(np.asarray(factor)).any():
        warnings.warn(_TOO_DEPENDENT, RuntimeWarning, stacklevel=6)


def routes_of(rank: ArrayLike, X: Any, where: object, nuisance: object = None) -> tuple[str, ...]:
    """Give the routes to a tail probability that must be compiled for this design.

    Under `jit` the rank is traced, but a constant X may plainly have independent columns, and then
    its rank is known. Rounding error grows by at most the inverse of the volume that the unit
    columns span, so a volume of 0.01 is safe in float32.
    """
    if not is_concrete(rank) and where is None and is_concrete((X, nuisance)):
        tested = np.asarray(X, float).reshape(len(X), -1)
        design = with_nuisance(tested, None if nuisance is None else np.asarray(nuisance, float))
        if ((sizes := np.abs(design).max(0)) > 1e-10).all() and (sizes < 1e10).all():
            unit = design / np.linalg.norm(design, axis=0)
            rank = tested.shape[1] if np.linalg.det(unit.T @ unit) > 1e-4 else rank
    return routes_for(rank)


def in_common_dtype(data: object, rest: object) -> tuple[Any, Any]:
    """Cast both pytrees to one float type: that of `data`, or of `rest` if `data` has no floats."""
    floats = [
        leaf
        for leaf in jax.tree.leaves(data)
        if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    ]
    dtype: Any = jnp.result_type(*(floats or jax.tree.leaves(rest)), float)
    dtype = dtype if dtype == jnp.float64 else jnp.float32
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (data, rest))
