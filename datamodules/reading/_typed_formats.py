"""Formats that say what type each column has: Parquet, Feather, Stata, JSON Lines and ARFF."""

from __future__ import annotations

import io
import json
import re
import warnings
from pathlib import Path

import pandas as pd
import pyarrow as pa

from cifair_reg.columns import as_frame, check_memory, exact_integers, in_pandas, reporting_damage
from cifair_reg.diagnostics import notify

from ._arff import arff_frame, is_arff
from ._layout import named_columns
from ._sources import decoded

_BYTES_PER_CELL = 16  # in Arrow and in pandas
_BETWEEN_RECORDS = r"(?:[\s\ufeff]|(?:#|//|[`]{3})[^\n]*\n?)*+"  # comments, and the fences of Markdown


def typed_frame(raw: bytes, path: Path, encoding: str | None) -> pd.DataFrame | None:
    """Reads a file in one of these formats, told by its first bytes. None if it is in none of them."""
    start = raw[:65_536].decode("latin-1").replace("\0", "").lstrip("\xef\xbb\xbf\xff\xfe \t\r\n")
    read_binary = next((read for magic, read in _BINARY_READERS.items() if re.match(magic, raw)), None)
    if read_binary:
        with reporting_damage(path):
            frame = read_binary(io.BytesIO(raw))
    elif re.match(_BETWEEN_RECORDS + r'(\[\s*)?\{\s*"', start):
        frame = _records(decoded(raw, path, encoding)[0], path)
    elif is_arff(start):
        frame = arff_frame(decoded(raw, path, encoding)[0], path)
    else:
        return None
    kept = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = as_frame((frame.reset_index(kept) if kept else frame).reset_index(drop=True))
    if frame.empty:
        raise ValueError(f"{path} has no rows of data.")
    return named_columns([str(name) for name in frame.columns], [column for _, column in frame.items()], path)


def _parquet(file: io.BytesIO) -> pd.DataFrame:
    import pyarrow.parquet

    metadata = pyarrow.parquet.read_metadata(file)
    way_out = "Give fewer rows. fit_weights and predict read Parquet in chunks."
    check_memory(
        _BYTES_PER_CELL * metadata.num_rows * metadata.num_columns, f"Reading {metadata.num_rows:,} rows", way_out
    )
    return in_pandas(pyarrow.parquet.read_table(file))


def _feather(file: io.BytesIO) -> pd.DataFrame:
    import pyarrow.feather

    is_stream = file.getbuffer()[0] == 0xFF
    with warnings.catch_warnings(action="ignore"):
        return in_pandas(pa.ipc.open_stream(file).read_all() if is_stream else pyarrow.feather.read_table(file))


def _stata(file: io.BytesIO) -> pd.DataFrame:
    """Reads Stata. Value labels make a column levels, unless only some values have one, as "refused" among amounts."""
    frame = pd.read_stata(file, convert_categoricals=False)
    try:
        labelled = pd.read_stata(io.BytesIO(file.getvalue()), order_categoricals=False)
    except ValueError:
        notify("stata-labels-repeat")
        return frame
    for name, column in labelled.select_dtypes("category").items():
        unlabelled = sum(not isinstance(level, str) for level in column.cat.categories)
        if 2 * unlabelled < len(column.cat.categories):
            frame[name] = column.cat.rename_categories(str) if unlabelled else column
    return frame


# By the pattern of a file's first bytes. Four bytes of 255 begin an Arrow stream.
_BINARY_READERS = {
    rb"PAR1": _parquet,
    rb"ARROW1|FEA1|\xff{4}": _feather,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": _stata,
}


def _records(text: str, path: Path) -> pd.DataFrame:
    """Reads JSON: a record a line, or one list of them. A nested record's fields become columns named outer.inner."""
    decoder = json.JSONDecoder()
    between_records = re.compile(_BETWEEN_RECORDS)
    records = []
    place = 0
    while (gap := between_records.match(text, place)) and gap.end() < len(text):
        try:
            record, place = decoder.raw_decode(text, gap.end())
        except json.JSONDecodeError as error:
            raise ValueError(
                f"Line {error.lineno} of {path} is not JSON ({error.msg}). Correct or remove it."
            ) from None
        records += record if isinstance(record, list) else [record]
    is_whole_table = len(records) == 1 and _holds_a_table(records[0])
    if is_whole_table or not all(isinstance(record, dict) for record in records):
        raise ValueError(f"{path} is JSON, but not a record for each row. Save it as JSON Lines, CSV or Parquet.")
    frame = pd.json_normalize(records)
    for name in frame.columns.intersection(list({key for record in records for key in record})):
        frame[name] = exact_integers(frame[name], lambda name=name: [one.get(name) for one in records])  # type: ignore[misc]
    mixed = [name for name, column in frame.items() if _mixes_text_and_numbers(column)]
    return frame.assign(**{name: frame[name].map(str, na_action="ignore") for name in mixed})


def _holds_a_table(record: dict) -> bool:
    """Whether a file's only record is no row but a whole table: by column, or with its rows under "data"."""
    has_nested = any(isinstance(value, (list, dict)) for value in record.values())
    has_scalars = any(isinstance(value, (str, int, float)) for value in record.values())
    return has_nested and (not has_scalars or "data" in record)


def _mixes_text_and_numbers(column: pd.Series) -> bool:
    kinds = set(map(type, column.dropna())) if column.dtype == object else set()
    return str in kinds and len(kinds) > 1 and kinds <= {str, int, float, bool}
