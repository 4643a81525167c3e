"""Run the benchmarks beside their peers: python -m experiments.benchmarks FOLDER [NAME ...]."""

import argparse
import importlib
import os
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks.measure import Row

NEEDS_DATA = (
    "pvalues", "ranks", "options", "scaling", "command", "hardware", "wide", "waiting", "noise",
    "tuning", "engine",
)  # fmt: skip
NAMES = (
    *NEEDS_DATA, "estimates", "linking", "mixtures", "covariance", "reading", "sweeps", "device",
)  # fmt: skip


def earlier_figures(checkout: Path, data: Path, name: str) -> dict[tuple[str, ...], float]:
    """fabjax's figure in each row of another checkout's benchmark."""
    if not (checkout / "experiments" / "benchmarks" / f"{name}.py").exists():
        return {}
    command = [sys.executable, "-m", "experiments.benchmarks", str(data.resolve()), name]
    lines = subprocess.check_output(command, cwd=checkout, text=True).splitlines()[2:]
    rows = [line.strip("| ").split(" | ") for line in lines]
    figures = [(row[0], *row[2].replace(",", "").split()) for row in rows if len(row) > 2]
    return {(work, unit): float(figure) for work, figure, unit in figures}


def cells(row: Row, earlier: dict[tuple[str, ...], float]) -> list[str]:
    def shown(figure: float) -> str:
        return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"

    title, ours, *other = row
    work, _, against = title.partition(" | ")
    unit, against = ("s", against or "(no peer)") if other else ("MB", "(peak memory)")
    found = [work, against, f"{shown(ours)} {unit}"]
    found += [f"{shown(other[0])} s", shown(other[0] / ours)] if any(other) else ["", ""]
    if (work, unit) in earlier:
        found.append(f"{ours / earlier[work, unit]:.2f}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds els2002.csv and els2002_reading.csv")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all")
    parser.add_argument("--against", type=Path, help="another checkout of fabjax, to compare with")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    os.environ["FABJAX_CACHE"] = ""  # So that a first call is one.
    header = ["Work", "Against", "fabjax", "Other", "Other / fabjax"]
    header += ["fabjax / the other checkout"] * bool(arguments.against)
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in arguments.names or NAMES:
        if name in NEEDS_DATA and not (arguments.data / "els2002.csv").exists():
            print(f"| {name} | skipped: there is no els2002.csv in {arguments.data} | | | |")
            continue
        if name == "engine" and not arguments.against:
            print(f"| {name} | skipped: it needs --against | | | |")
            continue
        given, earlier = [arguments.data] * (name in NEEDS_DATA), None
        if name == "engine":  # The other checkout is its peer.
            given.append(arguments.against.resolve())
        elif arguments.against:
            earlier = earlier_figures(arguments.against, arguments.data, name)
        for row in importlib.import_module(f"experiments.benchmarks.{name}").run(*given):
            print(f"| {' | '.join(cells(row, earlier or {}))} |", flush=True)


if __name__ == "__main__":
    main()
