"""Filter a reader's warnings in a way that leaves the host program's filters as they were.

`warnings.catch_warnings` puts back the list that it found. Where two threads overlap, the later one
then restores the earlier one's change for good.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

ONE_READER = threading.RLock()
"""Files are parsed one at a time, since pandas itself uses `catch_warnings`."""


@contextlib.contextmanager
def filtered(action: str, category: type[Warning], package: str | None = None) -> Iterator[None]:
    """Add one filter, for warnings from anywhere or from a package, and then take just that out."""
    filters: Any = warnings.filters
    entry = (action, None, category, re.compile(rf"{package}\b" if package else ".*"), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have put a copy of the list in its place.
        current: Any = warnings.filters
        for each in (filters, current):
            if entry in each:
                each.remove(entry)
