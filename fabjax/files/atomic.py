"""Write a file so that a reader sees the old one or the new one, and never half of one."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from fabjax.errors import InputError

PARTIAL = ".partial-"


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and rename it to `path` if the block succeeds.

    The temporary name is hidden and ends like `path`, so writers that go by the ending work.
    A symbolic link is followed, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    ending = "".join(Path(path).suffixes[-2:])[-32:]
    temporary = target.with_name(f"{PARTIAL}{uuid.uuid4().hex}{ending}")
    try:
        yield temporary
        # Without this, a power cut can leave the new name on an empty file.
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def users_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give `atomic_path` for a name that the user typed, and that name in any error."""
    try:
        with atomic_path(os.path.expanduser(path)) as temporary:
            yield temporary
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
