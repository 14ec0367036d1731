"""The formulas that turn an `Estimate` into confidence bounds: for one mean, and for a difference or ratio of two.

The files of the four kinds of `Disparity` say which blocks each kind uses, and at which critical values. Here
`critical` is such a value: a number of standard errors, such as 1.96.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from ._estimate import Paired

_SMALL_COUNT = 20  # with fewer rows selected, or fewer not selected, Wilson's bounds miss several times too often

Bounds = tuple[np.ndarray, np.ndarray]


class Interval(NamedTuple):
    """Estimates with their lower and upper confidence bounds, as arrays of one shape."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def implied_sizes(rates: np.ndarray, variances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Returns p (1 - p) / v: the size of a simple sample in which a rate p would have this variance v.

    At a small count the variance is itself too noisy to be trusted, so the result is then at most Kish's `sizes`.
    """
    with np.errstate(all="ignore"):
        implied = np.where(rates * (1 - rates) > 1e-12, rates * (1 - rates), 1 / sizes) / variances
    is_small = np.minimum(rates, 1 - rates) * sizes < _SMALL_COUNT
    return np.where(sizes > 0, np.where(is_small | ~np.isfinite(implied), np.fmin(implied, sizes), implied), 0)


def rate_intervals(two: Paired, critical: float) -> tuple[Interval, Interval, np.ndarray]:
    """Returns the `rate_interval` of each of two rates at its implied size, and their correlation."""
    first, second = zip(
        *rate_interval(two.means, implied_sizes(two.means, two.spreads, two.sizes), critical), strict=True
    )
    return Interval(*first), Interval(*second), two.correlation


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


def ratio_bounds(rate: Interval, base: Interval, correlation: np.ndarray) -> Bounds:
    """Bounds the ratio x / y of two means, from the interval (l, u) of each and their correlation r.

    This is Donner and Zou's (2012) formula. For symmetric intervals it gives Fieller's bounds.

        low  = c / (b + sqrt(b^2 - a c)), where a = u_y (2y - u_y), c = l_x (2x - l_x), b = x y - r (x - l_x)(u_y - y)
        high = (b + sqrt(b^2 - a c)) / a, where a = l_y (2y - l_y), c = u_x (2x - u_x), b = x y - r (u_x - x)(y - l_y)

    The upper bound is infinite unless l_y is above 0.
    """

    def coefficients(bound: np.ndarray, base_bound: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        a, c = base_bound * (2 * base.value - base_bound), bound * (2 * rate.value - bound)
        b = rate.value * base.value + correlation * (bound - rate.value) * (base_bound - base.value)
        return a, b + np.sqrt((b * b - a * c).clip(0)), c

    with np.errstate(all="ignore"):
        _, root, c = coefficients(rate.low, base.high)
        a, upper_root, _ = coefficients(rate.high, base.low)
        return np.nan_to_num(c / root), np.where(base.low > 0, upper_root / a, np.inf)


def difference_bounds(rate: Interval, base: Interval, correlation: np.ndarray) -> Bounds:
    """Bounds the difference x - y of two means, from their intervals (l, u) and correlation r (Newcombe, 1998).

    low  = x - y - sqrt(d^2 + e^2 - 2 r d e), where d = x - l_x and e = u_y - y
    high = x - y + sqrt(d^2 + e^2 - 2 r d e), where d = u_x - x and e = y - l_y
    """
    down, up = (
        np.sqrt((own**2 + other**2 - 2 * correlation * own * other).clip(0))
        for own, other in (
            (rate.value - rate.low, base.high - base.value),
            (rate.high - rate.value, base.value - base.low),
        )
    )
    return rate.value - base.value - down, rate.value - base.value + up


def t_critical_value(tail: float, freedom: np.ndarray) -> np.ndarray:
    """Returns the value that Student's t, with these degrees of `freedom`, exceeds with probability `tail`."""
    from scipy.special import stdtrit

    return -stdtrit(freedom.clip(0.5), tail)


def z_critical_value(tail: float) -> float:
    """Returns the value that a standard normal variable exceeds with probability `tail`. Docstrings write z(tail)."""
    return -NormalDist().inv_cdf(tail)


def normal_bounds(two: Paired, values: np.ndarray, criticals: tuple[float, float]) -> np.ndarray:
    """Returns distances, their two bounds and their standard errors, as `named_pairs` takes them.

    `two` has a last axis of thresholds or classes. The standard error is the largest of a difference along it, and at
    least sqrt(1 / 4n + 1 / 4m), that at a rate of one half. The bounds are `criticals` times that away, with any bias.
    """
    variances = np.maximum((two.variances - two.covariance).sum(0), (0.25 / two.sizes).sum(0))
    spreads = np.sqrt(variances + np.square(two.bias).sum(0)).max(-1)
    bounds = values - criticals[0] * spreads, values + criticals[1] * spreads
    return np.vstack([np.clip([values, *bounds], 0, 1), np.sqrt(variances).max(-1)])
