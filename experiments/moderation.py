"""What borrowed variances gain in power, and what they cost in the level of the noisiest groups.

Each group has one tested coefficient and 4 residual degrees of freedom. A tenth have an effect,
which is given in that group's standard errors. Discoveries are Benjamini-Hochberg's at 10%.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fabjax
from experiments import running

ROWS, WILD_SIGMA = 5, 300.0
VARIANCES = {
    "inverse chi-squared": lambda key, shape: 4 / jax.random.chisquare(key, 4.0, shape),
    "equal": lambda key, shape: jnp.ones(shape),
    "log-normal": lambda key, shape: jnp.exp(jax.random.normal(key, shape)),
    "a noisy few": lambda key, shape: 1 + 9 * jax.random.bernoulli(key, 0.015, shape),
}
USUAL = ("inverse chi-squared", "equal", "log-normal")


class Case(NamedTuple):
    variances: str
    mean: float = 4.0
    sd: float = 1.0
    groups: int = 2000
    odd_share: float = 0.0
    """This share of the groups is wild, and as many again are fitted perfectly."""


CASES = [
    Case("inverse chi-squared", 0.0, 4.0),
    *map(Case, VARIANCES),
    *(Case(name, odd_share=0.01) for name in USUAL),
    *(Case(name, groups=20) for name in USUAL),
]


def generator(case: Case, key, X, beta, cell):
    """The groups are drawn in order of their variances, so the noisiest come last."""
    keys, count = jax.random.split(key, 3), len(X)
    sigma = jnp.sqrt(jnp.sort(VARIANCES[case.variances](keys[0], (case.groups,))))
    sigma, odd = jnp.pad(sigma, (0, count - case.groups)), jax.random.uniform(keys[1], (count,))
    sigma = jnp.where(odd < case.odd_share, WILD_SIGMA * sigma, sigma)
    y = X[..., 0] * beta + jax.random.normal(keys[2], X.shape[:2])
    y = jnp.where((odd > 1 - case.odd_share)[:, None], X[..., 0] * y, y)
    return sigma[:, None] * y, sigma[:, None] * beta


def level_among(groups: slice, found, theta):
    null = theta[groups, 0] == 0
    return ((found.p[groups] <= 0.05) & null).sum() / jnp.maximum(null.sum(), 1)


def measure(case: Case, replicates: int) -> list[dict]:
    arms = {
        "f": {"statistic": "f"},
        "fab": {"holdout": 10},
        "moderated f": {"statistic": "f", "moderate": True, "holdout": 10},
        "moderated fab": {"moderate": True, "holdout": 10},
    }
    grid = {"groups": case.groups, "null_share": 0.9, "alpha": 0.1}
    tenth = case.groups // 10
    parts = {"average": slice(None), "noisiest": slice(-tenth, None), "quietest": slice(tenth)}
    table = fabjax.sweep(
        {"kind": "multigroup", "replicates": replicates, "grid": grid, "arms": arms},
        metrics={name: functools.partial(level_among, part) for name, part in parts.items()},
        design=np.eye(ROWS, 1),
        prior=fabjax.Prior([case.mean], [[case.sd**2]], 1.0),
        generator=functools.partial(generator, case),
        progress=False,
    )
    columns = [name + end for name in ("adjusted_power", "fdr", *parts) for end in ("", "_error")]
    return [case._asdict() | row for row in table[["test", *columns]].to_dict("records")]


def main(argv: Sequence[str] | None = None) -> None:
    options = running.parse(__doc__, argv)
    cases = [Case("inverse chi-squared", groups=250)] if options.quick else CASES
    tests = 10_000 if options.quick else 200_000
    rows = [row for case in cases for row in measure(case, tests // case.groups)]
    running.report(rows, options.output / "moderation.csv")


if __name__ == "__main__":
    main()
