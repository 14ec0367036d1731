"""Weights nearest to given ones, in relative entropy, under which a group has chosen distributions of some columns.

A distribution is described by the means of features. A number has its normal score and five hinges of that; a level,
a missing cell and a value that many rows share each have an indicator. Columns that are matched jointly also have the
products of pairs. The weights are the given ones times exp(features @ slopes) (Hainmueller, 2012), and Newton's method
finds the slopes. Each slope has a standard normal prior, so a mean beyond a group's reach is missed, not forced.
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
_FEW_VALUES, _SHARED = 8, 0.1  # up to so many values each get an indicator, as does any with this share of the rows
_MAX_PAIRED = 12
_STEPS, _CLOSE = 25, 0.02  # Newton stops when a step would gain less than this, in log likelihood


class Features:
    """Each term's features for all of a frame's rows, made once. They are scaled on `rows`."""

    def __init__(self, frame: pd.DataFrame, rows: np.ndarray) -> None:
        self._frame, self._rows = frame, rows
        self._made: dict[Term, np.ndarray] = {}
        self._encoded: dict[Any, tuple[np.ndarray, bool]] = {}

    def encoded(self, name: Any) -> tuple[np.ndarray, bool]:
        """The column as a model sees it, and whether its first feature is a number."""
        if name not in self._encoded:
            encoder = Encoder.fit(self._frame[[name]].iloc[self._rows])
            self._encoded[name] = encoder.transform(self._frame), "mean" in encoder.columns[0]
        return self._encoded[name]

    def of(self, term: Term) -> np.ndarray:
        if term not in self._made:
            made = self._of_column(term[0]) if len(term) == 1 else self._lead(term[0]) * self._lead(term[1])
            self._made[term] = np.ascontiguousarray(made, np.float32)
        return self._made[term]

    def matrix(self, terms: Sequence[Term], rows: np.ndarray) -> np.ndarray:
        return np.hstack([np.empty((len(rows), 0), np.float32), *(self.of(term).take(rows, 0) for term in terms)])

    def _lead(self, name: Any) -> np.ndarray:
        """The one feature that enters products: a number's first, or the commonest level, centred."""
        own = self.of((name,))
        if own.shape[1] == 0:
            return np.zeros((len(own), 1))
        lead = own[:, 0 if self.encoded(name)[1] else own[self._rows].mean(0).argmax(), None]
        return lead - lead[self._rows].mean()

    def _of_column(self, name: Any) -> np.ndarray:
        from scipy.special import ndtri

        block, is_number = self.encoded(name)
        if not is_number:
            return block
        values, flags = block[:, 0], block[:, 1:]
        is_real = flags.sum(1) == 0
        distinct, counts = np.unique(values[self._rows][is_real[self._rows]], return_counts=True)
        if len(distinct) < 2:
            return flags
        shares = counts / counts.sum()
        scores = np.interp(values, distinct, ndtri(shares.cumsum() - shares / 2).clip(-3, 3))[:, None]
        if len(distinct) <= _FEW_VALUES:
            finer = values[:, None] == distinct[1:-1]
        else:
            finer = np.hstack([(scores - _HINGES).clip(0), values[:, None] == distinct[shares >= _SHARED]])
        return np.hstack([np.hstack([scores, finer]) * is_real[:, None], flags])


def terms_of(names: Sequence[Any]) -> list[Term]:
    """For columns that are matched jointly."""
    return [*((name,) for name in names), *itertools.combinations(names[:_MAX_PAIRED], 2)]


class Tilted(NamedTuple):
    """`weights` has an entry for every row. `missed` is the largest difference that is left in a feature's mean."""

    weights: np.ndarray
    missed: float


class Calibration:
    """For one table's groups. Each solve starts from the slopes that the same terms last had.

    Args:
        group: each row's number. Rows of a negative one keep their weights.
        counted: how much each row counts in the distribution that all groups are given; 0 leaves it out.
        rows: the positions to learn from. All rows get a weight.
    """

    def __init__(self, features: Features, group: np.ndarray, counted: np.ndarray, rows: np.ndarray) -> None:
        self._features, self._counted = features, counted
        self._rows = rows[counted[rows] > 0]
        self._is_fitted = np.zeros(len(group), bool)
        self._is_fitted[self._rows] = True
        present = [one for one in np.unique(group[self._rows]) if one >= 0]
        self.members = [np.flatnonzero((group == one) & (counted > 0)) for one in present]
        self._means: dict[Term, np.ndarray] = {}
        self._slopes: dict[tuple[int, Term], np.ndarray] = {}

    def tilted(self, base: np.ndarray, shared: Sequence[Any], kept: Sequence[Any] = ()) -> Tilted:
        """Gives each group everyone's joint distribution of `shared`, while `kept` stay as they are under `base`."""
        everyones, owns = terms_of(shared), [(name,) for name in kept]
        terms = everyones + owns
        widths = [self._features.of(term).shape[1] for term in terms]
        wanted = np.concatenate([np.empty(0), *map(self._mean, everyones)])
        weights, missed = base * (self._counted > 0), 0.0
        for index, members in enumerate(self.members if sum(widths) else ()):
            features, fitted = self._features.matrix(terms, members), self._is_fitted[members]
            if not base[members][fitted].any():
                continue
            shares = base[members][fitted] / base[members][fitted].sum()
            features -= np.concatenate([wanted, shares @ features[fitted, len(wanted) :]]).astype(np.float32)
            start = [
                self._slopes.get((index, term), np.zeros(width)) for term, width in zip(terms, widths, strict=True)
            ]
            slopes, left = _solved(features[fitted], shares, np.concatenate(start))
            self._slopes.update(
                zip([(index, term) for term in terms], np.split(slopes, np.cumsum(widths)[:-1]), strict=True)
            )
            logits = (features @ slopes.astype(np.float32)).astype(float)
            # A row beyond all that were learned from counts as the furthest of those.
            own = base[members] * np.exp((logits - logits[fitted].max()).clip(-60, 0))
            weights[members] = own * base[members][fitted].sum() / own[fitted].sum()
            missed = max(missed, left if fitted.sum() > 10 * len(slopes) else 0)  # fewer rows cannot be held to it
        return Tilted(weights, missed)

    def _mean(self, term: Term) -> np.ndarray:
        if term not in self._means:
            counted = self._counted[self._rows]
            self._means[term] = counted @ self._features.of(term)[self._rows] / counted.sum()
        return self._means[term]


def calibrated(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The nearest weights, of the same total, under which these centred features have means near 0."""
    if not weights.any():
        return weights
    slopes, _ = _solved(features, weights / weights.sum(), np.zeros(features.shape[1]))
    logits = features @ slopes
    tilted = weights * np.exp(logits - logits[weights > 0].max()).clip(max=1)
    return tilted * weights.sum() / tilted.sum()


def _solved(features: np.ndarray, shares: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The slopes that bring the means of these centred features near 0, and the largest mean that is left."""
    log_shares, ridge = np.log(shares.clip(1e-300)), 1 / len(shares)

    def objective(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        logits = log_shares + features @ slopes.astype(np.float32)
        odds = np.exp(logits - logits.max())
        return logits.max() + np.log(odds.sum()) + ridge * (slopes @ slopes) / 2, (odds / odds.sum()).astype(np.float32)

    slopes = min(start, 0 * start, key=lambda one: objective(one)[0])
    value, tilted = objective(slopes)
    inverse, gain = None, np.inf
    for _ in range(_STEPS):
        means = (tilted @ features).astype(float)
        gradient = means + ridge * slopes
        # The curvature is the costly part, so it is kept for as long as steps with it make quick progress.
        if inverse is None or gradient @ inverse @ gradient > gain / 10:
            scaled = features * np.sqrt(tilted)[:, None]
            inverse = np.linalg.inv(scaled.T @ scaled - np.outer(means, means) + (ridge + 1e-6) * np.eye(len(slopes)))
        step = inverse @ gradient
        gain = gradient @ step
        if gain * len(shares) < _CLOSE:
            break
        for size in 0.5 ** np.arange(12):
            tried = objective(slopes - size * step)
            if tried[0] < value:
                break
        else:
            break
        slopes, (value, tilted) = slopes - size * step, tried
    return slopes, float(np.abs(tilted @ features).max())
