"""What the check for shared noise adds to a compiled analysis."""

from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import fabjax
from experiments import els_data
from experiments.benchmarks.measure import Row, in_turns, simulated


def _with_and_without(question: tuple, repeats: int) -> list[float]:
    """Give median times. The difference is smaller than the luck in the least time of each."""
    analysis = partial(fabjax.multigroup_test, *question)

    def unchecked() -> None:
        with mock.patch("fabjax.analysis.questions.find_shared_noise", return_value=None):
            analysis()

    return np.median(in_turns(analysis, unchecked, repeats=repeats), axis=0).tolist()


def run(data: Path) -> list[Row]:
    formula, table, group = simulated([20] * 75_000)
    panel = table.assign(week=np.arange(len(table)) % 20)
    return [
        ("ELS | without the check", *_with_and_without(els_data.question(data), 100)),
        (
            "75,000 groups over 20 weeks | without it",
            *_with_and_without((formula, panel, group), 3),
        ),
    ]
