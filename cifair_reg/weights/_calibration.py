"""Weights nearest to given ones, in relative entropy, under which a group has chosen distributions of some columns.

A distribution is described by the means of features. The weights are the given ones times exp(features @ slopes)
(Hainmueller, 2012), and Newton's method finds the slopes. Each slope has a normal prior, so a mean beyond a group's
reach is missed, not forced. All balancing goes through this solver.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._features import FeatureBlock, Features, joint_blocks

_MAX_NEWTON_STEPS = 25
_MIN_GAIN = 0.02  # Newton's method stops when a step would gain less than this, in log likelihood


class GroupTilt(NamedTuple):
    """One group's tilt: a row's weight is multiplied by `scale * exp(features @ slopes - highest)`.

    `highest` is the largest logit among the fitted rows. Those of other rows are clipped to it.
    """

    slopes: np.ndarray
    highest: float
    scale: float


class Tilt(NamedTuple):
    """The exponential tilt that a calibration has fitted for each group."""

    blocks: list[FeatureBlock]
    solutions: dict[int, GroupTilt]

    def factors(self, features: Features, group: np.ndarray) -> np.ndarray:
        """What the weights of any rows are multiplied by."""
        found = np.ones(len(group))
        for one, (slopes, highest, scale) in self.solutions.items():
            members = np.flatnonzero(group == one)
            logits = features.matrix(self.blocks, members) @ slopes.astype(np.float32)
            found[members] = scale * np.exp((logits.astype(float) - highest).clip(-60, 0))
        return found


class Tilted(NamedTuple):
    """Calibrated `weights` for every row. `missed` is the largest difference that is left in a feature's mean."""

    weights: np.ndarray
    missed: float
    tilt: Tilt


class Calibration:
    """Calibrates the weights of each of a table's groups to the distribution of all rows.

    Args:
        group: each row's number. Rows of a negative one keep their weights.
        counted: how much each row counts in the distribution that all groups are given; 0 leaves it out.
        rows: the positions to learn from. All rows get a weight.
    """

    def __init__(self, features: Features, group: np.ndarray, target_weight: np.ndarray, rows: np.ndarray) -> None:
        self._features, self._target_weight = features, target_weight
        self._rows = rows[target_weight[rows] > 0]
        self._is_fitted = np.zeros(len(group), bool)
        self._is_fitted[self._rows] = True
        present = [int(one) for one in np.unique(group[self._rows]) if one >= 0]
        self._members = {one: np.flatnonzero((group == one) & (target_weight > 0)) for one in present}
        self.fitted_members = [members[self._is_fitted[members]] for members in self._members.values()]
        self._means: dict[FeatureBlock, np.ndarray] = {}

    def tilted(
        self, base: np.ndarray, shared: Sequence[Any], kept: Sequence[Any] = (), start: Tilt | None = None
    ) -> Tilted:
        """Gives each group everyone's joint distribution of `shared`, while `kept` stay as they are under `base`.

        It is quicker from the `start` that the same `shared` columns gave alone.
        """
        shared_blocks = joint_blocks(shared)
        tilt = Tilt([*shared_blocks, *((name,) for name in kept)], {})
        wanted = np.concatenate([np.empty(0), *map(self._mean, shared_blocks)])
        weights = base * (self._target_weight > 0)
        missed = 0.0
        for group, members in self._members.items():
            features = self._features.matrix(tilt.blocks, members)
            fitted = self._is_fitted[members]
            if features.shape[1] == 0 or not base[members][fitted].any():
                continue
            shares = base[members][fitted] / base[members][fitted].sum()
            learned = features[fitted]
            learned -= np.concatenate([wanted, shares @ learned[:, len(wanted) :]]).astype(np.float32)
            slopes = np.zeros(features.shape[1])
            if start is not None and group in start.solutions:
                slopes[: len(wanted)] = start.solutions[group].slopes
            slopes, left = _newton_slopes(learned, shares, slopes, 1 / len(shares))
            logits = (features @ slopes.astype(np.float32)).astype(float)
            factors = np.exp((logits - logits[fitted].max()).clip(-60, 0))
            tilt.solutions[group] = GroupTilt(slopes, logits[fitted].max(), 1 / (shares @ factors[fitted]))
            weights[members] = base[members] * factors * tilt.solutions[group].scale
            if fitted.sum() > 10 * len(slopes):  # fewer rows cannot be expected to reach the means
                missed = max(missed, left)
        return Tilted(weights, missed, tilt)

    def collapsed(self, weights: np.ndarray, base: np.ndarray, share: float, min_rows: int = 0) -> list[int]:
        """The groups of at least `min_rows` whose effective size under `weights` is below this share of `base`'s."""
        return [
            group
            for group, rows in zip(self._members, self.fitted_members, strict=True)
            if len(rows) >= min_rows and _effective_size(weights[rows]) < share * _effective_size(base[rows])
        ]

    def _mean(self, block: FeatureBlock) -> np.ndarray:
        if block not in self._means:
            target_weight = self._target_weight[self._rows]
            self._means[block] = target_weight @ self._features.of(block)[self._rows] / target_weight.sum()
        return self._means[block]


def _effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())


def calibrated(features: np.ndarray, weights: np.ndarray, ridge: float | None = None) -> np.ndarray:
    """The nearest weights, of the same total, under which these centred features have means near 0.

    A larger `ridge` leaves more of each mean. By default it is 1 over the number of rows.
    """
    if not weights.any():
        return weights
    start = np.zeros(features.shape[1])
    slopes, _ = _newton_slopes(features, weights / weights.sum(), start, ridge or 1 / len(weights))
    logits = features @ slopes
    tilted = weights * np.exp((logits - logits[weights > 0].max()).clip(max=0))
    return tilted * weights.sum() / tilted.sum()


def _newton_slopes(
    features: np.ndarray, shares: np.ndarray, start: np.ndarray, ridge: float
) -> tuple[np.ndarray, float]:
    """The slopes that bring the means of these centred features near 0, and the largest mean that is left."""
    log_shares = np.log(shares.clip(1e-300))

    def objective(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        logits = log_shares + features @ slopes.astype(np.float32)
        odds = np.exp(logits - logits.max())
        return logits.max() + np.log(odds.sum()) + ridge * (slopes @ slopes) / 2, (odds / odds.sum()).astype(np.float32)

    slopes = min(start, 0 * start, key=lambda one: objective(one)[0])
    value, tilted = objective(slopes)
    inverse, gain = None, np.inf
    for _ in range(_MAX_NEWTON_STEPS):
        means = (tilted @ features).astype(float)
        gradient = means + ridge * slopes
        # The curvature is the costly part, so it is kept for as long as steps with it make quick progress.
        if inverse is None or gradient @ inverse @ gradient > gain / 10:
            scaled = features * np.sqrt(tilted)[:, None]
            inverse = np.linalg.inv(scaled.T @ scaled - np.outer(means, means) + (ridge + 1e-6) * np.eye(len(slopes)))
        step = inverse @ gradient
        gain = gradient @ step
        if gain * len(shares) < _MIN_GAIN:
            break
        for size in 0.5 ** np.arange(12):
            tried = objective(slopes - size * step)
            if tried[0] < value:
                break
        else:
            break
        slopes = slopes - size * step
        value, tilted = tried
    return slopes, float(np.abs(tilted @ features).max())
