"""The entry point: runs a command, and turns warnings into notes and exceptions into messages."""

from __future__ import annotations

import atexit
import gc
import os
import sys
import warnings
from typing import Any

from ._console import printable, say
from .command import in_flags, parse, run

FAILED, INTERRUPTED = 2, 130
_OBJECTS_A_COLLECTION = 100_000


def main(arguments: list[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a level's name must not fail on a narrow terminal encoding
    if arguments is None:  # this process is ours, and a fifth of its start would go on walking what it has imported
        gc.set_threshold(_OBJECTS_A_COLLECTION)
        atexit.register(gc.freeze)
    try:
        command, options = parse(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = _show_note
            return run(command, options)
    except KeyboardInterrupt:
        print("cifair: interrupted. The same command resumes an unfinished fit.", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("CIFAIR_DEBUG"):
            raise
        print(printable(f"cifair: error: {_in_words(error)}"), file=sys.stderr)
        return FAILED


def _in_words(error: Exception) -> str:
    if isinstance(error, (ValueError, OSError)):
        return in_flags(str(error))
    if isinstance(error, MemoryError) or "bad_alloc" in str(error) or "can't allocate memory" in str(error):
        return in_flags(f"Memory ran out ({error}). Give fewer rows, or leave out columns with `drop=`.")
    return f"{type(error).__name__}: {error} (CIFAIR_DEBUG=1 shows where)"


def _show_note(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"note: {in_flags(str(message))}")
