"""A frame's columns as the models of the weights see them. Scales are learned once, and then serve any rows.

For calibration, a number has its normal score and five hinges of that; a level, a missing cell and a value that many
rows share each have an indicator. Columns that are matched jointly also have the products of pairs.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import Encoder

Term = tuple[Any, ...]  # a column, or a pair of columns

_HINGES = np.array([-1.3, -0.6, 0, 0.6, 1.3], np.float32)
_FEW_VALUES = 8  # a number with up to this many distinct values gets indicators for them, and no hinges
_COMMON_SHARE = 0.1  # a value that this share of the rows have gets an indicator
_MAX_PAIRED = 12  # only this many columns enter the products of pairs
_SCORE_STEP = 0.02  # the spacing, in normal scores, of the knots that are kept


class _NormalScores(NamedTuple):
    """Some of a number's values with their normal scores, to interpolate between; and those that get an indicator."""

    knots: np.ndarray
    scores: np.ndarray
    indicated: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> _NormalScores:
        from scipy.special import ndtri

        distinct, counts = np.unique(values, return_counts=True)
        shares = counts / counts.sum()
        scores = ndtri(shares.cumsum() - shares / 2).clip(-3, 3)
        indicated = distinct[1:-1] if len(distinct) <= _FEW_VALUES else distinct[shares >= _COMMON_SHARE]
        # The values on both sides of each small step in the score, so that ties keep theirs exactly.
        is_step = np.diff(np.floor(scores / _SCORE_STEP), prepend=-np.inf, append=np.inf) != 0
        is_knot = is_step[:-1] | is_step[1:] | (len(distinct) <= _FEW_VALUES)
        return cls(distinct[is_knot], scores[is_knot], indicated)


class Features:
    """Each term's features for all of a frame's rows, made once. They are scaled on `rows`."""

    def __init__(self, frame: pd.DataFrame, rows: np.ndarray) -> None:
        self._frame, self._rows = frame, rows
        self._encoded: dict[Any, np.ndarray] = {}
        self._made: dict[Term, np.ndarray] = {}
        self._encoders: dict[Any, Encoder] = {}
        self._values: dict[Any, _NormalScores] = {}
        self._interaction_features: dict[Any, tuple[int, float]] = {}

    def __len__(self) -> int:
        return len(self._frame)

    @property
    def width(self) -> int:
        """The number of features that have been made so far."""
        return sum(block.shape[1] for made in (self._encoded, self._made) for block in made.values())

    def of_others(self, frame: pd.DataFrame) -> Features:
        """The features of another frame, on the same scales. It serves only terms that have been made here."""
        others = Features(frame, np.empty(0, int))
        vars(others).update(
            _encoders=self._encoders, _values=self._values, _interaction_features=self._interaction_features
        )
        return others

    def encoded(self, name: Any) -> np.ndarray:
        """The column as a network sees it."""
        if name not in self._encoded:
            if name not in self._encoders:
                self._encoders[name] = Encoder.fit(self._frame[[name]].iloc[self._rows])
            self._encoded[name] = self._encoders[name].transform(self._frame)
        return self._encoded[name]

    def share_without_level(self, name: Any) -> float:
        """The share of the fitted rows whose level is too rare for a feature of its own."""
        block = self.encoded(name)
        return 0.0 if self._is_number(name) else 1 - float(block[self._rows].any(1).mean())

    def inputs(self, names: Sequence[Any]) -> np.ndarray:
        return np.hstack([np.empty((len(self), 0), np.float32), *map(self.encoded, names)])

    def of(self, term: Term) -> np.ndarray:
        if term not in self._made:
            if len(term) == 1:
                made = self._of_column(term[0])
            else:
                made = self._interaction_feature(term[0]) * self._interaction_feature(term[1])
            self._made[term] = np.ascontiguousarray(made, np.float32)
        return self._made[term]

    def matrix(self, terms: Sequence[Term], rows: np.ndarray) -> np.ndarray:
        return np.hstack([np.empty((len(rows), 0), np.float32), *(self.of(term).take(rows, 0) for term in terms)])

    def _is_number(self, name: Any) -> bool:
        return "mean" in self._encoders[name].columns[0]

    def _interaction_feature(self, name: Any) -> np.ndarray:
        """The one feature that enters products: a number's first, or the commonest level, centred."""
        own = self.of((name,))
        if own.shape[1] == 0:
            return np.zeros((len(own), 1))
        if name not in self._interaction_features:
            means = own[self._rows].mean(0)
            place = 0 if self._is_number(name) else int(means.argmax())
            self._interaction_features[name] = place, means[place]
        place, mean = self._interaction_features[name]
        return own[:, place, None] - mean

    def _of_column(self, name: Any) -> np.ndarray:
        block = self.encoded(name)
        if not self._is_number(name):
            return block
        values, flags = block[:, 0], block[:, 1:]
        is_real = flags.sum(1) == 0
        if name not in self._values:
            self._values[name] = _NormalScores.of(values[self._rows][is_real[self._rows]])
        knots, known_scores, indicated = self._values[name]
        if len(knots) < 2:
            return flags
        scores = np.interp(values, knots, known_scores).astype(np.float32)
        hinges = [] if len(knots) <= _FEW_VALUES else [(scores - hinge).clip(0) for hinge in _HINGES]
        own = np.stack([scores, *hinges, *(values == one for one in indicated)])
        return np.vstack([own * is_real, flags.T]).T


def terms_of(names: Sequence[Any]) -> list[Term]:
    """The terms that match these columns jointly: each column, and their pairs."""
    return [*((name,) for name in names), *itertools.combinations(names[:_MAX_PAIRED], 2)]
