"""Logistic propensities for many overlapping sets of columns. Each fit starts from the slopes found so far."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_ROWS_A_SLOPE, _MAX_ROWS, _RIDGE = 15, 40_000, 0.5


class SharedLogistic:
    """For one column of `classes`. `blocks` holds each other column's features for all rows."""

    def __init__(
        self, blocks: Mapping[Any, np.ndarray], classes: np.ndarray, rows: np.ndarray, sample_weight: np.ndarray
    ) -> None:
        self._blocks, self._rows = blocks, rows[:: len(rows) // _MAX_ROWS + 1]
        self._truth = np.equal.outer(np.arange(classes.max() + 1), classes[self._rows]).astype(np.float32)
        self._shares = (sample_weight[self._rows] / sample_weight[self._rows].sum()).astype(np.float32)
        self._slopes = {name: np.zeros((len(self._truth), block.shape[1])) for name, block in blocks.items()}

    def probabilities(self, parents: Sequence[Any]) -> np.ndarray | None:
        """(rows, classes). None where rows are so few for the slopes that only cross-fitting would be safe."""
        from scipy.optimize import minimize
        from scipy.special import softmax

        start = np.hstack([*(self._slopes[name] for name in parents), np.zeros((len(self._truth), 1))])
        if len(self._rows) < _ROWS_A_SLOPE * start.size or not self._truth.any(1).all():
            return None
        features = np.hstack([self._blocks[name] for name in parents])
        design = np.vstack([features.T, np.ones(len(features), np.float32)])
        own, prior = design[:, self._rows], np.log(self._truth @ self._shares)[:, None]

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            slopes, ridge = flat.reshape(start.shape), _RIDGE / len(self._rows)
            logits = slopes.astype(np.float32) @ own + prior
            logits -= logits.max(0)
            totals = (odds := np.exp(logits)).sum(0)
            loss = np.dot(np.log(totals) - (logits * self._truth).sum(0), self._shares.astype(float))
            gradient = (odds / totals - self._truth) * self._shares @ own.T + ridge * slopes
            return loss + ridge * np.square(slopes).sum() / 2, gradient.ravel()

        options = {"maxiter": 100, "gtol": 2e-4}
        slopes = minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=options).x.reshape(start.shape)
        ends = np.cumsum([self._blocks[name].shape[1] for name in parents])
        self._slopes.update(zip(parents, np.split(slopes, ends, axis=1), strict=False))
        return softmax(slopes.astype(np.float32) @ design + prior, axis=0).T
