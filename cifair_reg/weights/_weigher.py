"""The models behind a table's weights. They learn from a bounded sample, and then weigh any rows, chunk by chunk."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from ..columns import SAMPLE_ROWS, Source, check_usable, listing, notify, notify_of_codes, rows_of, subsample
from ._factors import Factors
from ._features import Features
from ._grouping import Grouping
from ._nonresponse import ResponseModel
from ._pooling import Pooling, group_factors
from ._propensity import FitRows
from ._sets import Factor, Parents, causes_in, factors_of

_MERGED_LEVELS_SHARE = 0.2  # a column gets a notice if this share of the rows have levels too rare to tell apart


class Sample(NamedTuple):
    """The rows that are held in memory: their positions in rising order, and how many rows each stands for."""

    rows: np.ndarray
    design_weights: np.ndarray
    is_fitted: np.ndarray

    @classmethod
    def of(cls, grouping: Grouping, is_fitted: np.ndarray, people: np.ndarray | None, seed: int) -> Sample:
        """Some of the rows to learn from, and some of the others, for the checks. Small cells stay whole."""
        cells = grouping.cells.codes.numpy()
        if grouping.known is not None:
            cells = np.where(grouping.known, cells, np.int16(len(grouping.cells)))
        fitted, others = (
            subsample(len(cells), SAMPLE_ROWS, groups=cells, people=people, among=among, seed=seed)
            for among in (is_fitted, ~is_fitted)
        )
        rows, design_weights = (np.concatenate(parts) for parts in zip(fitted, others, strict=True))
        order = np.argsort(rows)
        return cls(rows[order], design_weights[order], order < len(fitted.rows))


class Weighed(NamedTuple):
    """The result of weighing some rows.

    Attributes:
        weights: (rows, sets).
        counted: how much each row counts in the population that is compared; 0 if it is not `comparable`.
        comparable: a mask of the rows whose admissible values occur in every sizeable group. Unless pooled, all.
        slices: for pooled weights, a mask of each slice's rows.
    """

    weights: np.ndarray
    counted: np.ndarray
    comparable: np.ndarray
    slices: dict[str, np.ndarray]


@dataclass
class Weigher:
    """Fits every model behind the weights to the `sample`, on construction. `weighed` then applies them to any rows.

    `others` are the columns that may explain whose group is on record. `sample_weight` and `people` cover all rows.
    """

    source: Source
    grouping: Grouping
    sample: Sample
    parents: list[Parents]
    sensitive: list[Any]
    admissible: list[Any]
    pooled: bool
    others: list[Any]
    sample_weight: np.ndarray | None
    people: np.ndarray | None
    clip: float | None
    estimator: Any
    seed: int

    def __post_init__(self) -> None:
        given = causes_in(self.parents)
        needed = [*given, *self.admissible] if self.pooled else given
        self.names = list(dict.fromkeys([*needed, *self.others]))
        self.frame = rows_of(self.source, self.sample.rows, self.names)
        check_usable(self.frame, needed)
        self.cells = self.grouping.cells.codes.numpy()[self.sample.rows]
        self.rows = self._rows_to_learn_from()
        self.features = Features(self.frame, self.rows.positions)

        own = [group_factors(one, self.sensitive) for one in self.parents] if self.pooled else self.parents
        self._sets = factors_of(own, list(self.grouping.examples.columns))
        distinct = list(dict.fromkeys(factor for factors in self._sets for factor in factors))
        notify_of_codes(
            self.frame.iloc[self.rows.positions], dict.fromkeys(name for _, own in distinct for name in own)
        )
        places = self.grouping.example_of[self.cells]
        self.factors = Factors(self.features, self.grouping.examples, places, distinct, self.rows, self.estimator)
        self._notify_of_merged_levels(given)
        self.pooling: Pooling | None = None
        if self.pooled:
            self.pooling = Pooling(self.frame, self.features, self.sensitive, self.admissible, self.cells, self.rows)
        self.in_sample = self._weighed_sample()

    def _rows_to_learn_from(self) -> FitRows:
        rows, known = self.sample.rows, self.grouping.known
        people = rows if self.people is None else self.people[rows]
        counted = self._sample_weights(rows) * self.sample.design_weights
        found = FitRows(np.flatnonzero(self.sample.is_fitted), counted, people, self.seed)
        self._response = None
        if known is not None:
            self._response = ResponseModel(self.frame[self.others], known[rows], found)
            self._response.notify(known, [name for name in self.sensitive if name not in self.others])
            found = self._response.known_rows
        names, groups = self.grouping.group_names, self.grouping.cells.n_groups
        unseen = sorted(set(names) - set(np.unique(self.cells[found.positions] % groups).tolist()))
        if unseen:
            notify(f"No training row is in {listing((names[g] for g in unseen), separator='; ')}: left unadjusted.")
        return found

    def _sample_weights(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows)) if self.sample_weight is None else self.sample_weight[rows]

    def _weighed_sample(self) -> Weighed:
        counted = self.rows.sample_weight
        propensities = {factor: model.of_own_class for factor, model in self.factors.fitted.items()}
        weights = np.empty((len(counted), len(self._sets)), np.float32)
        for index in tqdm(range(len(self._sets)), "Weighing", delay=2, leave=False, disable=None):
            column = counted / _product(propensities, self._sets[index])
            if self.pooling is not None:
                column = self.pooling.fitted(self.parents[index], column)
            weights[:, index] = column / self.sample.design_weights
        self._caps = None
        if self.clip is not None:
            unweighted = weights / self._sample_weights(self.sample.rows).clip(1e-300)[:, None]
            self._caps = caps_of(unweighted, self.cells, self.rows.positions, self.clip, len(self.grouping.cells))
        comparable = np.ones(len(counted), bool) if self.pooling is None else self.pooling.comparable
        return self._finished(self.frame, self.sample.rows, weights, counted / self.sample.design_weights, comparable)

    def weighed(self, frame: pd.DataFrame, rows: np.ndarray) -> Weighed:
        """Weighs any of the rows, given their columns and their positions."""
        features = self.features.of_others(frame)
        cells = self.grouping.cells.codes.numpy()[rows]
        counted = self._sample_weights(rows)
        if self._response is not None and self.grouping.known is not None:
            counted = counted * self._response.factors(frame, self.grouping.known[rows])
        propensities = self.factors.predicted(features, self.grouping.example_of[cells])
        comparable = np.ones(len(rows), bool) if self.pooling is None else self.pooling.compares(features)
        weights = np.empty((len(rows), len(self._sets)), np.float32)
        for index, factors in enumerate(self._sets):
            tilt = 1 if self.pooling is None else self.pooling.tilts[index].factors(features, cells) * comparable
            weights[:, index] = counted / _product(propensities, factors) * tilt
        return self._finished(frame, rows, weights, counted, comparable)

    def _finished(
        self, frame: pd.DataFrame, rows: np.ndarray, weights: np.ndarray, counted: np.ndarray, comparable: np.ndarray
    ) -> Weighed:
        if self._caps is not None:
            caps = self._caps[self.grouping.cells.codes.numpy()[rows]]
            weights = np.minimum(weights, caps * self._sample_weights(rows)[:, None]).astype(np.float32)
        slices = {} if self.pooling is None else {name: holds(frame) for name, holds in self.pooling.slices.items()}
        return Weighed(weights, counted * comparable, comparable, slices)

    def imbalances(self) -> dict[str, float]:
        """What the weights fail to do, in words, each with the size of the difference that is left."""
        if self.pooling is not None:
            if self.clip is not None:
                weights = self.in_sample.weights[:, 0] * self.sample.design_weights
                self.pooling.check(weights, self.admissible, by_trees=False)
            return self.pooling.imbalances
        propensities = {factor: one.of_own_class for factor, one in self.factors.fitted.items()}
        if self.clip is not None:
            propensities = {factor: self._clipped(factor, own, self.clip) for factor, own in propensities.items()}
        return self.factors.unbalanced(propensities)

    def _clipped(self, factor: Factor, own: np.ndarray, clip: float) -> np.ndarray:
        classes = self.factors.classes_of(factor[0], self.grouping.example_of[self.cells])
        caps = caps_of(1 / own[:, None], classes, self.rows.positions, clip, classes.max() + 1)
        return np.maximum(own, 1 / caps[classes, 0])

    def shared_columns(self) -> Sequence[Sequence[Any]] | None:
        """For each set, the columns in which it should make the groups alike. None if that cannot be said."""
        if self.pooling is not None:
            return [self.pooling.shared_under(one) for one in self.parents] if self.pooling.holds_fixed else None
        # With several factors, the groups may cause a factor's columns, and need not be alike in them.
        if self.admissible or any(len(one) > 1 for one in self._sets):
            return None
        return [causes for ((_, causes),) in self._sets]

    def unlearned(self) -> list[float] | None:
        """Each cell's extra variance from fitting to a sample, as `PropensityWeights.unlearned` holds it."""
        cells = self.grouping.cells
        subsamples = (model.learned_from for model in self.factors.fitted.values())
        samples = [self.rows.positions, *(rows for rows in subsamples if rows is not None)]
        taken = np.min([np.bincount(self.cells[rows], minlength=len(cells)) for rows in samples], 0)
        # An interval takes the weights as known, which overstates the noise. That covers learning from half the rows.
        excess = (1 / taken.clip(1) - 2 / cells.counts().numpy().clip(1)).clip(0)
        return excess.tolist() if self.features.width and excess.any() else None

    def _notify_of_merged_levels(self, names: Sequence[Any]) -> None:
        for name in names:
            share = self.features.share_without_level(name)
            if share >= _MERGED_LEVELS_SHARE:
                notify(
                    f"{name!r} has too many levels to tell apart. The weights take those of {share:.0%} of the rows as "
                    "one, and do not adjust for differences among them. Merge its levels, or give it as numbers."
                )


def _product(propensities: dict[Factor, np.ndarray], factors: list[Factor]) -> np.ndarray:
    return np.prod([propensities[factor] for factor in factors], axis=0)


def caps_of(weights: np.ndarray, cells: np.ndarray, rows: np.ndarray, clip: float, count: int) -> np.ndarray:
    """(cells, sets): `clip` times the mean weight in these rows. A cell that they lack has no cap."""
    means = pd.DataFrame(weights[rows]).groupby(cells[rows]).mean()
    return clip * means.reindex(range(count), fill_value=np.finfo(np.float32).max / clip / 1e9).to_numpy()
