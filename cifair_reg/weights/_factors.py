"""The propensities of the distinct factors of the adjustment sets, and what they leave unbalanced."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..columns import joint_values, listing
from ._balance_check import STRICT_LEVEL, BalanceCheck, Imbalance
from ._features import Features
from ._propensity import FitRows, PropensityFitter
from ._sets import Factor


class Factors:
    """The fitted propensity model of each distinct factor.

    `examples` has a row with each cell's sensitive and admissible values, and `cells` is each row's place in it.
    """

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
        fitters = {
            columns: PropensityFitter(features, class_of[cells], rows, check, estimator)
            for columns, (class_of, _) in self._classes.items()
        }
        bar = tqdm(distinct, "Fitting propensities", delay=2, leave=False, disable=None)
        self.fitted = {(columns, parents): fitters[columns].fitted(parents) for columns, parents in bar}

    def classes_of(self, columns: tuple[Any, ...], cells: np.ndarray) -> np.ndarray:
        return self._classes[columns][0][cells]

    def class_name(self, columns: tuple[Any, ...], class_: int) -> str:
        return self._classes[columns][1][class_]

    def predicted(self, features: Features, cells: np.ndarray) -> dict[Factor, np.ndarray]:
        """The propensities of other rows."""
        each = self.fitted.items()
        return {factor: one.predict(features, self.classes_of(factor[0], cells)) for factor, one in each}

    def unbalanced(self, propensities: dict[Factor, np.ndarray]) -> dict[str, float]:
        """The largest significant imbalance that these propensities leave, as {description: size}; empty if none.

        All rows in memory are checked. Of the factors that were balanced in the fitted rows, only the widest is.
        """
        rows = self._rows
        check = BalanceCheck(self._features, np.flatnonzero(rows.sample_weight), rows.sample_weight, rows.people)
        widest = max(propensities, key=lambda factor: len(factor[1]))
        found: list[tuple[Imbalance | None, tuple[Any, ...]]] = []
        for factor, propensity in propensities.items():
            columns, parents = factor
            fitted = self.fitted[factor]
            given = parents, self.classes_of(columns, self._cells), propensity
            if factor == widest or propensity is not fitted.of_own_class or not fitted.is_balanced:
                found.append((check.by_rules(*given, STRICT_LEVEL / len(propensities)), columns))
            if factor == widest:
                found.append((check.by_trees(*given), columns))
        significant = [(one, columns) for one, columns in found if one is not None]
        if not significant:
            return {}
        worst, columns = max(significant, key=lambda pair: pair[0].size)
        name, where = self.class_name(columns, worst.class_), listing(worst.columns)
        return {
            f"weighted, [{name}] still differs from everyone by {100 * worst.size:.0f} points in {where}": worst.size
        }
