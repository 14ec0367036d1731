"""Scores that are too good to be true, as those of a model's own training rows are."""

from __future__ import annotations

import torch
from torch import Tensor

from ..columns import assign_folds, subsample
from ..diagnostics import notify
from ..measures import accuracy_on
from ..weights import as_matrix

_MAX_ROWS = 20_000
_LEAST_ROWS = 400
_VERY_GOOD = 0.1  # an error: 1 - AUC, or the share of variance that is left
_TOO_GOOD = 0.4  # of the error of boosted trees on rows that are new to them
_LEAST_LEAD = 0.03  # in the error. Trees on a few rows can be that far behind an honest model.


def notify_if_memorised(scores: Tensor, inputs: Tensor, target: Tensor | None) -> None:
    """Goes by the first output of a regression, or by all classes."""
    if target is None or len(scores) < _LEAST_ROWS or inputs.shape[1] == 0 or target.double().isnan().any():
        return
    from sklearn.ensemble import HistGradientBoostingRegressor

    rows = subsample(len(scores), _MAX_ROWS).rows
    learns, judges = (rows[assign_folds(rows, 2) == half] for half in (0, 1))
    truth = as_matrix(target)[:, 0]
    are_labels = not truth.is_floating_point()
    column = scores[:, -1:] if are_labels and as_matrix(target).shape[1] == 1 else scores[:, :1]
    truth = (truth == truth.max()).long() if are_labels else truth

    def error(guesses: Tensor) -> float:
        found = accuracy_on(guesses, truth[judges])
        return 1 - found["auc"] if "auc" in found else found["rmse"] ** 2 / float(truth.var())

    given = error(column[judges])
    if not given < _VERY_GOOD:
        return
    trees = HistGradientBoostingRegressor(max_iter=60, max_leaf_nodes=16, early_stopping=False, random_state=0)
    trees.fit(inputs[learns].numpy(), truth[learns].numpy())
    fresh = error(torch.from_numpy(trees.predict(inputs[judges].numpy()))[:, None])
    if given < _TOO_GOOD * fresh and fresh - given > _LEAST_LEAD:
        notify("scores-look-memorised")
