"""What the benchmarks share: timing, peak memory, and simulated tables."""

import compileall
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Row = tuple[str, float, float | None] | tuple[str, float]
"""A row has a name, fabjax's seconds and any peer's, or a name and a process's peak megabytes."""
ROOT = Path(__file__).parents[2]


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(*works: Callable[[], Any], repeats: int) -> list[list[float]]:
    """Each turn's times, after a first call. The works take turns, to share any busy moment."""
    return [[seconds(work) for work in works] for _ in range(repeats + 1)][1:]


def best(*works: Callable[[], Any], repeats: int = 3) -> list[float]:
    """Each work's least time."""
    return np.min(in_turns(*works, repeats=repeats), axis=0).tolist()


def peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def in_new_process(setup: str, work: str) -> tuple[float, float]:
    """The seconds that `work` takes on its first call, and the process's peak megabytes."""
    program = f"""
import time, fabjax
from experiments.benchmarks.measure import peak_megabytes
fabjax.multigroup_test
{setup}
start = time.perf_counter()
{work}
print(time.perf_counter() - start, peak_megabytes())
"""
    output = subprocess.run(
        [sys.executable, "-c", program], check=True, stdout=subprocess.PIPE
    ).stdout
    elapsed, megabytes = map(float, output.split())
    return elapsed, megabytes


def as_installed(folder: Path) -> Path:
    """Put this package in the folder, unless one is there, with the bytecode that pip would add."""
    for name in ("fabjax", "experiments"):
        if not (folder / name).exists():
            shutil.copytree(ROOT / name, folder / name)
    compileall.compile_dir(folder, quiet=1)
    return folder


def simulated(sizes: Any, coefficients: int = 3) -> tuple[str, pd.DataFrame, str]:
    """A formula that tests every coefficient, a table with groups of these sizes, and "g"."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=(len(group), coefficients))
    beta = rng.normal(0.2, 0.3, size=(len(sizes), coefficients)) * np.sqrt(20 / np.median(sizes))
    table = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ 0 + " + " + ".join(table)
    return formula, table.assign(g=group, y=(x * beta[group]).sum(1) + rng.normal(size=len(x))), "g"
