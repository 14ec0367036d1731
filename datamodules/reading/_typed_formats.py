"""Formats that declare their columns: Parquet, Feather, Stata, JSON Lines and ARFF.

ARFF, the format of Weka and OpenML, is parsed here. scipy's reader refuses text attributes and quoted names, which such
files often have, and liac-arff refuses dates.
"""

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

from ._cells import full_year
from ._layout import check_width, named_columns
from ._sources import decoded

_BYTES_PER_CELL = 16  # in Arrow and in pandas
_BETWEEN_RECORDS = r"(?:[\s\ufeff]|(?:#|//|[`]{3})[^\n]*\n?)*+"  # comments, and the fences of Markdown
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"\s*({_QUOTED}|[^,]*?)\s*,")
_SPARSE_CELL = re.compile(rf"(\d+)\s+({_QUOTED}|[^,}}]+)")
_SPACED_CELL = re.compile(rf"{_QUOTED}|[^\s,]+")
_COMMENT = re.compile(rf"""((?<![^\s,{{])(?:{_QUOTED}))|(?<=[\s'"}}])%.*""")  # or a quoted cell, which may hold one
_WEIGHT = re.compile(r"[,\s}]\s*\{\s*[\d.eE+-]+\s*\}$")
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r"}
# Java's date patterns. Longer ones come first.
_DATE_FIELDS = {"yyyy": "%Y", "yy": "%y", "MMMM": "%B", "MMM": "%b", "MM?": "%m", "dd?": "%d", "HH?": "%H", "hh?": "%I"}
_DATE_FIELDS |= {"mm?": "%M", "ss?": "%S", "S+": "%f", "a": "%p", "EEEE": "%A", "E+": "%a", "Z|X+": "%z", "z+": "%Z"}


def typed_frame(raw: bytes, path: Path, encoding: str | None) -> pd.DataFrame | None:
    """Reads a file in one of this module's formats, which its first bytes tell. None if the file is in another."""
    start = raw[:65_536].decode("latin-1").replace("\0", "").lstrip("\xef\xbb\xbf\xff\xfe \t\r\n")
    read_binary = next((read for magic, read in _BINARY_READERS.items() if re.match(magic, raw)), None)
    if read_binary:
        with reporting_damage(path):
            frame = read_binary(io.BytesIO(raw))
    elif re.match(_BETWEEN_RECORDS + r'(\[\s*)?\{\s*"', start):
        frame = _records(decoded(raw, path, encoding)[0], path)
    elif _is_arff(start):
        frame = _arff_frame(decoded(raw, path, encoding)[0], path)
    else:
        return None
    kept = [name for name in frame.index.names if name is not None and name not in frame.columns]
    check_width(len(kept) + frame.shape[1], path)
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
    """Reads a Stata file. A column becomes levels if most of its values have a label.

    A few labels among amounts, such as "refused" for 99, leave the column numeric.
    """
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


def _is_arff(start: str) -> bool:
    return any(line.lower().startswith("@relation") for _, line in _arff_lines(start)[:1])


def _arff_lines(text: str) -> list[tuple[int, str]]:
    """The numbered lines, without blank ones and comments."""
    stripped = enumerate((line.strip("\ufeff \t") for line in re.split(r"\r\n?|\n", text)), 1)
    kept = ((number, line) for number, line in stripped if line and not line.startswith("%"))
    return [(number, _COMMENT.sub(r"\1", line).rstrip() if "%" in line else line) for number, line in kept]


def _unquoted(cell: str) -> str | None:
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"":
        return re.sub(r"\\(u[0-9a-fA-F]{4}|.)", _unescaped, cell[1:-1])
    return None if cell in ("?", "") else cell


def _unescaped(found: re.Match[str]) -> str:
    return chr(int(found[1][1:], 16)) if len(found[1]) > 1 else _ESCAPES.get(found[1], found[1])


def _arff_dates(cells: pd.Series, pattern: str) -> pd.Series:
    """Parses dates by a pattern of Java's `SimpleDateFormat`."""

    def field(found: re.Match[str]) -> str:
        if found[0].startswith("'"):
            return found[0].strip("'")
        return next((code for letters, code in _DATE_FIELDS.items() if re.fullmatch(letters, found[0])), found[0])

    form = re.sub(r"'[^']*'|([a-zA-Z])\1*", field, pattern)
    dates = pd.to_datetime(cells, format=form, utc=True).dt.tz_convert(None)
    if "%y" not in form:
        return dates
    return pd.to_datetime(dates.map(lambda day: day.replace(year=full_year(day.year % 100)), na_action="ignore"))


def _arff_cells(line: str) -> list[str | None]:
    cells = _CELL.findall(line + ",") if "'" in line or '"' in line else map(str.strip, line.split(","))
    return [_unquoted(cell) for cell in cells]


def _arff_frame(text: str, path: Path) -> pd.DataFrame:
    """Reads the text of an ARFF file, with dense or sparse rows, into columns of the declared types."""
    lines = _arff_lines(text)
    start = next((index for index, (_, line) in enumerate(lines) if line.lower() == "@data"), len(lines))
    matches = (_ATTRIBUTE.match(line) for _, line in lines[:start])
    attributes = [found.groups() for found in matches if found]
    # A sparse row leaves out its zeros, and a nominal attribute's zero is its first level.
    zeros = [_arff_cells(kind.strip("{} "))[0] if kind.startswith("{") else "0" for _, kind in attributes]
    rows = []
    for number, line in lines[start + 1 :]:
        if _WEIGHT.search(line):
            raise ValueError(
                f"Line {number} of {path} ends in a row's weight, which cannot be read. Make the weights an attribute, "
                "and name it with `weight=`."
            )
        if line.startswith("{"):
            given = {int(place): _unquoted(cell.strip()) for place, cell in _SPARSE_CELL.findall(line)}
            rows.append([given.get(place, zero) for place, zero in enumerate(zeros)])
            continue
        cells = _arff_cells(line)
        if len(cells) == 1 and len(attributes) > 1:  # separated by tabs or spaces
            cells = [_unquoted(cell) for cell in _SPACED_CELL.findall(line)]
        if len(cells) != len(attributes):
            raise ValueError(
                f"Line {number} of {path} has {len(cells)} cells, but this ARFF file declares {len(attributes)} "
                "attributes. Correct that line."
            )
        rows.append(cells)
    frame = pd.DataFrame(rows, columns=range(len(attributes)), dtype=object)
    for place, (name, kind) in enumerate(attributes):
        if kind.lower().startswith(("numeric", "real", "integer")):
            try:
                frame[place] = exact_integers(pd.to_numeric(frame[place]), frame[place].tolist)
            except ValueError as error:
                raise ValueError(f"{path} declares {name} numeric, but: {error}. Write ? for a missing one.") from None
        elif kind.lower().startswith("date") and _unquoted(kind[4:].strip()):
            pattern = str(_unquoted(kind[4:].strip()))
            try:
                frame[place] = _arff_dates(frame[place], pattern)
            except ValueError:
                raise ValueError(
                    f"{path} declares {name} as dates like {pattern}, but holds others. Correct one."
                ) from None
        elif kind.startswith("{"):
            frame[place] = frame[place].astype("category")
    return frame.set_axis([_unquoted(name) for name, _ in attributes], axis=1)
