"""Nested records and arrays in one file, without pickle: a zip of numpy arrays, of which one holds JSON.

In the JSON, text, numbers, None and lists stand as they are. Anything else is an object of one key, which names its
kind: "array", "tensor", "tuple", "dict", or one of the record types that the caller allows.
"""

from __future__ import annotations

import dataclasses
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from ..columns import atomic_write

File = str | os.PathLike[str] | IO[bytes]
_MODEL_VERSION = 1
_CONTENTS = "contents"


def save_archive(value: Any, file: File, records: Mapping[str, type]) -> None:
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
            return {"dict": [[encoded(key), encoded(own)] for key, own in item.items()]}
        if isinstance(item, (list, tuple)):
            return list(map(encoded, item)) if isinstance(item, list) else {"tuple": list(map(encoded, item))}
        raise ValueError(f"{item!r} cannot be saved without pickle. If it names a column, rename that with text.")

    contents = json.dumps({"format_version": _MODEL_VERSION, "value": encoded(value)}).encode()
    arrays[_CONTENTS] = np.frombuffer(contents, np.uint8)
    with atomic_write(file) as stream:
        np.savez_compressed(stream, **arrays)


def load_archive(file: File, records: Mapping[str, type]) -> Any:
    """The value in a file of this format `version` or an earlier one. `what` names it in errors."""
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
