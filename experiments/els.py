"""The ELS analysis of section 5: its two tables and six figures, beside the published numbers.

The paper's recipe is moment estimates with nothing held out. The default of fabjax is maximum
likelihood, leaving each school out of its own prior. --quick runs only FAB-HS, with and without
holding out, since each other recipe has programs of its own to compile.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import fabjax
from experiments import els_data
from experiments.running import parse, report
from fabjax.analysis import figures
from fabjax.analysis.results import MultigroupResult
from fabjax.multigroup.multiplicity import adjust_pvalues
from fabjax.reports.plots import canvas, pvalues, residuals

RECIPES: dict[str, dict] = {
    "fab_hs": {"estimator": "moments", "holdout": "none"},
    "fab_tn": {
        "estimator": "moments",
        "holdout": "none",
        "variances": fabjax.FoldedNormal(0.2, 1.3),
    },
    "fab_hs_held_out": {"estimator": "moments", "holdout": "loo"},
    "fab_default": {},
}
NAMES = {"f": "F", "fab_hs": "FAB-HS", "fab_tn": "FAB-TN", "fab_hs_held_out": "Held-out FAB-HS"}
RANK_COLOURS = {1: canvas.ORANGE, 2: canvas.GREEN, 3: canvas.BLUE}
PUBLISHED_REJECTIONS = {
    ("all", 0.05): {"f": 0.103, "fab_hs": 0.188, "fab_tn": 0.186},
    ("all", 0.01): {"f": 0.019, "fab_hs": 0.059, "fab_tn": 0.054},
    ("full rank", 0.05): {"f": 0.118, "fab_hs": 0.237, "fab_tn": 0.219},
    ("full rank", 0.01): {"f": 0.030, "fab_hs": 0.095, "fab_tn": 0.083},
}
PUBLISHED_DISCOVERIES = {
    ("all", 0.1): {"f": 0.00, "fab_hs": 0.01},
    ("all", 0.2): {"f": 0.00, "fab_hs": 0.09},
    ("all", 0.5): {"f": 0.12, "fab_hs": 0.52},
    ("full rank", 0.1): {"f": 0.01, "fab_hs": 0.11},
    ("full rank", 0.2): {"f": 0.02, "fab_hs": 0.24},
    ("full rank", 0.5): {"f": 0.28, "fab_hs": 0.68},
}


def shares(p: dict[str, np.ndarray], ranks: np.ndarray, published: dict, bh: bool) -> list[dict]:
    """A school that FAB can test and F cannot counts as not rejected by F."""
    rows = []
    for (schools, alpha), paper in published.items():
        members = ranks == 3 if schools == "full rank" else ~np.isnan(p["fab_hs"])
        row = {"schools": schools, "count": members.sum(), "alpha": alpha}
        for test, values in p.items():
            values = adjust_pvalues(values[members], "bh") if bh else values[members]
            row[test] = np.mean(values <= alpha)
            if test in paper:
                row[f"{test}_paper"] = paper[test]
        rows.append(row)
    return rows


def draw_variances(recipe: MultigroupResult, path: Path) -> None:
    squares, df = figures.mean_squares(recipe)
    pooled = squares @ df / df.sum()
    with jax.enable_x64(True):
        inverse_gamma = jax.jit(fabjax.InverseGamma.from_residuals)(squares * df, df, df > 0)
    models = {
        "Constant": pooled,
        "Inverse gamma": inverse_gamma,
        "Folded normal (0.2, 1.3)": fabjax.FoldedNormal(0.2, 1.3, pooled),
    }
    figure = canvas.new_figure()
    fitted = {name: figures.variance_distribution(model) for name, model in models.items()}
    residuals.draw_variances(figure.subplots(), squares, df, fitted)
    figure.savefig(path)


def draw_against(p: dict[str, np.ndarray], ranks: np.ndarray, tests: list[str], path: Path) -> None:
    """Each test against FAB-HS. Colours show that the streaks against F are schools of rank 1."""
    tests = [test for test in tests if test in p]
    figure = canvas.new_figure(5 * len(tests), 5.4)
    panels = figure.subplots(1, len(tests), squeeze=False)[0]
    for axes, test in zip(panels, tests, strict=True):
        name = NAMES[test]
        canvas.dress(axes, f"{name} against FAB-HS", "FAB-HS p-value", f"{name} p-value")
        for rank, colour in RANK_COLOURS.items():
            members = ranks == rank
            canvas.dots(axes, p["fab_hs"][members], p[test][members], colour, f"Rank {rank}")
        axes.plot([0, 1], [0, 1], color=canvas.INK, linewidth=0.7, label="Equal")
        if test == "f":
            axes.plot([0, 0.5], [0, 1], "--", color=canvas.INK, linewidth=0.7, label="Half of F's")
    # The points reach every corner of the first panel, so the legend goes below.
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, fontsize=9, frameon=False)
    figure.savefig(path)


def draw_sorted(p: dict[str, np.ndarray], ranks: np.ndarray, path: Path) -> None:
    figure = canvas.new_figure(10, 4.8)
    subsets = {"All schools": ranks > 0, "Schools of full rank": ranks == 3}
    for axes, (title, members) in zip(figure.subplots(1, 2), subsets.items(), strict=True):
        pvalues.draw_sorted(axes, p["f"][members], p["fab_hs"][members], 0.1)
        axes.set_title(f"{title}: F and FAB-HS", loc="left", fontsize=11)
    figure.savefig(path)


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv, data="a CSV of the ELS 2002 student file, with NCES's codes")
    data, folder = els_data.load(options.data), options.output
    names = ["fab_hs", "fab_hs_held_out"] if options.quick else RECIPES
    question = (els_data.FORMULA, data, els_data.GROUP, els_data.HYPOTHESIS)
    results = {name: fabjax.multigroup_test(*question, **RECIPES[name]) for name in names}
    recipe = results["fab_hs"]
    ranks = recipe.table["df_test"].to_numpy()
    p = {"f": recipe.table["p_f"].to_numpy()}
    p |= {name: result.table["p_fab"].to_numpy() for name, result in results.items()}

    report(shares(p, ranks, PUBLISHED_REJECTIONS, bh=False), folder / "rejections.csv")
    report(shares(p, ranks, PUBLISHED_DISCOVERIES, bh=True), folder / "discoveries.csv")
    recipe.plot("estimates", folder / "figure1-estimates.png")
    draw_variances(recipe, folder / "figure2-variances.png")
    draw_against(p, ranks, ["f", "fab_tn"], folder / "figure3-pvalues.png")
    draw_sorted(p, ranks, folder / "figure4-sorted.png")
    recipe.plot("qq", folder / "figure5-qq.png")
    draw_against(p, ranks, ["fab_hs_held_out"], folder / "figure6-held-out.png")


if __name__ == "__main__":
    try:
        main()
    except fabjax.InputError as error:
        sys.exit(str(error))
