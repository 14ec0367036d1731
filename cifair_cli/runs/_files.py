"""Files that appear whole: versioned JSON, and CSV in which text stays text."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from cifair_reg.columns import atomic_write

FORMAT_VERSION = 1
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")


def write_whole(path: Path, content: bytes) -> None:
    """Writes atomically: a reader finds the old file or the new one, never a part."""
    with atomic_write(path) as stream:
        stream.write(content)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False).encode())


def read_json(path: Path, latest: int = FORMAT_VERSION) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Restore it, or fit again.") from None
    found = content.get("format_version")
    if found not in range(1, latest + 1):
        raise ValueError(f"{path} has format version {found}, and this cifair-reg reads up to {latest}. Upgrade it.")
    return content


def _escape_formula(value: object) -> object:
    """Puts an apostrophe before text that starts with =, +, - or @, which a spreadsheet would otherwise run."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def write_csv(frames: Iterable[pd.DataFrame], path: Path) -> int:
    """Writes the frames one after another, under one header. Returns the number of rows."""
    count = 0
    with atomic_write(path) as stream:
        for place, frame in enumerate(frames):
            columns = {
                _escape_formula(name): cells if cells.dtype.kind in "biufM" else cells.map(_escape_formula)
                for name, cells in frame.items()
            }
            stream.write(pd.DataFrame(columns).to_csv(index=False, header=place == 0).encode())
            count += len(frame)
    return count
