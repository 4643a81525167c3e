"""A user's program, written against release 4b7b50e. It calls each name and flag that was new then.

That release wrote `fixtures_4b7b50e/` by running this file as a module. Never regenerate them, and
never edit a call here to suit a later commit: the tests exist to show that neither is needed.
"""

import contextlib
import dataclasses
import json
import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import fabjax
from tests.release.program import COLUMNS, INTERVALS, columns, command, describe, plain, sites
from tests.release.program_967f7a5 import PRIOR, clinics, stacked, trials

FIXTURES = Path(__file__).parent / "fixtures_4b7b50e"
ONES = np.ones((12, 1))


def hazards():
    return fabjax.read_table(FIXTURES / "hazards.csv")


def stores():
    return fabjax.read_table(FIXTURES / "stores.csv")


@dataclasses.dataclass(frozen=True)
class TwoValues(fabjax.VarianceModel):
    """A variance model of the user's own."""

    middle: float

    def nodes(self):
        return self.middle * jnp.array([0.5, 2.0]), jnp.log(jnp.array([0.5, 0.5]))

    @classmethod
    def from_residuals(cls, rss, residual_df, included):
        return cls(rss.sum(where=included) / residual_df.sum(where=included))

    def scaled(self, factor):
        return TwoValues(self.middle * factor)


def largest_score(summaries, prior):
    return jnp.abs(summaries.effects).max()


def arrays():
    (y, X), key = stacked(), jax.random.key(3)
    summaries = fabjax.summarise(y, X, nuisance=ONES)
    moderated = fabjax.moderate(summaries)
    mixture = fabjax.Mixture(fabjax.Prior([[1.0], [-1.0]], [[0.25]], 1.0), [3, 1])
    free, rebuild = fabjax.unconstrain(mixture)
    own = fabjax.Prior([1.0], [[0.5]], TwoValues(1.5))
    numbers = {
        "fit": fabjax.fit_prior(summaries, covariance="shrunk"),
        "posterior": fabjax.posterior(summaries, mixture),
        "intervals": fabjax.group_intervals(
            summaries, PRIOR, alpha=0.1, statistic="fab", hedge=0.1
        ),
        "borrowed": (moderated.rss, moderated.n),
        "own variance": fabjax.marginal_log_likelihood(summaries, own),
        "density": rebuild(free).log_prob([0.5]),
        "nuisance": fabjax.fab_pvalue(y[0], X[0], PRIOR, nuisance=ONES),
        "f power": fabjax.f_power(X[0], [0.5], 1.0, nuisance=ONES),
    }
    drawn = fabjax.group_pvalues(summaries, PRIOR, statistic=largest_score, key=key, draws=9999)
    return {name: plain(value) for name, value in numbers.items()} | {
        "draws": list(mixture.sample(key, 5).shape),
        "own statistic is F": bool((abs(drawn.p_fab - drawn.p_f) < 0.03).all()),
    }


def tables():
    moderated = fabjax.multigroup_test(
        "y ~ 1", clinics(), "clinic", moderate=True, covariance="shrunk", intervals=True
    )
    limits = fabjax.estimates_test(
        hazards(), "HR (90% CI)", group="study", limits="HR (90% CI)", confidence=0.9, ratio=True
    )
    pvalues = fabjax.estimates_test(hazards(), "hr", pvalue="p", ratio=True, keep_pooled=True)
    data, formula = stores(), "y ~ price"
    noise = fabjax.multigroup_test(formula, data, "store").shared_noise
    earlier = fabjax.fit_linking_model(formula, data[data["week"] < 8], "store")
    comparison = fabjax.compare_groups("y ~ x", sites(), "site", [1, 2], covariance="shrunk")
    return {
        "moderated": columns(moderated.table, COLUMNS + INTERVALS),
        "moderation": [moderated.model.moderation.df, moderated.model.moderation.variance],
        "covariance": moderated.model.covariance,
        "limits": columns(limits.table) | {"dropped": limits.dropped},
        "p-values": columns(pvalues.table),
        "noise": [noise.column, noise.either_sign, bool(0.2 < noise.correlation < 0.7)],
        "later": columns(earlier.test(data[data["week"] >= 8]).table),
        "comparison": [comparison.pvalue, comparison.shared_noise],
    }


def commands():
    clinics().to_csv("clinics.csv", index=False)
    hazards().to_csv("hazards.csv", index=False)
    command(
        "test clinics.csv --formula y~1 --group clinic --moderate --covariance shrunk "
        "--output moderated.csv --save-model model.json"
    )
    command("test clinics.csv --model model.json --no-moderate --output plain.csv")
    command(
        "estimates hazards.csv --estimate hr --limits low --limits high --confidence 0.9 --ratio "
        "--group study --output limits.csv"
    )
    command("estimates hazards.csv --estimate hr --pvalue p --ratio --keep-pooled --output p.csv")
    names = ("moderated", "plain", "limits", "p")
    return {name: columns(pd.read_csv(f"{name}.csv")) for name in names}


def simulations():
    """A seed's counts may change, so these keep the shapes of the results."""
    spec = SWEEPS["study"]["spec"]
    summaries, covariates, theta = fabjax.replay(spec, cell=1, replicate=3)
    plan = fabjax.plan_study(
        "y ~ 1", clinics(), "clinic", groups=[12], rows=[4, 8], scale=0.5, replicates=20,
        plot="plan.png", folder="plan",
    )  # fmt: skip
    clinics().to_csv("clinics.csv", index=False)
    command(
        "plan clinics.csv --formula y~1 --group clinic --groups 12 --power 0.5 --replicates 20 "
        "--output plan.csv"
    )
    Path("spec.toml").write_text(
        'kind = "estimates"\nreplicates = 20\ntests = ["f"]\n[grid]\ngroups = 12\n'
    )
    command("sweep spec.toml --output kept --keep")
    return {
        "replay": [list(each.shape) for each in (summaries.effects, covariates, theta)],
        "plan": columns(plan, ["groups", "rows", "test"]) | {"columns": list(plan)},
        "least rows": columns(pd.read_csv("plan.csv"), ["groups", "test"]),
        "kept": len(pd.read_csv("kept/replicates.csv")),
    }


RATIOS = dict(estimate="hr", ratio=True)
MODELS = {
    "v5-limits": (hazards, RATIOS | dict(limits=["low", "high"], confidence=0.9, group="study")),
    "v5-pvalue": (hazards, RATIOS | dict(pvalue="p", keep_pooled=True, null=1.1)),
    "v6-shrunk": (sites, dict(formula="y ~ x + w", group="site", covariance="shrunk")),
    "v6-moderated": (clinics, dict(formula="y ~ 1", group="clinic", moderate=True)),
    "v6-estimates": (trials, dict(estimate="effect", standard_error="se", df="n", moderate=True)),
    "v1-shared-noise": (stores, dict(formula="y ~ price", group="store")),
}


def under_model(name):
    model = fabjax.load_linking_model(FIXTURES / "models" / f"{name}.json")
    return describe(model) | {"table": columns(model.test(MODELS[name][0]()).table)}


def one_sided(key, summaries, covariates):
    return jax.scipy.stats.norm.sf(summaries.effects[:, 0])


def any_false_discovery(found, theta):
    return jnp.any((found.p_adj <= 0.05) & (theta[:, 0] == 0))


STUDY = {"seed": 3, "replicates": 20}
SWEEPS = {
    "study": dict(
        spec=STUDY
        | {
            "kind": "multigroup",
            "grid": {"groups": 12, "n": [8, 16], "p": 1, "nuisance": 1, "covariates": 1},
            "arms": {"f": {"statistic": "f", "intervals": True}, "ml": {"holdout": 3}},
            "baseline": "ml",
        },
        arms={"one-sided": one_sided},
        metrics={"fwer": any_false_discovery},
        keep=True,
    ),
    "estimates": dict(
        spec=STUDY
        | {
            "kind": "estimates",
            "cells": [{"effect": 0.5, "spread": 0.1}, {"effect": 2, "spread": 1}],
            "grid": {"groups": 12, "shared_noise": 0.1},
        },
        keep=True,
    ),
}
SECTIONS = {each.__name__: each for each in (arrays, tables, commands, simulations)}


def write_data():
    rng = np.random.default_rng(4750)
    se = rng.uniform(0.1, 0.3, 14)
    log = rng.normal(0.3, np.hypot(0.1, se))
    pooled = (se**-2).sum()
    log, se = np.append(log, log @ se**-2 / pooled), np.append(se, pooled**-0.5)
    hr, low, high = np.exp(log + np.outer([0, -1.645, 1.645], se)).round(2)
    table = {"study": [*(f"S{k:02}" for k in range(14)), "Total (90% CI)"], "hr": hr}
    table |= {"low": low, "high": high, "p": 2 * jax.scipy.stats.norm.sf(abs(log) / se)}
    table["HR (90% CI)"] = list(map("{:.2f} ({:.2f}-{:.2f})".format, hr, low, high))
    pd.DataFrame(table).to_csv(FIXTURES / "hazards.csv", index=False)
    store, week = np.indices((12, 20)).reshape(2, -1)
    price, shock = rng.normal(size=(2, 20))[:, week]
    table = {"store": store, "week": week, "price": price, "y": shock + rng.normal(size=240)}
    pd.DataFrame(table).round(2).to_csv(FIXTURES / "stores.csv", index=False)


def write_sweep(name):
    def stop(stage, done, total):
        if stage == "Chunks" and done == total // 2:
            raise KeyboardInterrupt

    fabjax.sweep(output=FIXTURES / "sweeps" / name / "finished", **SWEEPS[name])
    with contextlib.suppress(KeyboardInterrupt):
        fabjax.sweep(output=FIXTURES / "sweeps" / name / "half", progress=stop, **SWEEPS[name])


def write_fixtures():
    (FIXTURES / "models").mkdir(parents=True)
    write_data()
    for name, (table, options) in MODELS.items():
        if "estimate" in options:
            model = fabjax.estimates_test(table(), **options).model
        else:
            model = fabjax.fit_linking_model(data=table(), **options)
        model.save(FIXTURES / "models" / f"{name}.json")
    numbers = {name: under_model(name) for name in MODELS}
    for name, section in SECTIONS.items():
        os.chdir(tempfile.mkdtemp())
        numbers[name] = section()
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in numbers.items())
    (FIXTURES / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name in SWEEPS:
        write_sweep(name)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_fixtures()
