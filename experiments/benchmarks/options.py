"""What the options cost, against the analysis without them."""

from functools import partial
from pathlib import Path

import fabjax
from experiments import els_data
from experiments.benchmarks.measure import Row, best, in_new_process

COVARIATES = "flp + urban + rural + private + catholic + rm + rs + rw + enrollment"


def els_setup(data: Path) -> str:
    return (
        "from experiments.els_data import *\n"
        f"question = FORMULA, load({str(data / 'els2002.csv')!r}), GROUP, HYPOTHESIS"
    )


def run(data: Path) -> list[Row]:
    els = partial(fabjax.multigroup_test, *els_data.question(data))
    models = ("inverse-gamma", "folded-normal", "empirical")
    constant, *times = best(els, *(partial(els, variances=model) for model in models), repeats=1)
    rows = [
        (f"ELS with {m} variances | a constant variance", t, constant)
        for m, t in zip(models, times, strict=True)
    ]
    work = "fabjax.multigroup_test(*question, variances='folded-normal')"
    rows.append(("ELS with folded-normal variances", in_new_process(els_setup(data), work)[1]))

    scores = fabjax.read_table(data / "els2002_reading.csv")
    reading = partial(fabjax.multigroup_test, "reading ~ 1", scores, "school", "Intercept = 50")
    plain, linked, intervals = best(
        reading, partial(reading, linking=COVARIATES), partial(reading, intervals=True)
    )
    return [
        *rows,
        ("Reading scores with nine covariates | without", linked, plain),
        ("Reading scores with intervals | without", intervals, plain),
    ]
