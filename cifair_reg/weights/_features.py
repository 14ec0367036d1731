"""A frame's columns as numeric features. Scales are learned once, and then serve any rows.

Classifiers take a column as `Encoder` gives it. Calibration takes a richer *block* of features, whose means describe
the column's whole distribution. A number's block has its normal score z and five hinges max(z - knot, 0). A level, a
missing cell and a value that many rows share each have an indicator. The block of a pair of columns is one product.

A *wide* column, such as a postcode, has too many levels for that. Only its commonest get a feature, and all its levels
are numbered, for raking and for level means.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import MIN_LEVEL_ROWS, Encoder, level_keys

FeatureBlock = tuple[Any, ...]  # names a block of features by its column, or its pair of columns

_HINGES = np.array([-1.3, -0.6, 0, 0.6, 1.3], np.float32)  # in normal scores
_FEW_VALUES = 8  # a number with up to this many distinct values gets indicators for them, and no hinges
_COMMON_SHARE = 0.1  # a value that this share of the rows have gets an indicator
_MAX_LEVELS = 64  # a column with more is wide, and a level then needs 1 / 64 of the rows to get a feature
_MAX_PAIRED = 12  # only this many columns enter the products of pairs
_SCORE_STEP = 0.02  # the spacing of the knots of `NormalScores`, in normal scores


class NormalScores(NamedTuple):
    """The map from a number to its normal score, the standard normal quantile of its mid-rank, clipped to +-3.

    Attributes:
        knots, scores: some of the values and their normal scores, to interpolate between.
        indicated: the values that get an indicator.
    """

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
        # Knots lie on both sides of each small step in the score, so that a tied value keeps its exact score.
        is_step = np.diff(np.floor(scores / _SCORE_STEP), prepend=-np.inf, append=np.inf) != 0
        is_knot = is_step[:-1] | is_step[1:] | (len(distinct) <= _FEW_VALUES)
        return cls(distinct[is_knot], scores[is_knot], indicated)


@dataclass(frozen=True)
class Scales:
    """What has been learned of each column, by name. `Features` adds entries when they are first needed.

    Attributes:
        encoders: each column's `Encoder`. Its list of rare levels is left empty, since such levels may be names or ids.
        unlisted: for a column of levels, the share of the rows for which `Features.is_unlisted` holds.
        levels: for a wide column, the hashes of its levels, leaving out those of one or two rows.
        ranges: for a number, the least and greatest of its standardised values.
        interactions: the place in the column's block, and the mean, of the one feature that enters products.
    """

    encoders: dict[Any, Encoder] = field(default_factory=dict)
    unlisted: dict[Any, float] = field(default_factory=dict)
    levels: dict[Any, np.ndarray] = field(default_factory=dict)
    ranges: dict[Any, tuple[float, float]] = field(default_factory=dict)
    normal_scores: dict[Any, NormalScores] = field(default_factory=dict)
    interactions: dict[Any, tuple[int, float]] = field(default_factory=dict)

    @property
    def width(self) -> int:
        """The number of encoded features."""
        return sum(sum(encoder.widths) for encoder in self.encoders.values())


class Features:
    """Makes the features of all of a frame's rows on demand, and keeps them.

    Args:
        rows: the positions that scales are learned from.
        scales: in place of `rows`, scales that were learned on another frame. They cover only the blocks that were made
            there.
        person_hashes: a hash of each row's person id, if there are ids. It is 0 for a row without one.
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
        self._levels: dict[Any, np.ndarray] = {}
        self._made: dict[FeatureBlock, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def encoded(self, name: Any) -> np.ndarray:
        """Returns the column's (rows, width) inputs for a classifier."""
        if name not in self.scales.encoders:
            self._learn_scale(name)
        if name not in self._encoded:
            self._encoded[name] = self.scales.encoders[name].transform(self.frame)
        return self._encoded[name]

    def _learn_scale(self, name: Any) -> None:
        (column,) = Encoder.fit(self.frame[[name]].iloc[self._rows]).columns
        if len(column.get("levels", ())) + len(column.get("rare", ())) > _MAX_LEVELS:
            codes, keys = level_keys(self.frame[name].iloc[self._rows], column.get("keep_zeros", False))
            counts = np.bincount(codes)
            self.scales.levels[name] = _hashes(keys)[counts >= MIN_LEVEL_ROWS]
            column["levels"] = list(itertools.compress(keys, counts > len(codes) / _MAX_LEVELS))
        self.scales.encoders[name] = Encoder([column | {"rare": []} if "levels" in column else column])
        if "levels" in column:
            self.scales.unlisted[name] = float(self.is_unlisted(name)[self._rows].mean())
        else:
            values = self.encoded(name)[self._rows, 0]
            self.scales.ranges[name] = float(values.min()), float(values.max())

    def levels(self, names: Sequence[Any]) -> dict[Any, np.ndarray]:
        """Numbers each row's level from 1, in those of the columns that are wide. Rare and new levels share 0."""
        for name in names:
            self.encoded(name)  # which learns whether it is wide
            if name in self.scales.levels and name not in self._levels:
                codes, keys = level_keys(self.frame[name], "keep_zeros" in self.scales.encoders[name].columns[0])
                self._levels[name] = 1 + pd.Index(self.scales.levels[name]).get_indexer(_hashes(keys))[codes]
        return {name: self._levels[name] for name in names if name in self._levels}

    def is_unlisted(self, name: Any) -> np.ndarray:
        """Masks the rows whose level is too rare, or too new, to be told from other such levels."""
        return np.equal(self.levels([name]).get(name, self.encoded(name).sum(1)), 0)

    def inputs(self, names: Sequence[Any]) -> np.ndarray:
        return np.hstack([np.empty((len(self), 0), np.float32), *map(self.encoded, names)])

    def of(self, block: FeatureBlock) -> np.ndarray:
        """Returns the block's (rows, width) features for calibration."""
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
        """Returns the centred feature that enters products: a normal score, or the commonest level's indicator."""
        features = self.of((name,))
        if features.shape[1] == 0:
            return np.zeros((len(features), 1))
        if name not in self.scales.interactions:
            means = features[self._rows].mean(0)
            place = 0 if name in self.scales.ranges else int(means.argmax())
            self.scales.interactions[name] = place, float(means[place])
        place, mean = self.scales.interactions[name]
        return features[:, place, None] - mean

    def _of_column(self, name: Any) -> np.ndarray:
        encoded = self.encoded(name)
        if name not in self.scales.ranges:
            return encoded
        values, flags = encoded[:, 0], encoded[:, 1:]
        is_unflagged = flags.sum(1) == 0
        if name not in self.scales.normal_scores:
            self.scales.normal_scores[name] = NormalScores.of(values[self._rows][is_unflagged[self._rows]])
        knots, known_scores, indicated = self.scales.normal_scores[name]
        if len(knots) < 2:
            return flags
        scores = np.interp(values, knots, known_scores).astype(np.float32)
        hinges = [] if len(knots) <= _FEW_VALUES else [(scores - hinge).clip(0) for hinge in _HINGES]
        features = np.stack([scores, *hinges, *(values == one for one in indicated)])
        return np.vstack([features * is_unflagged, flags.T]).T


def _hashes(keys: list[str]) -> np.ndarray:
    return pd.util.hash_array(np.array(keys, object))


def joint_blocks(names: Sequence[Any]) -> list[FeatureBlock]:
    """Lists the blocks that describe the joint distribution of these columns: each column, and each pair."""
    return [*((name,) for name in names), *itertools.combinations(names[:_MAX_PAIRED], 2)]
