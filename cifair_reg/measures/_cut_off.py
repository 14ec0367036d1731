"""Selection rates at one cut-off, and the interval of the distance between two.

Each rate has Wilson's interval at its effective size. Those of a difference and of a ratio are put together from the
two rates' own, by recovering a variance from each end (Newcombe, 1998; Donner and Zou, 2012).
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights
from ._budget import TOO_SMALL, Budget

Interval = tuple[np.ndarray, np.ndarray, np.ndarray]  # a value and its two ends


def are_probabilities(scores: Tensor | np.ndarray) -> bool:
    return bool(scores.min() >= 0 and scores.max() <= 1)


def are_classes(scores: Tensor) -> bool:
    """Whether each row's probabilities add up to 1, as far as a file's rounding shows."""
    return scores.shape[1] > 1 and are_probabilities(scores) and bool((scores.sum(1) - 1).abs().max() < 0.02)


def is_coarse(scores: np.ndarray) -> bool:
    """Whether most rows share their score with many others, as under a small tree or a scorecard."""
    return len(np.unique(scores)) < scores.size / 10


def deciding_outputs(scores: Tensor) -> range:
    """The outputs that a cut-off is put on. Of two classes' probabilities, that is the second."""
    return range(int(scores.shape[1] == 2 and len(scores) > 0 and are_classes(scores)), scores.shape[1])


def cut_for(scores: np.ndarray, counted: np.ndarray, top: float) -> float:
    """The lowest score that is selected. If scores differ at all, some are not."""
    distinct, which = np.unique(scores, return_inverse=True)
    shares = np.bincount(which, counted)[::-1].cumsum()[: max(len(distinct) - 1, 1)] / counted.sum()
    return float(distinct[::-1][np.abs(shares - top).round(12).argmin()])


def thresholds_for(budget: Budget, scores: Tensor, table: PropensityWeights, rows: Tensor) -> list[float]:
    """Each output's threshold under the budget's cut-off.

    For a top share it lies midway between two scores, so that rounding cannot change a decision.
    """
    if budget.top is None or len(scores) == 0:
        return [budget.threshold or 0.0] * scores.shape[1]
    counted = np.ones(len(rows)) if table.sample_weight is None else table.sample_weight[rows].numpy()
    found = []
    for column in scores.double().T.numpy():
        lowest = cut_for(column, counted, budget.top)
        below = column[column < lowest]
        middle = float(lowest / 2 + below.max() / 2) if len(below) else lowest
        found.append(middle if np.isfinite(middle) and (below < middle).all() else lowest)
    return found


def at_or_above(scores: Tensor, thresholds: list[float]) -> Tensor:
    """In the scores' own precision, in which a score of 0.7 equals a threshold of 0.7."""
    scores = scores if scores.is_floating_point() else scores.double()
    return scores >= scores.new_tensor(thresholds)


def cell_rates(table: PropensityWeights, rows: Tensor, selected: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Rates and effective sizes, as (cells, sets).

    Kish's size is too large where the heavy rows are the selected ones, so it is cut to what the rate's own sandwich
    variance implies.
    """
    weights = table.normalised[rows].double()
    totals = table.cells.sums(weights, rows)
    rates = (table.cells.sums(weights * selected[:, None], rows) / totals).clamp(0, 1)
    residuals = weights * (selected[:, None].double() - rates[table.cells.index[rows]])
    implied = rates * (1 - rates) * totals.square() / table.squares(residuals, rows)
    sizes = table.effective_sizes(rows).flatten(0, 1).double()
    return rates.numpy(), torch.where(implied > 0, implied.minimum(sizes), sizes).numpy()


def spanning(table: PropensityWeights, rows: Tensor, selected: Tensor) -> np.ndarray:
    """(sets,) how many times larger the variance of a difference is, because one id has rows in several groups.

    That matters where its rows go opposite ways, as when only one of a couple can be selected. It is the largest factor
    over the pairs of sizeable groups and over the columns of `selected`, and at least 1.
    """
    from scipy.sparse import csr_array

    factors = np.ones(len(table.set_names))
    if table.people is None or len(rows) == 0:
        return factors
    people, cells = table.people[rows].numpy(), table.cells.index[rows].numpy()
    if len(np.unique(people * len(table.cells) + cells)) == len(np.unique(people)):
        return factors
    pairs = table.cells.pairs()
    first, second = pairs[:, (table.cells.counts(rows).numpy()[pairs] >= TOO_SMALL).all(0)]
    weights = table.normalised[rows].double()
    shares = (weights / table.cells.sums(weights, rows)[cells]).nan_to_num(0)
    for column in selected.T.double()[..., None] if len(first) else ():
        residuals = shares * (column - table.cells.sums(shares * column, rows)[cells])
        for index, own in enumerate(residuals.T.numpy()):
            by_person = csr_array((own, (people, cells)), shape=(people.max() + 1, len(table.cells)))
            covariance = (by_person.T @ by_person).toarray()
            apart = (covariance[first, first] + covariance[second, second]).clip(1e-300)
            factors[index] = max(factors[index], (1 - 2 * covariance[first, second] / apart).max())
    return factors


def wilson(rates: np.ndarray, sizes: np.ndarray, reach: float) -> Interval:
    """`reach` is in standard errors, such as 1.96."""
    with np.errstate(all="ignore"):
        extra = reach**2 / sizes
        half = np.sqrt(extra * rates * (1 - rates).clip(0) + extra**2 / 4)
        low, high = ((rates + extra / 2 + sign * half) / (1 + extra) for sign in (-1, 1))
    return rates, low.clip(0), high.clip(max=1)


def ratio_ends(own: Interval, other: Interval) -> tuple[np.ndarray, np.ndarray]:
    """Of the first rate over the second."""
    (rate, low, high), (base, base_low, base_high) = own, other

    def terms(end: np.ndarray, base_end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        a, b, c = base_end * (2 * base - base_end), rate * base, end * (2 * rate - end)
        return a, b + np.sqrt((b * b - a * c).clip(0)), c

    with np.errstate(all="ignore"):
        _, root, c = terms(low, base_high)
        a, upper_root, _ = terms(high, base_low)
        return np.nan_to_num(c / root).clip(0), np.where(a > 0, upper_root / a, np.inf)


def distance_ends(budget: Budget, ahead: Interval, behind: Interval) -> tuple[np.ndarray, np.ndarray]:
    """Of the distance between two rates, whichever is truly the higher."""
    if budget.is_ratio:
        least, most = ratio_ends(behind, ahead)
        return (1 - most).clip(0), 1 - np.minimum(least, 1 / most.clip(1e-300))
    low, high = difference_ends(ahead, behind)
    return low.clip(0), np.maximum(high, -low).clip(max=1)


def difference_ends(own: Interval, other: Interval) -> tuple[np.ndarray, np.ndarray]:
    """Of the first rate minus the second."""
    (rate, low, high), (base, base_low, base_high) = own, other
    return rate - base - np.hypot(rate - low, base_high - base), rate - base + np.hypot(high - rate, base - base_low)
