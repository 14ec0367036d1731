"""The data module that a name, a file or a DataFrame stands for, and the notes that preparing it gives."""

from __future__ import annotations

import contextlib
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cifair_reg import FairnessWarning
from graphs import GraphWarning

from ._siblings import datamodules

_NOTES = (FairnessWarning, GraphWarning)
BUILT_IN = {
    "synthetic": datamodules.SyntheticDataModule,
    "adult": datamodules.AdultDataModule,
    "german": datamodules.GermanDataModule,
    "oulad": datamodules.OULADDataModule,
}


def is_built_in(source: object) -> bool:
    return isinstance(source, str) and source in BUILT_IN


def name_of(source: object) -> str:
    return Path(source).name if isinstance(source, (str, Path)) else "table"


def data_module(source: Any, arguments: dict[str, Any]) -> datamodules.TabularDataModule:
    if is_built_in(source):
        return BUILT_IN[source](**arguments)
    # With no names, the data module's error lists the columns to choose from.
    return datamodules.TabularDataModule(source, **{"target": [], "sensitive": [], **arguments})


@contextlib.contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Keeps this library's warnings for the report, whatever the caller's filters, and shows each once if allowed."""
    notes: list[str] = []
    show, filters = warnings.showwarning, list(warnings.filters)

    def keep(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *more: Any, **named: Any
    ) -> None:
        if not issubclass(category, _NOTES):
            show(message, category, filename, lineno, *more, **named)
        elif str(message) not in notes:
            notes.append(str(message))
            modules = {
                frame.f_code.co_filename: frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None)
            }
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = filters, show
                warnings.warn_explicit(message, category, filename, lineno, modules.get(filename) or filename)

    with warnings.catch_warnings():
        for category in _NOTES:
            warnings.simplefilter("always", category)
        warnings.showwarning = keep
        yield notes
