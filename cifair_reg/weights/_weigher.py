"""All that is learned for the weights, and the one function that applies it to rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._factors import FactorModel
from ._features import Features, Scales
from ._grouping import Grouping
from ._nonresponse import ResponseModel
from ._pooling import Pooling
from ._roster import Chunk
from ._sets import Factor, Parents, causes_in


class Weighed(NamedTuple):
    """The result of weighing some rows.

    Attributes:
        weights: (rows, sets).
        counted: how much each row counts in the population that is compared; 0 if it is not `comparable`.
        comparable: a mask of the rows that have counterparts: their cell was learned, and their pooled admissible
            values occur in every sizeable group.
        slices: for pooled weights, a mask of each slice's rows.
    """

    weights: np.ndarray
    target_weight: np.ndarray
    comparable: np.ndarray
    slices: dict[str, np.ndarray]


class Weigher(NamedTuple):
    """The fitted models. Under a set, a row's weight is

        sample weight / P(group is on record) / product of the set's propensities * pooling's tilt,

    cut to at most its sample weight times its cell's cap.

    Attributes:
        parents: the adjustment sets as they were given.
        sets: the factors of each. If they are pooled, only those of the groups.
        caps: (cells, sets), if there is a `clip`.
        learned_counts: each cell's rows among those that the models learned from.
    """

    adjustment_sets: list[Parents]
    admissible: list[Any]
    grouping: Grouping
    scales: Scales
    factors: dict[Factor, FactorModel]
    set_factors: list[list[Factor]]
    response: ResponseModel | None
    pooling: Pooling | None
    clip: float | None
    caps: np.ndarray | None
    learned_counts: np.ndarray

    @property
    def columns(self) -> list[Any]:
        """Those that `weighed` reads."""
        pooled = [] if self.pooling is None else self.admissible
        of_response = [] if self.response is None else self.response.propensity.parents
        return list(dict.fromkeys([*causes_in(self.adjustment_sets), *pooled, *of_response]))

    def features_of(self, chunk: Chunk) -> Features:
        return Features(chunk.frame, scales=self.scales, person_hashes=chunk.person_hashes)

    def weighed(self, chunk: Chunk, features: Features) -> tuple[Weighed, dict[Factor, np.ndarray]]:
        """The rows' weights, and their propensity under each factor."""
        target_weight, comparable = chunk.sample_weight * chunk.known, chunk.is_learned
        if self.response is not None:
            target_weight = target_weight * self.response.factors(chunk.frame, chunk.person_hashes, chunk.known)
        slices = {}
        if self.pooling is not None:
            comparable = comparable & self.pooling.overlap.contains(features)
            slices = {name: rule.holds(chunk.frame[rule.column]) for name, rule in self.pooling.slices.items()}
        target_weight = target_weight * comparable
        propensities = {
            factor: model.propensity.of(features, model.class_of[chunk.cells]) for factor, model in self.factors.items()
        }
        weights = np.empty((len(target_weight), len(self.set_factors)), np.float32)
        for index, factors in enumerate(self.set_factors):
            column = target_weight / product_of(propensities, factors)
            if self.pooling is not None:
                column = column * self.pooling.tilts[index].factors(features, chunk.cells)
            if self.caps is not None:
                column = np.minimum(column, self.caps[chunk.cells, index] * chunk.sample_weight)
            weights[:, index] = column
        return Weighed(weights, target_weight, comparable, slices), propensities

    def shared_columns(self) -> Sequence[Sequence[Any]] | None:
        """For each set, the columns in which it should make the groups alike. None if that cannot be said."""
        if self.pooling is not None:
            return None if self.pooling.inseparable else self.pooling.shared
        # With several factors, the groups may cause a factor's columns, and need not be alike in them.
        if self.admissible or any(len(one) > 1 for one in self.set_factors):
            return None
        return [causes for ((_, causes),) in self.set_factors]

    def subsampling_variances(self, are_fitted_rows: bool) -> list[float] | None:
        """What the models' own sampling error adds to each cell's variance of 1 / n, for `PropensityWeights.unlearned`.

        With m rows learned from, that is at most 1 / m. On the table that those are part of, the models' error offsets
        the rows' own, so the bound is max(1 / m - 2 / n, 0).
        """
        excess = 1 / self.learned_counts.clip(1)
        if are_fitted_rows:
            excess = (excess - 2 / self.grouping.counts.clip(1)).clip(0)
        return excess.tolist() if self.scales.width and excess.any() else None


def product_of(propensities: dict[Factor, np.ndarray], factors: list[Factor]) -> np.ndarray:
    return np.prod([propensities[factor] for factor in factors], axis=0)


def caps_of(weights: np.ndarray, cells: np.ndarray, clip: float, count: int) -> np.ndarray:
    """(cells, sets): `clip` times each cell's mean weight. A cell without rows has no cap."""
    means = pd.DataFrame(weights).groupby(cells).mean()
    return clip * means.reindex(range(count), fill_value=np.finfo(np.float32).max / clip / 1e9).to_numpy()
