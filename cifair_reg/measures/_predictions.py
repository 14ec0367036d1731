"""Predictions of any kind as a matrix: numbers, ordered grades, or classes without an order."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import is_numeric, listing, notify
from ..weights import PropensityWeights, Rows, as_tensor, checked_batch

_MAX_CLASSES = 100


def is_ordered(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype) and bool(values.dtype.ordered)


def ranks_of(grades: Any) -> np.ndarray:
    """Of an ordered category, from 1 up, with NaN where one is missing."""
    codes = pd.Categorical(grades).codes
    return np.where(codes < 0, np.nan, codes + 1.0)


def notify_of_no_order(classes: Any) -> None:
    notify(
        f"The classes {listing(classes)} have no known order, so the gap is that of the worst way to split them into "
        "selected and not. If they are grades, give them as numbers or as an ordered category, or name the selected "
        "ones with `positive=`."
    )


def checked_predictions(predictions: Any, table: PropensityWeights, rows: Rows | None) -> tuple[Tensor, Tensor]:
    """(rows, outputs) and their positions, on the CPU. Text becomes an indicator for each class, or one for two."""
    if isinstance(predictions, pd.DataFrame) and predictions.shape[1] == 1:
        predictions = predictions.iloc[:, 0]
    if is_ordered(predictions):
        predictions = ranks_of(predictions)
    elif not isinstance(predictions, Tensor) and np.ndim(predictions) == 1:
        predictions = _indicators(predictions)
    everyone = torch.arange(len(table)) if rows is None else rows
    scores, positions = checked_batch(as_tensor(predictions), everyone, len(table))
    if scores.isnan().any():
        raise ValueError(f"Expected predictions without NaN, but got {int(scores.isnan().any(1).sum())} rows with one.")
    return scores.detach().cpu(), positions.cpu()


def _indicators(values: Any) -> Any:
    cells = pd.Series(np.asarray(values))
    if cells.dtype.kind in "biuf" or not any(isinstance(one, str) for one in cells.dropna().head(1)):
        return values
    codes, classes = pd.factorize(cells, sort=True)
    if len(classes) > _MAX_CLASSES or (len(classes) > 2 and is_numeric(cells)):
        raise ValueError(f"Expected numbers or a few classes, but got text such as {listing(classes, 3)}. Convert it.")
    if len(classes) > 2:
        notify_of_no_order(classes)
    found = np.equal.outer(codes, np.arange(int(len(classes) == 2), len(classes)))
    return np.where(codes[:, None] < 0, np.nan, found)


def are_decisions(scores: Tensor) -> bool:
    """Whether each row names exactly one of three or more classes."""
    return scores.shape[1] > 2 and bool(((scores == 0) | (scores == 1)).all() and (scores.sum(1) == 1).all())
