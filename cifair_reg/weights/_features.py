"""A frame's columns as the models of the weights see them. Scales are learned once, and then serve any rows.

For calibration, a number has its normal score and five hinges of that; a level, a missing cell and a value that many
rows share each have an indicator. Columns that are matched jointly also have the products of pairs.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import Encoder

FeatureBlock = tuple[Any, ...]  # a column, or a pair of columns

_HINGES = np.array([-1.3, -0.6, 0, 0.6, 1.3], np.float32)
_FEW_VALUES = 8  # a number with up to this many distinct values gets indicators for them, and no hinges
_COMMON_SHARE = 0.1  # a value that this share of the rows have gets an indicator
_MAX_PAIRED = 12  # only this many columns enter the products of pairs
_SCORE_STEP = 0.02  # the spacing, in normal scores, of the knots that are kept


class NormalScores(NamedTuple):
    """Some of a number's values with their normal scores, to interpolate between; and those that get an indicator."""

    knots: np.ndarray
    scores: np.ndarray
    indicated: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> NormalScores:
        from scipy.special import ndtri

        distinct, counts = np.unique(values, return_counts=True)
        shares = counts / counts.sum()
        scores = ndtri(shares.cumsum() - shares / 2).clip(-3, 3)
        indicated = distinct[1:-1] if len(distinct) <= _FEW_VALUES else distinct[shares >= _COMMON_SHARE]
        # The values on both sides of each small step in the score, so that ties keep theirs exactly.
        is_step = np.diff(np.floor(scores / _SCORE_STEP), prepend=-np.inf, append=np.inf) != 0
        is_knot = is_step[:-1] | is_step[1:] | (len(distinct) <= _FEW_VALUES)
        return cls(distinct[is_knot], scores[is_knot], indicated)


@dataclass(frozen=True)
class Scales:
    """What has been learned of each column, by name. It fills as features are first asked for.

    Attributes:
        encoders: their lists of rare levels are left empty, since such levels may be names or ids.
        unlisted: for a column of levels, the share of the rows whose level is too rare for a feature.
        ranges: for a number, the least and greatest of its standardised values.
        interactions: the place and the mean of the one feature that enters products.
    """

    encoders: dict[Any, Encoder] = field(default_factory=dict)
    unlisted: dict[Any, float] = field(default_factory=dict)
    ranges: dict[Any, tuple[float, float]] = field(default_factory=dict)
    normal_scores: dict[Any, NormalScores] = field(default_factory=dict)
    interactions: dict[Any, tuple[int, float]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """The number of encoded features."""
        return sum(sum(encoder.widths) for encoder in self.encoders.values())


class Features:
    """Each term's features for all of a frame's rows, made once.

    Args:
        rows: the positions that scales are learned from.
        scales: in place of `rows`, scales that were learned on another frame. They serve the terms made there.
        people: a hash of each row's person, if people have ids. It is 0 for a row without one.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        rows: np.ndarray | None = None,
        scales: Scales | None = None,
        person_hashes: np.ndarray | None = None,
    ) -> None:
        self.frame, self.scales, self.person_hashes = frame, scales or Scales(), person_hashes
        self._rows = np.empty(0, int) if rows is None else rows
        self._encoded: dict[Any, np.ndarray] = {}
        self._made: dict[FeatureBlock, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def encoded(self, name: Any) -> np.ndarray:
        """The column as a network sees it."""
        if name not in self.scales.encoders:
            self._learn_scale(name)
        if name not in self._encoded:
            self._encoded[name] = self.scales.encoders[name].transform(self.frame)
        return self._encoded[name]

    def _learn_scale(self, name: Any) -> None:
        (column,) = Encoder.fit(self.frame[[name]].iloc[self._rows]).columns
        self.scales.encoders[name] = Encoder([column | {"rare": []} if "levels" in column else column])
        encoded = self.encoded(name)[self._rows]
        if "levels" in column:
            self.scales.unlisted[name] = 1 - float(encoded.any(1).mean())
        else:
            self.scales.ranges[name] = float(encoded[:, 0].min()), float(encoded[:, 0].max())

    def inputs(self, names: Sequence[Any]) -> np.ndarray:
        return np.hstack([np.empty((len(self), 0), np.float32), *map(self.encoded, names)])

    def of(self, block: FeatureBlock) -> np.ndarray:
        if block not in self._made:
            if len(block) == 1:
                made = self._of_column(block[0])
            else:
                made = self._interaction_feature(block[0]) * self._interaction_feature(block[1])
            self._made[block] = np.ascontiguousarray(made, np.float32)
        return self._made[block]

    def matrix(self, blocks: Sequence[FeatureBlock], rows: np.ndarray) -> np.ndarray:
        return np.hstack([np.empty((len(rows), 0), np.float32), *(self.of(block).take(rows, 0) for block in blocks)])

    def _interaction_feature(self, name: Any) -> np.ndarray:
        """The one feature that enters products: a number's first, or the commonest level, centred."""
        own = self.of((name,))
        if own.shape[1] == 0:
            return np.zeros((len(own), 1))
        if name not in self.scales.interactions:
            means = own[self._rows].mean(0)
            place = 0 if name in self.scales.ranges else int(means.argmax())
            self.scales.interactions[name] = place, float(means[place])
        place, mean = self.scales.interactions[name]
        return own[:, place, None] - mean

    def _of_column(self, name: Any) -> np.ndarray:
        encoded = self.encoded(name)
        if name not in self.scales.ranges:
            return encoded
        values, flags = encoded[:, 0], encoded[:, 1:]
        is_real = flags.sum(1) == 0
        if name not in self.scales.normal_scores:
            self.scales.normal_scores[name] = NormalScores.of(values[self._rows][is_real[self._rows]])
        knots, known_scores, indicated = self.scales.normal_scores[name]
        if len(knots) < 2:
            return flags
        scores = np.interp(values, knots, known_scores).astype(np.float32)
        hinges = [] if len(knots) <= _FEW_VALUES else [(scores - hinge).clip(0) for hinge in _HINGES]
        own = np.stack([scores, *hinges, *(values == one for one in indicated)])
        return np.vstack([own * is_real, flags.T]).T


def joint_blocks(names: Sequence[Any]) -> list[FeatureBlock]:
    """The terms that match these columns jointly: each column, and their pairs."""
    return [*((name,) for name in names), *itertools.combinations(names[:_MAX_PAIRED], 2)]
