"""Call other libraries' readers and writers, without disturbing the host program."""

import contextlib
import importlib
import re
import threading
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import cast

from fabjax.errors import InputError

ONE_READER = threading.RLock()
"""Files are parsed one at a time, since pandas itself uses `catch_warnings`."""


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}. Install fabjax with its extra: fabjax[io]."
        ) from None


@contextlib.contextmanager
def ignoring(category: type[Warning], package: str | None = None) -> Iterator[None]:
    """Add one filter, for warnings from anywhere or from a package, and then take just that out.

    `warnings.catch_warnings` puts back the list that it found. Where two threads overlap, the later
    one would then restore the earlier one's change for good.
    """
    filters = cast(list[object], warnings.filters)
    entry = ("ignore", None, category, re.compile(rf"{package}\b" if package else ".*"), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        # Another thread may have put a copy of the list in its place.
        for each in (filters, cast(list[object], warnings.filters)):
            if entry in each:
                each.remove(entry)
