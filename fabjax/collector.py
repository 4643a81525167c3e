"""Python's garbage collector."""

import contextlib
import gc
from collections.abc import Iterator


def _count_as_old() -> None:
    """Or each young generation would search them all once. Objects that a user froze stay so."""
    if not gc.get_freeze_count():
        gc.freeze()
        gc.unfreeze()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """An import or a trace makes many objects that live on, which it would search in vain."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            _count_as_old()
            gc.enable()
