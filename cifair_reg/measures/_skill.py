"""Whether scores say anything about the target. A constant meets every budget, so a verdict needs this beside it."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from torch import Tensor

from ..weights import as_matrix

_SURE = 2.0  # standard errors
_LEAST_CORRELATION = 0.03  # an AUC of about 0.52


def beats_a_constant(scores: Tensor, target: Tensor) -> bool:
    """Whether the ranks of some output surely go with its target. One column of class indices serves all outputs."""
    own, truth = as_matrix(scores).double().numpy(), as_matrix(target).double().numpy()
    if truth.shape[1] < own.shape[1]:
        truth = (truth == np.arange(own.shape[1])).astype(float)
    ranks = (pd.DataFrame(values).rank().to_numpy() for values in (own, truth))
    first, second = (values - values.mean(0) for values in ranks)
    correlations = (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0)).clip(1e-300)
    needed = math.sqrt(_SURE**2 + 2 * math.log(own.shape[1])) / math.sqrt(len(own))
    return bool((correlations > np.maximum(needed, _LEAST_CORRELATION * 2 * _spread(truth))).any())


def _spread(truth: np.ndarray) -> np.ndarray:
    """A rare class cannot correlate as well as a common one, at any AUC."""
    return np.where(np.isin(truth, (0, 1)).all(0), truth.std(0), 0.5)
