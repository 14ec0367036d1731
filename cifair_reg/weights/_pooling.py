"""Weights for the pooled question: put everyone in each group in turn, and leave their admissible values as they are.

Within each group they are the weights nearest to the inverse propensities under which

1. the admissible columns and the group's causes are distributed as in the whole table, and
2. the admissible columns' other parents keep the distribution that they have under that group.

That is the least change to how admissible values come about that makes them the same for all groups. Plain controls
lack the second condition, and so explain away an effect that acts before the admissible columns.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..columns import is_discrete, listing
from ._balance_check import SURE, BalanceCheck, Imbalance
from ._calibration import Calibration, Features, Tilted, terms_of
from ._cells import MAX_CELLS
from ._propensity import FitRows
from ._sets import Parents

_RARELY = 0.02  # of a group's overall share. Where a group is rarer than this, nobody is compared.
_LEAST_COMPARED = 0.02
_BY_CHANCE = 8  # rows that a group should have had there, and has not
_SIZEABLE, _ROWS_FOR_OVERLAP = 100, 40_000
_COLLAPSED, _MISSED = 0.2, 0.03  # of the effective size under plain controls; and a difference in a feature's mean


def pools(frame: pd.DataFrame, sensitive: Sequence[Any], admissible: Sequence[Any], pooled: bool | None) -> bool:
    """As asked; or, if not asked, where the admissible columns cannot make strata."""
    if pooled is not None or not admissible:
        return bool(pooled and admissible)
    if not all(is_discrete(frame[name]) for name in admissible):
        return True
    return len(frame[list(sensitive)].drop_duplicates()) * len(frame[list(admissible)].drop_duplicates()) > MAX_CELLS


def of_the_groups(parents: Parents, sensitive: Sequence[Any]) -> Parents:
    """The factors of a set that give the groups' own propensity."""
    own = {tuple(name for name in columns if name in sensitive): causes for columns, causes in parents.items()}
    return {columns: causes for columns, causes in own.items() if columns}


@dataclass
class Pooling:
    """One table's pooled weights, set by set.

    Attributes:
        comparable: a mask of the rows whose admissible values occur in every sizeable group.
        faults: what the weights fail to do, in words, each with the size of the difference that is left.
    """

    frame: pd.DataFrame
    sensitive: list[Any]
    admissible: list[Any]
    group: np.ndarray
    rows: FitRows
    faults: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.features = Features(self.frame, self.rows.positions)
        self.comparable = self._within_reach() & self._overlap()
        self._counted = self.rows.sample_weight * self.comparable
        if (
            self._counted[self.rows.positions].sum()
            < _LEAST_COMPARED * self.rows.sample_weight[self.rows.positions].sum()
        ):
            raise ValueError(
                f"The admissible columns {listing(self.admissible)} all but tell each row's group, so there is hardly "
                "anyone to compare like for like. Leave out those that stand in for the group."
            )
        self._calibration = Calibration(self.features, self.group, self._counted, self.rows.positions)
        self._plain: dict[tuple[Any, ...], Tilted] = {}
        self._determining: list[list[Any]] = []

    @property
    def holds_fixed(self) -> bool:
        """Whether the admissible columns could be held fixed apart from their other parents."""
        return not self._determining

    def shared_under(self, parents: Parents) -> list[Any]:
        """The columns in which this set makes the groups alike."""
        given = (name for causes in of_the_groups(parents, self.sensitive).values() for name in causes)
        return list(dict.fromkeys([*self.admissible, *(name for name in given if name not in self.sensitive)]))

    def weights(self, parents: Parents, base: np.ndarray) -> np.ndarray:
        """From the inverse propensities of the groups under this set. Both include the sample weights."""
        given = dict.fromkeys(name for causes in of_the_groups(parents, self.sensitive).values() for name in causes)
        shared = self.shared_under(parents)
        others = dict.fromkeys(name for causes in parents.values() for name in causes)
        kept = [name for name in others if name not in self.sensitive + shared]
        key = tuple(sorted(given, key=str))
        if key not in self._plain:
            self._plain[key] = self._calibration.tilted(base, shared)
            self.check(self._plain[key].weights, shared, by_trees=len(self._plain) == 1)
        while True:
            for culprits in self._determining:
                kept = [name for name in kept if name not in culprits] if set(culprits) <= set(kept) else kept
            if not kept:
                return self._plain[key].weights
            found = self._calibration.tilted(base, shared, kept)
            if not self._fails(found, self._plain[key]):
                return found.weights
            self._blame(base, shared, kept, self._plain[key])

    def _fails(self, found: Tilted, plain: Tilted) -> bool:
        sizeable = [members for members in self._calibration.members if len(members) >= _SIZEABLE]
        collapses = any(_size(found.weights[own]) < _COLLAPSED * _size(plain.weights[own]) for own in sizeable)
        return collapses or found.missed > plain.missed + _MISSED

    def _blame(self, base: np.ndarray, shared: list[Any], kept: list[Any], plain: Tilted) -> None:
        """Finds the fewest parents that make the weights fail. From now on they are let go wherever they all occur."""
        culprits = list(kept)
        for name in kept:
            fewer = [other for other in culprits if other != name]
            if fewer and self._fails(self._calibration.tilted(base, shared, fewer), plain):
                culprits = fewer
        self._determining.append(culprits)
        rows = self.rows.positions[:: len(self.rows.positions) // _ROWS_FOR_OVERLAP + 1]
        inputs = np.column_stack([np.ones(len(rows)), self.features.matrix(terms_of(culprits), rows)])
        column = max(self.admissible, key=lambda name: _explained(self.features.of((name,))[rows], inputs))
        moved = max(
            _largest_difference(self.features.encoded(name)[0][own], base[own], plain.weights[own])
            for name in culprits
            for own in self._calibration.members
            if len(own) >= min(_SIZEABLE, max(map(len, self._calibration.members)))
        )
        self.faults[
            f"{column} is nearly a function of {listing(culprits)}, so it cannot be held fixed apart from them"
        ] = moved

    def check(self, weights: np.ndarray, shared: list[Any], by_trees: bool) -> None:
        compared = np.flatnonzero(self._counted > 0)
        blocks = {name: self.features.encoded(name)[0][compared] for name in shared}
        check = BalanceCheck(blocks, self._counted[compared], self.rows.people[compared])
        given = shared, self.group[compared], self._counted[compared] / weights[compared].clip(1e-300)
        each: list[Imbalance | None] = [check.by_rules(*given, SURE), check.by_trees(*given) if by_trees else None]
        if found := max(filter(None, each), default=None):
            words = f"weighted, a group still differs from everyone by {100 * found.size:.0f} points in"
            self.faults[f"{words} {listing(found.columns)}"] = found.size

    def _within_reach(self) -> np.ndarray:
        """Not rows beyond all of a sizeable group's values, or of a level that it lacks, unless by chance."""
        fitted, found = self.rows.positions, np.ones(len(self.group), bool)
        sizeable = np.flatnonzero(np.bincount(self.group[fitted]) >= _SIZEABLE)
        for name, group in itertools.product(self.admissible, sizeable):
            values = self.features.encoded(name)[0]
            own = values[fitted[self.group[fitted] == group]]
            for beyond in (values < own.min(0), values > own.max(0)):
                found &= ~beyond[:, beyond.mean(0) > _BY_CHANCE / len(own)].any(1)
        return found

    def _overlap(self) -> np.ndarray:
        from sklearn.linear_model import LogisticRegression

        rows = self.rows.positions[:: len(self.rows.positions) // _ROWS_FOR_OVERLAP + 1]
        rows = rows[np.bincount(self.group[rows])[self.group[rows]] >= _SIZEABLE]
        features = self.features.matrix(terms_of(self.admissible), np.arange(len(self.group)))
        counts = np.unique(self.group[rows], return_counts=True)[1]
        if len(counts) < 2 or features.shape[1] == 0:
            return np.ones(len(self.group), bool)
        model = LogisticRegression(C=3, solver="newton-cg", tol=1e-5).fit(
            features[rows].astype(float), self.group[rows]
        )
        return (model.predict_proba(features) >= _RARELY * counts / counts.sum()).all(1)


def _size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())


def _explained(outputs: np.ndarray, inputs: np.ndarray) -> float:
    left = outputs - inputs @ np.linalg.lstsq(inputs, outputs, rcond=None)[0]
    return float(1 - np.square(left).sum() / max(len(outputs) * outputs.var(0).sum(), 1e-12))


def _largest_difference(features: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """In the share of rows above any feature's median, under two sets of weights."""
    return float(
        np.abs((first / first.sum() - second / second.sum()) @ (features > np.median(features, 0))).max(initial=0)
    )
