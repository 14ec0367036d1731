"""Finding the table among a file's rows: titles, the header, empty rows, footnotes and an index column."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cifair_reg.columns import text_key
from cifair_reg.diagnostics import listing, notify

from ._cells import MISSING
from ._sources import Currencies, NumberedRows

MAX_COLUMNS = 2000
_ROWS_PER_CHUNK = 20_000
_TOTALS = {"total", "totals", "grand total", "sum", "summe"}
_NUMBER_OR_DATE = re.compile(r"[-+($\u20ac\u00a3 ]*[.,]?\d[\d.,:/' +-]*(?:[et][\d:+-]+)?[%)\u20ac ]*")
_UNIT = re.compile(
    r"[(\[][^\d]+[)\]]|(in )?(k|1000 ?)?([%$\u20ac\u00a3\u00a5\u20b9]"
    r"|usd|eur|gbp|chf|euros?|dollars?|percent|years?)(/\w+)?|0/1"
)


def check_width(n_columns: int, table: object) -> None:
    """Refuses a table of any format that has too many columns. `table` names it in the error."""
    if n_columns > MAX_COLUMNS:
        raise ValueError(f"{table} has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. Remove some.")


def _filled(row: list[str]) -> list[int]:
    return [index for index, cell in enumerate(row) if cell.strip()]


def text_frame(
    rows: NumberedRows, path: Path, ragged: bool, names: Sequence[str], currencies: Currencies
) -> pd.DataFrame:
    """Finds the table among a file's rows, and returns its cells as text under their headers.

    Args:
        ragged: rows end at their last value, as in a workbook, so a short row is no fault.
        names: the columns' names, for a file without a header.
        currencies: those of a workbook's formats, once its rows are read. They go by name to the frame's `attrs`.
    """
    rows = ((line, row) for line, row in rows if row and (row[0].strip() or "".join(row).strip()))
    head = list(itertools.islice(rows, 100))
    if names and head:
        head = _under_names(head, list(names), path, ragged)
    if len(head) < 2:
        raise ValueError(f"{path} has no rows of data. It needs a header and at least one row below it.")
    start = 0 if names else _header_position([row for _, row in head])
    line, header = head[start]
    if not names and _is_data(header, [row for _, row in head[start + 1 :]]):
        raise ValueError(
            f"{path} seems to have no header: line {line} ({listing((cell[:20] for cell in header), 4)}) is like the "
            f"rows below it. Add one, or name its {len(header)} columns with `FileFormat(columns=[NAME, NAME])`."
        )
    if start:
        notify("title-skipped", line=line, path=path)
    check_width(max(_filled(header), default=-1) + 1, path)
    if len(head) > start + 1 and _is_units(head[start + 1][1], [row for _, row in head[start + 2 :]]):
        units_line, _ = head.pop(start + 1)
        notify("units-skipped", line=units_line, path=path)
    below = [row for _, row in head[start + 1 :]]
    if _have_row_names(below, header):
        header = ["", *header]
    header = header[:MAX_COLUMNS]

    body = _body(itertools.chain(head[start + 1 :], rows), header, path, ragged)
    chunks: list[list[pa.Array]] = [[] for _ in header]
    while batch := list(itertools.islice(body, _ROWS_PER_CHUNK)):
        for parts, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            parts.append(pa.array(cells, pa.large_string()))
    if not chunks[0]:
        raise ValueError(f"{path} has no rows of data below its header.")
    columns = [pd.Series(pd.arrays.ArrowStringArray(pa.chunked_array(parts))) for parts in chunks]
    frame = named_columns(header, columns, path)
    frame.attrs["currencies"] = {
        " ".join(text.split()): [one for (column, one), last in currencies.items() if column == place and last > line]
        for place, text in enumerate(header)
    }
    return frame


def _have_row_names(rows: list[list[str]], header: list[str]) -> bool:
    """Whether each row begins with a distinct number that has no header, as in the files that R writes."""
    numbered = all(len(row) == len(header) + 1 and row[0].isdecimal() and row[-1] for row in rows)
    return len(rows) > 2 and numbered and len({row[0] for row in rows}) == len(rows)


def _under_names(head: list[tuple[int, list[str]]], names: list[str], path: Path, ragged: bool) -> list[Any]:
    """The first rows of the file with `names` as their header, in place of any title or header that the file has."""
    widths = [_filled(row)[-1] + 1 if ragged else len(row) for _, row in head]
    usual = max(widths) if ragged else Counter(widths).most_common(1)[0][0]
    if usual < len(names) or sum(_filled(row)[-1] >= len(names) for _, row in head) > len(head) / 2:
        raise ValueError(f"{path} has {usual} columns, but `FileFormat(columns=...)` names {len(names)}. Name each.")
    start = next((place for place, (_, row) in enumerate(head) if len(_filled(row)) > min(len(names) - 1, 1)), 0)
    first, *below = (row for _, row in head[start:])
    if [cell.strip() for cell in first] == names or _is_data(first, below) is False:
        start += 1
    if start:
        notify("header-replaced", path=path, line=head[start - 1][0])
    return [(0, names), *head[start:]]


def _header_position(head: list[list[str]]) -> int:
    """The position of the header: the first row that fills over two thirds of the table's columns."""
    filled = [_filled(row) for row in head]
    uses = Counter(index for indices in filled for index in indices)
    width = sum(count > len(head) / 10 for count in uses.values())
    usual = Counter(map(len, head)).most_common(1)[0][0]
    for position, (row, indices) in enumerate(zip(head, filled, strict=True)):
        is_comment = row[0].startswith("#") and len(row) != usual
        n_names = len(indices) if row[0].strip() else len(indices) + 1  # an index column has an empty header
        if not is_comment and n_names > 2 * width / 3 and len(indices) >= min(width - 1, 2):
            return position
    return 0


def _body(rows: NumberedRows, header: list[str], path: Path, ragged: bool) -> Iterator[list[str]]:
    """Yields the data rows, padded or cut to the header's width.

    Totals and rows of a single cell are skipped as footnotes if no other row follows them.
    """
    width = len(header)
    short = []
    repeats = 0
    footnotes: list[tuple[int, list[str]]] = []
    for line, row in rows:
        if row == header:
            repeats += 1
            continue
        is_total = row[0].strip(" :").casefold() in _TOTALS and len(_filled(row)) < width
        has_second_cell = len(row) > 1 and row[1].strip()  # settles most rows without a look at every cell
        is_single_cell = width > 2 and not has_second_cell and _filled(row) == [0]
        if is_total or is_single_cell:
            footnotes.append((line, row))
            continue
        for number, cells in (*footnotes, (line, row)):
            if len(cells) > width and _filled(cells[width:]):
                raise ValueError(
                    f"Line {number} of {path} has {len(cells)} cells, but the header has {width}. Quote cells "
                    "that hold the separator, give every column a header, or name the separator with "
                    "`FileFormat(separator=...)`."
                )
            if len(cells) < width and not ragged and _filled(header[len(cells) :]):
                short.append(number)
            yield cells if len(cells) == width else (cells + [""] * width)[:width]
        footnotes = []
    if short:
        notify("short-lines", count=len(short), path=path, lines=short)
    if footnotes:
        line, row = footnotes[0]
        notify("footnotes-skipped", count=len(footnotes), path=path, line=line, text=row[0][:40])
    if repeats:
        notify("repeated-headers-skipped", count=repeats, path=path)


def named_columns(header: list[str], columns: list[pd.Series], path: Path) -> pd.DataFrame:
    """A frame of the columns under their headers, without exact repeats, and without unnamed index or empty columns."""
    named: dict[str, pd.Series] = {}
    for position, (text, column) in enumerate(zip(header, columns, strict=True)):
        name = " ".join(text.split())
        if not name or re.fullmatch(r"Unnamed: [\d.]+", name):
            if not column.dropna().map(str).astype(str).str.strip().any():
                continue
            if not named:
                notify("index-column-skipped", path=path)
                continue
            name = f"column {position + 1}"
        if name in named:
            if not column.equals(named[name]):
                raise ValueError(f"{path} has two different columns named {name!r}. Rename one.")
            continue
        named[name] = column
    return pd.DataFrame(named)


def _is_data(first: list[str], below: list[list[str]]) -> bool | None:
    """Whether the row `first` is data, and not a header.

    False if it has a word above a column of numbers, True if it is like the rows `below`, and None if neither holds.
    """
    first = [cell.strip().casefold() for cell in first]
    below = [[cell.strip().casefold() for cell in row] for row in below]
    below = [row for row in below if row != first]
    like = unlike = 0
    for place, cell in enumerate(first):
        cells = [row[place] for row in below if place < len(row) and row[place] not in MISSING]
        if cell in MISSING or not cells:
            continue
        if sum(_NUMBER_OR_DATE.fullmatch(one) is not None for one in cells) > 0.9 * len(cells):
            if not _NUMBER_OR_DATE.fullmatch(cell):
                return False
            like += 1
        elif text_key(cell) in map(text_key, cells):
            like += 1
        elif 5 * len(set(map(text_key, cells))) <= len(cells):
            unlike += 1
    numberings = ([str(start + k) for k in range(len(first) - 1)] for start in (0, 1, 2))
    counts_up = len(first) > 2 and first[1:] in numberings  # columns that are named by their positions
    words = sum(cell not in MISSING and not _NUMBER_OR_DATE.fullmatch(cell) for cell in first)
    return True if like > unlike and 2 * unlike <= words and not counts_up else None


def _is_units(row: list[str], below: list[list[str]]) -> bool:
    """Whether the row under a header holds units or descriptions.

    None of its cells is like those below, and above columns of numbers it has two words, a known unit or only dashes.
    """
    columns = [[one[place : place + 1] for one in below] for place in range(len(row))]
    cell_is_data = [_is_data([cell], column) for cell, column in zip(row, columns, strict=True)]
    is_unit = [
        _UNIT.fullmatch(cell.strip().casefold()) is not None and [cell] not in column
        for cell, column in zip(row, columns, strict=True)
    ]
    looks_like_units = cell_is_data.count(False) > 1 or any(is_unit) or all(cell.strip() in ("", "-") for cell in row)
    has_data = any(is_data and not unit for is_data, unit in zip(cell_is_data, is_unit, strict=True))
    return len(below) > 5 and looks_like_units and not has_data
