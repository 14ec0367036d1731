"""Reading a table as its user saved it."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa

from cifair_reg.columns import as_names, find_column, no_such_column

from ._cells import typed
from ._layout import named_columns, table_of
from ._sources import is_workbook, text_rows, unpacked, workbook_rows


@dataclass(frozen=True, kw_only=True)
class FileFormat:
    """What a file cannot always say of itself. Anything left out is detected."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ",") or self.date_order not in (None, "dmy", "mdy"):
            raise ValueError(
                f"Expected `decimal` '.' or ',' and `date_order` 'dmy' or 'mdy', "
                f"but got {self.decimal}, {self.date_order}."
            )


def read_table(
    path: str | os.PathLike[str], file_format: FileFormat | None = None, *, as_text: Iterable[str] = ()
) -> pd.DataFrame:
    """Reads CSV, TSV, xlsx or Parquet, compressed or not, into numbers, dates and text levels.

    Whatever is skipped or guessed gives a `FairnessWarning`, and what can be read two ways raises `ValueError`.
    The `as_text` columns, such as identifiers, stay exactly as written.
    """
    kept = as_names(as_text)
    return read_columns(path, file_format, lambda names: set(names) - {find_column(name, names) for name in kept}, {})


def read_columns(
    path: str | os.PathLike[str],
    file_format: FileFormat | None,
    to_type: Callable[[list[str]], Collection[Any]],
    known_levels: Mapping[str, Collection[str]],
) -> pd.DataFrame:
    """`read_table`, typing only the columns that `to_type` picks from the header. Known levels stay levels."""
    path, form = Path(path).expanduser(), file_format or FileFormat()
    frame, usual_decimal = _cells(path, form)
    names = list(frame.columns)
    wanted = to_type(names)
    text = [name for name in names if name in wanted and pd.api.types.infer_dtype(frame[name]) == "string"]
    levels = {find_column(name, names): keys for name, keys in known_levels.items()}
    stated = {"decimal": form.decimal, "date_order": form.date_order}
    read = typed(frame[text].astype("string[pyarrow]"), stated, usual_decimal, levels)
    return pd.DataFrame({name: read.get(name, frame[name]) for name in names}, copy=False)


def _cells(path: Path, form: FileFormat) -> tuple[pd.DataFrame, str | None]:
    """The untyped table, and the decimal mark that its format implies."""
    raw = unpacked(path)
    if raw.startswith(b"PAR1"):
        try:
            frame = pd.read_parquet(io.BytesIO(raw))
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} is damaged or cut short ({error}). Save or download it again.") from None
        frame = frame.reset_index(drop=not any(frame.index.names))
        return named_columns([str(name) for name in frame.columns], [column for _, column in frame.items()], path), None
    if is_workbook(raw):
        return table_of(workbook_rows(raw, path, form.sheet), path, ragged=True), None
    rows, separator = text_rows(raw, path, form.encoding, form.separator)
    return table_of(rows, path, ragged=False), "." if separator == "," else None


def resolved(names: Any, frame: pd.DataFrame, role: str) -> list[Any]:
    """The frame's own spelling of each name."""
    found, names = [], as_names(names)
    # The command line splits at commas, also those within one name.
    whole = find_column(",".join(map(str, names)), list(frame.columns)) if len(names) > 1 else None
    for name in names if whole is None or names[0] in frame.columns else [whole]:
        if (column := find_column(name, list(frame.columns))) is None:
            raise no_such_column(name, frame.columns, role)
        found.append(column)
    return list(dict.fromkeys(found))
