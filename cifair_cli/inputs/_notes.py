"""Keeping notices about the data for the report."""

from __future__ import annotations

import contextlib
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from cifair_reg import FairnessWarning

Wording = Callable[[str], str]  # puts a message in its reader's terms: Python arguments or flags


@contextlib.contextmanager
def collected_notes(wording: Wording = str) -> Iterator[list[str]]:
    """Keeps this library's warnings for the report, whatever the caller's filters, and shows each once if allowed."""
    from graphs import GraphWarning

    ours = FairnessWarning, GraphWarning
    notes: list[str] = []
    show, filters = warnings.showwarning, list(warnings.filters)

    def keep(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *more: Any, **named: Any
    ) -> None:
        if not issubclass(category, ours):
            show(message, category, filename, lineno, *more, **named)
        elif wording(str(message)) not in notes:
            notes.append(wording(str(message)))
            modules = {
                frame.f_code.co_filename: frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None)
            }
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = filters, show
                warnings.warn_explicit(message, category, filename, lineno, modules.get(filename) or filename)

    with warnings.catch_warnings():
        for category in ours:
            warnings.simplefilter("always", category)
        warnings.showwarning = keep
        yield notes
