"""A sign of life while programs compile: one line in a terminal or a notebook, and else nothing."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

PATIENCE = 1.0
"""Seconds before the line appears, and between its updates."""

_lock = threading.Lock()
_waits: list[Callable[[], None]] = []
"""An entry for each compilation under way. All hold the function that removes their one line."""
_silencers: list[None] = []


def _screen() -> Callable[[str], None] | None:
    """What replaces the line with new text, if a person is watching."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if getattr(shell, "kernel", None) is not None:
        handle = sys.modules["IPython.display"].DisplayHandle()
        shown: list[str] = []

        def in_notebook(text: str) -> None:
            (handle.update if shown else handle.display)({"text/plain": text}, raw=True)
            shown.append(text)

        return in_notebook
    stream = sys.stderr
    if not stream.isatty():
        return None
    return lambda text: print(f"\r{text:<60}\r", end="", file=stream, flush=True)


def _tick(show: Callable[[str], None], done: threading.Event) -> None:
    start, shown = time.monotonic(), False
    with contextlib.suppress(Exception):  # A closed stream must not spoil an analysis.
        while not done.wait(PATIENCE):
            show(f"fabjax is compiling ({time.monotonic() - start:.0f} s)")
            shown = True
        if shown:
            show("")


def _start() -> Callable[[], None]:
    """Start the line, and return what removes it."""
    with contextlib.suppress(Exception):
        if not _silencers and (show := _screen()):
            done = threading.Event()
            ticker = threading.Thread(target=_tick, args=(show, done), daemon=True)
            ticker.start()

            def stop() -> None:
                done.set()
                ticker.join()

            return stop
    return lambda: None


@contextlib.contextmanager
def sign_of_life() -> Iterator[None]:
    with _lock:
        _waits.append(_waits[0] if _waits else _start())
    try:
        yield
    finally:
        with _lock:
            stop = _waits.pop()
            if not _waits:
                stop()


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """For a caller that shows a sign of its own."""
    _silencers.append(None)
    try:
        yield
    finally:
        _silencers.pop()
