"""Rows without a group on record. The others are weighted to stand for all, by one over their chance of having one."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import Encoder, is_usable, text_key
from ..diagnostics import Diagnostic, notify
from ._balance_check import BalanceCheck
from ._features import Features, Scales
from ._propensity import FitRows, Propensity, PropensityFitter

_MAX_FEATURES = 300
_LOW_RESPONSE_RATE = 0.02  # rows with a lower chance of having a group on record are poorly represented by the others
_NO_ANSWER = re.compile(
    r"\?|n/?a|unknown|missing|undisclosed|unspecified|unreported|no (answer|response|data)|declined?( to .*)?|refused"
    r"|prefers? not to .*|.*\bnot (known|available|provided|given|stated|specified|reported|recorded|disclosed)\b.*"
)


def notify_of_unknown_levels(column: pd.Series) -> None:
    levels = [str(level) for level in column.dropna().unique()]
    unknown = [level for level in levels if _NO_ANSWER.fullmatch(text_key(level).replace("_", " "))]
    if unknown:
        notify("no-answer-is-a-group", levels=unknown, column=column.name)


class ResponseModel(NamedTuple):
    """The response propensity: each row's chance of having a group on record, given its other columns.

    Attributes:
        unrepresented: the share of the rows that are like hardly anyone with a group on record.
    """

    scales: Scales
    propensity: Propensity
    unrepresented: float

    @classmethod
    def fit(
        cls, others: pd.DataFrame, person_hashes: np.ndarray | None, known: np.ndarray, rows: FitRows
    ) -> ResponseModel:
        """Learns from the narrowest of the `others`. `people` are as in `Features`."""
        features = Features(others, rows.positions, person_hashes=person_hashes)
        usable = sorted((name for name, column in others.items() if is_usable(column)), key=text_key)
        widths = np.array(Encoder.fit(others[usable].iloc[rows.positions]).widths, int)
        by_width = np.argsort(widths, kind="stable")
        fitting = by_width[np.cumsum(widths[by_width]) <= _MAX_FEATURES]
        check = BalanceCheck(features, rows.positions, rows.sample_weight, rows.person_ids)
        fitter = PropensityFitter(features, known.astype(int), np.ones(2), rows, check)
        fitted = fitter.fitted([usable[index] for index in fitting if widths[index]])
        chances = np.where(known, fitted.of_own_class, 1 - fitted.of_own_class)
        return cls(features.scales, fitted.model, np.average(chances < _LOW_RESPONSE_RATE, weights=rows.sample_weight))

    def factors(self, frame: pd.DataFrame, person_hashes: np.ndarray | None, known: np.ndarray) -> np.ndarray:
        """What the sample weights of any rows are multiplied by: one over that chance, or 0 without a group."""
        chances = self.propensity.of(
            Features(frame, scales=self.scales, person_hashes=person_hashes), known.astype(int)
        )
        return known / chances.clip(_LOW_RESPONSE_RATE / 2)

    def notify(self, known: np.ndarray, lacking: Sequence[Any]) -> None:
        """Says how many rows lack a group, and what the weighting assumes. `known` is the mask over all rows."""
        rest = Diagnostic("unrepresented", share=self.unrepresented) if self.unrepresented >= 0.01 else None
        count = len(known) - np.count_nonzero(known)
        notify("rows-without-group", count=count, rows=len(known), columns=lacking, unrepresented=rest)
