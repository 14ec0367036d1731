"""A table's file: tensors and plain values, which `weights_only` can load and the system can map into memory."""

from __future__ import annotations

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..columns import atomic_write
from ._archive import File

# Version 1 has no adjustment sets or columns; 2 no sample weights or people; and 3 no slices or unknown groups. Up to
# version 4, each row has a group and a stratum in place of a cell. Up to 5, no group without rows counts as occurring.
_WEIGHTS_VERSION = 6


def save_tensors(fields: dict[str, Any], file: File) -> None:
    with atomic_write(file) as stream:
        torch.save({"format_version": _WEIGHTS_VERSION, **plain(fields)}, stream)


def load_tensors(file: File) -> dict[str, Any]:
    """From a path, the tensors stay on the disk, and all processes share the pages that are read."""
    source = Path(file).expanduser() if isinstance(file, (str, os.PathLike)) else file
    maps = isinstance(source, Path) and source.is_file() and zipfile.is_zipfile(source)
    try:
        stored: Any = torch.load(source, map_location="cpu", weights_only=True, mmap=maps)
    except (RuntimeError, EOFError, pickle.UnpicklingError) as error:
        cause = str(error).partition(".")[0] or "it is empty"
        raise ValueError(f"{file} cannot be read as a table of weights ({cause}). Save it again.") from None
    version = stored.pop("format_version", None) if isinstance(stored, dict) else None
    if version is None:
        raise ValueError(
            f"{file} has no format version, so it is no table of weights. Give the file that a table saved."
        )
    if version not in range(1, _WEIGHTS_VERSION + 1):
        raise ValueError(
            f"Expected saved weights of format version 1 to {_WEIGHTS_VERSION}, but got {version}. "
            "If a newer cifair-reg wrote them, upgrade."
        )
    return dict(stored)


def plain(value: Any) -> Any:
    """In types that `weights_only` loads: Python's own in place of numpy's, and anything unknown as its text."""
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    value = value.tolist() if isinstance(value, (np.generic, np.ndarray)) else value
    return value if value is None or type(value) in (list, str, int, float, bool, torch.Tensor) else str(value)
