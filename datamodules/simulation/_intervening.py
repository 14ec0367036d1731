"""Redrawing a table's rows as if the sensitive and admissible columns had been set by force.

An adjustment set is all that this needs of the graph. By the chain rule the columns can be drawn in any order in which
each intervened cluster follows its parents and none of its effects. Columns that nothing moves keep their real values.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from cifair_reg.columns import joint_values

from ._equations import Equation, Regressors, is_binary_or_continuous

Cluster = tuple[str, ...]
_MOVED, _SURE = 2.8, 4.0  # normal scores
_MAX_MISFIT = 0.1
_MAX_ORDERS = 120


class Simulator:
    """`inputs` are the model's features by column, and `frame` holds the same rows' intervened `clusters`."""

    def __init__(self, inputs: Mapping[str, np.ndarray], frame: pd.DataFrame, clusters: Sequence[Cluster]) -> None:
        self._inputs = inputs
        self._free: list[Hashable] = [name for name in inputs if not any(name in cluster for cluster in clusters)]
        self._levels = {cluster: _indicators(frame, cluster) for cluster in clusters}
        self._names: dict[Cluster, list[Hashable]] = {cluster: [*cluster, cluster] for cluster in clusters}
        self._blocks: dict[Hashable, np.ndarray] = {name: inputs[name] for name in inputs if name in self._free}
        for cluster in clusters:
            # Each column acts by itself unless the data shows more, so a rare combination borrows from common ones.
            singles = {name: _indicators(frame, (name,)) for name in cluster}
            main, joint = np.hstack(list(singles.values())), self._levels[cluster]
            self._blocks.update(singles.items())
            self._blocks[cluster] = joint - main @ np.linalg.lstsq(main, joint, rcond=1e-6)[0]
        self._regressors = Regressors(self._blocks)
        self._equations: dict[tuple[Hashable, ...], Equation] = {}

    def suits_its_columns(self) -> bool:
        """Whether only binary and continuous columns go with the intervened ones.

        Others can pass the check of residuals, and still cost accuracy when redrawn: Adult's do.
        """
        others = [name for name in self._free if not is_binary_or_continuous(self._blocks[name])]
        intervened = [name for names in self._names.values() for name in names]
        return not (self._regressors.dependence(others, intervened, []) > _SURE).any()

    def rows_behind(self, examples: np.ndarray) -> np.ndarray:
        """How many rows the effect of each example's values rests on: for a single column, its group's size."""
        design = np.hstack([self._blocks[name] for cluster in self._names for name in cluster])
        return 1 / np.einsum("ij,jk,ik->i", design[examples], np.linalg.pinv(design.T @ design, 1e-9), design[examples])

    def intervened(
        self, parents: Mapping[Cluster, Sequence[str]], rows: np.ndarray, examples: np.ndarray, seed: int
    ) -> np.ndarray | None:
        """(examples, rows, features): `rows` with each example's intervened values. None if the equations misfit."""
        order = self._order(parents)
        if order is None:
            return None
        own, forced = np.tile(rows, len(examples)), np.repeat(examples, len(rows))
        drawn = {name: values[own if name in self._free else forced] for name, values in self._blocks.items()}
        known: list[Hashable] = list(parents[order[0]])
        moved: list[Hashable] = []
        rng = np.random.default_rng(seed)
        for stage, cluster in enumerate(order, 1):
            known, moved = known + self._names[cluster], moved + self._names[cluster]
            groups = self._groups_of(order[:stage])
            due = [name for name in (parents[order[stage]] if stage < len(order) else self._free) if name not in known]
            still = [name for name in known if name not in moved]
            scores = dict(zip(due, self._regressors.dependence(due, moved, still).max(1), strict=True))
            affected = sorted((name for name in due if scores[name] > _MOVED), key=lambda name: -scores[name])
            for name in [name for name in due if name not in affected] + affected:
                if not self._blocks[name].size:  # text whose levels are all too rare to be features
                    continue
                predictors = self._regressors.predictors_of(name, known if name in affected else still)
                equation = self._equation(name, predictors)
                earlier = self._regressors.design(self._blocks, [other for other in known if other in self._free])
                if equation.misfit(earlier, groups) > _MAX_MISFIT:
                    return None
                if name in affected:
                    drawn[name] = equation.drawn(self._regressors.design(drawn, predictors), rows, rng)
                (moved if name in affected else still).append(name)
                known.append(name)
        columns = [drawn[name] if name in self._free else values[forced] for name, values in self._inputs.items()]
        return np.hstack(columns, dtype=np.float32).reshape(len(examples), len(rows), -1)

    def _order(self, parents: Mapping[Cluster, Sequence[str]]) -> tuple[Cluster, ...] | None:
        """The first order of the clusters in which each, given its parents, is independent of all before it."""

        def holds(order: tuple[Cluster, ...]) -> bool:
            before: list[Hashable] = []
            for place, cluster in enumerate(order):
                if any(name in later for name in parents[cluster] for later in order[place:]):
                    return False
                others = [name for name in before if name not in parents[cluster]]
                if (self._regressors.dependence(cluster, others, parents[cluster]) > _SURE).any():
                    return False
                before += [*parents[cluster], *cluster]
            return True

        return next(filter(holds, itertools.islice(itertools.permutations(parents), _MAX_ORDERS)), None)

    def _groups_of(self, clusters: Sequence[Cluster]) -> np.ndarray:
        singles = [self._blocks[name] for cluster in clusters for name in cluster]
        return np.hstack(singles + [self._levels[cluster] for cluster in clusters if len(cluster) > 1])

    def _equation(self, name: Hashable, predictors: list[Hashable]) -> Equation:
        key = (name, *predictors)
        if key not in self._equations:
            self._equations[key] = Equation(self._blocks[name], self._regressors.design(self._blocks, predictors))
        return self._equations[key]


def _indicators(frame: pd.DataFrame, columns: Cluster) -> np.ndarray:
    codes = joint_values(frame, columns)[0]
    return (codes[:, None] == np.unique(codes)).astype(float)
