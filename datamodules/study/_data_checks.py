"""Checks for two mistakes in a table: category codes that were read as amounts, and features that leak the target."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from cifair_reg.columns import as_numbers, is_numeric, level_keys, notify_of_codes, subsample
from cifair_reg.diagnostics import notify

from ._roles import Roles

_CODE_NAME = re.compile(
    r"(?:^|[\W_])(?:zip|plz|post(?:al)?_?code|code|cd|type|category|id|fips|naics|sic|isco|puma|region|state|county|"
    r"country|occupation|industry|branch)(?:[\W_]?code)?\d?$"
)
_SAMPLE_ROWS = 20_000  # the checks look at about this many rows
_MAX_LEVELS = 64  # a numeric feature with more values predicts a row from its neighbours, not from its level
_LEAK_R_SQUARED = 0.95  # a feature that explains more of the target's variance leaks it
_QUANTITY_MARGIN = 0.04  # added to that where a number predicts a quantity, since close proxies are common there


def notify_of_likely_codes(frame: pd.DataFrame, roles: Roles, rows: np.ndarray) -> None:
    """Warns of outlying codes for "unknown", such as 9999, and of whole numbers that look like category codes."""
    frame = frame.iloc[rows]
    discrete = [*roles.bins, *roles.discrete]
    notify_of_codes(frame, [name for name in roles.features if name not in discrete])
    notify_of_codes(frame, [*roles.bins, *roles.target, *roles.prediction], "taken as real amounts")
    frame = frame.iloc[subsample(len(frame), _SAMPLE_ROWS).rows]
    outcome = _indicators(frame[roles.target[0]])[:, 0] if roles.target else None
    names = [name for name in roles.features if name not in discrete and _looks_coded(frame[name], outcome)]
    if names:
        notify("codes-read-as-amounts", columns=names, names=[str(name) for name in names])


def _looks_coded(column: pd.Series, outcome: np.ndarray | None) -> bool:
    """Whether a column's whole numbers look like category codes.

    Any of three signs is enough: a name such as "zip"; a few scattered numbers with equally many digits; or a mean
    outcome that jumps from each value to the next, by the von Neumann ratio, where an amount would give a trend.
    """
    if column.dtype.kind not in "iuf":
        return False
    values = as_numbers(column)
    known = ~np.isnan(values)
    distinct, codes, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    if not 2 < len(distinct) <= known.sum() / 10 or (distinct % 1).any() or distinct[0] < 0:
        return False
    if _CODE_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", "_", str(column.name)).lower()):
        return True
    if len(distinct) < 5 or counts.max() > known.sum() / 2:
        return False
    is_scattered = np.ptp(distinct) > 10 * len(distinct) and (distinct % 5 > 0).mean() > 0.5
    if is_scattered and distinct[0] >= 100 and distinct[-1] < 10 ** len(f"{distinct[0]:.0f}"):
        return True
    common = counts >= 10
    if outcome is None or common.sum() < 5:
        return False
    means = (np.bincount(codes, outcome[known]) / counts)[common]
    noise = outcome[known].var() * (1 / counts[common]).mean()
    roughness = np.square(np.diff(means)).mean() / 2  # about the means' variance, if their order is arbitrary
    return bool(means.var() > 3 * noise and roughness - noise > 0.6 * (means.var() - noise))


def leaking_features(frame: pd.DataFrame, roles: Roles, rows: np.ndarray) -> list[str]:
    """The features with target leakage: each alone predicts a target in these rows with an R squared above 0.95."""
    frame = frame.iloc[rows[subsample(len(rows), _SAMPLE_ROWS).rows]]
    outcomes = [_indicators(frame[name]) for name in roles.target]
    return [name for name in roles.features if any(_r_squared(frame[name], one) > _LEAK_R_SQUARED for one in outcomes)]


def _indicators(column: pd.Series) -> np.ndarray:
    """A target as (rows, k) numbers: a quantity's ranks, or an indicator for each of the commonest classes."""
    if is_numeric(column) and column.nunique() > 10:
        return pd.Series(as_numbers(column)).rank().to_numpy()[:, None]
    codes = level_keys(column)[0]
    return np.equal.outer(codes, np.argsort(-np.bincount(codes), kind="stable")[:20]).astype(float)


def _r_squared(column: pd.Series, outcome: np.ndarray) -> float:
    """The out-of-sample R squared of predicting `outcome`, as (rows, k), from one column.

    For a column of levels, each row is predicted by the mean of the other rows of its level. For a number with many
    values, the residual sum of squares is half the sum of squared differences between neighbours in sorted order.
    """
    centred = outcome - outcome.mean(0)
    total = np.square(centred).sum()
    if not total:
        return 0.0
    if is_numeric(column) and column.nunique() > _MAX_LEVELS:
        # Rows are shuffled first: among ties, a table sorted by its target would have like neighbours.
        shuffled = np.random.default_rng(0).permutation(len(column))
        ordered = centred[shuffled][np.argsort(as_numbers(column)[shuffled], kind="stable")]
        unexplained = np.square(np.diff(ordered, axis=0)).sum() / 2
        margin = _QUANTITY_MARGIN if outcome.shape[1] == 1 else 0.0
        return float(1 - unexplained / total) - margin
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    sums = np.column_stack([np.bincount(codes, one) for one in centred.T])
    others = (sums[codes] - centred) / (np.bincount(codes)[codes, None] - 1).clip(1)
    return float(1 - np.square(centred - others).sum() / total)
