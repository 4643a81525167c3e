"""The files that a command writes from a result."""

import os
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

from fabjax.cli.flags import Word
from fabjax.errors import InputError

if TYPE_CHECKING:
    from fabjax.analysis.comparing import Comparison
    from fabjax.analysis.results import MultigroupResult


def warn_of_shared_noise(result: "MultigroupResult | Comparison") -> None:
    """Repeat the summary's warning on standard error, since the summary may go unread."""
    if result.shared_noise:
        from fabjax.reports.text import Report

        sys.stdout.flush()
        print(Report.of([f"Warning: {result.notes[0]}"]), file=sys.stderr)


class Outputs(NamedTuple):
    table: str | None
    estimates: str | None
    plot: str | None
    model: str | None
    plot_kind: Word

    def check(self, inputs: list[str | None], intervals: bool, usual_test: str = "F") -> None:
        """Refuse before any work what could not be written after it."""
        from fabjax.files.writing import TABLE_ENDINGS, check_destination

        if not self.plot and self.plot_kind != "overview":
            print("--plot-kind has no effect without --plot.", file=sys.stderr)
        if self.plot and self.plot_kind == "intervals" and not intervals:
            raise InputError("--plot-kind intervals needs --intervals.")
        paths = [os.path.realpath(path) for path in self[:4] if path]
        if len(set(paths)) < len(paths):
            raise InputError("Two outputs have the same name. Give each its own.")
        for flag, path in zip(self._fields, self[:4], strict=False):
            endings: Any = [".json"] if flag == "model" else TABLE_ENDINGS
            if path and flag == "plot":
                from fabjax.analysis.figures import PLOT_ENDINGS, check_plot_kind

                check_plot_kind(self.plot_kind, usual_test)
                endings = PLOT_ENDINGS
            if path is not None:
                check_destination(path, protect=[*filter(None, inputs)], endings=endings)

    def write(self, result: "MultigroupResult") -> None:
        from fabjax.files.writing import write_table

        if self.table:
            write_table(result.table, self.table)
        if self.estimates:
            write_table(result.estimates, self.estimates)
        print(result.summary(), file=sys.stderr if "-" in self[:2] else sys.stdout)
        if "-" not in self[:2]:
            warn_of_shared_noise(result)
        if self.plot:
            result.plot(self.plot_kind, self.plot)
        if self.model:
            if result.model is None:
                raise InputError("There is no linking model to save. The summary says why.")
            result.model.save(self.model)
