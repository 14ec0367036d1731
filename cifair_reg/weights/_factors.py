"""The propensities of the distinct factors of the adjustment sets, and what they leave unbalanced."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..columns import joint_values, listing
from ._balance_check import SURE, BalanceCheck, Imbalance
from ._features import Features
from ._propensity import FitRows, Ladder
from ._sets import Factor


class Factors:
    """`examples` has a row with each cell's sensitive and admissible values, and `cells` is each row's place in it."""

    def __init__(
        self,
        features: Features,
        examples: pd.DataFrame,
        cells: np.ndarray,
        distinct: Sequence[Factor],
        rows: FitRows,
        estimator: Any,
    ) -> None:
        self._features, self._cells, self._rows = features, cells, rows
        self._classes = {columns: joint_values(examples, columns) for columns, _ in distinct}
        check = BalanceCheck(features, rows.positions, rows.sample_weight, rows.people)
        ladders = {
            columns: Ladder(features, class_of[cells], rows, check, estimator)
            for columns, (class_of, _) in self._classes.items()
        }
        bar = tqdm(distinct, "Fitting propensities", delay=2, leave=False, disable=None)
        self.fitted = {(columns, parents): ladders[columns].fitted(parents) for columns, parents in bar}

    def classes_of(self, columns: tuple[Any, ...], cells: np.ndarray) -> np.ndarray:
        return self._classes[columns][0][cells]

    def class_name(self, columns: tuple[Any, ...], class_: int) -> str:
        return self._classes[columns][1][class_]

    def predicted(self, features: Features, cells: np.ndarray) -> dict[Factor, np.ndarray]:
        """The propensities of other rows."""
        each = self.fitted.items()
        return {factor: one.predict(features, self.classes_of(factor[0], cells)) for factor, one in each}

    def unbalanced(self, weighing: dict[Factor, np.ndarray]) -> dict[str, float]:
        """The largest difference that these propensities surely leave in their own columns: its size, by its words.

        All rows in memory are checked. Of the factors that were balanced in the fitted rows, only the widest is.
        """
        rows = self._rows
        check = BalanceCheck(self._features, np.flatnonzero(rows.sample_weight), rows.sample_weight, rows.people)
        widest = max(weighing, key=lambda factor: len(factor[1]))
        found: list[tuple[Imbalance | None, tuple[Any, ...]]] = []
        for factor, own in weighing.items():
            (columns, parents), fitted = factor, self.fitted[factor]
            given = parents, self.classes_of(columns, self._cells), own
            if factor == widest or own is not fitted.own or not fitted.is_balanced:
                found.append((check.by_rules(*given, SURE / len(weighing)), columns))
            if factor == widest:
                found.append((check.by_trees(*given), columns))
        sure = [(one, columns) for one, columns in found if one is not None]
        if not sure:
            return {}
        worst, columns = max(sure, key=lambda pair: pair[0].size)
        name, where = self.class_name(columns, worst.class_), listing(worst.columns)
        return {
            f"weighted, [{name}] still differs from everyone by {100 * worst.size:.0f} points in {where}": worst.size
        }
