"""The share of effects that one normal, a fitted mixture and the true prior find.

Each table has 1,000 groups of 8 rows, with 3 orthonormal columns. The rule is Benjamini-Hochberg
at 10%.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

import fabjax
from experiments import running
from experiments.populations import ROWS, with_errors

FORMULA = "y ~ 0 + x0 + x1 + x2"
RATE = 0.1
OUTLIER_SD, WILD_SIGMA = 20.0, 300.0


class Population(NamedTuple):
    null_share: float
    length: float
    clusters: int = 1
    """Their means lie at equal angles in a plane."""
    sd: float = 0.5
    log_sigma_sd: float = 0.0
    outlier_share: float = 0.0
    wild_groups: int = 0

    def means(self) -> np.ndarray:
        angles = 2 * np.pi * np.arange(self.clusters) / self.clusters
        return self.length * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)

    def draw(self, rng: np.random.Generator, groups: int) -> tuple[dict, np.ndarray]:
        """A table, and which of its groups have an effect."""
        real = rng.permutation(groups) >= self.null_share * groups
        far = OUTLIER_SD * (rng.random((groups, 1)) < self.outlier_share)
        effects = rng.choice(self.means(), groups) + rng.normal(
            0, np.hypot(self.sd, far), (groups, 3)
        )
        sigma = rng.lognormal(0, self.log_sigma_sd, (groups, 1))
        sigma[: self.wild_groups] = WILD_SIGMA
        x = np.linalg.qr(rng.normal(size=(groups, ROWS, 3)))[0]
        y = np.einsum("grp,gp->gr", x, effects * real[:, None]) + rng.normal(0, sigma, x.shape[:2])
        columns = {f"x{j}": x[..., j].ravel() for j in range(3)}
        return {"g": np.repeat(np.arange(groups), ROWS), "y": y.ravel(), **columns}, real

    def prior(self, groups: int) -> fabjax.Mixture:
        """The true one, for a group that has an effect."""
        variance: float | fabjax.DiscreteVariance = 1.0
        if self.log_sigma_sd:
            nodes, weights = special.roots_hermitenorm(16)
            variance = fabjax.DiscreteVariance(np.exp(2 * self.log_sigma_sd * nodes), weights)
        if self.wild_groups:
            counts = [groups - self.wild_groups, self.wild_groups]
            variance = fabjax.DiscreteVariance([1, WILD_SIGMA**2], counts)
        spreads = {
            self.sd: 1 - self.outlier_share,
            np.hypot(self.sd, OUTLIER_SD): self.outlier_share,
        }
        parts = [
            (mean, sd, share) for mean in self.means() for sd, share in spreads.items() if share
        ]
        normals = [fabjax.Prior(mean, sd**2 * np.eye(3), variance) for mean, sd, _ in parts]
        return fabjax.Mixture(normals, [share for *_, share in parts])


POPULATIONS = {
    "normal": Population(0.5, 2.5),
    "sparse": Population(0.8, 3.5),
    "unequal": Population(0.8, 3.5, log_sigma_sd=0.8),
    "clusters": Population(0.8, 3.5, clusters=3, sd=0.3),
    "heavy": Population(0.8, 2.5, outlier_share=0.1),
    "wild": Population(0.5, 2.5, wild_groups=2),
}
COLUMNS = ["f", "one_normal", "mixture", "true_prior", "mixture_level", "mixture_fdr"]


def measure(population: Population, rng: np.random.Generator, groups: int) -> list[float]:
    data, real = population.draw(rng, groups)
    one, mixed, true = (
        fabjax.multigroup_test(FORMULA, data, "g", **options).table
        for options in ({}, {"components": "auto"}, {"prior": population.prior(groups)})
    )
    found = np.array([one.p_f_adj, one.p_fab_adj, mixed.p_fab_adj, true.p_fab_adj]) <= RATE
    false_share = found[2, ~real].sum() / max(found[2].sum(), 1)
    return [*found[:, real].mean(1), (mixed.p_fab[~real] <= 0.05).mean(), false_share]


def main(argv: Sequence[str] | None = None) -> None:
    options = running.parse(__doc__, argv)
    groups, tables = (200, 2) if options.quick else (1000, 10)
    rows = []
    for name in ["normal"] if options.quick else POPULATIONS:
        rng = np.random.default_rng(0)
        values = np.array([measure(POPULATIONS[name], rng, groups) for _ in range(tables)])
        rows.append({"population": name, **with_errors(COLUMNS, values)})
    running.report(rows, options.output / "mixtures.csv")


if __name__ == "__main__":
    main()
