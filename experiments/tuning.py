"""Tune a prior for expected power with optax, from a start that points the wrong way.

By the Neyman-Pearson lemma no prior beats the one that the effects are really drawn from.
"""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
import optax

import fabjax
from experiments.running import parse, report
from fabjax.reports.plots import canvas

X = np.eye(12, 2)
TRUE = {"mean": np.array([2.0, 1.0]), "root": np.array([[0.8, 0.0], [-0.6, 0.9]])}
START = {"mean": np.array([-2.0, 1.0]), "root": 0.3 * np.eye(2)}
DIFFUSE = {"mean": np.zeros(2), "root": np.eye(2)}
"""A g-prior of mean 0, whose test is the F-test."""


def prior_of(parameters: dict) -> fabjax.Prior:
    """Only ratios to the error variance matter, so that is fixed. Any root gives a valid cov."""
    return fabjax.Prior(parameters["mean"], parameters["root"] @ parameters["root"].T, 1.0)


@jax.jit
@jax.value_and_grad
def loss(parameters: dict) -> jax.Array:
    return -fabjax.expected_power(X, prior_of(TRUE), prior_of(parameters))


def tune(steps: int) -> tuple[dict, list[float]]:
    """The last parameters, and the power before each step."""
    # The gradient all but vanishes near the top, so Adam is given a short memory.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.3, b2=0.5)
    parameters, state, powers = START, optimiser.init(START), []
    update = jax.jit(optimiser.update)
    for _ in range(steps):
        value, gradient = loss(parameters)
        powers.append(-float(value))
        changes, state = update(gradient, state)
        parameters = jax.tree.map(np.asarray, optax.apply_updates(parameters, changes))
    return parameters, powers


log_ratios = jax.jit(jax.vmap(fabjax.log_likelihood_ratio, (0, None, None)))


def excess(parameters: dict, t: np.ndarray) -> np.ndarray:
    """Positive where the test rejects, at pairs of t statistics on the last axis.

    A simulated critical value is fine enough for a picture, and reuses the compiled function.
    """
    y = np.ones((t.size // 2, len(X)))
    y[:, :2] = t.reshape(-1, 2)
    null, prior = np.random.default_rng(0).standard_normal(y.shape), prior_of(parameters)
    critical = np.quantile(log_ratios(null, X, prior), 0.95)
    return np.reshape(np.asarray(log_ratios(y, X, prior)) - critical, t.shape[:-1])


def draw(priors: dict, power: dict, powers: list[float], destination: Path) -> None:
    figure = canvas.new_figure(9.5, 4)
    curve, plane = figure.subplots(1, 2, width_ratios=[4, 3])
    canvas.dress(curve, "Expected power at level 5%", "Step")
    curve.plot(powers, color=canvas.BLUE, linewidth=2.5, label="tuned")
    curve.axhline(power["true"], color=canvas.INK, linestyle="--", linewidth=1, label="true")
    curve.axhline(power["F-test"], color=canvas.GREY, label="F-test")
    canvas.legend(curve, "lower right")
    canvas.dress(plane, "Edges of the rejection regions", "First t statistic", "Second t statistic")
    grid = np.meshgrid(*[np.linspace(-5, 5, 250)] * 2)
    for name, colour, dashes, width in (
        ("start", canvas.ORANGE, "-", 1.5),
        ("F-test", canvas.GREY, "-", 1.5),
        ("tuned", canvas.BLUE, "-", 2.5),
        ("true", canvas.INK, "--", 1),
    ):
        heights = excess(priors[name], np.stack(grid, -1))
        plane.contour(*grid, heights, [0], colors=colour, linestyles=dashes, linewidths=width)
        plane.plot([], [], dashes, color=colour, label=name)
    plane.plot(*TRUE["mean"], "+", color=canvas.INK, label="true mean")
    plane.set_aspect("equal")
    canvas.legend(plane, "upper right")
    figure.savefig(destination)


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    with jax.enable_x64(True):
        tuned, powers = tune(32 if options.quick else 60)
        priors = {"start": START, "F-test": DIFFUSE, "tuned": tuned, "true": TRUE}
        power = {name: -float(loss(parameters)[0]) for name, parameters in priors.items()}
        draw(priors, power, powers, options.output / "tuning.png")
    rows = []
    for name, parameters in priors.items():
        prior = prior_of(parameters)
        entries = [*prior.mean, *prior.cov[np.triu_indices(2)]]
        columns = zip(("mean_1", "mean_2", "cov_11", "cov_12", "cov_22"), entries, strict=True)
        rows.append({"prior": name, "power": power[name], **dict(columns)})
    report(rows, options.output / "tuning.csv")


if __name__ == "__main__":
    main()
