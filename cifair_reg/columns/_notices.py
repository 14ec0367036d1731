"""Warnings about the user's data.

Messages in all packages name an option as Python between backticks, such as `missing='drop'`. The command shows these
as its flags.
"""

import warnings
from collections.abc import Iterable


class FairnessWarning(UserWarning):
    """The work went on, but something in the data limits what its result means."""


def notify(message: str) -> None:
    warnings.warn(message, FairnessWarning, stacklevel=3)


def listing(items: Iterable[object], limit: int = 6, separator: str = ", ") -> str:
    """The first few items, and how many were left out."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return separator.join(texts[:limit]) + rest
