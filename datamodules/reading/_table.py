"""Reading a table as its user saved it."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from cifair_reg.columns import (
    YES_NO,
    Shards,
    are_shards,
    as_names,
    check_usable,
    chunks_of,
    column_names,
    find_column,
    is_numeric,
    is_parquet,
    is_usable,
    mask_na_values,
    no_such_column,
    text_key,
)

from ._cells import check_one_currency, parse_columns
from ._layout import check_width, text_frame
from ._sources import Currencies, decompressed, is_workbook, text_rows, workbook_rows
from ._typed_formats import typed_frame

_COPIES_IN_A_STUDY = 4  # working on a whole table needs at least this many times its size in memory
_MIN_CHUNKED_BYTES = 2**22  # `read_chunks` reads a smaller Parquet file whole


@dataclass(frozen=True, kw_only=True)
class FileFormat:
    """How a file is written. Anything left out is detected. `columns` names the columns of a file without a header."""

    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    sheet: str | None = None
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.columns is not None:
            object.__setattr__(self, "columns", tuple(map(str, as_names(self.columns))))
        if self.decimal not in (None, ".", ",") or self.date_order not in (None, "dmy", "mdy"):
            raise ValueError(
                f"Expected `decimal` '.' or ',' and `date_order` 'dmy' or 'mdy', "
                f"but got {self.decimal}, {self.date_order}."
            )


def read_table(
    path: str | os.PathLike[str],
    file_format: FileFormat | None = None,
    *,
    as_text: Iterable[str] = (),
    categorical: Iterable[str] = (),
    na_values: Iterable[Any] = (),
) -> pd.DataFrame:
    """Reads a table into numbers, dates and text levels.

    It may be CSV, TSV, xlsx, Parquet, Feather, JSON Lines, ARFF or Stata, compressed or not; or a folder or
    pattern of Parquet files, in the order of their paths. Whatever is skipped or guessed gives a `FairnessWarning`, and
    what can be read two ways raises `ValueError`.

    Args:
        as_text: columns, such as identifiers, that stay exactly as written.
        categorical: columns whose numbers are codes. They become levels, as zero-padded numbers do by themselves.
        na_values: values that mean "unknown", such as -999.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("pay.csv").write_text("zip;pay\\n01234;1.250,50\\n20095;-999\\n")
        >>> read_table("pay.csv", na_values=[-999]).to_dict("list")
        {'zip': ['01234', '20095'], 'pay': [1250.5, nan]}
    """
    kinds = ColumnKinds(as_text=as_names(as_text), levels=dict.fromkeys(as_names(categorical), ()))
    frame = read_columns(path, file_format, kinds, as_names(na_values))
    return as_levels(frame, resolved(list(kinds.levels), frame, "categorical column"))


@dataclass(frozen=True, kw_only=True)
class ColumnKinds:
    """What a caller knows of a file's columns. Names may be in any spelling.

    Attributes:
        as_text: the columns that stay as written.
        only: if given, just these columns are parsed. From shards, just these and `as_text` are read.
        skipped: the columns that are not read from shards, and come out empty.
        levels: the columns that hold levels, each with the `text_key` of the levels that it is known to have.
        numbers: the columns that hold amounts, even if those are written like codes.
    """

    as_text: Collection[Any] = ()
    only: Collection[Any] | None = None
    skipped: Collection[Any] = ()
    levels: Mapping[Any, Collection[str]] = field(default_factory=dict)
    numbers: Collection[Any] = ()


def read_columns(
    path: str | os.PathLike[str], file_format: FileFormat | None, kinds: ColumnKinds, na_values: Collection[Any] = ()
) -> pd.DataFrame:
    """Like `read_table`, for a caller that knows what kinds some columns are."""
    path = Path(path).expanduser()
    form = file_format or FileFormat()
    if not are_shards(path):
        cells, usual_decimal = _cells(path, form)
        currencies = cells.attrs.pop("currencies", {})
        frame = _parse_text(cells, usual_decimal, form, kinds, na_values)
        for name in (name for name in currencies if name in frame and frame[name].dtype.kind in "if"):
            check_one_currency(name, currencies[name])
        return frame
    shards = _shards_at(path, form)
    frame = _parse_text(shards.read(_columns_to_read(shards, kinds), _COPIES_IN_A_STUDY), None, form, kinds, na_values)
    for name in _spelled(kinds.skipped, shards.columns):
        frame[name] = pd.Categorical.from_codes(np.full(len(frame), -1, np.int8), [])
    return frame


def read_chunks(
    path: str | os.PathLike[str], file_format: FileFormat | None, kinds: ColumnKinds, na_values: Collection[Any] = ()
) -> Iterator[pd.DataFrame]:
    """Like `read_columns`, but Parquet comes a chunk at a time. The rows' index runs on from chunk to chunk."""
    path = Path(path).expanduser()
    form = file_format or FileFormat()
    is_long = are_shards(path) or (not form.columns and _is_long_parquet(path))
    shards = _shards_at(path, form) if is_long else None
    if shards is None or _holds_numbers_as_text(shards, kinds):
        yield _with_nullable_ids(read_columns(path, form, kinds, na_values), kinds)
        return
    for span, chunk in chunks_of(shards, _columns_to_read(shards, kinds)):
        frame = _parse_text(chunk, None, form, kinds, na_values).set_axis(range(span.start, span.stop))
        yield _with_nullable_ids(frame, kinds)


def _spelled(names: Iterable[Any], columns: Iterable[Any]) -> set[Any]:
    """The `columns` that these names mean, in any spelling. A name that means none is left out."""
    columns = list(columns)
    return {find_column(name, columns) for name in names} - {None}


def _holds_numbers_as_text(shards: Shards, kinds: ColumnKinds) -> bool:
    """Whether a column of amounts is stored as text. Its decimal mark can be told only from all its rows at once."""
    names = _spelled((name for name in kinds.numbers if name not in kinds.levels), shards.columns)
    return any(shards.holds_text(name) and not _is_yes_or_no(shards, name) for name in names)


def _is_yes_or_no(shards: Shards, name: str) -> bool:
    return all(text_key(value) in YES_NO for value in next(shards.chunks([name], 1000))[name].dropna().unique())


def _with_nullable_ids(frame: pd.DataFrame, kinds: ColumnKinds) -> pd.DataFrame:
    """Gives `as_text` columns nullable types, so that one missing id does not turn the others into floats."""
    for name in _spelled(kinds.as_text, frame.columns):
        if frame[name].dtype.kind == "f" and frame[name].hasnans:
            frame[name] = frame[name].convert_dtypes()
    return frame


def _is_long_parquet(path: Path) -> bool:
    return path.is_file() and is_parquet(path) and path.stat().st_size > _MIN_CHUNKED_BYTES


def _shards_at(path: Path, form: FileFormat) -> Shards:
    if form.columns:
        raise ValueError(f"The files of {path} name their own columns. Leave out `FileFormat(columns=...)`.")
    shards = Shards(path)
    check_width(len(shards.columns), path)
    return shards


def _columns_to_read(shards: Shards, kinds: ColumnKinds) -> list[str]:
    """The columns to read. If one that is asked for does not exist, all are read, so that the error can list them."""
    names = list(shards.columns)
    if kinds.only is None:
        skipped = _spelled(kinds.skipped, names)
        return [name for name in names if name not in skipped]
    if any(find_column(name, names) is None for name in kinds.only):
        return names
    wanted = _spelled([*kinds.only, *kinds.as_text], names)
    return [name for name in names if name in wanted]


def _parse_text(
    frame: pd.DataFrame, usual_decimal: str | None, form: FileFormat, kinds: ColumnKinds, na_values: Collection[Any]
) -> pd.DataFrame:
    """Parses the text columns that `kinds` does not keep as text, and makes `na_values` missing."""
    names = list(frame.columns)

    wanted = _spelled(names if kinds.only is None else kinds.only, names) - _spelled(kinds.as_text, names)
    text = [name for name in names if pd.api.types.infer_dtype(frame[name]) == "string"]
    cells = frame[[name for name in text if name in wanted]].astype("string[pyarrow]")
    read = parse_columns(
        without_values(cells, wanted, na_values),
        {"decimal": form.decimal, "date_order": form.date_order},
        usual_decimal,
        {find_column(name, names): keys for name, keys in kinds.levels.items()},
        _spelled(kinds.numbers, names),
        digits_are_codes=len(text) < len(names),  # where every column is text, digits as text are no sign of codes
    )
    frame = pd.DataFrame({name: read.get(name, frame[name]) for name in names}, copy=False)
    return without_values(frame, wanted, na_values)


def retyped(frame: pd.DataFrame, file_format: FileFormat | None) -> pd.DataFrame:
    """Parses columns that were first kept as text. If any column can be read two ways, the frame is returned as is."""
    form = file_format or FileFormat()
    stated = {"decimal": form.decimal, "date_order": form.date_order}
    text = [name for name, cells in frame.items() if pd.api.types.infer_dtype(cells) == "string"]
    try:
        cells = frame[text].astype("string[pyarrow]")
        read = parse_columns(cells, stated, None, known_levels={}, known_numbers=text, digits_are_codes=False)
    except ValueError:
        return frame
    return pd.DataFrame({name: read.get(name, frame[name]) for name in frame})


def without_values(frame: pd.DataFrame, names: Collection[Any], na_values: Collection[Any]) -> pd.DataFrame:
    """A copy in which `na_values` are missing in these columns."""
    frame = frame.copy(deep=False)
    if not len(na_values):
        return frame
    for name in frame.columns:
        if name in names and is_usable(frame[name]):
            frame[name] = mask_na_values(frame[name], na_values).array
    return frame


def as_levels(frame: pd.DataFrame, names: Collection[Any]) -> pd.DataFrame:
    """A copy in which these columns' numbers are levels."""
    check_usable(frame, names)
    frame = frame.copy(deep=False)
    for name in (name for name in names if is_numeric(frame[name])):
        frame[name] = frame[name].convert_dtypes().astype("category").array
    return frame


def _cells(path: Path, form: FileFormat) -> tuple[pd.DataFrame, str | None]:
    """Reads one file, and returns its table with the text still unparsed, and any decimal mark its format implies."""
    raw = decompressed(path)
    frame = typed_frame(raw, path, form.encoding)
    if frame is not None:
        if form.columns and len(form.columns) != frame.shape[1]:
            raise ValueError(f"{path} names its own {frame.shape[1]} columns. Leave out `FileFormat(columns=...)`.")
        return frame.set_axis(list(form.columns or frame.columns), axis=1), None
    currencies: Currencies = {}
    if is_workbook(raw):
        rows = workbook_rows(raw, path, form.sheet, currencies)
        return text_frame(rows, path, ragged=True, names=form.columns or (), currencies=currencies), None
    rows, separator = text_rows(raw, path, form.encoding, form.separator)
    usual_decimal = "." if separator == "," else None
    return text_frame(rows, path, ragged=False, names=form.columns or (), currencies=currencies), usual_decimal


def columns_named(frame: pd.DataFrame, names: list[Any]) -> pd.DataFrame:
    """Selects the columns that `names` mean, however `frame` spells them, and renames them to `names`."""
    spellings = resolved(names, frame, "feature")
    check_usable(frame, spellings)
    return frame[spellings].set_axis(names, axis=1)


def resolved(names: Any, frame: pd.DataFrame, role: str) -> list[Any]:
    """The frame's spelling of each name, without repeats. The error for an unknown name calls it a `role`."""
    names = column_names(names, role)
    # The command line splits at commas, also those within one name.
    whole = find_column(",".join(map(str, names)), list(frame.columns)) if len(names) > 1 else None
    if whole is not None and names[0] not in frame.columns:
        names = [whole]
    found = []
    for name in names:
        column = find_column(name, list(frame.columns))
        if column is None:
            raise no_such_column(name, frame.columns, role)
        found.append(column)
    return list(dict.fromkeys(found))
