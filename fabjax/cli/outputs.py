"""This module checks and writes the files that a command makes from a result."""

import os
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

from fabjax.cli.flags import Word
from fabjax.errors import InputError

if TYPE_CHECKING:
    from fabjax.analysis.comparing import Comparison
    from fabjax.analysis.results import MultigroupResult


def repeat_warnings(result: "MultigroupResult | Comparison") -> None:
    """Repeat the summary's warnings on standard error, since the summary may go unread."""
    from fabjax.reports.text import Report

    sys.stdout.flush()
    for warning in result._warnings:
        print(Report.of([f"Warning: {warning}"]), file=sys.stderr)


class Outputs(NamedTuple):
    """This holds the paths to write, with None for an output that is not wanted."""

    table: str | None
    estimates: str | None
    plot: str | None
    model: str | None
    plot_kind: Word

    def check(self, inputs: list[str | None], intervals: bool, usual_test: str = "F") -> None:
        """Refuse any output that could not be written, before the work starts."""
        from fabjax.files.writing import TABLE_ENDINGS, check_destination

        if not self.plot and self.plot_kind != "overview":
            print("--plot-kind has no effect without --plot.", file=sys.stderr)
        if self.plot and self.plot_kind == "intervals" and not intervals:
            raise InputError("--plot-kind intervals needs --intervals.")
        destinations = {
            "table": self.table,
            "estimates": self.estimates,
            "plot": self.plot,
            "model": self.model,
        }
        paths = [os.path.realpath(path) for path in destinations.values() if path]
        if len(set(paths)) < len(paths):
            raise InputError("Two outputs have the same name. Give each its own.")
        for flag, path in destinations.items():
            endings: Any = [".json"] if flag == "model" else TABLE_ENDINGS
            if path and flag == "plot":
                from fabjax.analysis.figures import PLOT_ENDINGS, check_plot_kind

                check_plot_kind(self.plot_kind, usual_test)
                endings = PLOT_ENDINGS
            if path is not None:
                check_destination(
                    path, protect=[*filter(None, inputs)], endings=endings, contents=None
                )

    def write(self, result: "MultigroupResult") -> None:
        """Write the files, and print the summary where it will not mix with a piped table."""
        from fabjax.files.writing import write_table

        if self.table:
            write_table(result.table, self.table)
        if self.estimates:
            write_table(result.estimates, self.estimates)
        is_piped = "-" in (self.table, self.estimates)
        print(result.summary(), file=sys.stderr if is_piped else sys.stdout)
        if not is_piped:
            repeat_warnings(result)
        if self.plot:
            result.plot(self.plot_kind, self.plot)
        if self.model:
            if result.model is None:
                raise InputError("There is no linking model to save. The summary says why.")
            result.model.save(self.model)
