"""The propensities of all distinct factors of the adjustment sets, with the work that they can share done once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..columns import Encoder, joint_values, listing
from ._balance_check import LIKELY, SURE, BalanceCheck, Imbalance
from ._calibration import Calibration, Features
from ._linear import SharedLogistic
from ._propensity import FitRows, Propensity, fit_propensity, is_tabulated, propensity_of
from ._sets import Factor

_FEW = 8  # with more factors, a network is trained only where quicker models leave their columns unbalanced
_ROWS_TO_CALIBRATE = 300  # in a class


@dataclass
class Factors:
    frame: pd.DataFrame
    distinct: Sequence[Factor]
    rows: FitRows
    estimator: Any

    def __post_init__(self) -> None:
        names = list(dict.fromkeys(name for _, parents in self.distinct for name in parents))
        encoder = Encoder.fit(self.frame[names].iloc[self.rows.positions])
        self._blocks = {one["name"]: Encoder([one]).transform(self.frame) for one in encoder.columns}
        self._classes = {columns: joint_values(self.frame, columns) for columns in dict(self.distinct)}
        self._check = BalanceCheck(self._blocks, self.rows.sample_weight, self.rows.people)
        self._balanced: dict[Factor, np.ndarray] = {}  # propensities that have passed a stricter check already
        self._logistic: dict[tuple[Any, ...], SharedLogistic] = {}
        self._features = Features(self.frame, self.rows.positions)
        self._calibrations: dict[tuple[Any, ...], Calibration] = {}

    def fitted(self) -> dict[Factor, Propensity]:
        bar = tqdm(self.distinct, "Fitting propensities", delay=2, leave=False, disable=None)
        return {factor: self._fitted(*factor) for factor in bar}

    def _fitted(self, columns: tuple[Any, ...], parents: tuple[Any, ...]) -> Propensity:
        classes, rows = self._classes[columns][0], self.rows
        blocks = (block for name, block in self._blocks.items() if name in parents)
        features = np.hstack([np.empty((len(classes), 0), np.float32), *blocks])
        if len(self.distinct) > _FEW and self.estimator is None and not is_tabulated(features, classes, rows):
            for quick in self._quick_fits(columns, parents):
                if self._check.by_rules(parents, classes, quick.own, LIKELY) is None:
                    self._balanced[columns, parents] = quick.own
                    return quick
        found = fit_propensity(features, classes, rows, self.estimator)
        if self.estimator is None and (missed := self._check.by_rules(parents, classes, found.own, LIKELY)):
            # A sharp edge is what the network misses most, so it gets the steps of those columns as inputs.
            steps = _steps(np.hstack([self._blocks[name] for name in missed.columns]))
            again = fit_propensity(np.hstack([features, steps]), classes, rows, None)
            return max(found, again, key=lambda one: np.log(one.own[rows.positions]).sum())
        return found

    def _quick_fits(self, columns: tuple[Any, ...], parents: tuple[Any, ...]) -> Iterator[Propensity]:
        """A logistic model, and then the same with its weights calibrated. Each starts from the last factor's fit."""
        classes, rows = self._classes[columns][0], self.rows
        if columns not in self._logistic:
            self._logistic[columns] = SharedLogistic(self._blocks, classes, rows.positions, rows.sample_weight)
            is_large = np.bincount(classes[rows.positions], minlength=classes.max() + 1) >= _ROWS_TO_CALIBRATE
            large = np.where(is_large[classes], classes, -1)
            self._calibrations[columns] = Calibration(self._features, large, rows.sample_weight, rows.positions)
        probabilities = self._logistic[columns].probabilities(parents)
        if probabilities is None:
            return
        simple = propensity_of(probabilities, classes)
        yield simple
        weights = self._calibrations[columns].tilted(rows.sample_weight / simple.own, parents).weights
        # Weights that rest on a few rows would pass any check, by their noise.
        before, after = (
            np.bincount(classes, own) ** 2 / np.bincount(classes, own**2).clip(1e-300)
            for own in (rows.sample_weight / simple.own, weights)
        )
        is_kept = (after >= before / 4)[classes] & (weights > 0)
        yield simple._replace(own=np.divide(rows.sample_weight, weights, out=simple.own.copy(), where=is_kept))

    def unbalanced(self, weighing: dict[Factor, np.ndarray]) -> dict[str, float]:
        """The largest difference that these propensities surely leave in their own columns: its size, by its words."""
        widest = max(weighing, key=lambda factor: len(factor[1]))
        checks = [
            (columns, self._check.by_rules(parents, self._classes[columns][0], own, SURE / len(weighing)))
            for (columns, parents), own in weighing.items()
            if own is not self._balanced.get((columns, parents))
        ]
        checks.append((widest[0], self._check.by_trees(widest[1], self._classes[widest[0]][0], weighing[widest])))
        found: list[tuple[Imbalance, Any]] = [(one, columns) for columns, one in checks if one is not None]
        if not found:
            return {}
        worst, columns = max(found, key=lambda pair: pair[0].size)
        name, where = self._classes[columns][1][worst.class_], listing(worst.columns)
        return {
            f"weighted, [{name}] still differs from everyone by {100 * worst.size:.0f} points in {where}": worst.size
        }


def _steps(features: np.ndarray) -> np.ndarray:
    """For each number, whether it is above each of 15 quantiles."""
    each = (np.greater.outer(one, np.unique(np.quantile(one, np.arange(1, 16) / 16))) for one in features.T)
    return np.hstack([steps for steps in each if steps.shape[1] > 2] or [features[:, :0]]).astype(np.float32)
