"""Why a group's selection rate or mean moved between two periods: its mix of people, or how like people are treated.

This is the Kitagawa-Oaxaca-Blinder decomposition, without the earlier rows. Those leave only a `Profile`: each group's
mean of the values y, and of some features x of the columns. In the later rows y is regressed on x within each group,
with slopes b. Then

    mix = b (mean of x now - mean of x then)        treatment = (mean of y now - mean of y then) - mix

So the treatment is the change that would remain if the group still had its earlier mix. It includes any change in what
the columns do not hold.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import Encoder, is_usable, subsample, text_key
from ..weights import PropensityWeights
from ._intervals import z_critical_value
from ._pairs import MIN_EFFECTIVE_ROWS, sample_weights
from ._power import Z_95

Profile = dict[str, Any]  # plain data: the `encoder`, the features' `places` and `knots`, and figures for the `groups`
_KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)  # quantiles, between which a number's features rise from 0 to 1
_MAX_ENCODED = 80  # of the encoded features, those most correlated with y are kept
_MAX_ROWS = 200_000
_RIDGE = 0.5  # in rows
_PARTS = ("change", "mix", "treatment")


class _Fit(NamedTuple):
    """One group's ridge regression. `projection @ y` are its slopes, and `residuals` are out of sample."""

    rows: np.ndarray
    shares: np.ndarray
    people: np.ndarray
    mean: float
    features: np.ndarray
    projection: np.ndarray
    slopes: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray, people: np.ndarray) -> _Fit:
        shares = weights / weights.sum()
        centred, deviations = x - shares @ x, y - shares @ y
        weighted = centred.T * shares
        projection = np.linalg.solve(weighted @ centred + _RIDGE / len(y) * np.eye(x.shape[1]), weighted)
        slopes, leverage = projection @ deviations, shares + (centred * projection.T).sum(1)
        residuals = (deviations - centred @ slopes) / np.sqrt((1 - leverage).clip(0.01))
        return cls(rows, shares, people, float(shares @ y), shares @ x, projection, slopes, centred @ slopes, residuals)

    def variance(self, terms: np.ndarray) -> float:
        """That of a sum of these rows' terms, where a person's rows may be dependent."""
        return float(np.square(np.bincount(self.people, terms)).sum())

    def variances(self, correction: np.ndarray | float = 0) -> list[float]:
        """This sample's part in the variance of each of `_PARTS`. The `correction` reweights it to another mix."""
        explained, left = self.shares * self.fitted, self.shares * self.residuals
        moved = correction * self.residuals
        return [self.variance(one) for one in (explained + left, explained - moved, left + moved)]


def _fits(profile: Profile, frame: pd.DataFrame, values: np.ndarray, table: PropensityWeights) -> dict[str, _Fit]:
    """Fits each group of 40 rows or more, by its name."""
    lower, upper = np.array(profile["knots"]).reshape(2, -1)
    encoder, weights = Encoder(profile["encoder"]), sample_weights(table, np.arange(len(table)))  # type: ignore[arg-type]
    people, found = np.arange(len(table)) if table.people is None else table.people.numpy(), {}
    for group, name in table.group_names.items():
        rows = np.flatnonzero((table.group.numpy() == group) & (weights > 0))
        rows = rows[subsample(len(rows), _MAX_ROWS).rows]
        if len(rows) >= MIN_EFFECTIVE_ROWS:
            x = ((encoder.transform(frame.iloc[rows])[:, profile["places"]] - lower) / (upper - lower)).clip(0, 1)
            found[name] = _Fit.of(rows, x, values[rows], weights[rows], np.unique(people[rows], return_inverse=True)[1])
    return found


def profile_of(frame: pd.DataFrame, values: np.ndarray, table: PropensityWeights) -> Profile:
    """Summarises these rows for a later `mix_and_treatment`. `values` are their decisions, or their amounts."""
    names = [name for name, column in frame.items() if is_usable(column) and name not in table.sensitive]
    sample = subsample(len(frame), _MAX_ROWS // 10).rows
    columns = Encoder.fit(frame[names].iloc[sample]).columns
    columns = [one | {"rare": []} if "rare" in one else one for one in columns]  # rare levels may be names
    x = Encoder(columns).transform(frame.iloc[sample]).astype(float)
    bearing = np.abs((values[sample] - values[sample].mean()) @ x) / x.std(0).clip(1e-12)
    kept = np.sort(np.argsort(-bearing, kind="stable")[:_MAX_ENCODED])
    edges = [np.unique(np.quantile(x[:, place], _KNOTS, method="nearest")) for place in kept]
    profile: Profile = {
        "encoder": columns,
        "places": np.repeat(kept, [len(one) - 1 for one in edges]).tolist(),
        "knots": [[float(knot) for one in edges for knot in one[part]] for part in (slice(-1), slice(1, None))],
    }
    groups = {
        name: {"mean": fit.mean, "features": fit.features.tolist(), "variances": fit.variances()}
        for name, fit in _fits(profile, frame, values, table).items()
    }
    return profile | {"groups": groups}


def mix_and_treatment(
    then: Profile, frame: pd.DataFrame, values: np.ndarray, table: PropensityWeights, actual: np.ndarray | None = None
) -> pd.DataFrame:
    """Returns a line for each `group` that both periods can measure: its mean `then` and `now`, and `_PARTS`.

    Each part has its 95% interval, from `_low` to `_high`. If the threshold has moved, as that of a top share does,
    `values` must be the decisions at the earlier one. The `actual` decisions then add a third part, `cut_off`.
    """
    earlier, lines = {text_key(name): one for name, one in then["groups"].items()}, []
    for name, fit in _fits(then, frame, values, table).items():
        if (old := earlier.get(text_key(name))) is None:
            continue
        shift, change = fit.features - old["features"], fit.mean - old["mean"]
        mix = float(fit.slopes @ shift)
        reaches = Z_95 * np.sqrt(np.add(old["variances"], fit.variances(-shift @ fit.projection)))
        cut_off = 0.0 if actual is None else float(fit.shares @ (actual - values)[fit.rows])
        line = {"group": name, "then": old["mean"], "now": fit.mean + cut_off, "cut_off": cut_off}
        for part, value, reach in zip(_PARTS, (change + cut_off, mix, change - mix), reaches, strict=True):
            line |= {part: value, f"{part}_low": value - reach, f"{part}_high": value + reach}
        lines.append(line)
    return pd.DataFrame(lines)


def moved_parts(groups: pd.DataFrame) -> dict[str, pd.Series]:
    """Returns each part of `mix_and_treatment` for the groups in which it is significant.

    The tests are at 5%, with Bonferroni's correction for the groups. The cut-off's part is held to the change's error.
    """
    by_group, critical = groups.set_index("group"), z_critical_value(0.025 / len(groups)) / Z_95
    found = {}
    for part, like in (("mix", "mix"), ("treatment", "treatment"), ("cut_off", "change")):
        least = critical * (by_group[f"{like}_high"] - by_group[like]) + 1e-9 * by_group["now"].abs()
        found[part] = by_group[part][by_group[part].abs() > least]
    return found
