"""The study that a name, a file or a DataFrame stands for."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from .._siblings import datamodules

BUILT_IN = {
    "loans": datamodules.builtin.Loans,
    "synthetic": datamodules.builtin.Synthetic,
    "adult": datamodules.builtin.Adult,
    "german": datamodules.builtin.German,
    "oulad": datamodules.builtin.OULAD,
}


def is_built_in(source: object) -> bool:
    return isinstance(source, str) and source in BUILT_IN and not (source == "loans" and Path(source).is_file())


def name_of(source: object) -> str:
    return Path(source).name if isinstance(source, (str, Path)) else "table"


def study_of(source: Any, options: dict[str, Any]) -> datamodules.Study:
    if is_built_in(source):
        return BUILT_IN[source](**options)
    # With no names, the study's error lists the columns to choose from.
    return datamodules.Study(source, **{"target": [], "sensitive": [], **options})
