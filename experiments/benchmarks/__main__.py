"""Run the benchmarks beside their peers: python -m experiments.benchmarks FOLDER [NAME ...]."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

NEEDS_DATA = ("pvalues", "options", "scaling", "command", "hardware", "wide", "waiting")
NAMES = (*NEEDS_DATA, "estimates", "linking", "mixtures", "reading", "sweeps")


def earlier_figures(checkout: Path, data: Path, name: str) -> dict[tuple[str, ...], float]:
    """fabjax's figure in each row of another checkout's benchmark."""
    if not (checkout / "experiments" / "benchmarks" / f"{name}.py").exists():
        return {}
    command = [sys.executable, "-m", "experiments.benchmarks", str(data.resolve()), name]
    lines = subprocess.check_output(command, cwd=checkout, text=True).splitlines()[2:]
    rows = [line.strip("| ").split(" | ") for line in lines]
    figures = [(*row[:2], *row[2].replace(",", "").split()) for row in rows if len(row) > 2]
    return {(work, against, unit): float(figure) for work, against, figure, unit in figures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds els2002.csv and els2002_reading.csv")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all")
    parser.add_argument("--against", type=Path, help="another checkout of fabjax, to compare with")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    header = ["Work", "Against", "fabjax", "Other", "Other / fabjax"]
    header += ["fabjax / the other checkout"] * bool(arguments.against)
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in arguments.names or NAMES:
        if name in NEEDS_DATA and not (arguments.data / "els2002.csv").exists():
            print(f"| {name} | skipped: there is no els2002.csv in {arguments.data} | | | |")
            continue
        earlier = arguments.against and earlier_figures(arguments.against, arguments.data, name)
        module = importlib.import_module(f"experiments.benchmarks.{name}")
        for title, ours, other in (
            module.run(arguments.data) if name in NEEDS_DATA else module.run()
        ):
            unit = "MB" if title.endswith("(MB)") else "s"
            work, _, against = title.removesuffix(" (MB)").partition(" | ")
            figures = [f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (ours, other, other / ours)]
            cells = [work, against, *(f"{x} {unit}" for x in figures[:2]), figures[2]]
            if earlier and (work, against, unit) in earlier:
                cells.append(f"{ours / earlier[work, against, unit]:.2f}")
            print(
                f"| {' | '.join(cells)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
