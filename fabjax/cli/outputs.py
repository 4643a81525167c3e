"""What a command shows and writes: progress, warnings, a summary and files."""

import contextlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fabjax.errors import InputError
from fabjax.spinner import silenced

if TYPE_CHECKING:
    from fabjax.analysis.comparing import Comparison
    from fabjax.analysis.results import MultigroupResult


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None] | None]:
    """Show a bar and yield the callback that moves it, or yield None if there is no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn

    columns = (SpinnerColumn(), *Progress.get_default_columns())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with bar, silenced():
        task = bar.add_task("Preparing", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Print the block's warnings when it ends, without the lines of code that gave them."""
    with warnings.catch_warnings(record=True) as caught:
        yield
    for each in caught:
        print(f"Warning: {each.message}", file=sys.stderr)


def repeat_warnings(result: "MultigroupResult | Comparison") -> None:
    """Repeat the summary's warnings on standard error, since the summary may go unread."""
    from fabjax.reports.text import Report

    sys.stdout.flush()
    for warning in result._warnings:
        print(Report.of([f"Warning: {warning}"]), file=sys.stderr)


class Outputs(NamedTuple):
    """The paths to write, with None for an output that is not wanted."""

    table: str | None
    estimates: str | None
    plot: str | None
    model: str | None
    plot_kind: Any  # `check` refuses a word that names no kind.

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
            endings: Sequence[str] = [".json"] if flag == "model" else TABLE_ENDINGS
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
