"""During a long wait, show one line in a terminal or a notebook, and nowhere else."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

PATIENCE = 1.0
"""The line appears after this many seconds."""
TICK = 0.25
"""The line is updated at intervals of this many seconds."""

_line = threading.Lock()
"""Held by whoever may show progress, so that nested waits have one line."""


def _in_terminal(text: str, done: threading.Event) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    with Live(
        Spinner("line", text),
        console=Console(file=sys.stderr),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as live:
        while not done.wait(TICK):
            live.refresh()


def _in_notebook(text: str, done: threading.Event) -> None:
    """Use IPython's own display, since rich's needs ipywidgets."""
    handle = sys.modules["IPython.display"].DisplayHandle()
    handle.display({"text/plain": text}, raw=True)
    done.wait()
    handle.update({"text/plain": ""}, raw=True)


def _screen() -> Callable[[str, threading.Event], None] | None:
    """Give a function that shows a text until it is done, or None if no person is watching."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if getattr(shell, "kernel", None) is not None:
        return _in_notebook
    with contextlib.suppress(AttributeError, ValueError):  # The stream may be absent or closed.
        if sys.stderr.isatty():
            return _in_terminal
    return None


@contextlib.contextmanager
def silenced() -> Iterator[bool]:
    """Keep the line from others during the block, and yield whether it was free."""
    free = _line.acquire(blocking=False)
    try:
        yield free
    finally:
        if free:
            _line.release()


@contextlib.contextmanager
def sign_of_life(doing: str = "compiling") -> Iterator[None]:
    """Show what fabjax is `doing` while the block runs, once it has taken PATIENCE seconds."""
    with silenced() as free:
        if not free or (show := _screen()) is None:
            yield
            return
        done = threading.Event()

        def watch() -> None:
            if not done.wait(PATIENCE):
                with contextlib.suppress(Exception):  # A closed stream must not spoil an analysis.
                    show(f"fabjax is {doing}", done)

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
