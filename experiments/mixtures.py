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

FORMULA = "y ~ 0 + x0 + x1 + x2"
ROWS, RATE = 8, 0.1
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


def level_at_five_percent(found, theta):
    null = ~theta.any(1)
    return ((found.p <= 0.05) & null).sum() / null.sum()


def measure(population: Population, groups: int, tables: int) -> dict[str, float]:
    grid = {
        "groups": groups, "alpha": RATE, "null_share": population.null_share,
        "clusters": population.clusters, "variance_spread": 2 * population.log_sigma_sd,
        "outlier_share": population.outlier_share, "outlier_spread": OUTLIER_SD,
        "wild_share": population.wild_groups / groups, "wild_scale": WILD_SIGMA,
    }  # fmt: skip
    arms = {
        "f": {"statistic": "f"},
        "one_normal": {},
        "mixture": {"components": "auto"},
        "true_prior": {"prior": population.prior(groups)},
    }
    mean_variance = np.exp(2 * population.log_sigma_sd**2)
    table = fabjax.sweep(
        {"kind": "multigroup", "replicates": tables, "grid": grid, "arms": arms},
        metrics={"usual_level": level_at_five_percent},
        design=np.eye(ROWS, 3),
        prior=fabjax.Prior(population.means()[0], population.sd**2 * np.eye(3), mean_variance),
    ).set_index("test")
    figures = {name: (name, "adjusted_power") for name in arms}
    figures |= {"mixture_level": ("mixture", "usual_level"), "mixture_fdr": ("mixture", "fdr")}
    return {
        name + end: table.loc[arm, figure + end]
        for name, (arm, figure) in figures.items()
        for end in ("", "_error")
    }


def main(argv: Sequence[str] | None = None) -> None:
    options = running.parse(__doc__, argv)
    groups, tables = (128, 2) if options.quick else (1000, 10)
    names = ["normal"] if options.quick else POPULATIONS
    rows = [{"population": name, **measure(POPULATIONS[name], groups, tables)} for name in names]
    running.report(rows, options.output / "mixtures.csv")


if __name__ == "__main__":
    main()
