"""Recognising, by its name, a column that holds a commonly protected trait."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import Any

from ..diagnostics import notify

_TRAITS = re.compile(
    r"sex|sexual|gender|(fe)?male|races?|racial|ethnic\w*|hispanic|caste|religio\w+|disab\w+|nationality|citizen\w*"
    r"|marital|married|pregnan\w+|veteran|birth\w*|dob|born"
)
# These count only by themselves or beside such words, since the age of an account is nobody's trait.
_AMBIGUOUS = {"age", "color", "colour", "origin", "country"}
_QUALIFIERS = re.compile(
    r"\d+|co|applicant|borrower|customer|client|employee|person|patient|student|candidate|driver|national|native|skin"
    r"|group|band|bin|bracket|range|cat|category|code|years|in|of|at|hire|application|over|under|above|is"
)


def is_protected(name: Any) -> bool:
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    rest = {word for word in words if not _QUALIFIERS.fullmatch(word)}
    return any(map(_TRAITS.fullmatch, words)) or (bool(rest) and rest <= _AMBIGUOUS)


def notify_of_protected(read: Iterable[Any], sensitive: Collection[Any], kind: str) -> None:
    """Gives a notice if a "model" or a "repair" reads such a column, other than the sensitive ones that it is for."""
    if found := [name for name in read if name not in sensitive and is_protected(name)]:
        notify("protected-column-read", kind=kind, columns=found)
