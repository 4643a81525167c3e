"""What a shrunken cov costs beside the full one, and what borrowing variances costs."""

import jax
import numpy as np

import fabjax
from experiments.benchmarks.measure import Row, best


def _summaries(groups: int, size: int) -> fabjax.Summaries:
    """Groups of 2p rows with random designs. Three directions of the effects vary widely."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(groups, 2 * size, size)) / np.sqrt(2 * size)
    variances = np.concatenate([[6, 3, 2], np.full(size - 3, 0.05)])
    beta = 1.5 / np.sqrt(size) + np.sqrt(variances) * rng.normal(size=(groups, size))
    return fabjax.summarise(np.einsum("gnp,gp->gn", X, beta) + rng.normal(size=X.shape[:2]), X)


def _fits(summaries: fabjax.Summaries, holdout: str | int) -> list[float]:
    def fit(covariance: str):
        return lambda: jax.block_until_ready(
            fabjax.held_out_priors(summaries, holdout, covariance=covariance)
        )

    return best(fit("shrunk"), fit("full"))


def run() -> list[Row]:
    rows: list[Row] = []
    with jax.enable_x64(True):
        for groups, size in ((50, 10), (200, 10), (200, 40)):
            summaries = _summaries(groups, size)
            for title, holdout in (
                ("One shrunken fit", "none"),
                ("Held-out shrunken fits", "auto"),
            ):
                work = f"{title}, {groups} groups, p = {size} | the full cov"
                rows.append((work, *_fits(summaries, holdout)))
        summaries = _summaries(2000, 3)
        times = best(
            lambda: jax.block_until_ready(fabjax.moderate(summaries)),
            lambda: jax.block_until_ready(fabjax.held_out_priors(summaries)),
        )
    return [*rows, ("`moderate`, 2,000 groups | their held-out priors", *times)]
