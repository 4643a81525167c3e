"""This module defines the command `fabjax sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fabjax.cli import flags
from fabjax.cli.terminal import plain_warnings, progress_bar


def sweep(
    spec: Annotated[str, Argument(metavar="SPEC", help="A TOML file that describes the sweep.")],
    output: Annotated[
        str, Option(metavar="FOLDER", help="Where to write. A stopped sweep resumes from it.")
    ],
    keep: Annotated[
        bool, Option("--keep", help="Write every replicate's figures to replicates.csv.")
    ] = False,
    scheduler: flags.Scheduler = None,
    memory_mb: flags.Memory = None,
) -> None:
    """Simulate level and power over a grid, and write a table and its power curves.

    \b
    Example:
      fabjax sweep spec.toml --output power

    \b
    where spec.toml is:
      kind = "single"       # or "multigroup" or "estimates"
      replicates = 100000
      tests = ["f", "cone", "afab", "fab"]
      [grid]
      n = [10, 40]
      p = [3, 8]
      effect = [0, 1, 2]    # |X beta| / sigma
      angle = [0, 60]       # degrees between X beta and X mean
      prior_effect = [2]    # |X mean| / sigma
      gamma = [0.5]         # cov = gamma sigma^2 (X'X)^-1
    """
    flags.leave_gpu_to_workers(scheduler)
    from fabjax.simulation import sweeping
    from fabjax.simulation.runner.folder import PLOT, TABLE

    with plain_warnings(), progress_bar() as progress:
        table = sweeping.sweep(
            spec,
            output,
            keep=keep,
            scheduler=scheduler,
            memory_mb=memory_mb,
            progress=progress or True,
        )
    folder = Path(output)
    print(f"Wrote {len(table):,} rows to {folder / TABLE}, and {folder / PLOT}.")
