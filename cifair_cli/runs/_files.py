"""Files that appear whole: versioned JSON, and CSV in which text stays text."""

import json
import os
import re
from pathlib import Path
from typing import Any

import pandas as pd

FORMAT_VERSION = 1
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")


def write_whole(path: Path, content: bytes) -> None:
    """A reader finds the old file or the new one, never a part."""
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False).encode())


def read_json(path: Path, latest: int = FORMAT_VERSION) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Restore it, or fit again.") from None
    if (found := content.get("format_version")) not in range(1, latest + 1):
        raise ValueError(f"{path} has format version {found}, and this cifair-reg reads up to {latest}. Upgrade it.")
    return content


def _inert(value: object) -> object:
    """A spreadsheet runs a cell that starts with =, +, - or @ unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value) else value


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    columns = {
        _inert(name): cells if cells.dtype.kind in "biufM" else cells.map(_inert) for name, cells in frame.items()
    }
    write_whole(path, pd.DataFrame(columns).to_csv(index=False).encode())
