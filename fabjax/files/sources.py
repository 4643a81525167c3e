"""Load a path, standard input or a file object as bytes, unpack them, and convert text to UTF-8."""

import codecs
import io
import os
import re
import sys
from pathlib import Path
from typing import IO, Any

from fabjax.errors import InputError, suggest

MAX_BYTES = 4 * 2**30

_MARKS = (  # UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def load(source: Any) -> tuple[bytes | str, str]:
    """Give the contents, and a name for messages. Only a file opened as text gives a string."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Name a file in place of '-'.")
        return _read(getattr(sys.stdin, "buffer", sys.stdin), "standard input"), "standard input"
    if hasattr(source, "read"):
        name = str(getattr(source, "name", "the file"))
        return _read(source, name), name
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path or an open file, not {type(source).__name__}.")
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


def _read(file: IO[Any] | io.BufferedIOBase, name: str) -> Any:
    pieces, size = [], 0
    try:
        while piece := file.read(2**27):
            pieces.append(piece)
            size += len(piece)
            _check_size(size, name)
    except UnicodeError:
        raise InputError(f"Cannot decode {name}. Pass its path, or open it as binary.") from None
    return pieces[0][:0].join(pieces) if pieces else b""


def unpack(data: bytes, name: str) -> bytes:
    """Undo gzip, bzip2, xz or zip, going by the contents. A workbook is left as it is."""
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError(f"{name} is compressed with zstd. Unpack it, or pipe it from zstdcat.")
    if not re.match(rb"\x1f\x8b|BZh[1-9]1AY&SY|\xfd7zXZ\x00|PK\x03\x04", data):
        return data
    import bz2
    import gzip
    import lzma
    import zipfile

    try:
        if not data.startswith(b"PK"):
            opener: Any = {0x1F: gzip.open, ord("B"): bz2.open, 0xFD: lzma.open}[data[0]]
            with opener(io.BytesIO(data)) as file:
                return _read(file, name)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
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
    except InputError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise InputError(f"Cannot unpack {name}, which may be cut short: {error}.") from None


def to_utf8(data: bytes | str, encoding: str | None, notes: list[str]) -> bytes:
    """Give the text in UTF-8, with plain line ends and no byte-order mark."""
    if isinstance(data, str):
        data, encoding = data.encode(errors="replace"), None
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data)
    if encoding is not None:
        data = _decode(data, encoding).encode()
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = _from_code_page(data, notes)
    if b"\0" in data:
        raise InputError(
            "The file is not a text table, nor Stata, Excel, Parquet or SPSS: it holds zero "
            "bytes. If it is text, name its encoding with --encoding."
        )
    while data.startswith(codecs.BOM_UTF8):
        data = data.removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # DOS programs end a file with Ctrl-Z.


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10:
        return "utf-16-be"
    return None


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


def _from_code_page(data: bytes, notes: list[str]) -> bytes:
    """Convert Windows-1252 to UTF-8, and refuse text that does not look Western European.

    Western text has an accent here and there, while other scripts give runs of high bytes.
    """
    if b"\0" in data:
        return data
    if foreign := re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\xa0-\xbf]", data):
        line = data.count(b"\n", 0, foreign.start()) + 1
        raise InputError(
            f"The file is not UTF-8, and line {line} does not look like Western European text. "
            "Name the encoding with --encoding, such as cp1251 or shift_jis."
        )
    notes.append(
        "The file is not UTF-8, and was read as Windows-1252. If accents look wrong, "
        "name the encoding with --encoding."
    )
    return data.decode("cp1252").encode()
