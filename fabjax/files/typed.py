"""Read the formats whose columns have types: Stata, SPSS and Parquet."""

import io
import json
import numbers
import tempfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from fabjax.files.cells import Notation, Text, numeric_codes, without_codes
from fabjax.files.codebook import Codebook
from fabjax.files.libraries import ignoring, require
from fabjax.files.options import Findings, Options, clean_name


def read_stata(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    with (
        ignoring(UnicodeWarning),  # pandas falls back to Latin-1.
        pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader,
    ):
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to which column.
        set_names = getattr(reader, "_lbllist", [])
    if sets and len(set_names) != len(frame.columns):
        findings.notes.append(
            f"pandas {pd.__version__} does not tell which column each of the file's sets of value "
            "labels belongs to, so coded columns keep their numbers."
        )
        set_names = []
    labels = {name: sets.get(each, {}) for name, each in zip(frame, set_names, strict=False)}
    return _tidy(frame, labels, options, findings)


def read_spss(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "Reading SPSS")
    with tempfile.TemporaryDirectory() as folder:  # Not every pyreadstat reads from memory.
        path = Path(folder, "table.sav")
        path.write_bytes(data)
        frame, metadata = pyreadstat.read_sav(str(path))
    return _tidy(frame, metadata.variable_value_labels, options, findings)


def read_parquet(data: bytes, options: Options, findings: Findings) -> pd.DataFrame:
    table = require("pyarrow.parquet", "Reading Parquet").ParquetFile(io.BytesIO(data)).read()
    frame = table.to_pandas(integer_object_nulls=True)  # Floats would round long identifiers.
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name]) == "integer":
            frame[name] = pd.array(frame[name].tolist())
    frame.attrs = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    return _tidy(frame, Codebook.of(frame).labels, options, findings)


def _tidy(
    frame: pd.DataFrame,
    value_labels: Mapping[str, Mapping[float | str, str]],
    options: Options,
    findings: Findings,
) -> pd.DataFrame:
    """Apply the codes of `na` and the value labels, and record both in the codebook."""
    options, columns = options.among(frame.columns), {}
    for index, (heading, column) in enumerate(frame.items()):
        name = clean_name(heading)
        na, is_label = options.codes_for(name), name in options.labels
        codes = numeric_codes(na)
        labels: dict[float | str, str] = {
            code if isinstance(code, str) else float(code): label
            for code, label in value_labels.get(heading, {}).items()
            if label.strip() and isinstance(code, str | numbers.Real)
        }
        column, held = _mask_codes(column, na, is_label)
        for code, label in labels.items():
            if label.strip() in na and (coded := column.isin([code])).any():
                column, held = column.mask(coded), [*held, label.strip()]
            elif code in codes and (coded := column.isin([label])).any():  # It is a factor.
                column, held = column.mask(coded), [*held, codes[float(code)]]
        if column.dtype.kind in "iuf":
            column = _labelled(column, labels)
            # SPSS stores every number as a float, and a group should read 12, not 12.0.
            if is_label and column.dtype.kind == "f":
                column = column.convert_dtypes()
        if labels:
            findings.codebook.labels[name] = labels
        findings.codebook.declared_missing[name] = held
        columns[index] = column
    return pd.DataFrame(columns, copy=False).set_axis(frame.columns, axis=1)


def _mask_codes(
    column: pd.Series, na: frozenset[str], is_label: bool
) -> tuple[pd.Series, list[str]]:
    """Make the codes of `na` missing in a column of any type, and list those that it held."""
    if column.dtype.kind in "iuf":
        return without_codes(column, na)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
        kept, held = _mask_codes(pd.Series(levels), na, is_label)
        coded = levels[kept.isna().to_numpy() & (levels != "")]
        return column.cat.remove_categories(coded), held
    kind = pd.api.types.infer_dtype(column)
    if kind == "decimal":
        kept, held = without_codes(column.astype(float), na)
        return column.mask(kept.isna()), held
    if kind != "string":
        return column, []
    text = Text.of(column)
    coded = text.codes_held(na, None if is_label else Notation(".", ""))
    return text.as_labels(frozenset(coded)), sorted(set(coded.values()))


def _labelled(column: pd.Series, labels: Mapping[float | str, str]) -> pd.Series:
    """Make a factor if every value has its own label. A scale with labelled ends stays numeric."""
    if not labels:
        return column
    present = sorted(column.dropna().unique())
    levels = [labels.get(float(code)) for code in present]
    if None in levels or len(set(levels)) < len(levels):
        return column
    return pd.Series(pd.Categorical.from_codes(pd.Index(present).get_indexer(column), levels))
