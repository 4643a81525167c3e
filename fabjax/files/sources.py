"""Load a path, standard input or an open file, unpack it, and convert its text to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, AnyStr

from fabjax.errors import InputError, suggest

Source = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 4 * 2**30

# pandas knows a compressed file only by its name, which a pipe or a download may lack.
_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
# Offered any other code page, chardet takes it for many a Western table, which has few words.
_ENCODINGS = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Western text has an accent here and there. Other scripts, and stray UTF-8, give runs of them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\xa0-\xbf]")
_NOT_TEXT = (
    "The file is not a text table, nor Stata, Excel, Parquet or SPSS: it holds zero bytes. "
    "If it is text, name its encoding with --encoding."
)


def load(source: Source) -> tuple[bytes | str, str]:
    """Give the contents, and a name for messages. Only a file opened as text gives a string."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Name a file in place of '-'.")
        stream: IO[Any] = getattr(sys.stdin, "buffer", sys.stdin)
        return _read(stream, "standard input"), "standard input"
    if not isinstance(source, str | os.PathLike):
        if not hasattr(source, "read"):
            raise InputError(f"Expected a path or an open file, not {type(source).__name__}.")
        name = str(getattr(source, "name", "the file"))
        return _read(source, name), name
    name = os.fspath(source)
    if re.match(r"[a-z][a-z0-9+]+://", name, re.I):
        raise InputError(f"{name} is a URL. Only local files are read, so download it first.")
    path = Path(os.path.expanduser(name))
    try:
        _check_size(path.stat().st_size, name)
        with path.open("rb") as file:
            return _read(file, name), name
    except FileNotFoundError:
        near = suggest(path.name, (each.name for each in path.parent.glob("*")))
        hint = f" {near}" if near.endswith("?") else ""
        raise InputError(f"There is no file {name}.{hint}") from None
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The data in {name} exceed the limit of {MAX_BYTES / 2**30:g} GiB. "
            "Save only the columns that the model needs."
        )


def _read(file: IO[AnyStr], name: str) -> AnyStr:
    pieces, size = [], 0
    try:
        while piece := file.read(2**27):
            pieces.append(piece)
            size += len(piece)
            _check_size(size, name)
    except UnicodeError:
        raise InputError(f"Cannot decode {name}. Pass its path, or open it as binary.") from None
    return piece.join(pieces)


def unpack(data: bytes, name: str) -> bytes:
    """Undo gzip, bzip2, xz or zip. A workbook is left as it is."""
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError(f"{name} is compressed with zstd. Unpack it, or pipe it from zstdcat.")
    try:
        for start, opener in _OPENERS.items():
            if re.match(start, data):
                return _read(opener(io.BytesIO(data)), name)
        return _unzip(data, name) if data.startswith(b"PK\x03\x04") else data
    except InputError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise InputError(f"Cannot unpack {name}, which may be cut short: {error}.") from None


def _unzip(data: bytes, name: str) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    _check_size(sum(member.file_size for member in archive.infolist()), name)
    if "[Content_Types].xml" in archive.namelist():
        return data
    members = [each for each in archive.namelist() if not re.search(r"/$|(^|/)\.", each)]
    if len(members) != 1:
        raise InputError(
            f"{name} is an archive of {len(members)} files. Unpack it and name one, "
            "or if it is a spreadsheet, save it as .xlsx or .csv."
        )
    return archive.read(members[0])


def to_utf8(data: bytes | str, encoding: str | None, notes: list[str]) -> bytes:
    """Give the text in UTF-8, with plain line ends and no byte-order mark."""
    if isinstance(data, str):
        data = data.encode(errors="replace")
    elif encoding is not None and not data.startswith(_MARKS):
        data = _decode(data, encoding).encode()
    elif not _is_utf8(data):
        data = _decode(data, _find_encoding(data, notes)).encode()
    if b"\0" in data:
        raise InputError(_NOT_TEXT)
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z.


def _is_utf8(data: bytes) -> bool:
    try:
        # UTF-16 would pass too, but for its zero bytes.
        return b"\0" not in data and (data.isascii() or bool(data.decode()))
    except UnicodeError:
        return False


def _find_encoding(data: bytes, notes: list[str]) -> str:
    import chardet

    found = chardet.detect(data, include_encodings=_ENCODINGS, compat_names=False)["encoding"]
    if found and found != "cp1252":
        notes.append(f"The file is not UTF-8, and was read as {found.upper()}.")
        return found
    if b"\0" in data:
        raise InputError(_NOT_TEXT)
    if foreign := _NOT_WESTERN.search(data):
        line = data.count(b"\n", 0, foreign.start()) + 1
        raise InputError(
            f"The file is not UTF-8, and line {line} does not look like Western European text. "
            "Name the encoding with --encoding, such as cp1251 or shift_jis."
        )
    notes.append(
        "The file is not UTF-8, and was read as Windows-1252. If accents look wrong, "
        "name the encoding with --encoding."
    )
    return "cp1252"


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f"Unknown --encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"Line {line} is not valid {encoding}. Name the file's encoding with --encoding."
        ) from None
