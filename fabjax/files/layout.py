"""Find where the table lies in a text file: its separator, its header and its last row."""

import csv
import functools
import io
import itertools
import math
import re
import statistics
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

from fabjax.errors import InputError
from fabjax.files.options import Options
from fabjax.files.spellings import MISSING, NUMBER, looks_numeric

MAX_COLUMNS = 50_000
SAMPLE_ROWS = 200
_SAMPLE_BYTES = 2**18


class Row(NamedTuple):
    line: int
    """The row's last line in the file, counted from 1."""
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def numbers(self) -> int:
        return sum(map(looks_numeric, self.cells))


@dataclass(frozen=True)
class Layout:
    sep: str
    names: list[str]
    """A name for each field of the header, which is "" where the field is empty."""
    header_line: int
    above: int
    """The number of lines before the rows of data."""
    sample: list[Row]
    """The first rows of data."""
    text: bytes
    """The file up to its last row of data."""
    start: int
    """The rows start at this offset in `text`. They are not cut out, to save a copy."""

    def holds(self, piece: bytes) -> bool:
        return _occurs(piece, self.text, self.start)

    @functools.cached_property
    def holds_na(self) -> bool:
        return self.holds(b"NA")

    @property
    def last_named(self) -> int:
        return max(index for index, name in enumerate(self.names) if name)

    def too_long(self, line: int, fields: int) -> InputError:
        """Give the error for a row that is so many lines into the data."""
        return InputError(
            f"Line {self.above + line} has {fields} fields, but the header on line "
            f"{self.header_line} has {len(self.names)}. Put quotes around a value that holds "
            f"{self.sep!r}, or set --sep or --header-row."
        )


def _occurs(piece: bytes, data: bytes, start: int) -> bool:
    first = data.find(piece[:1], start)  # One byte is far quicker to seek.
    return first >= 0 and data.find(piece, first) >= 0


def split_rows(text: str, sep: str, limit: int | None = None) -> list[Row]:
    """Give the rows that are not blank, with their cells trimmed."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    rows = (Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return list(itertools.islice((row for row in rows if any(row.cells)), limit))


def find_layout(data: bytes, options: Options, notes: list[str]) -> Layout:
    sep = options.sep
    if declared := re.match(rb'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', data):  # Excel writes this.
        sep, data = sep or declared[1].decode("latin-1"), data[declared.end() :]
    sep, rows = _first_rows(data, sep, options.header_row)

    index = _find_header(rows) if options.header_row is None else 0
    header, sample = rows[index], rows[index + 1 :]
    if not sample:
        raise InputError(f"The file has no rows below its header, on line {header.line}.")
    if index:
        notes.append(f"The header is on line {header.line}, and the text above it was skipped.")
    if any(row.numbers for row in sample) and (repeats := _repeated_headers(data, sep, header)):
        lines = data.split(b"\n")
        data = b"\n".join(b"" if line in repeats else text for line, text in enumerate(lines, 1))
        notes.append(f"The header recurs on line {min(repeats)}, and its repeats were skipped.")
        return find_layout(data, replace(options, sep=sep, header_row=header.line), notes)

    above = header.line
    if note := _second_heading(sample[0], sample[1:], frozenset().union(*options.na.values())):
        above = sample.pop(0).line
        notes.append(note)
    names = header.cells
    if _has_row_names(header, sample):
        names = ["", *names]
        notes.append(
            "The rows have one field more than the header, so the first was taken for "
            "R's row names."
        )

    start = _after_lines(data, above)
    text = data[: _end_of_rows(data, start, sep, header.filled, sample, notes)]
    sampled = text[: _after_lines(text, rows[-1].line)]  # A short file's sample has its footer.
    last_line = sampled.count(b"\n") + (not sampled.endswith(b"\n"))
    sample = [row for row in sample if row.line <= last_line]
    return Layout(sep, names, header.line, above, sample, text, start)


def _first_rows(data: bytes, sep: str | None, header_row: int | None) -> tuple[str, list[Row]]:
    """Give the separator, and a sample of rows from the top or from `header_row` on."""
    skipped = 0 if header_row is None else header_row - 1
    start = _after_lines(data, skipped)
    end = max(start + _SAMPLE_BYTES, _after_lines(data, skipped + 20))
    text = data[start : data.find(b"\n", end) + 1 or len(data)].decode()
    if re.match(r'\s*(\[\s*[{\[]|\{\s*"|<\?xml|<!doctype|<html)', text, re.I):
        raise InputError("The file holds JSON or markup, not a table. Save it as CSV.")
    # Comments above the header are blanked, since they may hold any number of separators.
    if header_row is None and (comments := re.match(r"(?:#(?:[ #].*)?\n)+(?=.)", text)):
        following = text[comments.end() :].partition("\n")[0]
        if not any(map(looks_numeric, re.split(r"[,;\t|]", following))):
            text = "\n" * comments[0].count("\n") + text[comments.end() :]
    try:
        sep = sep or _find_separator(text)
        rows = split_rows(text, sep, SAMPLE_ROWS)
    except csv.Error:
        raise InputError('A quotation mark (") near the top of the file is never closed.') from None
    if not rows:
        where = f" from --header-row {header_row} on" if header_row else ""
        raise InputError(f"The file is empty{where}.")
    if len(rows[0].cells) > MAX_COLUMNS:
        raise InputError(f"The file has more than the limit of {MAX_COLUMNS:,} columns.")
    return sep, [Row(row.line + skipped, row.cells) for row in rows]


def _after_lines(data: bytes, count: int) -> int:
    position = 0
    for _ in range(count):
        position = data.find(b"\n", position) + 1
        if not position:
            return len(data)
    return position


def _repeated_headers(data: bytes, sep: str, header: Row) -> set[int]:
    """Find the lines that repeat the header, as when files are joined. Refuse one that differs."""
    names = {name for name in header.cells if name and not looks_numeric(name)}
    found: set[int] = set()
    start, line, quotes = _after_lines(data, header.line), header.line + 1, 0
    if len(names) < 2:
        return found
    # Two names are sought, since a later file may lack one of the columns.
    beginnings = set()
    for name in sorted(names, key=lambda name: (-len(name), name))[:2]:
        if _occurs(name.encode(), data, start):  # This is quicker than the pattern.
            matches = re.compile(re.escape(name.encode()) + rb"(?![\w.])").finditer(data, start)
            beginnings |= {data.rfind(b"\n", 0, match.start()) + 1 for match in matches}
    for begins in sorted(beginnings):
        line += data.count(b"\n", start, begins)
        quotes += data.count(b'"', start, begins)
        start = begins
        if quotes % 2:  # The line lies within a cell.
            continue
        text = data[begins : data.find(b"\n", begins) + 1 or None].decode().lstrip("\ufeff")
        cells = split_rows(text, sep)[0].cells if len(text) < _SAMPLE_BYTES // 2 else []
        if cells == header.cells:
            found.add(line)
        elif 2 * len(names.intersection(cells)) > len(names) and not any(map(looks_numeric, cells)):
            how = "in another order" if set(cells) == set(header.cells) else "with other columns"
            raise InputError(
                f"The header recurs on line {line}, {how}, as when files are joined. Read each "
                "file alone, and join the tables by their columns' names."
            )
    return found


def _find_separator(text: str) -> str:
    """Choose the separator that splits the rows evenly and leaves the most numbers."""
    scores: dict[str, tuple[float, float]] = {}
    for sep in "\t;,| ":
        if sep not in text or (sep == " " and any(even > 0.5 for even, _ in scores.values())):
            continue
        rows = split_rows(text, sep, 50)
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        if widths:
            numbers = sum(row.numbers for row in rows) / sum(row.filled for row in rows)
            scores[sep] = (max(widths.values()) / len(rows), numbers)
    # A decimal comma splits every row but the header, so the header must split too.
    if set(scores) <= {",", " "} and not re.search(r"[^\W\d].*[, ]|[, ].*[^\W\d]", text):
        return ";" if re.match(r"\s*[^\W\d]", text) else next(iter(scores), ",")
    if not scores or (set(scores) == {" "} and scores[" "][0] < 0.5):
        return ","
    evenest = max(even for even, _ in scores.values())
    close = [sep for sep in scores if scores[sep][0] >= 0.6 * evenest]
    best, *others = sorted(close, key=lambda sep: -sum(scores[sep]))
    if others and scores[best] == scores[others[0]]:
        raise InputError(
            f"The columns could be separated by {best!r} or by {others[0]!r}. Choose with --sep."
        )
    return best


def _find_header(rows: list[Row]) -> int:
    """Find the header as the first row that is as full as the data, since titles fill few cells."""
    usual = statistics.median_high(row.filled for row in rows[len(rows) // 2 :])
    width = statistics.median_high(len(row.cells) for row in rows[len(rows) // 2 :])
    index = next(
        (i for i, row in enumerate(rows) if row.filled >= usual and len(row.cells) >= width - 1), 0
    )
    row = rows[index]
    if index:  # The header may leave some columns unnamed, and so be less full than the data.
        above = rows[index - 1]
        row_names = above.filled == row.filled - 1 and not above.cells[0]
        if row_names or (2 * above.filled >= usual and above.numbers < row.numbers):
            index -= 1
            # This row may still be data, as when the first rows have more gaps than the rest.
            while index and rows[index].numbers and 2 * rows[index - 1].filled >= usual:
                index -= 1
            return index
    if len(rows) > index + 2:  # A title may, by chance, have as many fields as the table.
        below, data = rows[index + 1 : index + 3]
        apart = below.line > row.line + 1 and data.line == below.line + 1
        if apart and below.filled >= row.filled and not below.numbers and data.numbers:
            return index + 1
    if row.numbers and len(rows) > index + 1 and row.numbers >= rows[index + 1].numbers:
        raise InputError(
            f"Line {row.line} looks like data, not column names. Add a header, "
            "or give its line with --header-row."
        )
    return index


def _second_heading(row: Row, below: list[Row], na: frozenset[str]) -> str | None:
    """Give a note if the row under the header holds units or more headings, and not data."""
    if row.numbers or len(below) < 2:
        return None
    columns = itertools.zip_longest(*(each.cells for each in below[:20]), fillvalue="")
    over_numbers: list[str] = []
    over_text: list[str] = []
    for cell, column in zip(row.cells, columns, strict=False):
        numeric = 2 * sum(map(looks_numeric, column)) > len(column)
        (over_numbers if numeric else over_text).append(cell)

    worded = any(cell.lower() not in MISSING for cell in over_numbers)
    unnamed = all(cell in ("", "-") or cell[0] + cell[-1] in ("()", "[]") for cell in over_text)
    if worded and unnamed and len(row.cells) > 1:
        return f"Line {row.line} was taken for the columns' units, and was skipped."

    headings = set(over_numbers)
    recurs = any(not headings.isdisjoint(each.cells) for each in below)
    words = all(
        re.search(r"[^\W\d]{2}", cell) and cell.lower() not in MISSING | {"nr", "ne"}
        for cell in headings
    )
    if words and len(headings) > 1 and not recurs and na.isdisjoint(row.cells):
        return (
            f"Line {row.line} was taken for a second row of headings, and was skipped. To take "
            f"the columns' names from it, give --header-row {row.line}."
        )
    return None


def _has_row_names(header: Row, sample: list[Row]) -> bool:
    """Tell whether the header lacks a field for the row names, as in R's write.table."""
    longer = all(len(row.cells) == len(header.cells) + 1 for row in sample)
    unique = len({row.cells[0] for row in sample}) == len(sample)
    return longer and unique and any(row.cells[-1] for row in sample)


def _end_of_rows(
    data: bytes, first: int, sep: str, columns: int, sample: list[Row], notes: list[str]
) -> int:
    """Find where the data end, before closing lines such as a source, a count or totals."""
    end, footer = len(data), []
    for _ in range(50):
        start = data.rfind(b"\n", first, max(end - 1, 0)) + 1
        line = data[start:end].decode()
        if not start or line.count('"') % 2 or len(line) > 10_000:
            break
        if rows := split_rows(line, sep):
            opening = rows[0].cells[0]
            # What also stands further up is a label, in a row that has no values.
            if not _is_footer(rows[0], columns) or data.find(opening.encode(), first, start) >= 0:
                break
            if _may_be_a_group(rows[0], sample):
                notes.append(
                    f"The last row, {opening!r}, was kept, since it holds no column's sum or mean. "
                    "If it sums up the other rows, remove it."
                )
                break
            footer.append(opening)
        end = start
    if footer:
        notes.append(f"The lines below the table were skipped, from {footer[-1][:60]!r} on.")
    return end


def _may_be_a_group(total: Row, sample: list[Row]) -> bool:
    """Tell whether a row called Total is like the others in a short table, and is not their sum.

    In a table of estimates it may be a group, such as total cholesterol beside HDL and LDL.
    """
    above = [row for row in sample if total.numbers and row.numbers == total.numbers]
    labels = [row.cells[0] for row in above]
    if total.cells[0] not in labels or len(set(labels)) < len(labels) or len(labels) < 3:
        return False
    for column in zip(*(row.cells for row in above), strict=False):
        if all(NUMBER.fullmatch(cell.replace(",", ".")) for cell in column):
            *others, last = (float(cell.replace(",", ".")) for cell in column)
            # A mean of a few rows may equal another row by chance, and is left to `pooled_rows`.
            totals = [sum(others), *[statistics.fmean(others)] * (len(others) > 9)]
            if any(math.isclose(each, last, rel_tol=0.011) for each in totals):
                return False
    return True


def _is_footer(row: Row, columns: int) -> bool:
    if re.fullmatch(r"(?:grand )?totals?:?|sum:?|```", row.cells[0], re.I):
        return True
    phrase = row.filled == 1 < columns and " " in row.cells[0] and not row.numbers
    return phrase and not columns == len(row.cells) == 2
