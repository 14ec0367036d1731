"""Every interval of the measures.

A rate has Wilson's interval at its effective size, or at small counts Clopper and Pearson's exact one. Those of a
difference and of a ratio are put together from the two rates' own, by recovering a variance from each end (Newcombe,
1998; Donner and Zou, 2012). `critical` is a critical value, such as 1.96.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

_SMALL_COUNT = 20  # of those selected, or of the others. Under it, Wilson's ends err several times too often.

Ends = tuple[np.ndarray, np.ndarray]


class Interval(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def rate_interval(rates: np.ndarray, sizes: np.ndarray, critical: float) -> Interval:
    with np.errstate(all="ignore"):
        extra = critical**2 / sizes
        half = np.sqrt(extra * rates * (1 - rates).clip(0) + extra**2 / 4)
        low, high = ((rates + extra / 2 + sign * half) / (1 + extra) for sign in (-1, 1))
    selected, others = rates * sizes, (1 - rates) * sizes
    is_small = (np.minimum(selected, others) < _SMALL_COUNT - 1e-3) & (sizes > 0)
    if is_small.any():
        tail = NormalDist().cdf(-critical)
        low[is_small] = _exact_lower_end(selected[is_small], others[is_small], tail)
        high[is_small] = 1 - _exact_lower_end(others[is_small], selected[is_small], tail)
    return Interval(rates, low.clip(0), high.clip(max=1))


def _exact_lower_end(successes: np.ndarray, failures: np.ndarray, tail: float) -> np.ndarray:
    from scipy.special import betaincinv

    return np.where(successes > 0, betaincinv(successes.clip(1e-9), failures.clip(0) + 1, tail), 0)


def ratio_ends(own: Interval, base: Interval) -> Ends:
    """The ends of the first rate over the second."""

    def terms(end: np.ndarray, base_end: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        a, b, c = base_end * (2 * base.value - base_end), own.value * base.value, end * (2 * own.value - end)
        return a, b + np.sqrt((b * b - a * c).clip(0)), c

    with np.errstate(all="ignore"):
        _, root, c = terms(own.low, base.high)
        a, upper_root, _ = terms(own.high, base.low)
        return np.nan_to_num(c / root).clip(0), np.where(a > 0, upper_root / a, np.inf)


def difference_ends(own: Interval, base: Interval) -> Ends:
    """The ends of the first rate minus the second."""
    difference = own.value - base.value
    down = np.hypot(own.value - own.low, base.high - base.value)
    up = np.hypot(own.high - own.value, base.value - base.low)
    return difference - down, difference + up


def t_critical_value(tail: float, freedom: np.ndarray) -> np.ndarray:
    """The value that a t statistic exceeds with this probability."""
    from scipy.special import stdtrit

    return -stdtrit(freedom.clip(0.5), tail)


def fieller_ends(base: np.ndarray, other: np.ndarray, variances: np.ndarray, critical: np.ndarray) -> Ends:
    """The ends of the other mean over the base, from the variance of each and then their covariance.

    They are infinite where the base is not surely positive.
    """
    of_base, of_other, shared = (critical**2 * variance for variance in variances)
    a, b, c = base**2 - of_base, base * other - shared, other**2 - of_other
    root, is_bounded = np.sqrt((b * b - a * c).clip(0)), (a > 0) & (base > 0)
    with np.errstate(all="ignore"):
        return np.where(is_bounded, (b - root) / a, -np.inf), np.where(is_bounded, (b + root) / a, np.inf)


def normal_ends(values: np.ndarray, errors: np.ndarray, criticals: tuple[float, float]) -> Ends:
    """The ends of a largest distance, such as that over all thresholds, from a bound on its standard error."""
    return (values - criticals[0] * errors).clip(0, 1), (values + criticals[1] * errors).clip(0, 1)
