"""Run the benchmarks beside their peers: python -m experiments.benchmarks FOLDER [NAME ...]."""

import argparse
import importlib
from pathlib import Path

NEEDS_DATA = ("pvalues", "options", "scaling", "command", "hardware")
NAMES = ("pvalues", "linking", "options", "scaling", "command", "reading", "sweeps", "hardware")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds els2002.csv and els2002_reading.csv")
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    print("| Work | Against | fabjax | Other | Other / fabjax |\n|---|---|---|---|---|")
    for name in arguments.names or NAMES:
        if name in NEEDS_DATA and not (arguments.data / "els2002.csv").exists():
            print(f"| {name} | skipped: there is no els2002.csv in {arguments.data} | | | |")
            continue
        module = importlib.import_module(f"experiments.benchmarks.{name}")
        for title, ours, other in (
            module.run(arguments.data) if name in NEEDS_DATA else module.run()
        ):
            unit = "MB" if title.endswith("(MB)") else "s"
            work, _, against = title.removesuffix(" (MB)").partition(" | ")
            figures = [f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (ours, other, other / ours)]
            cells = [work, against, *(f"{x} {unit}" for x in figures[:2]), figures[2]]
            print(
                f"| {' | '.join(cells)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
