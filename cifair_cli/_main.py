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

# Exit statuses.
FAILED = 2
INTERRUPTED = 130  # as a shell gives after SIGINT

_GC_THRESHOLD = 100_000  # new objects between garbage collections


def main(arguments: list[str] | None = None) -> int:
    """Runs the command with these arguments, by default those of the process, and returns its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a level's name must not fail on a narrow terminal encoding
    # Run as a command, the process is ours. A fifth of its start would go on the collector scanning what it imports.
    if arguments is None:
        gc.set_threshold(_GC_THRESHOLD)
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
    if _is_out_of_memory(error):
        return in_flags(f"Memory ran out ({error}). Give fewer rows, or leave out columns with `drop=`.")
    return f"{type(error).__name__}: {error} (CIFAIR_DEBUG=1 shows where)"


def _is_out_of_memory(error: Exception) -> bool:
    """Whether memory ran out. torch raises a plain RuntimeError for that on the CPU, so only its text can tell."""
    return isinstance(error, MemoryError) or "bad_alloc" in str(error) or "can't allocate memory" in str(error)


def _show_note(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"note: {in_flags(str(message))}")
