"""Lines for the terminal."""

from __future__ import annotations

import re
import sys


def is_first_rank() -> bool:
    """Only `fit` runs on several ranks, and it has imported Lightning. The other commands need not wait for that."""
    utilities = sys.modules.get("lightning.pytorch.utilities")
    return utilities is None or getattr(utilities.rank_zero_only, "rank", 0) == 0


def printable(text: str) -> str:
    """A user's text must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def say(line: str) -> None:
    """Progress and notes go to stderr, and only results to stdout."""
    if is_first_rank():
        print(printable(line), file=sys.stderr, flush=True)
