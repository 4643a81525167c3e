"""A user's program, written against release 42147ef. It calls every public name and flag.

That release wrote `fixtures/` by running this file. Never regenerate them, and never edit a call
here to suit a later commit: the tests exist to show that neither is needed.
"""

import contextlib
import io
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import fabjax

FIXTURES = Path(__file__).parent / "fixtures"
SINGLE_TEST = ("statistic", "pvalue", "f_statistic", "f_pvalue", "log_lr", "df_test", "df_resid")
COLUMNS = ["group", "n", "df_test", "df_resid", "f_statistic", "p_f", "log_lr", "p_fab"]
COLUMNS += ["p_f_adj", "p_fab_adj", "status"]
INTERVALS = ["estimate", "ci_low", "ci_high", "t_low", "t_high"]


def plain(tree):
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(tree)]


def columns(table, names=COLUMNS):
    return {name: table[name].head(12).tolist() for name in names}


def fields(record, names):
    return {name: plain(getattr(record, name)) for name in names}


def sites():
    return fabjax.read_table(FIXTURES / "sites.csv")


def arrays():
    data = sites()
    ys, Xs = data["y"].to_numpy().reshape(12, 12), data["x"].to_numpy().reshape(12, 12, 1)
    y, X, key = ys[0], Xs[0], jax.random.key(3)
    prior = fabjax.Prior(mean=[1.0], cov=[[0.5]], variance=1.5)
    models = [
        fabjax.InverseGamma(shape=4.0, scale=3.0),
        fabjax.FoldedNormal(loc=0.2, var=1.3, scale=1.0),
        fabjax.EmpiricalVariance(values=jnp.array([0.5, 1.0, 2.0])),
    ]
    mixture = fabjax.Mixture([fabjax.Prior([1.0], [[0.5]], each) for each in models], [1, 2, 3])
    test = fabjax.fab_test(y, X, prior, np.ones(12), "fab", "auto", None, 0)
    found = {
        "radial": fabjax.log_radial_integral(n=50, r=jnp.array([-3.0, 2.0])),
        "g prior": fabjax.g_prior(X, mean=[1.0], gamma=2.0, variance=1.5),
        "hedged": fabjax.hedged_prior(X, prior, hedge=0.2, spread=4.0),
        "statistic": fabjax.fab_statistic(y, X, prior, statistic="afab"),
        "mixture": fabjax.log_likelihood_ratio(y, X, mixture),
        "f": fabjax.f_pvalue(y, X),
        "p": fabjax.fab_pvalue(y, X, prior, statistic="fab", log=True, return_error=True)[0],
        "gradient": jax.grad(fabjax.fab_pvalue, argnums=2)(y, X, prior),
        "draws": fabjax.fab_pvalue(ys[1], X, prior, method="monte-carlo", key=key, draws=999),
        "permuted": fabjax.fab_pvalue(ys[1], X, prior, "permutation", key, 999),
        "critical": fabjax.critical_value(X, prior, alpha=0.1, scale="fab", key=key, draws=100),
        "power": fabjax.power(X, beta=[0.5], variance=1.0, prior=prior, alpha=0.1),
        "expected": fabjax.expected_power(X, truth=prior, prior=prior, statistic="fab"),
        "f power": fabjax.f_power(X, [0.5], 1.0, alpha=0.1),
        "cone power": fabjax.cone_power(X, [0.5], 1.0, direction=[1.0], alpha=0.1),
        "fit": fabjax.fit_prior(ys, Xs, np.arange(12) > 0, estimator="moments"),
    }
    return {name: plain(value) for name, value in found.items()} | {
        "test": fields(test, (*SINGLE_TEST, "status")),
        "accurate": test.pvalue_error < 1e-6,
        "error": issubclass(fabjax.InputError, ValueError),
    }


def describe(model):
    return {
        "coefficients": model.coefficients.to_dict("split"),
        **fields(model, ("prior", "loglik", "converged", "singular", "estimator", "groups")),
        "shown": bool(model.summary()) and isinstance(model.notes, tuple),
    }


def tables():
    data = sites()
    result = fabjax.multigroup_test(
        formula="y ~ x + kind", data=data, group="site", hypothesis="x = 0.25", estimator="ml",
        variances="constant", holdout="loo", statistic="fab", method="auto", adjust="by",
        alpha=0.1, draws=None, seed=0, linking=None, weights="w", hedge=0.0, intervals=True,
        variance_inflation=1.5, progress=lambda stage, done, total: None,
    )  # fmt: skip
    result.save("result.json")
    result.plot(kind="sorted", path="sorted.png")
    comparison = fabjax.compare_groups("y ~ x", data, "site", groups=[1, 2], hypothesis="x")
    return {
        "table": columns(result.table, COLUMNS + INTERVALS),
        "errors": bool((result.table["p_fab_error"] < 1e-4).all()),
        "estimates": columns(result.estimates, list(result.estimates)[:6]),
        **fields(result, ("prior", "priors", "holdout", "dropped")),
        "model": describe(result.model),
        "at": plain(result.pvalue_at(group=3, values=[0.0, 1.0])),
        "influence": columns(result.influence(group=3), ["group", "influence"]),
        "shown": bool(result.summary(top=3)) and isinstance(result.notes, tuple),
        "comparison": fields(
            comparison, (*SINGLE_TEST, "status", "formula", "groups", "hypothesis", "prior")
        ),
        "compared": [bool(comparison.summary()), comparison.dropped, list(comparison.notes)],
    }


def schools():
    result = fabjax.multigroup_test(
        "math ~ ses + minority + sex", fabjax.load_hsb(), "school", "minority + sex"
    )
    result.plot_region(group=1224, path="region.png")
    return {"table": columns(result.table), "model": plain(result.model.prior)}


def command(line):
    from fabjax.cli import main

    out = io.StringIO()
    arguments = ["fabjax", *(word.replace("_", " ") for word in line.split())]
    with mock.patch.object(sys, "argv", arguments), contextlib.redirect_stdout(out):
        try:
            main()
        except SystemExit as stop:
            assert not stop.code, line
    return out.getvalue()


def commands():
    data = sites()
    data.loc[5, "y"] = -9.5
    Path("in.txt").write_text("Sites\n" + data.to_csv(sep=";", decimal=",", index=False), "cp1252")
    with pd.ExcelWriter("in.xlsx") as book:
        for name in ("first", "second"):
            data.to_excel(book, sheet_name=name, index=False)
    Path("spec.toml").write_text(
        'kind = "single"\nreplicates = 2000\ntests = ["f", "cone"]\n'
        "[grid]\nn = 10\np = 3\neffect = [0, 2]\nprior_effect = 2\ngamma = 0.5\n"
    )
    reading = "--na -9,5 --sep ; --decimal , --thousands . --encoding cp1252 --header-row 2"
    testing = "--statistic fab --method monte-carlo --draws 9999 --seed 4 --hedge 0"
    fitting = "--estimator ml --variances constant --linking size --weights w"
    shared = f"--formula y_~_x --group site {testing} {fitting} --variance-inflation 2"
    command(
        f"test in.txt {shared} {reading} --hypothesis x --holdout 4 --adjust holm --alpha 0.1 "
        "--intervals --output out.csv --estimates estimates.tsv --plot out.svg "
        "--plot-kind intervals --save-model model.json"
    )
    command("test in.xlsx --sheet second --model model.json --output again.parquet")
    command(f"compare in.txt {shared} {reading} --groups 1,2 --hypothesis x --output pair.csv")
    command("compare in.xlsx --sheet 1 --formula y~x --group site --groups 1 --groups 3")
    command("sweep spec.toml --output power --memory-mb 100")
    return {
        "table": columns(pd.read_csv("out.csv"), COLUMNS + INTERVALS),
        "estimates": columns(pd.read_csv("estimates.tsv", sep="\t"), ["estimate", "shrunken"]),
        "again": columns(pd.read_parquet("again.parquet")),
        "pair": columns(pd.read_csv("pair.csv"), SINGLE_TEST),
        "sweep": pd.read_csv("power/results.csv").to_dict("list"),
        "demo": [line for line in command("demo --plot demo.png").splitlines() if "rej" in line],
        "version": command("--version").split()[0],
        "scheduler": "--scheduler" in command("sweep --help"),
        "plots": sorted(path.name for path in Path().glob("**/*.*g")),
    }


MODELS = {
    "plain": dict(formula="y ~ x"),
    "coded": dict(
        formula="scale(y) ~ center(x) + C(kind, Sum) + poly(w, 2) + I(kind == 'a' | x > 1)",
        hypothesis="center(x) = 0.1",
        linking="scale(size)",
        weights="w",
    ),
    "inverse-gamma": dict(formula="y ~ x", variances=fabjax.InverseGamma(4.0, 3.0)),
    "folded-normal": dict(formula="y ~ x", variances="folded-normal", estimator="moments"),
    "empirical": dict(formula="y ~ x", variances="empirical", estimator="moments-unequal"),
}
# The release fitted both as y ~ x.
MISREAD_MODELS = {"difference": dict(formula="(y - w) ~ x"), "square": dict(formula="y ~ x*x")}


def under_model(name):
    model = fabjax.load_linking_model(FIXTURES / "models" / f"{name}.json")
    return describe(model) | {"table": columns(model.test(sites(), group="site", alpha=0.1).table)}


def heavy_tails(key, X, beta, cell):
    return X @ beta + cell["scale"] * jax.random.laplace(key, (len(X),))


def uneven(scales):
    return lambda key, X, beta, cell: X @ beta + scales * jax.random.normal(key, (len(X),))


GRID = {"p": 1, "effect": [0, 2], "prior_effect": 2, "gamma": 0.5}
SINGLE = {"kind": "single", "seed": 5, "replicates": 140_000, "tests": ["f", "cone"]}
SWEEPS = {
    "single": dict(spec=SINGLE | {"replicates": 270_000, "grid": GRID | {"n": 10}}),
    "multigroup": dict(
        spec={
            "kind": "multigroup",
            "replicates": 150,
            "tests": ["f", "cone", "fab"],
            "draws": 1999,
            "grid": {"groups": 12, "n": 8, "p": 2, "size_spread": 0.5, "effect": [0.4, 0.8]},
        }
    ),
    "generator": dict(
        spec=SINGLE | {"grid": {"effect": [0, 2]}},
        design=np.arange(-3.0, 5.0)[:, None],
        prior=fabjax.Prior([1.0], [[0.5]], 1.0),
        generator=heavy_tails,
        parameters={"scale": [1.5]},
        statistics={"signs": lambda u, X, prior: jnp.sign(u) @ X @ prior.mean},
    ),
    # Written with JAX 0.12, where the release's digest missed the captured array.
    "captured": dict(
        spec=SINGLE | {"grid": GRID | {"n": 130}}, generator=uneven(np.linspace(1, 2, 130))
    ),
}
SECTIONS = {"arrays": arrays, "tables": tables, "schools": schools, "commands": commands}


def write_sweep(name):
    folder = FIXTURES / "sweeps" / name
    fabjax.sweep(output=folder / "finished", **SWEEPS[name])
    chunks = len(list((folder / "finished" / "chunks").iterdir()))

    def stop(stage, done, total):
        if done == chunks // 2:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        fabjax.sweep(output=folder / "half", progress=stop, **SWEEPS[name])


def write_fixtures():
    for name, options in (MODELS | MISREAD_MODELS).items():
        model = fabjax.fit_linking_model(data=sites(), group="site", **options)
        model.save(FIXTURES / "models" / f"{name}.json")
    numbers = {name: under_model(name) for name in MODELS}
    for name, section in SECTIONS.items():
        os.chdir(tempfile.mkdtemp())
        numbers[name] = section()
        if name == "tables":
            shutil.copy("result.json", FIXTURES)
    lines = (f"{json.dumps(name)}: {json.dumps(each)}" for name, each in numbers.items())
    (FIXTURES / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write_sweep(sys.argv[1]) if sys.argv[1:] else write_fixtures()
