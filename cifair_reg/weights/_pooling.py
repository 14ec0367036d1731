"""Weights for the pooled question: put everyone in each group in turn, and leave their admissible values as they are.

Within each group they are the weights nearest to the inverse propensities under which

1. the admissible columns and the group's causes (the *shared* columns) are distributed as in all rows, and
2. the admissible columns' other parents (the *kept* columns) keep the distribution that they have under that group.

That is the least change to how admissible values come about that makes them the same for all groups. Plain controls
lack the second condition, and so explain away an effect that acts before the admissible columns.

Only rows within the groups' common support are compared (`Overlap`). A pooled gap can cancel between parts of the
admissible columns' range, so its parts, the *slices*, are checked too.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..columns import as_numbers, is_numeric, level_keys, subsample
from ..diagnostics import Diagnostic, listing
from ._balance_check import STRICT_LEVEL, BalanceCheck
from ._calibration import Calibration, Tilt, Tilted
from ._classifiers import fit_logistic, logistic_probabilities
from ._features import Features, joint_blocks
from ._propensity import FitRows
from ._sets import Parents, causes_in, group_factors, prior_columns

# Common support: which rows can be compared.
_MIN_GROUP_ROWS = 100  # smaller groups count neither in the overlap nor in whether a calibration fails
_MIN_RELATIVE_PROPENSITY = 0.02  # of a group's overall share. Where a group is rarer than this, nobody is compared.
_MAX_ABSENT_BY_CHANCE = 8  # a group's range limits the comparison if it should have had more rows than this beyond it
_MIN_COMPARED_SHARE = 0.02  # it is an error if a smaller share of the rows can be compared
_ROWS_FOR_OVERLAP = 40_000  # at most, to fit the logistic model of overlap
_RIDGE = 0.5  # of that model

# Compared with plain controls, a calibration fails if it:
_MIN_SIZE_RATIO = 0.2  # keeps less than this share of a group's effective size,
_MAX_EXTRA_MISS = 0.03  # or misses a feature's mean by this much more.

# Slices.
_MIN_SLICE_SHARE = 0.1  # of the rows, both inside a slice and outside it
_MIN_GROUP_ROWS_IN_LEVEL = 40  # a smaller level is a slice too, if two groups have this many rows in it
_MAX_SLICES = 36  # the most that the weights carry, and so that training holds
_MAX_LEVELS = 50  # the commonest levels of a column are considered


class Overlap(NamedTuple):
    """The common support: the admissible values that occur in every sizeable group.

    Attributes:
        support: for each admissible column, the lowest and the highest value of each of its encoded features.
        model: the coefficients of a logistic model of the sizeable groups given the admissible columns, and the least
            probability that a row must have of each group.
    """

    support: dict[Any, tuple[np.ndarray, np.ndarray]]
    model: tuple[np.ndarray, np.ndarray] | None

    def contains(self, features: Features) -> np.ndarray:
        """A mask of the rows that can be compared."""
        is_inside = np.ones(len(features), bool)
        for name, (lowest, highest) in self.support.items():
            is_inside &= ((lowest <= features.encoded(name)) & (features.encoded(name) <= highest)).all(1)
        if self.model is not None:
            coefficients, least = self.model
            inputs = features.matrix(joint_blocks(list(self.support)), np.arange(len(features)))
            is_inside &= (logistic_probabilities(coefficients, inputs) >= least).all(1)
        return is_inside


class Pooling(NamedTuple):
    """What pooled weights need beside the groups' propensities.

    Attributes:
        tilts: each set's calibration.
        shared: for each set, the columns in which its weights make the groups alike.
        inseparable: (column, parents, distance) for each admissible column that could not be held fixed without moving
            these parents. The distance is the `_largest_difference` by which holding it fixed moves a parent.
    """

    overlap: Overlap
    slices: dict[str, SliceRule]
    tilts: list[Tilt]
    shared: list[list[Any]]
    inseparable: list[tuple[Any, list[Any], float]]

    def imbalances(
        self, check: BalanceCheck, group: np.ndarray, weights: np.ndarray, target_weight: np.ndarray
    ) -> list[Diagnostic]:
        """Reports what these (rows, sets) weights fail to balance, each finding with the `size` of the difference."""
        found = [Diagnostic("inseparable", columns=[c], parents=p, size=size) for c, p, size in self.inseparable]
        for index, shared in enumerate(self.shared):
            if self.shared.index(shared) < index:
                continue
            given = shared, group, target_weight / weights[:, index].astype(float).clip(1e-300)
            each = check.by_rules(*given, STRICT_LEVEL), None if index else check.by_trees(*given)
            found += [
                Diagnostic("imbalance", who="a group", size=c.size, columns=c.columns) for c in filter(None, each)
            ]
        return found


@dataclass
class PoolingFitter:
    """Learns a `Pooling`: the common support and the slices on construction, and then one tilt for each `add_set`.

    `group` has the group number of every row in memory.
    """

    features: Features
    sensitive: list[Any]
    admissible: list[Any]
    group: np.ndarray
    rows: FitRows

    def __post_init__(self) -> None:
        overlap = Overlap({name: self._common_support(name) for name in self.admissible}, self._overlap_model())
        columns = self.features.frame[self.admissible].iloc[self.rows.positions]
        self.pooling = Pooling(overlap, _slices_of(columns, self.group[self.rows.positions]), [], [], [])
        self._target_weight = self.rows.sample_weight * overlap.contains(self.features)
        fitted = self.rows.positions
        if self._target_weight[fitted].sum() < _MIN_COMPARED_SHARE * self.rows.sample_weight[fitted].sum():
            raise ValueError(
                f"The admissible columns {listing(self.admissible)} all but tell each row's group, so there is hardly "
                "anyone to compare like for like. Leave out those that stand in for the group."
            )
        self._calibration = Calibration(self.features, self.group, self._target_weight, self.rows.positions)
        self._plain_controls: dict[tuple[Any, ...], Tilted] = {}
        self._determining: list[list[Any]] = []

    def add_set(self, parents: Parents, base: np.ndarray) -> np.ndarray:
        """Fits the next set's tilt to `base`, the groups' inverse propensities under that set, and returns its weights.

        Both `base` and the result include the sample weights.
        """
        shared = prior_columns(parents, self.sensitive, self.admissible)
        found = self._tilted(parents, shared, base)
        self.pooling.shared.append(shared)
        self.pooling.tilts.append(found.tilt)
        return found.weights

    def _tilted(self, parents: Parents, shared: list[Any], base: np.ndarray) -> Tilted:
        """Calibrates under both conditions. Kept columns that make that fail are released, until it succeeds."""
        kept = [name for name in causes_in([parents]) if name not in self.sensitive + shared]
        key = tuple(group_factors(parents, self.sensitive).items())
        if key not in self._plain_controls:
            self._plain_controls[key] = self._calibration.tilted(base, shared)
        while True:
            for determining in self._determining:
                if set(determining) <= set(kept):
                    kept = [name for name in kept if name not in determining]
            if not kept:
                return self._plain_controls[key]
            found = self._calibration.tilted(base, shared, kept, self._plain_controls[key].tilt)
            if not self._fails(found, self._plain_controls[key]):
                return found
            self._find_determining_parents(base, shared, kept, self._plain_controls[key])

    def _fails(self, tilted: Tilted, controls: Tilted) -> bool:
        """Whether keeping columns fixed costs too much effective size or balance, compared with plain controls."""
        collapsed = self._calibration.collapsed(tilted.weights, controls.weights, _MIN_SIZE_RATIO, _MIN_GROUP_ROWS)
        return bool(collapsed) or tilted.missed > controls.missed + _MAX_EXTRA_MISS

    def _find_determining_parents(self, base: np.ndarray, shared: list[Any], kept: list[Any], controls: Tilted) -> None:
        """Records a minimal subset of `kept` that makes calibration fail.

        These parents all but determine an admissible column. A set that has them all does not keep them fixed.
        """
        determining = list(kept)
        for name in kept:
            fewer = [other for other in determining if other != name]
            if fewer and self._fails(self._calibration.tilted(base, shared, fewer, controls.tilt), controls):
                determining = fewer
        self._determining.append(determining)
        rows = self._sampled_rows()
        inputs = np.column_stack([np.ones(len(rows)), self.features.matrix(joint_blocks(determining), rows)])
        column = max(self.admissible, key=lambda name: _r_squared(self.features.of((name,))[rows], inputs))
        moved = max(
            _largest_difference(self.features.encoded(name)[members], base[members], controls.weights[members])
            for name in determining
            for members in self._calibration.fitted_members
            if len(members) >= min(_MIN_GROUP_ROWS, max(map(len, self._calibration.fitted_members)))
        )
        self.pooling.inseparable.append((column, determining, moved))

    def _common_support(self, name: Any) -> tuple[np.ndarray, np.ndarray]:
        """Returns the lowest and highest value of each of the column's features that all sizeable groups reach.

        A group sets no limit where the lack of its rows beyond that limit could be chance.
        """
        values, group = self.features.encoded(name)[self.rows.positions], self.group[self.rows.positions]
        lowest, highest = np.full((2, values.shape[1]), [[-np.inf], [np.inf]])
        for number in np.flatnonzero(np.bincount(group) >= _MIN_GROUP_ROWS):
            in_group = values[group == number]
            low, high, by_chance = in_group.min(0), in_group.max(0), _MAX_ABSENT_BY_CHANCE / len(in_group)
            lowest = np.maximum(lowest, np.where((values < low).mean(0) > by_chance, low, -np.inf))
            highest = np.minimum(highest, np.where((values > high).mean(0) > by_chance, high, np.inf))
        return lowest, highest

    def _overlap_model(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Fits `Overlap.model`, or returns None without two sizeable groups and a feature to tell them apart."""
        rows = self._sampled_rows()
        rows = rows[np.bincount(self.group[rows])[self.group[rows]] >= _MIN_GROUP_ROWS]
        features = self.features.matrix(joint_blocks(self.admissible), rows)
        _, labels, counts = np.unique(self.group[rows], return_inverse=True, return_counts=True)
        if len(counts) < 2 or features.shape[1] == 0:
            return None
        coefficients = fit_logistic(features, labels, np.ones(len(rows)), len(counts), _RIDGE)
        return coefficients, _MIN_RELATIVE_PROPENSITY * counts / counts.sum()

    def _sampled_rows(self) -> np.ndarray:
        return self.rows.positions[subsample(len(self.rows.positions), _ROWS_FOR_OVERLAP, seed=1_001).rows]


def _r_squared(outputs: np.ndarray, inputs: np.ndarray) -> float:
    residuals = outputs - inputs @ np.linalg.lstsq(inputs, outputs, rcond=None)[0]
    return float(1 - np.square(residuals).sum() / max(len(outputs) * outputs.var(0).sum(), 1e-12))


def _largest_difference(features: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """The largest difference between two weightings in the share of rows above any feature's median."""
    change = first / first.sum() - second / second.sum()
    is_above = features > np.median(features, 0)
    return float(np.abs(change @ is_above).max(initial=0))


class SliceRule(NamedTuple):
    """Defines a slice: the rows whose `column` has this `level`, or lies in (lower, upper] of these `bounds`.

    With neither, the slice is the rows in which the column is missing.
    """

    column: Any
    level: str | None = None
    bounds: tuple[float, float] | None = None

    def holds(self, column: pd.Series) -> np.ndarray:
        if self.bounds is not None:
            values = as_numbers(column)
            return (self.bounds[0] < values) & (values <= self.bounds[1])
        if self.level is None:
            return column.isna().to_numpy()
        codes, keys = level_keys(column)
        return np.equal(keys, self.level)[codes] & column.notna().to_numpy()


def _slices_of(columns: pd.DataFrame, group: np.ndarray) -> dict[str, SliceRule]:
    """Chooses slices by name: each number's thirds, common levels and missing values; and then the other levels."""
    found: dict[str, SliceRule] = {}
    for _, column in columns.items():
        for words, rule in _candidate_slices(column, _is_amount(column)):
            if _MIN_SLICE_SHARE <= rule.holds(column).mean() <= 1 - _MIN_SLICE_SHARE:
                found[words] = rule
    levels = level_slices(columns[[name for name, column in columns.items() if not _is_amount(column)]], group)
    found |= {words: rule for words, rule, _ in levels}
    return dict(itertools.islice(found.items(), _MAX_SLICES))


def level_slices(columns: pd.DataFrame, group: np.ndarray) -> list[tuple[str, SliceRule, np.ndarray]]:
    """Lists the name, rule and row positions of every value that is large enough to be a slice, the largest first."""
    found = []
    for name, column in columns.items():
        if is_numeric(column) and column.value_counts(dropna=False).max() < _MIN_GROUP_ROWS_IN_LEVEL:
            continue  # none can be, and making keys of so many values is slow
        codes, keys = level_keys(column)
        sizes = pd.DataFrame({"level": codes, "group": group}).value_counts()
        large_groups = (sizes >= _MIN_GROUP_ROWS_IN_LEVEL).groupby("level").sum()
        for code in large_groups.index[large_groups >= 2]:
            rows = np.flatnonzero(codes == code)
            if len(rows) <= (1 - _MIN_SLICE_SHARE) * len(codes):
                words = _formatted(column.iloc[rows[0]]) if keys[code] else "missing"
                found.append((f"{name} is {words}", SliceRule(name, keys[code] or None), rows))
    return sorted(found, key=lambda one: -len(one[2]))


def distinguishing_condition(frame: pd.DataFrame, admissible: Sequence[Any], chosen: np.ndarray) -> str:
    """Words the admissible level or range that best tells the rows in the mask `chosen` from the others."""
    parts = [part for name in admissible for part in _masks(frame[name], chosen)]
    for name in (name for name in admissible if _is_amount(frame[name])):
        values = as_numbers(frame[name])
        for edge in np.nanquantile(np.append(values[chosen], np.nanmedian(values)), [0.1, 0.5, 0.9], method="nearest"):
            parts += _sides(name, values, edge)
    name, mask = max(parts, key=lambda part: part[1][chosen].mean() - part[1][~chosen].mean())
    return f"in {mask[chosen].mean():.0%} of them {name}"


def segments_of(column: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """Yields named masks of a column's common levels, or of the thirds and the outer tenths of a number."""
    yield from _masks(column, slice(None))
    if _is_amount(column) and column.dtype.kind in "iuf":
        values = as_numbers(column)
        for edge in np.nanquantile(values, [0.1, 0.9], method="nearest"):
            yield from _sides(column.name, values, edge)


def _sides(name: Any, values: np.ndarray, edge: float) -> list[tuple[str, np.ndarray]]:
    return [
        (f"{name} is {_formatted(edge)} or more", values >= edge),
        (f"{name} is up to {_formatted(edge)}", values <= edge),
    ]


def _formatted(value: Any) -> str:
    if not isinstance(value, (float, np.floating)):
        return str(value)
    value = float(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _is_amount(column: pd.Series) -> bool:
    return is_numeric(column) and column.nunique() > 3


def _masks(column: pd.Series, rows: np.ndarray | slice) -> Iterator[tuple[str, np.ndarray]]:
    """Named masks over the whole column: for a number's thirds, or for the levels that occur in `rows`."""
    examples = column if _is_amount(column) else column.iloc[rows].astype(object)
    return ((words, rule.holds(column)) for words, rule in _candidate_slices(examples, _is_amount(column)))


def _candidate_slices(column: pd.Series, is_amount: bool) -> Iterator[tuple[str, SliceRule]]:
    """Yields names and rules: for a missing value, and for a number's thirds or else the commonest levels."""
    name, known = column.name, column.dropna()
    yield f"{name} is missing", SliceRule(name)
    if not is_amount:
        codes, keys = level_keys(known)
        for code in np.argsort(-np.bincount(codes), kind="stable")[:_MAX_LEVELS]:
            example = known.iloc[int(np.argmax(codes == code))]
            yield f"{name} is {_formatted(example)}", SliceRule(name, keys[code])
        return
    values = as_numbers(column)
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    below = (counts * ~np.isnan(distinct)).cumsum() / max(np.isfinite(values).sum(), 1)
    low, high = (int(np.abs(below - share).argmin()) for share in (1 / 3, 2 / 3))
    lower, upper = (_formatted(column.iloc[first[edge]]) for edge in (low, high))
    thirds = {
        f"up to {lower}": (-np.inf, distinct[low]),
        f"over {lower} and up to {upper}": (distinct[low], distinct[high]),
        f"over {upper}": (distinct[high], np.inf),
    }
    for words, bounds in thirds.items():
        inside = first[(bounds[0] < distinct) & (distinct <= bounds[1])]
        words = _formatted(column.iloc[inside[0]]) if len(inside) == 1 else words  # as `level_slices` names those rows
        yield f"{name} is {words}", SliceRule(name, bounds=bounds)
