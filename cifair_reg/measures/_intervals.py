"""The building blocks of every confidence interval: weighted rates, their effective sizes, and the formulas for bounds.

The files of the four kinds of `Disparity` say which blocks each kind uses, and at which critical values. Here
`critical` is such a value: a number of standard errors, such as 1.96.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..weights import PropensityWeights
from ._pairs import MIN_EFFECTIVE_ROWS

_SMALL_COUNT = 20  # with fewer rows selected, or fewer not selected, Wilson's bounds miss several times too often

Bounds = tuple[np.ndarray, np.ndarray]


class Interval(NamedTuple):
    """Estimates with their lower and upper confidence bounds, as arrays of one shape."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def rate_interval(rates: np.ndarray, sizes: np.ndarray, critical: float) -> Interval:
    """Returns Wilson's score interval for rates p of effective sizes n, at the critical value z.

        (p + z^2 / 2n -+ z sqrt(p (1 - p) / n + z^2 / 4n^2)) / (1 + z^2 / n)

    Where min(n p, n (1 - p)) is under 20, it returns Clopper and Pearson's exact interval instead, with the same tail
    probability on each side.
    """
    with np.errstate(all="ignore"):
        extra = critical**2 / sizes
        half = np.sqrt(extra * rates * (1 - rates).clip(0) + extra**2 / 4)
        low, high = ((rates + extra / 2 + sign * half) / (1 + extra) for sign in (-1, 1))
    selected, others = rates * sizes, (1 - rates) * sizes
    is_small = (np.minimum(selected, others) < _SMALL_COUNT - 1e-3) & (sizes > 0)
    if is_small.any():
        tail = NormalDist().cdf(-critical)
        low[is_small] = _exact_lower_bound(selected[is_small], others[is_small], tail)
        high[is_small] = 1 - _exact_lower_bound(others[is_small], selected[is_small], tail)
    return Interval(rates, low.clip(0), high.clip(max=1))


def _exact_lower_bound(successes: np.ndarray, failures: np.ndarray, tail: float) -> np.ndarray:
    """Returns Clopper and Pearson's lower bound: the `tail` quantile of Beta(successes, failures + 1)."""
    from scipy.special import betaincinv

    return np.where(successes > 0, betaincinv(successes.clip(1e-9), failures.clip(0) + 1, tail), 0)


def ratio_bounds(rate: Interval, base: Interval) -> Bounds:
    """Bounds the ratio x / y of two independent rates, from the interval of each (Donner and Zou, 2012).

    With (l, u) for a rate's bounds, and b = x y:

        low  = c / (b + sqrt(b^2 - a c)), where a = u_y (2y - u_y) and c = l_x (2x - l_x)
        high = (b + sqrt(b^2 - a c)) / a, where a = l_y (2y - l_y) and c = u_x (2x - u_x)

    The upper bound is infinite if l_y is 0.
    """

    def coefficients(bound: np.ndarray, base_bound: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        a, b, c = base_bound * (2 * base.value - base_bound), rate.value * base.value, bound * (2 * rate.value - bound)
        return a, b + np.sqrt((b * b - a * c).clip(0)), c

    with np.errstate(all="ignore"):
        _, root, c = coefficients(rate.low, base.high)
        a, upper_root, _ = coefficients(rate.high, base.low)
        return np.nan_to_num(c / root).clip(0), np.where(a > 0, upper_root / a, np.inf)


def difference_bounds(rate: Interval, base: Interval) -> Bounds:
    """Bounds the difference x - y of two independent rates, from the interval (l, u) of each (Newcombe, 1998).

    low  = x - y - sqrt((x - l_x)^2 + (u_y - y)^2)
    high = x - y + sqrt((u_x - x)^2 + (y - l_y)^2)
    """
    difference = rate.value - base.value
    down = np.hypot(rate.value - rate.low, base.high - base.value)
    up = np.hypot(rate.high - rate.value, base.value - base.low)
    return difference - down, difference + up


def t_critical_value(tail: float, freedom: np.ndarray) -> np.ndarray:
    """Returns the value that Student's t, with these degrees of `freedom`, exceeds with probability `tail`."""
    from scipy.special import stdtrit

    return -stdtrit(freedom.clip(0.5), tail)


def z_critical_value(tail: float) -> float:
    """Returns the value that a standard normal variable exceeds with probability `tail`. Docstrings write z(tail)."""
    return -NormalDist().inv_cdf(tail)


def fieller_bounds(base: np.ndarray, other: np.ndarray, variances: np.ndarray, critical: np.ndarray) -> Bounds:
    """Bounds the ratio of two means, other / base, by Fieller's theorem.

    The bounds are the two r for which (other - r base)^2 = critical^2 (v_other - 2 r cov + r^2 v_base). They are
    infinite where the base is not significantly positive. `variances` stacks v_base, v_other and cov.
    """
    of_base, of_other, shared = (critical**2 * variance for variance in variances)
    a, b, c = base**2 - of_base, base * other - shared, other**2 - of_other
    root, is_bounded = np.sqrt((b * b - a * c).clip(0)), (a > 0) & (base > 0)
    with np.errstate(all="ignore"):
        return np.where(is_bounded, (b - root) / a, -np.inf), np.where(is_bounded, (b + root) / a, np.inf)


def normal_bounds(values: np.ndarray, errors: np.ndarray, criticals: tuple[float, float]) -> Bounds:
    """Returns value - criticals[0] * se and value + criticals[1] * se, both clipped to [0, 1]."""
    return (values - criticals[0] * errors).clip(0, 1), (values + criticals[1] * errors).clip(0, 1)


def cell_rates(table: PropensityWeights, rows: Tensor, selected: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Estimates each cell's selection rate p and its effective size n, both as (cells, sets).

    For weights w, and the (rows,) mask y of who is `selected`:

        p = sum(w y) / sum(w)
        n = min(sum(w)^2 / sum(w^2), p (1 - p) / v), where v = sum((w (y - p))^2) / sum(w)^2

    The first size is Kish's. It is too large where the heavy rows are the selected ones, so it is capped by the size
    that the rate's sandwich variance v implies. At a rate of 0 or 1, n is Kish's. With person ids, both sums of squares
    are clustered by person: a person's terms in a cell are added up before they are squared.
    """
    weights = table.normalised[rows].double()
    totals = table.cells.sums(weights, rows)
    rates = (table.cells.sums(weights * selected[:, None], rows) / totals).clamp(0, 1)
    residuals = weights * (selected[:, None].double() - rates[table.cells.index[rows]])
    implied = rates * (1 - rates) * totals.square() / table.squares(residuals, rows)
    sizes = table.effective_sizes(rows).flatten(0, 1).double()
    return rates.numpy(), torch.where(implied > 0, implied.minimum(sizes), sizes).numpy()


def paired_rates(
    table: PropensityWeights, rows: Tensor, selected: Tensor, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns `cell_rates` for (2, pairs) `cells` and a (rows, k) mask, both as (2, pairs, sets, k)."""
    rates, sizes = zip(*(cell_rates(table, rows, column) for column in selected.T), strict=True)
    return np.stack(rates, 2)[cells], np.stack(sizes, 2)[cells]


def clustered_products(terms: np.ndarray, person_ids: np.ndarray, cells: np.ndarray, n_cells: int) -> np.ndarray:
    """Returns the (cells, cells) sum over people of t t', where t holds the total of a person's `terms` in each cell.

    For terms that are weighted residuals, that is the covariance of the cells' means, clustered by person.
    """
    from scipy.sparse import csr_array

    by_person = csr_array((terms, (person_ids, cells)), shape=(person_ids.max() + 1, n_cells))
    return (by_person.T @ by_person).toarray()


def design_effect(table: PropensityWeights, rows: Tensor, selected: Tensor) -> np.ndarray:
    """Returns the (sets,) factor by which people with rows in several groups inflate the variance of a difference.

    Two groups' rates are negatively correlated where such a person's rows go opposite ways, as when only one of a
    couple can be selected. The factor is 1 - 2 cov / (v_g + v_h), from the two rates' covariance clustered by person.
    It is the largest over the pairs of cells with 40 rows or more and over the columns of the (rows, k) mask
    `selected`, and at least 1.
    """
    factors = np.ones(len(table.set_names))
    if table.people is None or len(rows) == 0:
        return factors
    person_ids, cells = table.people[rows].numpy(), table.cells.index[rows].numpy()
    if len(np.unique(person_ids * len(table.cells) + cells)) == len(np.unique(person_ids)):
        return factors
    pairs = table.cells.pairs()
    first, second = pairs[:, (table.cells.counts(rows).numpy()[pairs] >= MIN_EFFECTIVE_ROWS).all(0)]
    if len(first) == 0:
        return factors
    weights = table.normalised[rows].double()
    shares = (weights / table.cells.sums(weights, rows)[cells]).nan_to_num(0)
    for column in selected.T.double()[..., None]:
        residuals = shares * (column - table.cells.sums(shares * column, rows)[cells])
        for index, terms in enumerate(residuals.T.numpy()):
            covariance = clustered_products(terms, person_ids, cells, len(table.cells))
            if_independent = (covariance[first, first] + covariance[second, second]).clip(1e-300)
            factors[index] = max(factors[index], (1 - 2 * covariance[first, second] / if_independent).max())
    return factors
