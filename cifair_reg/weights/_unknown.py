"""Rows without a group on record. The others are weighted to stand for all, by one over their chance of having one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..columns import Encoder, is_usable, listing, notify, text_key
from ._propensity import FitRows, fit_propensity

_MAX_FEATURES = 300
_HARDLY_EVER = 0.02  # a chance of being on record
_NO_ANSWER = re.compile(
    r"\?|n/?a|unknown|missing|undisclosed|unspecified|unreported|no (answer|response|data)|declined?( to .*)?|refused"
    r"|prefers? not to .*|.*\bnot (known|available|provided|given|stated|specified|reported|recorded|disclosed)\b.*"
)


def notify_of_unknown_levels(column: pd.Series) -> None:
    levels = [str(level) for level in column.dropna().unique()]
    unknown = [level for level in levels if _NO_ANSWER.fullmatch(text_key(level).replace("_", " "))]
    if unknown:
        notify(
            f"{listing(map(repr, unknown))} in {column.name!r} counts as a group of its own. If it means that the "
            f"group is not on record, make those cells missing by `na_values={unknown!r}`, and pass `missing='keep'`."
        )


def notify_of_hiding(sensitive: Sequence[Any]) -> None:
    notify(
        f"The model does not read {listing(sensitive)}, or it could treat the rows without a group in a way that no "
        "measure would show."
    )


def standing_for_all(others: pd.DataFrame, known: np.ndarray, rows: FitRows, lacking: Sequence[Any]) -> FitRows:
    """The known rows, with sample weights that do so. `others` are the columns that may explain who is known."""
    usable = [name for name, column in others.items() if is_usable(column)]
    everything = Encoder.fit(others[usable].iloc[rows.positions])
    by_width = np.argsort(everything.widths, kind="stable")
    narrowest = by_width[np.cumsum(np.array(everything.widths)[by_width]) <= _MAX_FEATURES]
    features = Encoder([everything.columns[index] for index in narrowest]).transform(others)
    own = fit_propensity(features, known.astype(int), rows, None).own
    chances = np.where(known, own, 1 - own)
    words = (
        f"{(~known).sum():,} of {len(known):,} rows have no group on record, and count in none, as they lack "
        f"{listing(lacking, separator=' or ')}. The others are "
        "weighted to stand for all. That assumes that, among people alike in the other columns, having a group on "
        "record does not depend on the group."
    )
    unlike_any = (chances < _HARDLY_EVER).mean()
    if unlike_any >= 0.01:
        words += f" For {unlike_any:.0%} of rows, hardly anyone like them has one, so the gap says little of those."
    notify(words)
    counted = rows.sample_weight * known / chances.clip(_HARDLY_EVER / 2)
    return rows._replace(positions=rows.positions[known[rows.positions]], sample_weight=counted)
