"""Dates as a number of days, whether a file holds them as dates or as text."""

import contextlib
import datetime
import itertools
import re

import numpy as np
import pandas as pd

from fabjax.analysis.columns import factorize
from fabjax.errors import InputError

EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
SERIAL_ORIGIN = "1899-12-30"
_DAY = pd.Timedelta(days=1)
_TIME = r"(?:[ T,]+\d{1,2}:\d\d.*)?"
_PART = r"(?:\d{1,4}|[A-Za-z]{3,9})"
_LOOKS_LIKE_DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{4}}-[01]\d"
    rf"|(?=.*\d\d)(?=.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"
    rf"{_PART}[-/., ]*{_PART}[-/., ]*\d{{2,4}}){_TIME}",
    re.I,
)
_ORDERS = (("%d", "{m}", "{y}"), ("{m}", "%d", "{y}"), ("{y}", "{m}", "%d"))
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def holds_dates(column: pd.Series) -> bool:
    """Judged by its type, or else by its first values."""
    if column.dtype.kind in "Mbiufc":
        return column.dtype.kind == "M"
    first = [each for each in column.dropna().head(50).tolist() if str(each).strip()]
    dated = (
        isinstance(each, datetime.date) or _LOOKS_LIKE_DATE.fullmatch(str(each).strip())
        for each in first
    )
    return 2 * sum(map(bool, dated)) > len(first)


def holds_serials(column: pd.Series) -> bool:
    """Whether its numbers could be a spreadsheet's dates, from 1927 to 2173."""
    return column.dtype.kind in "iuf" and bool(column.dropna().between(1e4, 1e5).all())


def iso_days(text: str) -> float:
    moment = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    if pd.isna(moment):
        raise InputError(f"{text!r} is not a date in the form '2023-01-31'.")
    return (moment - EPOCH) / _DAY


def as_days(column: pd.Series, since: str | None = None, form: str | None = None) -> pd.Series:
    """Days since `since`, or 1970-01-01, with NaN where the column is missing."""
    name = column.name
    if column.dtype.kind == "m" and since is None and form is None:
        return pd.Series((column / _DAY).to_numpy(np.float64, na_value=np.nan), name=name)
    origin = 0.0 if since is None else iso_days(since)
    if form is None and holds_serials(column):
        serials = column.to_numpy(np.float64, na_value=np.nan)
        return pd.Series(serials + iso_days(SERIAL_ORIGIN) - origin, name=name)
    codes, values = factorize(column)
    # A whole number such as 20230131 may have become a float.
    texts = pd.Series([str(each).strip().removesuffix(".0") for each in values], dtype=object)
    if pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64"):
        forms = ["ISO8601"]
    else:
        forms = [form] if form else _forms(texts)
    readings = {each: _read(texts, each) for each in forms}
    best = min(readings, key=lambda each: np.isnan(readings[each]).sum())
    days = readings[best]
    unread = np.isin(codes, np.flatnonzero(np.isnan(days)))
    if unread.any():
        row = int(unread.argmax())
        raise InputError(
            f"Column {name!r} holds {texts[codes[row]]!r} in row {row + 1}, which cannot be read "
            f"as a date. Correct it, or give its form, as in days({name}, format='%d/%m/%Y')."
        )
    for other, rival in readings.items():
        if not np.isnan(rival).any() and (rival != days).any():
            raise InputError(
                f"In column {name!r}, {texts[int((rival != days).argmax())]!r} can be read in two "
                f"ways. Write days({name}, format={best!r}) or days({name}, format={other!r})."
            )
    return pd.Series(np.append(days - origin, np.nan)[codes], name=name)


def _forms(texts: pd.Series) -> list[str]:
    """The formats that fit one of the first texts. A lone number such as 2023 fits none."""
    first = texts.head(3).tolist()
    if all(re.match(r"\d{4}-\d\d", text) for text in first):
        return ["ISO8601"]
    if all(re.fullmatch(r"\d{8}", text) for text in first):
        return ["%Y%m%d"]
    gaps = [("/", "/"), ("-", "-"), (".", "."), (" ", " "), (" ", ", "), (". ", ". "), ("", "")]
    forms = []
    for (a, b, c), (one, two), month, year, clock in itertools.product(
        _ORDERS, gaps, ("%m", "%b", "%B"), ("%Y", "%y"), _CLOCKS
    ):
        form = f"{a}{one}{b}{two}{c}".format(m=month, y=year) + clock
        if (one or month != "%m") and any(_fits(text, form) for text in first):
            forms.append(form)
    return forms or ["%Y-%m-%d"]


def _fits(text: str, form: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(datetime.datetime.strptime(text, form))
    return False


def _read(texts: pd.Series, form: str) -> np.ndarray:
    try:
        moments = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"Cannot use the date format {form!r}: {error}.") from None
    return ((moments - EPOCH) / _DAY).to_numpy(np.float64, na_value=np.nan)
