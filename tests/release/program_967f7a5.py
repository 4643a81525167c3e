"""A user's program, written against release 967f7a5. It calls each name and flag that was new then.

That release wrote `fixtures_967f7a5/` by running this file as a module. Never regenerate them, and
never edit a call here to suit a later commit: the tests exist to show that neither is needed.
"""

import contextlib
import json
import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import fabjax
from tests.release.program import (
    COLUMNS,
    INTERVALS,
    SINGLE_TEST,
    columns,
    command,
    describe,
    fields,
    plain,
    sites,
)

FIXTURES = Path(__file__).parent / "fixtures_967f7a5"
PVALUES = ("p_fab", "log_p_fab", "p_f", "log_lr", "status")
PRIOR = fabjax.Prior([1.0], [[0.5]], 1.5)


def trials():
    return fabjax.read_table(FIXTURES / "trials.csv")


def clinics():
    return fabjax.read_table(FIXTURES / "clinics.csv")


def stacked():
    data = sites()
    return data["y"].to_numpy().reshape(12, 12), data["x"].to_numpy().reshape(12, 12, 1)


def padded():
    """The functions of one regression, with `where`."""
    (ys, Xs), where = stacked(), np.arange(12) < 9
    y, X = np.where(where, ys[0], np.nan), Xs[0]
    discrete = fabjax.DiscreteVariance(values=[1.0, 4.0], weights=[3, 1])
    test = fabjax.fab_test(y, X, PRIOR, where=where)
    found = {
        "g prior": fabjax.g_prior(X, [1.0], 2.0, where=where),
        "hedged": fabjax.hedged_prior(X, PRIOR, where=where),
        "statistic": fabjax.fab_statistic(y, X, PRIOR, where=where),
        "ratio": fabjax.log_likelihood_ratio(
            y, X, fabjax.Prior([1.0], [[0.5]], discrete), where=where
        ),
        "discrete": (discrete.values, discrete.weights, discrete.nodes(), discrete.scaled(2.0)),
        "f": fabjax.f_pvalue(y, X, where=where),
        "p": fabjax.fab_pvalue(y, X, PRIOR, where=where),
        "critical": fabjax.critical_value(X, PRIOR, where=where),
        "power": fabjax.power(X, [0.5], 1.0, PRIOR, where=where),
        "expected": fabjax.expected_power(X, PRIOR, PRIOR, where=where),
        "f power": fabjax.f_power(X, [0.5], 1.0, where=where),
        "cone power": fabjax.cone_power(X, [0.5], 1.0, [1.0], where=where),
    }
    return {name: plain(value) for name, value in found.items()} | {
        "test": fields(test, (*SINGLE_TEST, "status")),
        "class": isinstance(test, fabjax.SingleTest),
    }


def pooled_mean(summaries, covariates):
    """An estimator of the user's own."""
    slopes = summaries.factor[:, 0, 0]
    mean = (slopes @ summaries.effects[:, 0]) / (slopes @ slopes)
    return lambda row: fabjax.Prior(mean[None], jnp.full((1, 1), 0.3, mean.dtype), 1.0)


def groups():
    """The pure functions of many groups."""
    (y, X), key = stacked(), jax.random.key(3)
    where = np.arange(12) < np.resize([12, 9, 10], (12, 1))
    summaries = fabjax.summarise(y=y, X=X, where=where, nuisance=np.ones((12, 1)), keep_rows=True)
    priors = fabjax.held_out_priors(
        summaries, holdout=4, covariates=np.arange(12.0)[:, None], estimator="ml",
        variances="constant", components=1, batch_size=2,
    )  # fmt: skip
    found = fabjax.group_pvalues(
        summaries=summaries, priors=priors, method="auto", key=None, draws=None, statistic="fab",
        hedge=0.1, batch_size=4,
    )  # fmt: skip
    data = trials()
    estimates, covs = data[["effect"]].to_numpy(), data["se"].to_numpy()[:, None, None] ** 2
    known = fabjax.summarise_estimates(estimates=estimates, covs=covs)
    studentised = fabjax.summarise_estimates(estimates, covs, df=9, size=data["n"].to_numpy())
    numbers = {
        "priors": priors,
        "learnt": fabjax.held_out_priors(summaries, 3, estimator=pooled_mean),
        "drawn": fabjax.group_pvalues(summaries, PRIOR, "monte-carlo", key, 999).p_fab,
        "permuted": fabjax.group_pvalues(summaries, PRIOR, "permutation", key, 999).p_fab,
        "likelihood": fabjax.marginal_log_likelihood(summaries=summaries, priors=priors),
        "slope": jax.grad(lambda p: fabjax.marginal_log_likelihood(summaries, p).sum())(PRIOR),
        "known": fabjax.group_pvalues(known, fabjax.Prior([0.3], [[0.1]], 1.0)).p_fab,
        "studentised": fabjax.group_pvalues(studentised, PRIOR).p_fab,
    }
    return {name: plain(value) for name, value in numbers.items()} | {
        "summaries": fields(summaries, ("factor", "effects", "rss", "n", "rank")),
        "found": fields(found, PVALUES),
        "accurate": bool((found.p_fab_error < 1e-4).all()),
        "classes": [isinstance(summaries, fabjax.Summaries), type(found) is fabjax.GroupPValues],
        "codes": {code.name: int(code) for code in fabjax.Status},
    }


def sampled():
    """P-values at ranks 3 and 5, and the errors that the release stated for them."""
    rng, found = np.random.default_rng(1), {}
    for rank in (3, 5):
        X = rng.normal(size=(6, 14, rank))
        summaries = fabjax.summarise(0.4 * X.sum(-1) + rng.normal(size=(6, 14)), X)
        prior = fabjax.Prior(np.full(rank, 0.3), 0.05 * np.eye(rank), 1.0)
        tests = fabjax.group_pvalues(summaries, prior, key=jax.random.key(2))
        found[f"rank {rank}"] = {"p": tests.p_fab.tolist(), "error": tests.p_fab_error.tolist()}
    return found


def tables():
    data = sites()
    data["visit"] = pd.date_range("2023-01-01", periods=len(data)).strftime("%Y-%m-%d")
    given = fabjax.multigroup_test(
        "y - w ~ x + days(visit, since='2023-02-01')", data, ["site", "size"], "x", prior=PRIOR
    )
    learnt = fabjax.multigroup_test("y ~ x", data, "site", estimator=pooled_mean, holdout=3)
    known = fabjax.estimates_test(
        data=trials(), estimate="effect", standard_error="sqrt(se**2)", group="trial", df=None,
        size=None, null=0.1, estimator="ml", variances=None, components=1, holdout="loo",
        statistic="fab", method="auto", adjust="holm", alpha=0.1, draws=None, seed=0,
        linking="dose", hedge=0.0, intervals=True, variance_inflation=1.0, prior=None,
        progress=lambda stage, done, total: None,
    )  # fmt: skip
    known.plot("forest", "forest.png")
    by_position = fabjax.estimates_test(trials(), "effect", "se", "trial", "n - 1", "n", 0.2)
    comparison = fabjax.compare_groups("y ~ x", data, "site", [1, 2])
    return {
        "given": columns(given.table) | fields(given, ("holdout", "prior", "membership")),
        "summaries": fields(given.summaries, ("factor", "effects", "rss", "n", "rank")),
        "learnt": columns(learnt.table),
        "known": columns(known.table, COLUMNS + INTERVALS) | {"model": describe(known.model)},
        "by position": columns(by_position.table),
        "classes": [
            isinstance(known, fabjax.MultigroupResult),
            isinstance(known.model, fabjax.LinkingModel),
            isinstance(comparison, fabjax.Comparison),
        ],
    }


def mixtures():
    data = clinics()
    result = fabjax.multigroup_test("y ~ 1", data, "clinic", components=2, holdout=4)
    data.to_csv("in.csv", index=False)
    command("test in.csv --formula y~1 --group clinic --components 2 --holdout 4 --output out.csv")
    y = data["y"].to_numpy().reshape(60, 6)
    prior = fabjax.fit_prior(y, np.ones((60, 6, 1)), components=2)
    return {
        "table": columns(result.table),
        "command": columns(pd.read_csv("out.csv")),
        "membership": columns(result.membership, ["group", "component"]),
        "components": result.model.components.to_dict("list"),
        "null share": result.model.null_share,
        "fit": [plain(part.mean) for part in prior.priors[:2]],
    }


def commands():
    data = trials()
    data.loc[3, "effect"] = -9.5
    Path("in.txt").write_text("Trials\n" + data.to_csv(sep=";", decimal=",", index=False), "cp1252")
    with pd.ExcelWriter("in.xlsx") as book:
        for name in ("first", "second"):
            trials().to_excel(book, sheet_name=name, index=False)
    command(
        "estimates in.txt --estimate effect --standard-error se --group trial --df n-1 --size n "
        "--null 0.1 --na -9,5 --sep ; --decimal , --thousands . --encoding cp1252 --header-row 2 "
        "--estimator ml --variances constant --components 1 --holdout 4 --linking dose "
        "--statistic fab --method monte-carlo --draws 9999 --seed 4 --hedge 0 --adjust by "
        "--alpha 0.1 --intervals --variance-inflation 2 --output out.csv --estimates each.tsv "
        "--plot out.svg --plot-kind forest --save-model model.json"
    )
    command("estimates in.xlsx --sheet second --model model.json --output again.csv")
    sites().to_csv("sites.csv", index=False)
    command(
        "test sites.csv --formula y~x+w --group site --group size --hypothesis x --hypothesis w=0 "
        "--statistic cone --output crossed.csv"
    )
    return {
        "table": columns(pd.read_csv("out.csv"), COLUMNS + INTERVALS),
        "estimates": columns(pd.read_csv("each.tsv", sep="\t"), ["estimate", "shrunken"]),
        "again": columns(pd.read_csv("again.csv")),
        "crossed": columns(pd.read_csv("crossed.csv")),
        "plots": sorted(path.name for path in Path().glob("*.svg")),
    }


MODELS = {
    "v2-crossed": (sites, dict(formula="y ~ x", group=["site", "size"])),
    "v3-mixture": (clinics, dict(formula="y ~ 1", group="clinic", components=2)),
    "v3-linked": (clinics, dict(formula="y ~ 1", group="clinic", components=2, linking="beds")),
    "v4-known": (trials, dict(estimate="effect", standard_error="se", linking="dose", null=0.1)),
    "v4-studentised": (trials, dict(estimate="effect", standard_error="se", group="trial", df="n")),
    "v4-mixture": (trials, dict(estimate="effect", standard_error="se", components=2)),
}


def under_model(name):
    model = fabjax.load_linking_model(FIXTURES / "models" / f"{name}.json")
    return describe(model) | {"table": columns(model.test(MODELS[name][0]()).table)}


MULTIGROUP = {"kind": "multigroup", "seed": 3, "replicates": 20, "draws": 999, "holdout": 3}
GRID = {"groups": 16, "n": 8, "p": 1, "effect": [0.5, 1.0]}
WILD = {"outlier_share": 0.1, "outlier_spread": 5, "wild_share": 0.1, "wild_scale": 30}
SWEEPS = {
    "wild": dict(spec=MULTIGROUP | {"grid": GRID | WILD | {"p": 2, "clusters": 3}}),
    "mixture": dict(spec=MULTIGROUP | {"components": 2, "grid": GRID | {"groups": 30}}),
    "learnt": dict(spec=MULTIGROUP | {"grid": GRID}, estimator=pooled_mean),
}
SECTIONS = {each.__name__: each for each in (padded, groups, sampled, tables, mixtures, commands)}


def write_data():
    rng = np.random.default_rng(967)
    n, dose = rng.integers(8, 40, 40), rng.integers(1, 5, 40)
    se = np.sqrt(rng.chisquare(n - 1) / (n - 1) / n)
    effect = rng.choice([-0.8, 0, 0.9], 40) + 0.05 * dose + rng.normal(size=40) / np.sqrt(n)
    table = {"trial": [f"T{k:02}" for k in range(40)], "effect": effect, "se": se, "n": n}
    pd.DataFrame(table | {"dose": dose}).round(3).to_csv(FIXTURES / "trials.csv", index=False)
    means = rng.choice([-2, 0, 2.5], 60) + 0.2 * rng.normal(size=60)
    clinic, beds = np.repeat(np.arange(60), 6), rng.integers(1, 9, 60)
    table = {"clinic": clinic, "y": means[clinic] + rng.normal(size=360), "beds": beds[clinic]}
    pd.DataFrame(table).round(2).to_csv(FIXTURES / "clinics.csv", index=False)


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
