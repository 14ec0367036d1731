"""Weka's and OpenML's ARFF. scipy's reader refuses text attributes and quoted names, which such files often have."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_CELL = re.compile(rf"\s*({_QUOTED}|[^,]*?)\s*,")
_SPARSE_CELL = re.compile(rf"(\d+)\s+({_QUOTED}|[^,}}]+)")


def is_arff(start: str) -> bool:
    return any(line.lower().startswith("@relation") for _, line in _lines(start)[:1])


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = enumerate((line.strip("\ufeff \t") for line in re.split(r"\r\n?|\n", text)), 1)
    return [(number, line) for number, line in stripped if line and not line.startswith("%")]


def _unquoted(cell: str) -> str | None:
    if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"":
        return re.sub(r"\\(.)", r"\1", cell[1:-1])
    return None if cell in ("?", "") else cell


def _cells(line: str) -> list[str | None]:
    cells = _CELL.findall(line + ",") if "'" in line or '"' in line else map(str.strip, line.split(","))
    return [_unquoted(cell) for cell in cells]


def arff_frame(text: str, path: Path) -> pd.DataFrame:
    lines = _lines(text)
    start = next((index for index, (_, line) in enumerate(lines) if line.lower() == "@data"), len(lines))
    attributes = [found.groups() for _, line in lines[:start] if (found := _ATTRIBUTE.match(line))]
    # A sparse row leaves out its zeros, and a nominal attribute's zero is its first level.
    zeros = [_cells(kind.strip("{} "))[0] if kind.startswith("{") else "0" for _, kind in attributes]
    rows = []
    for number, line in lines[start + 1 :]:
        if line.startswith("{"):
            given = {int(place): _unquoted(cell.strip()) for place, cell in _SPARSE_CELL.findall(line)}
            rows.append([given.get(place, zero) for place, zero in enumerate(zeros)])
        elif len(cells := _cells(line)) == len(attributes):
            rows.append(cells)
        else:
            raise ValueError(
                f"Line {number} of {path} has {len(cells)} cells, but this ARFF file declares {len(attributes)} "
                "attributes. Correct that line; a row's weight must be an attribute too."
            )
    frame = pd.DataFrame(rows, columns=range(len(attributes)), dtype=object)
    for place, (name, kind) in enumerate(attributes):
        if kind.lower().startswith(("numeric", "real", "integer")):
            try:
                frame[place] = pd.to_numeric(frame[place])
            except ValueError as error:
                raise ValueError(f"{path} declares {name} numeric, but: {error}. Write ? for a missing one.") from None
        elif kind.startswith("{"):
            frame[place] = frame[place].astype("category")
    return frame.set_axis([_unquoted(name) for name, _ in attributes], axis=1)
