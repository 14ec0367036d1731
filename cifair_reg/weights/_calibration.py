"""Calibration by exponential tilting, or entropy balancing (Hainmueller, 2012).

Given base weights w and features x, it finds the weights nearest to w in relative entropy under which a group's mean of
x is a target m. They are proportional to w exp(x'b), where the slopes b minimise

    log sum_i w_i exp((x_i - m)'b) + ridge / 2 * |b|^2.

The ridge is a normal prior on each slope, so a mean beyond a group's reach is missed, not forced. All balancing goes
through this solver.

The levels of a wide column are raked in turn with that (Deming and Stephan, 1940): a level's weights are multiplied by
its share of all rows over its share of the group, with a fraction of an imagined row added to both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._features import FeatureBlock, Features, joint_blocks

_MAX_NEWTON_STEPS = 25
_RAKING_ROUNDS = 4
_IMAGINED_ROW = 0.25
_MIN_GAIN = 0.02  # Newton's method stops when a step would gain less than this, in log likelihood


class GroupTilt(NamedTuple):
    """One group's tilt: a row's weight is multiplied by `scale * exp(features @ slopes - highest)`.

    `highest` is the largest logit among the fitted rows. Those of other rows are clipped to it. For each wide column,
    `rakes` has a further factor for each level.
    """

    slopes: np.ndarray
    highest: float
    scale: float
    rakes: dict[Any, np.ndarray] = {}  # noqa: RUF012 (never changed)


class Tilt(NamedTuple):
    """The exponential tilt that a calibration has fitted for each group."""

    blocks: list[FeatureBlock]
    solutions: dict[int, GroupTilt]

    def factors(self, features: Features, group: np.ndarray) -> np.ndarray:
        """Returns the factor by which each row's weight is multiplied. It is 1 in a group without a tilt."""
        factors = np.ones(len(group))
        for number, (slopes, highest, scale, rakes) in self.solutions.items():
            members = np.flatnonzero(group == number)
            logits = features.matrix(self.blocks, members) @ slopes.astype(np.float32)
            factors[members] = scale * np.exp((logits.astype(float) - highest).clip(-60, 0))
            for name, levels in features.levels(list(rakes)).items():
                factors[members] *= rakes[name][levels[members]]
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
        self._features, self._group, self._target_weight = features, group, target_weight
        self._rows = rows[target_weight[rows] > 0]
        self._target_shares = target_weight[self._rows] / target_weight[self._rows].sum()
        self._groups = [int(one) for one in np.unique(group[self._rows]) if one >= 0]
        self.fitted_members = [self._rows[group[self._rows] == one] for one in self._groups]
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
        wide, missed = self._features.levels([*shared, *kept]), 0.0
        for group, members in zip(self._groups, self.fitted_members, strict=True):
            if not base[members].any():
                continue
            features, shares = self._features.matrix(tilt.blocks, members), base[members] / base[members].sum()
            centred = features - np.concatenate([wanted, shares @ features[:, len(wanted) :]]).astype(np.float32)
            slopes = np.zeros(features.shape[1])
            if start is not None and group in start.solutions:
                slopes[: len(wanted)] = start.solutions[group].slopes
            rakes: dict[Any, np.ndarray] = {}
            raked, factors = np.ones((2, len(members)))
            for _ in range(_RAKING_ROUNDS if wide else 1):
                for name, levels in wide.items():
                    raked /= rakes[name][levels[members]] if name in rakes else 1
                    goal = (levels[members], shares) if name in kept else (levels[self._rows], self._target_shares)
                    current = levels[members], shares * factors * raked / (shares @ (factors * raked))
                    count, prior = len(self._features.scales.levels[name]) + 1, _IMAGINED_ROW / len(members)
                    rakes[name] = (np.bincount(*goal, count) + prior) / (np.bincount(*current, count) + prior)
                    raked *= rakes[name][levels[members]]
                slopes, left = newton_slopes(centred, shares * raked, slopes, 1 / len(shares))
                logits = (features @ slopes.astype(np.float32)).astype(float)
                factors = np.exp((logits - logits.max()).clip(-60, 0))
            tilt.solutions[group] = GroupTilt(slopes, logits.max(), 1 / (shares @ (factors * raked)), rakes)
            if len(members) > 10 * len(slopes):  # fewer rows cannot be expected to reach the means
                missed = max(missed, left)
        weights = base * (self._target_weight > 0) * tilt.factors(self._features, self._group)
        return Tilted(weights, missed, tilt)

    def collapsed(self, weights: np.ndarray, base: np.ndarray, share: float, min_rows: int = 0) -> list[int]:
        """The groups of at least `min_rows` whose effective size under `weights` is below this share of `base`'s."""
        return [
            group
            for group, rows in zip(self._groups, self.fitted_members, strict=True)
            if len(rows) >= min_rows and effective_size(weights[rows]) < share * effective_size(base[rows])
        ]

    def _mean(self, block: FeatureBlock) -> np.ndarray:
        if block not in self._means:
            self._means[block] = self._target_shares @ self._features.of(block)[self._rows]
        return self._means[block]


def effective_size(weights: np.ndarray) -> float:
    """Kish's (sum w)^2 / sum w^2."""
    return float(weights.sum() ** 2 / max(np.square(weights).sum(), 1e-300))


def newton_slopes(
    features: np.ndarray, shares: np.ndarray, start: np.ndarray, ridge: float
) -> tuple[np.ndarray, float]:
    """Minimises the objective in the module's docstring by Newton's method with step halving.

    `features` are centred on their targets, and `shares` are the base weights, on any scale. Returns the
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
    return slopes, float(np.abs(tilted @ features).max(initial=0))
