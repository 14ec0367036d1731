"""The study that a name, a file or a DataFrame stands for."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from .._siblings import datamodules

BUILT_IN = {"loans": "Loans", "synthetic": "Synthetic", "adult": "Adult", "german": "German", "oulad": "OULAD"}


def is_built_in(source: object) -> bool:
    return isinstance(source, str) and source in BUILT_IN and not (source == "loans" and Path(source).is_file())


def name_of(source: object) -> str:
    return Path(source).name if isinstance(source, (str, Path)) else "table"


def check_has_scores(source: object, verb: str) -> None:
    if is_built_in(source):
        raise ValueError(f"The built-in {source} data has no scores. {verb} a file that holds features and scores.")


def study_of(source: Any, options: dict[str, Any]) -> datamodules.Study:
    if is_built_in(source):
        study: datamodules.Study = getattr(datamodules.builtin, BUILT_IN[source])(**options)
        return study
    # With no names, the study's error lists the columns to choose from.
    return datamodules.Study(source, **{"target": [], "sensitive": [], **options})
