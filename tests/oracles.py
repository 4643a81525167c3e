"""Answers that owe nothing to fabjax: full n by n matrices, SciPy and plain quadrature."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import interpolate, special, stats

from fabjax import Prior
from fabjax.backend.device import as_accelerator

REFERENCE = Path(__file__).parent / "reference"
CASES = [json.loads(line) for line in (REFERENCE / "single_tests.jsonl").read_text().splitlines()]


def tilted_integral(n, r):
    """log of the integral of z^(n-1) exp(-z^2/2 + r z), by the trapezoid rule in log z."""
    r = np.asarray(r, float)[..., None]
    peak = (r + np.sqrt(r * r + 4 * n)) / 2
    grid = np.linspace(-5, 3, 321)
    width = 1 / np.sqrt(peak**2 + n)
    z = peak * np.exp(np.sinh(grid) * width)
    heights = n * np.log(z) - z * z / 2 + r * z
    return special.logsumexp(heights, b=np.cosh(grid) * width * 0.025, axis=-1)


def log_ratio(y, X, mean, cov, variance):
    """log LR of each row of y."""
    n = len(X)
    u = y / np.linalg.norm(y, axis=-1, keepdims=True)
    sigma = X @ cov @ X.T + variance * np.eye(n)
    precision, mu = np.linalg.inv(sigma), X @ mean
    x = np.sqrt(((u @ precision) * u).sum(-1))
    growth = tilted_integral(n, u @ precision @ mu / x) - tilted_integral(n, 0)
    return growth - n * np.log(x) - (np.linalg.slogdet(sigma)[1] + mu @ precision @ mu) / 2


def quadrature_pvalue(y, X, parts, latitudes=96):
    """For X of full rank 2 or 3, with residual df. `parts` holds (weight, mean, cov, variance)."""
    n, k = X.shape
    basis, factor = np.linalg.qr(X)
    forms = []
    for weight, mean, cov, variance in parts:
        precision = np.linalg.inv(np.eye(k) + factor @ cov @ factor.T / variance)
        mu = factor @ mean / np.sqrt(variance)
        reach = np.linspace(-1, 1, 801) * (np.sqrt(mu @ precision @ mu) + 0.1)
        h = interpolate.CubicSpline(reach, tilted_integral(n, reach))
        constant = np.log(weight) + (np.linalg.slogdet(precision)[1] - mu @ precision @ mu) / 2
        forms.append((np.eye(k) - precision, precision @ mu, h, constant))

    def along(unit):
        pieces = [(((unit @ N) * unit).sum(-1), unit @ b, h, c) for N, b, h, c in forms]
        return lambda s: np.logaddexp.reduce(
            [
                h(s * b / np.sqrt(1 - s * s * a)) - n / 2 * np.log1p(-s * s * a) + c
                for a, b, h, c in pieces
            ]
        )

    if k == 2:
        angle = np.arange(4000) * 2 * np.pi / 4000
        unit, weights = np.stack([np.cos(angle), np.sin(angle)], 1), np.full(4000, 1 / 4000)
    else:
        height, weights = np.polynomial.legendre.leggauss(latitudes)
        angle = np.arange(2 * latitudes)[:, None] * np.pi / latitudes
        across = np.sqrt(1 - height**2)
        unit = np.stack(
            np.broadcast_arrays(height, across * np.cos(angle), across * np.sin(angle)), -1
        )
        unit, weights = unit.reshape(-1, 3), np.tile(weights, 2 * latitudes) / (4 * latitudes)
    observed = along(basis.T @ y / np.linalg.norm(y))(1.0)
    score = along(unit)

    def bisect(low, high, beyond):
        for _ in range(36):
            middle = (low + high) / 2
            low, high = np.where(flag := beyond(middle), low, middle), np.where(flag, middle, high)
        return (low + high) / 2

    zero, one = np.zeros(len(unit)), np.ones(len(unit))
    lowest = bisect(zero, one - 1e-6, lambda s: score(s + 1e-7) > score(s))
    outer = bisect(lowest, one, lambda s: score(s) >= observed)
    inner = bisect(zero, lowest, lambda s: score(s) < observed)
    law = stats.beta(k / 2, (n - k) / 2)
    lower = law.cdf(inner**2) * (score(zero) >= observed)
    return weights @ (lower + law.sf(outer**2) * (score(one) >= observed))


def quasi_random_power(X, truth, prior, alpha):
    """The power, from a million Sobol points for the null and as many for the truth, to 1e-4.

    X has full rank. `truth` and `prior` are each a mean, a cov and a variance.
    """
    (n, k), factor = X.shape, np.linalg.qr(X)[1]
    points = stats.qmc.Sobol(k + 1, seed=0).random(2**20)
    noise, levels = special.ndtri(points[:, :k]), np.linspace(-6, 6, 2001)
    rss = np.interp(
        special.ndtri(points[:, k]), levels, stats.chi2.ppf(special.ndtr(levels), n - k)
    )

    def of_effects(mean, cov, variance):
        return factor @ mean / np.sqrt(variance), np.eye(k) + factor @ cov @ factor.T / variance

    def statistic(z):
        mu, sigma = of_effects(*prior)
        precision, length = np.linalg.inv(sigma), np.sqrt((z**2).sum(1) + rss)
        x = np.sqrt(((z @ precision) * z).sum(1) + rss) / length
        r = z @ precision @ mu / (length * x)
        reach = np.linspace(r.min(), r.max() + 1e-9, 801)
        return interpolate.CubicSpline(reach, tilted_integral(n, reach))(r) - n * np.log(x)

    mu, sigma = of_effects(*truth)
    critical = np.quantile(statistic(noise), 1 - alpha)
    return np.mean(statistic(mu + noise @ np.linalg.cholesky(sigma).T) >= critical)


def simulated_pvalue(y, X, parts, from_prior=False, draws=200_000):
    """Give p and its standard error, for X of full rank. `parts` is as for `quadrature_pvalue`.

    The draws are from the null. Far in the tail they can come `from_prior`, with weights 1 / LR.
    """
    (n, k), rng = X.shape, np.random.default_rng(0)
    basis, factor = np.linalg.qr(X)
    weights = np.array([part[0] for part in parts]) / sum(part[0] for part in parts)
    normals = [
        (factor @ mean / np.sqrt(variance), np.eye(k) + factor @ cov @ factor.T / variance)
        for _, mean, cov, variance in parts
    ]
    z = rng.normal(size=(draws, k))
    if from_prior:
        source = rng.choice(len(parts), draws, p=weights)
        for index, (mu, sigma) in enumerate(normals):
            z[source == index] = mu + z[source == index] @ np.linalg.cholesky(sigma).T
    z = np.vstack([basis.T @ y, z])
    rss = np.append(((y - basis @ z[0]) ** 2).sum(), 2 * rng.gamma((n - k) / 2, size=draws))

    ratio, total = np.full(len(z), -np.inf), (z * z).sum(1) + rss
    for weight, (mu, sigma) in zip(weights, normals, strict=True):
        precision = np.linalg.inv(sigma)
        kept = np.einsum("ij,ij->i", z @ precision, z) + rss
        r = z @ (precision @ mu) / np.sqrt(kept)
        reach = np.linspace(r.min(), r.max() + 1e-9, 801)
        h = interpolate.CubicSpline(reach, tilted_integral(n, reach) - tilted_integral(n, 0))
        constant = np.log(weight) - (np.linalg.slogdet(sigma)[1] + mu @ precision @ mu) / 2
        term = h(r) - n / 2 * np.log(kept / total) + constant
        ratio = np.logaddexp(ratio, term)
    hits = (ratio[1:] >= ratio[0]) * np.exp(-np.maximum(ratio[1:], ratio[0]) * from_prior)
    return hits.mean(), stats.sem(hits)


def f_pvalue(y, X):
    rank = np.linalg.matrix_rank(X)
    fitted = X @ np.linalg.lstsq(X, y)[0]
    df = len(y) - rank
    return stats.f.sf(fitted @ fitted / rank / (((y - fitted) ** 2).sum() / df), rank, df)


def f_tail(summaries):
    z, rss, n, rank = map(np.asarray, summaries[1:5])
    return stats.f.sf((z**2).sum(-1) / rank / (rss / (n - rank)), rank, n - rank)


def cone_pvalue(y, direction):
    unit = direction / np.linalg.norm(direction)
    across = np.linalg.norm(y - (y @ unit) * unit)
    return stats.t.sf(y @ unit / across * np.sqrt(len(y) - 1), len(y) - 1)


def random_problem(seed, n, p, effect=1.0):
    """y, X, mean, cov and variance, with beta at `effect` times a draw from the prior."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) / np.sqrt(n)
    root = rng.normal(size=(p, p)) * rng.uniform(0.1, 1.2, p) / np.sqrt(p)
    mean, variance = rng.normal(size=p) * 2 / np.sqrt(p), rng.uniform(0.5, 2)
    beta = effect * (mean + root @ rng.normal(size=p))
    return X @ beta + rng.normal(size=n), X, mean, root @ root.T, variance


def large(*values):
    return pytest.param(*values, marks=pytest.mark.large)


def widened(X, prior, columns):
    """Columns of zeros add nothing to the rank, and let designs share a program."""
    extra = (0, columns - len(prior.mean))
    wider = Prior(np.pad(prior.mean, extra), np.pad(prior.cov, extra), prior.variance)
    return np.pad(X, [(0, 0), extra]), wider


def lengthened(rows, *arrays):
    """Pad each array to so many rows, and give the `where` of the real ones last."""
    count = len(arrays[0])
    padded = [np.pad(a, [(0, rows - count), *[(0, 0)] * (np.ndim(a) - 1)]) for a in arrays]
    return *padded, np.arange(rows) < count


def simulate_table(seed, groups=40, rows=12, mean=(1.0,), sd=0.5, noise=1.0):
    """A dict of columns g, y, x0, x1, ... `noise` may give each group its own sd."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(groups, rows, len(mean)))
    beta = np.add(mean, sd * rng.normal(size=(groups, len(mean))))
    errors = rng.normal(size=(groups, rows)) * np.reshape(noise, (-1, 1))
    y = rng.normal(size=(groups, 1)) + np.einsum("grp,gp->gr", x, beta) + errors
    columns = {f"x{j}": x[..., j].ravel() for j in range(len(mean))}
    return {"g": np.repeat(np.arange(groups), rows), "y": y.ravel(), **columns}


def assert_lowers_for_cuda(function, *args):
    """Export refuses a host callback, and any call that has no CUDA version."""
    with as_accelerator():
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*args)
    calls = set(re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))
    assert exported.platforms == ("cuda",)
    assert not [name for name in calls if "callback" in name or "lapack" in name]
