"""Warnings about the user's data.

Messages in all packages name an option as Python between backticks, such as `missing='drop'`. The command shows these
as its flags.
"""

import warnings
from collections.abc import Iterable


class FairnessWarning(UserWarning):
    """The work went on, but something in the data limits what its result means."""


def notify(message: str, category: type[FairnessWarning] = FairnessWarning) -> None:
    warnings.warn(message, category, stacklevel=3)


def notify_of_guessed_class(label: str, role: str, option: str = "`positive=`") -> None:
    """Says which of two classes was taken as the positive one. `role` is what the classes are, such as "outcome"."""
    notify(f"Took {label!r} as the positive {role}. Choose the other class with {option}.")


def listing(items: Iterable[object], limit: int = 6, separator: str = ", ") -> str:
    """The first few items, and how many were left out."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return separator.join(texts[:limit]) + rest
