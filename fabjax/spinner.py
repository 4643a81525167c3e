"""During a long wait, this module shows one line in a terminal or a notebook, and nowhere else."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

PATIENCE = 1.0
"""The line appears after this many seconds."""
TICK = 0.25
"""The line is updated at intervals of this many seconds."""
WIDTH = 30
"""This many columns are enough to cover the line, and too few to wrap in a narrow pane."""


class _Line:
    def __init__(self, show: Callable[[str], None], doing: str) -> None:
        self.show, self.doing, self.start, self.text = show, doing, time.monotonic(), ""
        self.cell = getattr(_shell(), "execution_count", None)

    def write(self, text: str) -> None:
        if text != self.text:
            self.text = text
            with contextlib.suppress(Exception):  # A closed stream must not spoil an analysis.
                self.show(text)


_lock = threading.Lock()
_waits: list[_Line | None] = []
"""This list has an entry for each wait under way. All are the same line, or None if it is hidden.
"""
_ticking: set[int | None] = set()
"""These notebook cells have a running thread. Outside IPython, the only cell is None.

Each cell needs its own, because a notebook shows a thread's output in the cell that started it.
"""
_silencers: list[None] = []
"""This list has an entry for each open `silenced` block."""


def _shell() -> object:
    """Give the running IPython shell, or None. This never imports IPython."""
    return getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()


def _screen() -> Callable[[str], None] | None:
    """Give a function that replaces the line's text, or None if no person is watching."""
    if getattr(_shell(), "kernel", None) is not None:
        handle = sys.modules["IPython.display"].DisplayHandle()
        shown: list[str] = []

        def in_notebook(text: str) -> None:
            (handle.update if shown else handle.display)({"text/plain": text}, raw=True)
            shown.append(text)

        return in_notebook
    stream = sys.stderr
    if not stream.isatty():
        return None
    return lambda text: print(f"\r{text:<{WIDTH}}\r", end="", file=stream, flush=True)


def _tick(cell: int | None) -> None:
    """Update the line until this cell has no wait under way.

    One thread serves one wait after another, since starting a new one would slow each short call.
    """
    while True:
        time.sleep(TICK)
        with _lock:
            line = _waits[0] if _waits else None
            if line is None or line.cell != cell:
                return _ticking.remove(cell)
            if (waited := time.monotonic() - line.start) >= PATIENCE:
                line.write(f"fabjax is {line.doing} ({int(waited)} s)")


def _new_line(doing: str) -> _Line | None:
    with contextlib.suppress(Exception):
        if not _silencers and (show := _screen()):
            line = _Line(show, doing)
            if line.cell not in _ticking:
                threading.Thread(target=_tick, args=(line.cell,), daemon=True).start()
                _ticking.add(line.cell)
            return line
    return None


@contextlib.contextmanager
def sign_of_life(doing: str = "compiling") -> Iterator[None]:
    """Show what fabjax is `doing` while the block runs, once it has taken PATIENCE seconds."""
    with _lock:
        _waits.append(_waits[0] if _waits else _new_line(doing))
    try:
        yield
    finally:
        with _lock:
            line = _waits.pop()
            if line and not _waits:
                line.write("")


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Hide the line during the block, for a caller that shows its own progress."""
    _silencers.append(None)
    try:
        yield
    finally:
        _silencers.pop()
