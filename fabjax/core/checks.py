"""The checks at the door of the array functions. A traced value cannot be checked."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fabjax.core.null.monte_carlo import MONTE_CARLO_DRAWS
from fabjax.core.null.permutation import PERMUTATION_DRAWS
from fabjax.core.null.tail import SAMPLER_DRAWS
from fabjax.core.priors import AnyPrior, Mixture, Prior
from fabjax.core.settings import seeded_key
from fabjax.core.statistics import STATISTICS
from fabjax.core.variances import VarianceModel
from fabjax.errors import InputError, check_choice, check_probability, check_whole

DEFAULT_DRAWS = {
    "auto": SAMPLER_DRAWS,
    "monte-carlo": MONTE_CARLO_DRAWS,
    "permutation": PERMUTATION_DRAWS,
}


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_numbers(name: str, values: Any) -> Any:
    """`values` as an array of finite real numbers. A single Python number stays weakly typed."""
    if not is_concrete(values):
        return jnp.asarray(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cSUMm" or values is None:
            raise TypeError
        array = array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold real numbers.") from None
    if not np.isfinite(array).all() or np.ma.is_masked(values):
        raise InputError(f"{name} has a missing or infinite value.")
    return values if isinstance(values, jax.Array | float | int) else array


def check_design(X: Any, name: str = "X") -> Any:
    design = check_numbers(name, X)
    if np.ndim(design) not in (1, 2) or 0 in design.shape:
        raise InputError(f"{name} must have shape (rows, columns), not {np.shape(design)}.")
    return design.reshape(len(design), -1)


def check_vector(name: str, values: Any, length: int, counted: str) -> Any:
    vector = check_numbers(name, values)
    if np.shape(vector) != (length,) and not (length == 1 and np.ndim(vector) == 0):
        raise InputError(f"{name} has shape {np.shape(vector)}, but X has {length} {counted}.")
    return vector if np.ndim(vector) else np.reshape(vector, 1)


def check_variance(variance: Any) -> Any:
    if isinstance(variance, VarianceModel):
        for leaf in jax.tree.leaves(variance):
            check_numbers(type(variance).__name__, leaf)
        if is_concrete(variance) and (problem := jax.tree.map(np.asarray, variance).problem()):
            raise InputError(f"{problem}.")
        return variance
    variance = check_numbers("The variance", variance)
    if np.ndim(variance) or (is_concrete(variance) and not np.asarray(variance) > 0):
        raise InputError(f"The variance must be one positive number or a model, not {variance}.")
    return variance


def check_cov(values: Any, columns: int) -> Any:
    cov = check_numbers("The prior's cov", values)
    if columns == 1 and np.size(cov) == 1:
        cov = np.reshape(cov, (1, 1))
    if np.shape(cov) != (columns, columns):
        raise InputError(f"The prior's cov has shape {np.shape(cov)}, but X has {columns} columns.")
    if is_concrete(cov):
        slack = 1e-4 if cov.dtype == np.float32 else 1e-7
        matrix = np.asarray(cov, float)
        # On the scale of correlations, so that the columns' units do not matter.
        diagonal = np.abs(np.diag(matrix))
        sd = (
            np.sqrt(np.maximum(diagonal, 1e-30 * diagonal.max()))
            if diagonal.any()
            else 1 + diagonal
        )
        matrix = matrix / np.outer(sd, sd)
        if np.abs(matrix - matrix.T).max() > 1e-3:
            raise InputError("The prior's cov is not symmetric.")
        if np.linalg.eigvalsh(matrix + matrix.T)[0] < -2 * slack * columns:
            raise InputError("The prior's cov is not positive semi-definite.")
    return cov


def check_prior(prior: Any, columns: int) -> AnyPrior:
    if isinstance(prior, Mixture):
        weights = check_numbers("The mixture's weights", prior.weights)
        if np.shape(weights) != (len(prior.priors),) or not prior.priors:
            raise InputError("A mixture needs one weight for each of its priors.")
        if is_concrete(weights) and (
            np.min(np.asarray(weights)) < 0 or not np.asarray(weights).any()
        ):
            raise InputError("A mixture's weights must not be negative, nor all 0.")
        return Mixture(tuple(check_prior(part, columns) for part in prior.priors), weights)
    if not isinstance(prior, Prior):
        raise InputError(f"The prior must be a Prior or a Mixture, not {type(prior).__name__}.")
    mean = check_vector("The prior's mean", prior.mean, columns, "columns")
    return Prior(mean, check_cov(prior.cov, columns), check_variance(prior.variance))


def check_alpha(alpha: Any) -> Any:
    if is_concrete(alpha):
        is_scalar_array = isinstance(alpha, jax.Array | np.ndarray) and alpha.ndim == 0
        check_probability("alpha", float(alpha) if is_scalar_array else alpha)
    return alpha


def check_method(statistic: str, method: str, draws: Any) -> Any:
    """Returns the number of draws, which defaults by method."""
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


def warn_of_lost_rank(given: Any, converted: Any) -> None:
    """Warn if float32 cannot tell apart columns that the given numbers do."""
    if converted.dtype == jnp.float32 and given.dtype != jnp.float32 and is_concrete(given):
        design = np.asarray(given, float)
        sizes = np.abs(design).max(0)
        values = np.linalg.svd(design / np.where(sizes > 0, sizes, 1), compute_uv=False)
        if ((values > 1e-12 * values[0]) & (values < 2e-5 * values[0])).any():
            warnings.warn(
                "The columns of X are too nearly dependent for float32, so the result may be "
                "wrong. Centre them, turn on jax_enable_x64, or use fab_test.",
                RuntimeWarning,
                stacklevel=5,
            )


def in_common_dtype(data: Any, rest: Any) -> tuple[Any, Any]:
    """Both pytrees in one float type: that of `data`, or of `rest` if `data` holds no floats."""
    floats = [
        leaf
        for leaf in jax.tree.leaves(data)
        if jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    ]
    dtype: Any = jnp.result_type(*(floats or jax.tree.leaves(rest)), float)
    dtype = dtype if dtype == jnp.float64 else jnp.float32
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (data, rest))
