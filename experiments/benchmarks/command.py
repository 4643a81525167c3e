"""`fabjax test` on ELS as a whole process, against scripts that do only the F-tests."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from experiments import els_data
from experiments.benchmarks.measure import Row, as_installed, best, seconds

USUAL = """
import sys, pandas, statsmodels.formula.api as smf
for school, rows in pandas.read_csv(sys.argv[1]).groupby(sys.argv[2]):
    try:
        print(school, smf.ols(sys.argv[3], rows).fit().f_test(sys.argv[4].replace("+", ",")).pvalue)
    except ValueError:
        print(school, "nan")
"""
TUNED = """
import sys, pandas
from statsmodels.regression.linear_model import OLS
table = pandas.read_csv(sys.argv[1]).assign(one=1.0)
response, terms = sys.argv[3].split(" ~ ")
tested = sys.argv[4].split(" + ")
others = ["one"] + [term for term in terms.split(" + ") if term not in tested]
y, X = table[response].to_numpy(), table[others + tested].to_numpy(float)
for school, rows in table.groupby(sys.argv[2]).indices.items():
    full, null = (OLS(y[rows], X[rows, :width]).fit() for width in (None, len(others)))
    print(school, full.compare_f_test(null)[1])
"""


def run(data: Path) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = str(as_installed(Path(folder)) / "els.csv")
        els_data.load(data / "els2002.csv").to_csv(path, index=False)
        settings = os.environ | {"FABJAX_CACHE": os.path.join(folder, "cache")}

        def process(*arguments: str):
            return partial(
                subprocess.run,
                [sys.executable, *arguments],
                cwd=folder,
                env=settings,
                capture_output=True,
                check=True,
            )

        group, formula, hypothesis = els_data.GROUP, els_data.FORMULA, els_data.HYPOTHESIS
        ours = process(
            "-m",
            "fabjax",
            "test",
            path,
            "--group",
            group,
            "--formula",
            formula,
            "--hypothesis",
            hypothesis,
        )
        first = seconds(ours)
        peers = (
            process("-c", script, path, group, formula, hypothesis) for script in (USUAL, TUNED)
        )
        later, usual, tuned = best(ours, *peers, repeats=3)
    return [
        (f"`fabjax test` on ELS, {when} | statsmodels F-tests {how}", time, peer)
        for when, time in (("first run", first), ("later runs", later))
        for how, peer in (("by formula", usual), ("on arrays", tuned))
    ]
