"""This module shows progress and warnings on standard error."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

from fabjax.spinner import silenced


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
