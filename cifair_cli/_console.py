"""Lines for the terminal."""

from __future__ import annotations

import re
import sys


def is_first_rank() -> bool:
    """Whether this is rank 0. Only `fit` runs on several ranks, and it loads Lightning, so this need not."""
    utilities = sys.modules.get("lightning.pytorch.utilities")
    return utilities is None or getattr(utilities.rank_zero_only, "rank", 0) == 0


def printable(text: str) -> str:
    """Replaces control characters, so that a user's labels cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def say(line: str) -> None:
    """Prints progress or a note to stderr, on rank 0. Only results go to stdout."""
    if is_first_rank():
        print(printable(line), file=sys.stderr, flush=True)
