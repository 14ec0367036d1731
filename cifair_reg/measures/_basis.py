"""The functions B of the outcome model's predictions, on which `_estimate.py` regresses each cell's values.

They are the predictions themselves, and a linear spline of the predicted normal score. They do not depend on the
weights, so one `RegressionBasis` serves all adjustment sets with the same columns and the same rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..weights import PropensityWeights
from ._outcome_model import OutcomeModel, target_weights

_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles of the predicted normal score, at which a regression may bend


class CellBasis(NamedTuple):
    """The `columns` of B that one cell uses, with their (columns, rows) `values` in its sampled `rows`.

    Attributes:
        beyond: the sampled rows, of any cell, whose predictions lie outside all of this cell's.
        beyond_weights, beyond_sums: those rows' shares of everyone, and the sum of their values under these.
    """

    rows: np.ndarray
    design_weights: np.ndarray
    columns: slice
    values: np.ndarray
    beyond: np.ndarray
    beyond_weights: np.ndarray
    beyond_sums: np.ndarray


class RegressionBasis:
    """B for one set's predictions of these `outputs`, in the sampled `rows` that have weight under that set.

    `people` is any sparse (people, all rows) matrix of who has which rows.

    Attributes:
        everyone: each of the rows' share of the population.
        values: (rows, columns), with a mean of 0 over everyone.
        gram: (columns, columns), the sampling covariance of that mean.
    """

    def __init__(
        self,
        table: PropensityWeights,
        model: OutcomeModel,
        index: int,
        outputs: Sequence[int],
        rows: np.ndarray,
        people: Any,
    ) -> None:
        self.rows, self._model, self._list = rows, model, model.list_of_set[index]
        self._cells, self._design = table.cells.index.numpy()[rows], model.design_weights[model.places[rows]]
        self.everyone = target_weights(table)[rows] * self._design
        self.everyone /= self.everyone.sum()
        self._predictions = predictions = model.predictions[model.places[rows], self._list][:, list(outputs)]
        knots = np.moveaxis(np.quantile(predictions[..., 0].astype(float), _KNOTS, 0), 0, -1)
        by_model = np.concatenate([predictions, np.abs(predictions[..., :1] - knots)], 3).swapaxes(1, 2)
        self._width, self.values = by_model[0, 0].size, by_model.reshape(len(rows), -1)
        self.values -= self.everyone @ self.values
        # Each sampled person's share of the mean of B over everyone.
        self._sampled, self._shares = rows, self.everyone[:, None] * self.values
        if people is not None:
            self._sampled = np.unique(np.asarray(table.people)[rows])
            self._shares = people[self._sampled][:, rows] @ self._shares
        self.gram = self._shares.T @ self._shares
        self._by_cell: dict[int, CellBasis] = {}

    def serves(self, index: int, rows: np.ndarray) -> bool:
        return bool(self._model.list_of_set[index] == self._list) and np.array_equal(rows, self.rows)

    def products_with(self, by_person: Any) -> np.ndarray:
        """Returns the (cells, columns) covariance of the mean of B with sums of sparse (people, cells) terms."""
        sampled = by_person if by_person.shape[0] == len(self._sampled) else by_person[self._sampled]
        return np.asarray(sampled.T @ self._shares)

    def of_cell(self, cell: int) -> CellBasis:
        if cell not in self._by_cell:
            members, model = np.flatnonzero(self._cells == cell), self._model.model_of_cell[cell]
            columns = slice(self._width * model, self._width * (model + 1))
            predicted = self._predictions[:, :, model, :2].reshape(len(self.rows), -1)
            is_outside = (predicted < predicted[members].min(0)) | (predicted > predicted[members].max(0))
            beyond = np.flatnonzero(is_outside.any(1))
            own = self.rows[members], self._design[members], columns, self.values[members, columns].T.copy()
            shares = self.everyone[beyond]
            self._by_cell[cell] = CellBasis(*own, self.rows[beyond], shares, shares @ self.values[beyond, columns])
        return self._by_cell[cell]
