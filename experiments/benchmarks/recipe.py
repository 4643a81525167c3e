"""The paper's recipe in vectorised NumPy: full-length draws, the n by n Sigma, the recursion."""

import numpy as np
from scipy.special import ndtr


def log_radial(n: int, r: np.ndarray) -> np.ndarray:
    """log I_n(r) by I_(k+2) = r I_(k+1) + k I_k, with no care for its stability."""
    last = np.sqrt(2 * np.pi) * ndtr(r)
    following = r * last + np.exp(-r * r / 2)
    for k in range(1, n):
        last *= k
        last += r * following
        last, following = following, last
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.log(last)


def statistic(
    u: np.ndarray, X: np.ndarray, mean: np.ndarray, cov: np.ndarray, variance: float
) -> np.ndarray:
    """T_FAB of each row of u, which are unit vectors."""
    n = len(X)
    precision = np.linalg.inv(X @ cov @ X.T + variance * np.eye(n))
    x = np.sqrt(np.einsum("di,di->d", u @ precision, u))
    r = u @ (precision @ X @ mean) / x
    return r * r / 2 + log_radial(n, r) - n * np.log(x)


def pvalue(
    y: np.ndarray,
    X: np.ndarray,
    prior: tuple[np.ndarray, np.ndarray, float],
    draws: int,
    rng: np.random.Generator,
) -> float:
    """Draws come 10,000 at a time, so that they stay in the cache."""
    observed, hits = statistic(y[None] / np.linalg.norm(y), X, *prior), 0
    for start in range(0, draws, 10_000):
        u = rng.standard_normal((min(draws - start, 10_000), len(y)))
        u /= np.sqrt(np.einsum("di,di->d", u, u))[:, None]
        hits += np.count_nonzero(statistic(u, X, *prior) >= observed)
    return (1 + hits) / (1 + draws)
