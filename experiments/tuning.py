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
from fabjax.plots import canvas
from fabjax.plots.estimates import ellipse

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


def tune(steps: int) -> tuple[list[dict], list[float]]:
    """The parameters before each step, and their power."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7)
    parameters, state = START, optimiser.init(START)
    update = jax.jit(optimiser.update)
    path, powers = [], []
    for _ in range(steps + 1):
        value, gradient = loss(parameters)
        path.append(parameters)
        powers.append(-float(value))
        changes, state = update(gradient, state)
        parameters = jax.tree.map(np.asarray, optax.apply_updates(parameters, changes))
    return path, powers


def draw(path: list[dict], powers: list[float], best: float, f: float, destination: Path) -> None:
    figure = canvas.new_figure(9.5, 3.8)
    curve, plane = figure.subplots(1, 2)
    canvas.dress(curve, "Expected power at level 5%", "Step")
    curve.plot(powers, color=canvas.BLUE, linewidth=2, label="Tuned prior")
    curve.axhline(best, color=canvas.INK, linestyle="--", linewidth=1, label="True prior")
    curve.axhline(f, color=canvas.GREY, label="F-test")
    canvas.legend(curve, "lower right")
    canvas.dress(plane, "Priors, at one standard deviation", "First coefficient", "Second")
    for name, parameters, colour, dashes in (
        ("Start", START, canvas.ORANGE, "-"),
        ("Tuned", path[-1], canvas.BLUE, "-"),
        ("True", TRUE, canvas.INK, "--"),
    ):
        prior = prior_of(parameters)
        plane.plot(*ellipse(prior.mean, prior.cov, 1.0), dashes, color=colour, label=name)
    means = np.array([parameters["mean"] for parameters in path])
    plane.plot(*means.T, ".-", color=canvas.GREY, markersize=4, label="Path of the mean")
    plane.set_aspect("equal", "datalim")
    canvas.legend(plane, "lower left")
    figure.savefig(destination)


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    with jax.enable_x64(True):
        path, powers = tune(30 if options.quick else 150)
        priors = {"start": START, "F-test": DIFFUSE, "tuned": path[-1], "true": TRUE}
        power = {name: -float(loss(parameters)[0]) for name, parameters in priors.items()}
    rows = []
    for name, parameters in priors.items():
        prior = prior_of(parameters)
        entries = [*prior.mean, *prior.cov[np.triu_indices(2)]]
        columns = zip(("mean_1", "mean_2", "cov_11", "cov_12", "cov_22"), entries, strict=True)
        rows.append({"prior": name, "power": power[name], **dict(columns)})
    report(rows, options.output / "tuning.csv")
    draw(path, powers, power["true"], power["F-test"], options.output / "tuning.png")


if __name__ == "__main__":
    main()
