"""Reading the formats whose columns have types: Stata, SPSS and Parquet."""

import io
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from fabjax.files.cells import Text
from fabjax.files.extras import require
from fabjax.files.options import Options


def read_stata(data: bytes, options: Options) -> pd.DataFrame:
    def read(with_labels: bool) -> pd.DataFrame:
        return pd.read_stata(io.BytesIO(data), convert_categoricals=with_labels)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)  # pandas falls back to Latin-1.
        frame = read(False)
        try:
            labelled = read(True)
        except ValueError:  # Two codes share a label, so only the codes tell them apart.
            labelled = frame
    value_labels = {}
    for name in labelled.select_dtypes("category"):
        firsts = frame[name].dropna().drop_duplicates()
        pairs = zip(firsts, labelled[name][firsts.index], strict=True)
        value_labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return _tidy(frame, value_labels, options)


def read_spss(data: bytes, options: Options) -> pd.DataFrame:
    pyreadstat = require("pyreadstat", "Reading SPSS")
    with tempfile.TemporaryDirectory() as folder:  # Not every pyreadstat reads from memory.
        path = Path(folder, "table.sav")
        path.write_bytes(data)
        frame, metadata = pyreadstat.read_sav(str(path))
    return _tidy(frame, metadata.variable_value_labels, options)


def read_parquet(data: bytes, options: Options) -> pd.DataFrame:
    table = require("pyarrow.parquet", "Reading Parquet").ParquetFile(io.BytesIO(data)).read()
    frame = table.to_pandas(integer_object_nulls=True)  # Floats would round long identifiers.
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name]) == "integer":
            frame[name] = pd.array(frame[name].tolist())
    return _tidy(frame, {}, options)


def _tidy(
    frame: pd.DataFrame, value_labels: Mapping[str, Mapping[Any, str]], options: Options
) -> pd.DataFrame:
    columns = {}
    for index, (name, column) in enumerate(frame.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            coded = [level for level in column.cat.categories if str(level) in options.na]
            column = column.cat.remove_categories(coded)
        elif column.dtype.kind in "iuf":
            column = _labelled(options.without_codes(column), value_labels.get(name, {}), options)
            # SPSS stores every number as a float, and a group should read 12, not 12.0.
            if options.is_label(name) and column.dtype.kind == "f":
                column = column.convert_dtypes()
        elif pd.api.types.infer_dtype(column) == "string":
            column = Text.of(column).as_labels(options.na)
        columns[index] = column
    return pd.DataFrame(columns, copy=False).set_axis(frame.columns, axis=1)


def _labelled(column: pd.Series, labels: Mapping[Any, str], options: Options) -> pd.Series:
    """A factor if every value has its own label. A scale with labelled ends stays numeric."""
    if not labels:
        return column
    column = column.mask(column.isin([code for code in labels if labels[code] in options.na]))
    present = sorted(column.dropna().unique())
    levels = [labels.get(code) for code in present]
    if None in levels or len(set(levels)) < len(levels):
        return column
    return pd.Series(pd.Categorical.from_codes(pd.Index(present).get_indexer(column), levels))
