"""What the package raises."""

import difflib
from collections.abc import Iterable

from cifair_reg.diagnostics import joined


class LimitExceeded(ValueError):
    """The graph needs more tests, or allows more adjustment sets, than the limit."""


class Unidentifiable(ValueError):
    """The published completion algorithm cannot certify a parent set. `identify` then refines the clusters."""


def unknown_name(subject: str, name: object, known: Iterable[object]) -> ValueError:
    texts = sorted({str(one) for one in known})
    nearest = difflib.get_close_matches(str(name), texts, n=1)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {joined(texts[:40])}."
    return ValueError(f"{subject} names {name!r}, which does not exist. {hint}")
