"""Calibration by exponential tilting, or entropy balancing (Hainmueller, 2012).

Given base weights w and features x, it finds the weights nearest to w in relative entropy under which a group's mean of
x is a target m. They are proportional to w exp(x'b), where the slopes b minimise

    log sum_i w_i exp((x_i - m)'b) + ridge / 2 * |b|^2.

The ridge is a normal prior on each slope, so a mean beyond a group's reach is missed, not forced. All balancing goes
through this solver.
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
        """Returns the factor by which each row's weight is multiplied. It is 1 in a group without a tilt."""
        factors = np.ones(len(group))
        for number, (slopes, highest, scale) in self.solutions.items():
            members = np.flatnonzero(group == number)
            logits = features.matrix(self.blocks, members) @ slopes.astype(np.float32)
            factors[members] = scale * np.exp((logits.astype(float) - highest).clip(-60, 0))
        return factors


class Tilted(NamedTuple):
    """Calibrated `weights` for every row, and their `tilt`. `missed` is the largest gap left in a feature's mean."""

    weights: np.ndarray
    missed: float
    tilt: Tilt


class Calibration:
    """Calibrates each group's weights to the distribution of all rows.

    Args:
        group: each row's group number. Rows with a negative number keep their weights.
        target_weight: each row's weight in the distribution that all groups are given; 0 leaves the row out.
        rows: the positions to learn from. All rows get a weight.

    Attributes:
        fitted_members: for each group, the positions that its tilt is learned from.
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
        """Tilts the `base` weights until each group has the target population's joint distribution of `shared`.

        Args:
            kept: columns that keep, in each group, the distribution that they have under `base`.
            start: the tilt that the same `shared` columns gave alone. Starting from it is quicker.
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
    """Kish's (sum w)^2 / sum w^2."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def calibrated(features: np.ndarray, weights: np.ndarray, ridge: float | None = None) -> np.ndarray:
    """Tilts one group's weights until the (rows, k) features, centred on their targets, have means near 0.

    The total weight stays the same. A larger `ridge` leaves more of each mean. By default it is 1 / rows.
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
    """Minimises the objective in the module's docstring by Newton's method with step halving.

    `features` are centred on their targets, and `shares` are the base weights scaled to add up to 1. Returns the
    slopes, and the largest absolute mean of a feature that is left.
    """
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
        # The Hessian is the costly part, so it is reused for as long as each step cuts the expected gain tenfold.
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
