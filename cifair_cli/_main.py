"""The entry point: runs a command, and turns warnings into notes and exceptions into messages."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Any

from ._console import printable, say
from .command import in_flags, parse, run

FAILED, INTERRUPTED = 2, 130


def main(arguments: list[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a level's name must not fail on a narrow terminal encoding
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
        expected = isinstance(error, (ValueError, OSError))
        message = in_flags(str(error)) if expected else f"{type(error).__name__}: {error} (CIFAIR_DEBUG=1 shows where)"
        print(printable(f"cifair: error: {message}"), file=sys.stderr)
        return FAILED


def _show_note(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"note: {in_flags(str(message))}")
