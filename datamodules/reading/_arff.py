"""Weka's and OpenML's ARFF.

scipy's reader refuses text attributes and quoted names, which such files often have, and liac-arff refuses dates.
"""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from cifair_reg.columns import exact_integers

from ._years import full_year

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


def is_arff(start: str) -> bool:
    return any(line.lower().startswith("@relation") for _, line in _lines(start)[:1])


def _lines(text: str) -> list[tuple[int, str]]:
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


def _dates(cells: pd.Series, pattern: str) -> pd.Series:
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


def _cells(line: str) -> list[str | None]:
    cells = _CELL.findall(line + ",") if "'" in line or '"' in line else map(str.strip, line.split(","))
    return [_unquoted(cell) for cell in cells]


def arff_frame(text: str, path: Path) -> pd.DataFrame:
    lines = _lines(text)
    start = next((index for index, (_, line) in enumerate(lines) if line.lower() == "@data"), len(lines))
    matches = (_ATTRIBUTE.match(line) for _, line in lines[:start])
    attributes = [found.groups() for found in matches if found]
    # A sparse row leaves out its zeros, and a nominal attribute's zero is its first level.
    zeros = [_cells(kind.strip("{} "))[0] if kind.startswith("{") else "0" for _, kind in attributes]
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
        cells = _cells(line)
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
                frame[place] = _dates(frame[place], pattern)
            except ValueError:
                raise ValueError(
                    f"{path} declares {name} as dates like {pattern}, but holds others. Correct one."
                ) from None
        elif kind.startswith("{"):
            frame[place] = frame[place].astype("category")
    return frame.set_axis([_unquoted(name) for name, _ in attributes], axis=1)
