"""Turns what users pass (weights, ids, positions and predictions) into checked tensors.

In a training step, a check reads values only if that costs no wait for a device: see `on_host`.
"""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..diagnostics import notify

Rows = Tensor | ArrayLike
MAX_LABEL = 1000  # a position above this is never suspected of being a class label
_ROUNDING = 1e-3  # of the scores' spread: a row's score moves a little with the batch that it is in


def as_tensor(values: Rows) -> Tensor:
    if isinstance(values, Tensor):
        return values
    array = np.arange(values.start, values.stop, values.step) if isinstance(values, range) else np.array(values)
    if array.dtype.kind == "O":  # decimals, or pandas' nullable numbers
        with contextlib.suppress(TypeError, ValueError):
            array = np.where(pd.isna(array), np.nan, array).astype(float)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"Expected numbers, but got values such as {array.ravel()[:1].tolist()}.")
    return torch.from_numpy(array)


def as_positions(rows: Rows, n_rows: int) -> Tensor:
    """Row positions on the CPU, from positions or a boolean mask."""
    chosen = as_tensor(rows).cpu()
    if chosen.dtype == torch.bool:
        if chosen.shape != (n_rows,):
            raise ValueError(f"Expected a mask of shape ({n_rows},), but got {tuple(chosen.shape)}.")
        return chosen.nonzero()[:, 0]
    return checked_positions("row", chosen, chosen.numel(), n_rows)


def as_mask(rows: Rows, n_rows: int) -> Tensor:
    """A boolean mask on the CPU, from positions or a mask."""
    chosen = as_tensor(rows).cpu()
    if chosen.dtype == torch.bool and chosen.shape == (n_rows,):
        return chosen
    return torch.zeros(n_rows, dtype=torch.bool).index_fill_(0, as_positions(chosen, n_rows), True)


def on_host(tensor: Tensor) -> bool:
    """Whether values can be read without waiting for a device or breaking a compiled graph."""
    return not torch.compiler.is_compiling() and tensor.is_cpu and type(tensor) is Tensor


def as_matrix(predictions: Tensor) -> Tensor:
    if not isinstance(predictions, Tensor):
        raise TypeError(f"Expected predictions as a tensor, but got {type(predictions).__name__}.")
    if predictions.ndim not in (1, 2) or predictions.shape[1:] == (0,):
        raise ValueError(
            f"Expected predictions of shape (rows,) or (rows, outputs), but got {tuple(predictions.shape)}."
        )
    return predictions.unsqueeze(1) if predictions.ndim == 1 else predictions


def checked_positions(name: str, positions: Tensor, count: int, limit: int) -> Tensor:
    """Returns `positions` as int64, after checking that there are `count` of them, each from 0 to `limit` - 1."""
    if positions.shape != (count,):
        is_carried = name == "row" and positions.ndim == 2 and positions.shape[1] > 1
        raise ValueError(
            f"Expected one {name} index per prediction, but got shape {tuple(positions.shape)} for {count} predictions."
            + " For weights from transform(), give the PropensityModel in place of the table." * is_carried
        )
    if count and (positions.is_floating_point() or positions.dtype == torch.bool):
        raise ValueError(f"Expected integer {name} indices, but got {positions.dtype}.")
    positions = positions.long()
    if count and on_host(positions):
        values = positions.numpy()
        if values.view(np.uint64).max() >= limit:  # a negative one is then huge
            low, high = values.min(), values.max()
            raise ValueError(f"Expected {name} indices from 0 to {limit - 1}, but got {low if low < 0 else high}.")
    return positions


def check_weights(weights: Tensor) -> None:
    if weights.numel() == 0:
        return
    low, high = (float(end) for end in weights.detach().aminmax())
    if not 0 <= low <= high < float("inf"):
        raise ValueError(
            f"Expected finite weights of at least 0, but got {int((~weights.isfinite()).sum())} NaN or infinite "
            f"and {int((weights < 0).sum())} negative."
        )


def checked_weight_matrix(weights: Rows) -> Tensor:
    """Returns a checked (rows, sets) copy of the weights, in float32 unless they are in float64."""
    matrix = as_tensor(weights).detach().cpu()
    if matrix.ndim not in (1, 2) or matrix.numel() == 0:
        raise ValueError(f"Expected weights of shape (rows, sets), but got {tuple(matrix.shape)}.")
    dtype = torch.float64 if matrix.dtype == torch.float64 else torch.float32
    matrix = matrix.reshape(len(matrix), -1).to(dtype, copy=True).contiguous()
    check_weights(matrix)
    return matrix


def checked_integer_ids(name: str, values: Rows, n_rows: int) -> Tensor:
    try:
        ids = as_tensor(values).detach().cpu()
    except ValueError:
        raise ValueError(f"Expected integer {name} ids, but got text or objects. Use pandas.factorize.") from None
    if ids.shape != (n_rows,):
        raise ValueError(f"Expected one {name} id per row of weights, {n_rows}, but got shape {tuple(ids.shape)}.")
    if ids.is_floating_point() and not bool((ids.isfinite() & (ids == ids.round())).all()):
        raise ValueError(f"Expected integer {name} ids, but got fractions or NaN. Bin a continuous column first.")
    return ids


def checked_known_mask(values: Rows, n_rows: int) -> Tensor:
    mask = as_tensor(values).cpu()
    if mask.dtype != torch.bool or mask.shape != (n_rows,) or not mask.any():
        raise ValueError(f"Expected known to be a mask of {n_rows} rows, with some that are true.")
    return mask.clone()


def look_like_probabilities(weights: Tensor) -> bool:
    """Whether the weights lie within 0 and 1 and vary, as propensities that were not inverted would.

    Weights that were scaled to add up to 1 have a far smaller mean, and do not count.
    """
    if weights.max() > 1:
        return False
    return bool(weights.mean() > 0.1 and ((weights > 0) & (weights < weights.max())).float().mean() > 0.75)


def observed_propensities(propensities: Rows, group: np.ndarray, labels: pd.Index) -> Tensor:
    """Checks (rows, groups) probabilities, and returns each row's probability of the group that it is in.

    `group` gives each row's place among the `labels`.
    """
    if isinstance(propensities, pd.DataFrame) and set(propensities.columns) == set(labels):
        propensities = propensities[labels.tolist()]
    given = as_tensor(propensities).detach().cpu().double()
    if len(labels) == 2 and given.shape in ((len(group),), (len(group), 1)):
        given = torch.column_stack([1 - given, given])
    if given.shape != (len(group), len(labels)):
        raise ValueError(
            f"Expected propensities of shape {(len(group), len(labels))}, with a column for each of the groups "
            f"{labels.tolist()} as predict_proba gives them, but got {tuple(given.shape)}."
        )
    if not ((given >= 0).all() and ((given.sum(1) - 1).abs() < 0.02).all()):
        raise ValueError("Expected probabilities that add up to 1 in each row. Of logits, pass the softmax or sigmoid.")
    observed = given[range(len(group)), group]
    if not observed.all():
        raise ValueError(
            f"{int((observed == 0).sum())} rows have a propensity of 0 for their own group, and so no finite weight. "
            f"Check that the columns are in the order {labels.tolist()}, and use a classifier with smoother "
            "probabilities."
        )
    # With the right propensities p, the sum of 1 / p over a group's rows is about the number of all rows.
    totals = np.bincount(group, 1 / observed.numpy()) / len(group)
    if np.abs(np.log(totals)).max() > np.log(1.5):
        notify("miscalibrated-propensities", groups=labels.tolist(), totals=totals.round(2).tolist())
    return observed


def checked_sample_weight(values: Rows, n_rows: int) -> Tensor:
    """Sample weights, checked and scaled to mean 1, in float64."""
    weights = as_tensor(values).detach().cpu().double()
    if weights.shape != (n_rows,):
        raise ValueError(f"Expected a sample weight for each of {n_rows} rows, but got shape {tuple(weights.shape)}.")
    bad = int((~(weights.isfinite() & (weights >= 0))).sum())
    if bad or not weights.any():
        raise ValueError(
            f"Expected sample weights of at least 0, and not all zero, but {bad or n_rows} of {n_rows} are "
            f"{'missing, infinite or negative' if bad else 'zero'}. Correct those rows, or drop them."
        )
    return weights / weights.mean()


def as_series(values: Any) -> pd.Series:
    """Labels of any type, from a tensor, an array or a list, with positions for an index."""
    return pd.Series(np.asarray(values.cpu() if isinstance(values, Tensor) else values).ravel())


def checked_person_ids(ids: Any, n_rows: int) -> pd.Series:
    labels = as_series(ids)
    if len(labels) != n_rows:
        raise ValueError(f"Expected an id for each of {n_rows} rows, but got {len(labels)}.")
    return labels


def person_numbers(ids: Any, n_rows: int) -> Tensor:
    """Numbers person ids of any type from 0. Each row without an id counts as a separate person."""
    labels = checked_person_ids(ids, n_rows)
    if labels.dtype.kind == "O":
        labels = labels.astype("string").str.strip().replace("", None)
    codes = pd.factorize(labels)[0]
    codes = np.where(codes < 0, -1 - np.arange(n_rows), codes)  # each missing id gets a separate code
    return torch.from_numpy(pd.factorize(codes)[0]).long()


def person_hashes(ids: pd.Series) -> np.ndarray:
    """Hashes each row's person id to 64 bits, which are the same in any frame. A missing id gets 0."""
    if ids.dtype.kind in "iuf":  # a missing cell turns whole numbers into floats
        values = ids.to_numpy(float, na_value=np.nan)
        is_missing = np.isnan(values)
    else:
        values = ids.astype("string").str.strip().fillna("").to_numpy(object)
        is_missing = values == ""
    return np.where(is_missing, 0, pd.util.hash_array(values) | np.uint64(2**63))


def checked_batch(predictions: Tensor, rows: Rows, n_rows: int) -> tuple[Tensor, Tensor]:
    """Returns the predictions as (rows, outputs), and their checked positions among `n_rows` rows."""
    matrix = as_matrix(predictions)
    return matrix, checked_positions("row", as_tensor(rows), len(matrix), n_rows)


def check_positions_not_labels(rows: Tensor, n_rows: int) -> None:
    """Warns if `rows`, on the CPU, are a few small numbers over and over, as class labels are.

    Labels that are passed for positions would give every prediction the group and weight of one of the first few rows.
    """
    if len(rows) < 8 or int(rows.max()) >= min(n_rows / 10, MAX_LABEL):
        return
    distinct = len(rows.unique())
    if 2 * distinct <= len(rows):
        notify("positions-like-labels", rows=len(rows), distinct=distinct, bound=int(rows.max()) + 1)


def without_padding(scores: Tensor, rows: Tensor) -> Tensor:
    """Returns the indices of the (n, outputs) scores to measure, in order of row. Both arguments are on the CPU.

    A sampler that pads repeats rows together with their scores. So if each repeated row has the same scores every time,
    to rounding, it is kept once. Otherwise rows truly have several scores each, and all are kept, since equal ones
    may then be real, as decisions of yes or no are.
    """
    rising, order = rows.sort(stable=True)
    is_repeat = torch.cat([rows.new_zeros(min(len(rows), 1), dtype=torch.bool), rising[1:] == rising[:-1]])
    repeats = is_repeat.nonzero()[:, 0]
    if len(repeats) == 0:
        return order
    differences = (scores[order[repeats]] - scores[order[repeats - 1]]).abs()
    return order if (differences > _ROUNDING * scores.std(0)).any() else order[~is_repeat]


def take_rows(values: Any, rows: Any) -> Any:
    """`values[rows]`, for arrays or for tensors without a gradient. For narrow rows numpy is several times as quick."""
    if isinstance(values, np.ndarray):
        return values.take(rows, 0)
    if on_host(values) and on_host(rows):
        return torch.from_numpy(values.numpy().take(rows.numpy(), 0))
    return values[rows]
