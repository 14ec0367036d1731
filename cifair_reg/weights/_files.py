"""The files of `PropensityWeights` and of `PropensityModel`. Loading either runs no code from the file.

Weights are saved as tensors and plain values, which torch can load with `weights_only` and can map into memory.

A model is saved as an archive: a zip of numpy arrays, of which one holds JSON. In the JSON, text, numbers, None and
lists stand as they are. Anything else is an object of one key, which names its kind: "array", "tensor", "tuple",
"dict", or one of the record types that the caller allows.
"""

from __future__ import annotations

import dataclasses
import json
import os
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ..columns import atomic_write

# Version 1 has no adjustment sets or columns; 2 no sample weights or ids; and 3 no slices or unknown groups. Up to
# version 4, each row has a group and a stratum in place of a cell. Up to 5, no group without rows counts as occurring.
_WEIGHTS_VERSION = 6
File = str | os.PathLike[str] | IO[bytes]
_MODEL_VERSION = 1
_CONTENTS = "contents"


def save_tensors(fields: dict[str, Any], file: File) -> None:
    with atomic_write(file) as stream:
        torch.save({"format_version": _WEIGHTS_VERSION, **as_loadable(fields)}, stream)


def load_tensors(file: File) -> dict[str, Any]:
    """Reads what `save_tensors` wrote. From a path, tensors stay on the disk, and processes share the pages read."""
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


def as_loadable(value: Any) -> Any:
    """Converts a value to types that `weights_only` loads: numpy's become Python's, and anything unknown its text."""
    if isinstance(value, dict):
        return {as_loadable(key): as_loadable(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(as_loadable, value))
    value = value.tolist() if isinstance(value, (np.generic, np.ndarray)) else value
    return value if value is None or type(value) in (list, str, int, float, bool, torch.Tensor) else str(value)


def save_archive(value: Any, file: File, records: Mapping[str, type]) -> None:
    """Writes nested arrays, containers and records. `records` gives the allowed record types by their stored names."""
    arrays: dict[str, Any] = {}
    kinds = {kind: name for name, kind in records.items()}

    def encoded(item: Any) -> Any:
        item = item.item() if isinstance(item, np.generic) else item
        if item is None or isinstance(item, (str, int, float)):
            return item
        if isinstance(item, (np.ndarray, torch.Tensor)):
            arrays[name := str(len(arrays))] = np.asarray(item)
            return {"array" if isinstance(item, np.ndarray) else "tensor": name}
        if type(item) in kinds:
            names = getattr(item, "_fields", None) or [one.name for one in dataclasses.fields(item)]
            return {kinds[type(item)]: {name: encoded(getattr(item, name)) for name in names}}
        if isinstance(item, dict):
            return {"dict": [[encoded(key), encoded(part)] for key, part in item.items()]}
        if isinstance(item, (list, tuple)):
            return list(map(encoded, item)) if isinstance(item, list) else {"tuple": list(map(encoded, item))}
        raise ValueError(f"{item!r} cannot be saved without pickle. If it names a column, rename that with text.")

    contents = json.dumps({"format_version": _MODEL_VERSION, "value": encoded(value)}).encode()
    arrays[_CONTENTS] = np.frombuffer(contents, np.uint8)
    with atomic_write(file) as stream:
        np.savez_compressed(stream, **arrays)


def load_archive(file: File, records: Mapping[str, type]) -> Any:
    """Reads what `save_archive` wrote, in the current format version or an earlier one."""
    try:
        with np.load(Path(file).expanduser() if isinstance(file, (str, os.PathLike)) else file) as stored:
            arrays = dict(stored)
        contents = json.loads(arrays[_CONTENTS].tobytes())
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{file} is damaged, or is no PropensityModel. Give a file that its save() wrote.") from None
    if contents["format_version"] not in range(1, _MODEL_VERSION + 1):
        raise ValueError(
            f"Expected a PropensityModel of format version {_MODEL_VERSION}, but got "
            f"{contents['format_version']}. Upgrade."
        )

    def decoded(item: Any) -> Any:
        if not isinstance(item, dict):
            return list(map(decoded, item)) if isinstance(item, list) else item
        ((kind, parts),) = item.items()
        if kind in ("array", "tensor"):
            return arrays[parts] if kind == "array" else torch.from_numpy(arrays[parts])
        if kind in ("tuple", "dict"):
            return (tuple if kind == "tuple" else dict)(decoded(parts))
        return records[kind](**{name: decoded(part) for name, part in parts.items()})

    return decoded(contents["value"])
