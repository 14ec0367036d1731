"""A finding, how it is worded, and how it reaches the user.

A computation calls `notify` with a code and values. A caller that must decide what the user hears, such as one that
tries several repairs, takes the findings as data with `held_back`, and passes on those that it chooses with `emit`. A
finding that nobody holds back becomes a warning at the user's own line.
"""

from __future__ import annotations

import contextlib
import inspect
import itertools
import math
import re
import string
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

from ._catalogue import CLAUSES, SECTIONS

_TEMPLATES = CLAUSES | {code: text for _, texts in SECTIONS.values() for code, text in texts.items()}
_CATEGORIES = {code: category for category, texts in SECTIONS.values() for code in texts}
# The user's line is the innermost one outside these packages: ours, and those that call us on the user's behalf.
_LIBRARIES = re.compile(
    r"(cifair_reg|cifair_cli|graphs|datamodules|lightning_modules|lightning|lightning_utilities|pytorch_lightning"
    r"|torch|torchmetrics|sklearn|joblib|transformers|accelerate|contextlib|functools|tqdm)\b"
)
_filters: ContextVar[tuple[Callable[[Diagnostic], bool], ...]] = ContextVar("filters", default=())
_record: ContextVar[list[Diagnostic] | None] = ContextVar("record", default=None)


class Diagnostic:
    """A finding: a `code` from the catalogue, and the `values` of its fields. `str()` gives its words.

    Beside Python's own formats, a field may have one of these:

    - `list`: the first six items, and how many more. `list3` gives three, and `list;` and `list or` part them so.
    - `all`, `quoted`: every item; and the first six in quotes.
    - `points`, `amount`: as the functions of those names give it. `whole`: a share in whole points.
    - `words`: the value's own `in_words()`.
    - `distance`, `limit`: a distance, and the limit, in the units of the `Disparity` that is named `budget`.
    - `then`, `first`: a sentence that may be None, with a space before or after it.
    """

    def __init__(self, code: str, /, **values: Any) -> None:
        self.code = code
        self.values = {name: _as_data(value) for name, value in values.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Diagnostic) and vars(self) == vars(other)

    def __repr__(self) -> str:
        return f"Diagnostic({self.code!r}, **{self.values!r})"

    def __str__(self) -> str:
        return _Formatter(self.values.get("budget")).format(" ".join(_TEMPLATES[self.code].split()), **self.values)

    @property
    def message(self) -> str:
        """The words, and then the code in brackets. It is one line, so that a warning filter can reach the code."""
        return " ".join([*str(self).splitlines(), f"[{self.code}]"])


class _Formatter(string.Formatter):
    def __init__(self, disparity: Any) -> None:
        self._disparity = disparity

    def format_field(self, value: Any, format_spec: str) -> str:
        if match := re.fullmatch(r"list(\d*)(.*)", format_spec):
            return listing(value, int(match[1] or 6), f"{match[2] or ','} ")
        formats: dict[str, Callable[[], str]] = {
            "all": lambda: joined(value),
            "quoted": lambda: listing(map(repr, value)),
            "points": lambda: points(value),
            "whole": lambda: f"{100 * value:.0f}",
            "amount": lambda: amount_in_words(value),
            "words": lambda: value.in_words(),
            "distance": lambda: self._disparity.distance_in_words(value),
            "limit": lambda: value.limit_in_words,
            "then": lambda: "" if value is None else f" {value}",
            "first": lambda: "" if value is None else f"{value} ",
        }
        return formats[format_spec]() if format_spec in formats else format(value, format_spec)


def _as_data(value: Any) -> Any:
    """Generators, arrays and the like become lists, which can be compared and worded more than once."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, (str, tuple, Mapping)) else value


def notify(code: str, /, **values: Any) -> None:
    emit(Diagnostic(code, **values))


def emit(*diagnostics: Diagnostic | None) -> None:
    """Warns of each finding at the user's line, unless an enclosing `held_back` or `recorded` stops it."""
    for diagnostic in filter(None, diagnostics):
        if all(passes(diagnostic) for passes in reversed(_filters.get())):
            warning = _CATEGORIES[diagnostic.code](diagnostic.message)
            warning.code = diagnostic.code
            modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
            warnings.warn(warning, stacklevel=1 + len(list(itertools.takewhile(_LIBRARIES.match, modules))))


@contextlib.contextmanager
def _collected(passes: Callable[[Diagnostic, bool], bool]) -> Iterator[list[Diagnostic]]:
    """Yields the distinct findings. `passes` is told of each, and whether it is new, and says whether it goes on."""
    found: list[Diagnostic] = []

    def keep(diagnostic: Diagnostic) -> bool:
        if is_new := diagnostic not in found:
            found.append(diagnostic)
        return passes(diagnostic, is_new)

    token = _filters.set((*_filters.get(), keep))
    try:
        yield found
    finally:
        _filters.reset(token)


def held_back(kind: type[Warning] | str | None = Warning) -> contextlib.AbstractContextManager[list[Diagnostic]]:
    """Yields a list that fills with the findings within. Those of this category, or of this code, go no further.

    By default none goes further, and with None all do.
    """
    return _collected(lambda one, _: kind not in (one.code, *_CATEGORIES[one.code].__mro__))


@contextlib.contextmanager
def recorded() -> Iterator[list[Diagnostic]]:
    """Yields a list that fills with the findings within, whatever the warning filters. Each is emitted once.

    Within another such block it yields that block's list, which has the earlier findings too.
    """
    if (enclosing := _record.get()) is not None:
        yield enclosing
        return
    with _collected(lambda _, is_new: is_new) as found:
        token = _record.set(found)
        try:
            yield found
        finally:
            _record.reset(token)


def listing(items: Iterable[object], limit: int = 6, separator: str = ", ") -> str:
    """Joins the first `limit` items, and says how many were left out."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return separator.join(texts[:limit]) + rest


def joined(items: Iterable[object], separator: str = ", ") -> str:
    return separator.join(map(str, items))


def in_prose(items: Iterable[object]) -> str:
    """Joins all items, the last with "and"."""
    *first, last = [str(item) for item in items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def points(share: float) -> str:
    """Writes a share in percentage points."""
    return f"{100 * share:.1f}"


def amount_in_words(amount: float, like: float | None = None, sign: str = "") -> str:
    """Rounds to the third significant digit of `like`, by default the amount itself, but never beyond whole units."""
    size = abs(amount if like is None else like)
    decimals = min(max(2 - math.floor(math.log10(size)), 0), 9) if size > 0 else 0
    return f"{amount:{sign},.{decimals}f}"
