"""CSV files in which text stays text."""

import re
from pathlib import Path

import pandas as pd

from ._folder import write_whole

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")


def _inert(value: object) -> object:
    """A spreadsheet runs a cell that starts with =, +, - or @ unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    columns = {
        _inert(name): cells if cells.dtype.kind in "biufM" else cells.map(_inert) for name, cells in frame.items()
    }
    write_whole(path, pd.DataFrame(columns).to_csv(index=False).encode())
