"""The paper's table of limiting power and its Lemmas 1 to 4, checked numerically at level 5%.

Lemmas 1 and 4 use fabjax's p-values. The powers go up to a million rows and half as many
coefficients, so they come from the noncentral distributions, with no design matrix.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

import fabjax
from experiments.running import parse, report

ALPHA = 0.05
SIZES = (10**2, 10**4, 10**6)
Z = stats.norm.isf(ALPHA)


def f_power(n: int, p: int, length: float) -> float:
    return stats.ncf.sf(stats.f.isf(ALPHA, p, n - p), p, n - p, length**2)


def cone_power(n: int, length: float, angle: float = 0.0) -> float:
    """The part of the mean that misses the test's direction inflates the t-test's denominator."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    squares = stats.ncx2.ppf(stats.norm.cdf(nodes), n - 1, (length * math.sin(angle)) ** 2)
    bars = stats.t.isf(ALPHA, n - 1) * np.sqrt(squares / (n - 1))
    return stats.norm.cdf(length * math.cos(angle) - bars) @ weights / weights.sum()


def limiting_power() -> list[dict]:
    """The paper's table, whose F rows are Lemma 2. The length of X beta is c."""
    fixed_f, fixed_cone = stats.ncx2.sf(stats.chi2.isf(ALPHA, 3), 3, 4), stats.norm.cdf(2 - Z)
    # With p = gamma n and c = n^(1/4), F moves by sqrt((1 - gamma) / (2 gamma)) deviations.
    regimes = [
        ("p = 3, c = n^(1/4)", lambda n: (3, n**0.25), 1.0, 1.0),
        ("p = 3, c = 2", lambda n: (3, 2.0), fixed_f, fixed_cone),
        ("p = n/2, c = 2", lambda n: (n // 2, 2.0), ALPHA, fixed_cone),
        ("p = n/2, c = n^(1/4)", lambda n: (n // 2, n**0.25), stats.norm.cdf(0.5**0.5 - Z), 1.0),
    ]
    rows = []
    for regime, at, f_limit, cone_limit in regimes:
        f = {f"n={n}": f_power(n, *at(n)) for n in SIZES}
        cone = {f"n={n}": cone_power(n, at(n)[1]) for n in SIZES}
        rows.append({"regime": regime, "test": "F", **f, "limit": f_limit})
        rows.append({"regime": regime, "test": "cone", **cone, "limit": cone_limit})
    return rows


def lemma_1(widths: Sequence[int], n: int = 15) -> list[dict]:
    """p_F / p_cone where the fitted values point along the cone. A zero cov gives the cone test."""
    rows = []
    for p in widths:
        X, prior = np.eye(n, p), fabjax.Prior(np.eye(p)[0], np.zeros((p, p)), 1.0)
        for c in (0.1, 0.5, 0.9, 0.99):
            test = fabjax.fab_test(c**0.5 * X[:, 0] + (1 - c) ** 0.5 * np.eye(n)[p], X, prior)
            stated = stats.beta.sf(c, p / 2, (n - p) / 2) / stats.beta.sf(c, 1 / 2, (n - 1) / 2)
            bound = 4 / (n - p) * (c / (1 - c)) ** ((p - 1) / 2)
            ratio = test.f_pvalue / test.pvalue
            rows.append({"p": p, "c": c, "ratio": ratio, "stated": stated, "bound": bound})
    return rows


def lemma_3() -> list[dict]:
    """A cone test that misses the true direction. The last two cases are outside the lemma."""
    cases = [
        ("c = 2, angle 1/n", lambda n: (2.0, 1 / n), stats.norm.cdf(2 - Z)),
        ("c = n^(1/4), angle n^(-1/2)", lambda n: (n**0.25, n**-0.5), 1.0),
        (
            "c = n^(1/4), distance n^(-1/4) - n^(-1/2)",
            lambda n: (n**0.25, 2 * math.asin((n**-0.25 - n**-0.5) / 2)),
            1.0,
        ),
        ("c = 2, angle 60 degrees", lambda n: (2.0, math.pi / 3), stats.norm.cdf(1 - Z)),
        ("c = n^(1/4), angle 60 degrees", lambda n: (n**0.25, math.pi / 3), 1.0),
    ]
    return [
        {"case": case, **{f"n={n}": cone_power(n, *at(n)) for n in SIZES}, "limit": limit}
        for case, at, limit in cases
    ]


def lemma_4(samples: int, n: int = 15) -> list[dict]:
    """How often FAB under a g-prior of mean (2, 0) and the F-test disagree, when beta = (2, 1)."""
    X = np.eye(n, 2)
    responses = X @ [2.0, 1.0] + np.random.default_rng(0).standard_normal((samples, n))
    rows = []
    for gamma in (0.0, 1.0, 10.0, 100.0, 10_000.0):
        prior = fabjax.Prior([2.0, 0.0], gamma * np.linalg.inv(X.T @ X), 1.0)
        tests = [fabjax.fab_test(y, X, prior) for y in responses]
        fab, f = np.array([(test.pvalue, test.f_pvalue) for test in tests]).T
        differ = np.mean((fab <= ALPHA) != (f <= ALPHA))
        rows.append({"gamma": gamma, "disagree": differ, "largest_gap": np.abs(fab - f).max()})
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    report(limiting_power(), options.output / "limiting-power.csv")
    report(lemma_1([2] if options.quick else [2, 3]), options.output / "lemma-1.csv")
    report(lemma_3(), options.output / "lemma-3.csv")
    report(lemma_4(20 if options.quick else 1000), options.output / "lemma-4.csv")


if __name__ == "__main__":
    main()
