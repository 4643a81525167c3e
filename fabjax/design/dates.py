"""Convert dates to a number of days, whether a file holds them as dates or as text."""

import contextlib
import datetime
import itertools
import re

import numpy as np
import pandas as pd

from fabjax.design.values import factorize
from fabjax.errors import InputError
from fabjax.files.spellings import NUMBER

EPOCH = pd.Timestamp("1970-01-01", tz="UTC")
SERIAL_ORIGIN = "1899-12-30"
_DAY = pd.Timedelta(days=1)
_MONTH = r"(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MIGHT_BE_DATE = re.compile(rf"\d+[-/.]\d+.*|(?=.*\d\d).*{_MONTH}.*", re.I)
LATEST_SHORT_YEAR = 2039
"""Python reads 40 to 68 as 2040 to 2068, where a date of birth means the century before."""
_ORDERS = (("%d", "{m}", "{y}"), ("{m}", "%d", "{y}"), ("{y}", "{m}", "%d"))
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", ":%H:%M:%S")


def has_date_type(values: pd.Series | np.ndarray) -> bool:
    return pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64")


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column holds dates, judging by its type or else by its first values."""
    if column.dtype.kind in "Mbiufc":
        return column.dtype.kind == "M"
    first = column.dropna().head(50).tolist()
    if first and isinstance(first[0], datetime.date):
        return True
    texts = pd.Series([text for each in first if (text := str(each).strip())], dtype=object)
    likely = [
        text for text in texts if _MIGHT_BE_DATE.fullmatch(text) and not NUMBER.fullmatch(text)
    ]
    if 2 * len(likely) <= len(texts) or all(map(_is_school_year, likely)):
        return False
    return any(2 * np.isnan(_read(texts, form)).sum() < len(texts) for form in _forms(texts))


def _is_school_year(text: str) -> bool:
    found = re.fullmatch(r"(\d{4})[-/](\d\d)", text)
    return found is not None and (int(found[1]) + 1) % 100 == int(found[2])


def holds_digit_dates(numbers: pd.Series) -> bool:
    """Tell whether the first numbers are dates written like 20230131."""
    first = numbers.to_numpy()[:50]
    first = first[~np.isnan(first)]
    if not (len(first) and ((first > 19e6) & (first < 21e6)).all()):
        return False
    return all(_fits(f"{each:.12g}", "%Y%m%d") for each in first)


def holds_serials(column: pd.Series) -> bool:
    """Tell whether the numbers could be a spreadsheet's dates, from 1927 to 2173."""
    return column.dtype.kind in "iuf" and bool(column.dropna().between(1e4, 1e5).all())


def iso_days(text: str, beside: pd.Series | None = None) -> float:
    """Count days since 1970-01-01. A text with no time zone takes that of the column `beside`."""
    moment = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if pd.isna(moment):
        raise InputError(f"{text!r} is not a date in the form '2023-01-31'.")
    if moment.tz is None:
        zone = getattr(getattr(beside, "dtype", None), "tz", "UTC")
        moment = moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return (moment - EPOCH) / _DAY


def as_days(column: pd.Series, since: str | None = None, form: str | None = None) -> pd.Series:
    """Give the days since `since`, or since 1970-01-01, with NaN where the column is missing."""
    name = column.name
    if column.dtype.kind == "m" and since is None and form is None:
        return pd.Series((column / _DAY).to_numpy(np.float64, na_value=np.nan), name=name)
    origin = 0.0 if since is None else iso_days(since, column)
    if form is None and holds_serials(column):
        serials = column.to_numpy(np.float64, na_value=np.nan)
        return pd.Series(serials + iso_days(SERIAL_ORIGIN) - origin, name=name)
    codes, values = factorize(column)
    # A whole number such as 20230131 may have become a float.
    texts = pd.Series([str(each).strip().removesuffix(".0") for each in values], dtype=object)
    form = "ISO8601" if has_date_type(values) else form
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
    if "%y" in best and days.max(initial=0) >= iso_days(f"{LATEST_SHORT_YEAR + 1}-01-01"):
        raise InputError(
            f"In column {name!r}, the century of {texts[int(days.argmax())]!r} is in doubt. "
            "Write the years with four digits."
        )
    return pd.Series(np.append(days - origin, [np.nan])[codes], name=name)


def _forms(texts: pd.Series) -> list[str]:
    """List the formats that fit one of the first texts. A lone number such as 2023 fits none."""
    first = texts.head(3).tolist()
    if all(re.match(r"\d{4}-\d\d", text) for text in first):
        return ["ISO8601"]
    if all(re.fullmatch(r"\d{8}", text) for text in first):
        return ["%Y%m%d"]
    gaps = [("/", "/"), ("-", "-"), (".", "."), (" ", " "), (" ", ", "), (". ", ". "), ("", "")]
    months = ("%b %Y", "%B %Y", "%b-%Y", "%m/%Y", "%Y/%m")
    forms = [form for form in months if any(_fits(text, form) for text in first)]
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
