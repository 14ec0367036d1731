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
_Z_AFFECTED = 2.8  # a column is redrawn if its dependence on the changed ones has a higher z-score
_Z_DEPENDENT = 4.0  # a higher z-score refutes an independence that the simulation relies on
_MAX_MISFIT = 0.1  # of any equation, in the units of `Equation.misfit`
_MAX_ORDERS = 120  # the orders of the intervened clusters that are tried: all, for up to five clusters


class Simulator:
    """Fits an equation for each column, and redraws rows under interventions.

    Args:
        inputs: the model's features, by column.
        frame: the same rows, with the columns of the intervened `clusters`.
    """

    def __init__(self, inputs: Mapping[str, np.ndarray], frame: pd.DataFrame, clusters: Sequence[Cluster]) -> None:
        self._inputs = inputs
        self._free: list[Hashable] = [name for name in inputs if not any(name in cluster for cluster in clusters)]
        self._levels = {cluster: _indicators(frame, cluster) for cluster in clusters}
        self._names: dict[Cluster, list[Hashable]] = {cluster: [*cluster, cluster] for cluster in clusters}
        self._blocks: dict[Hashable, np.ndarray] = {name: inputs[name] for name in inputs if name in self._free}
        for cluster in clusters:
            # Each column acts by itself unless the data shows more, so a rare combination borrows from common ones.
            singles = {name: _indicators(frame, (name,)) for name in cluster}
            main = np.hstack(list(singles.values()))
            joint = self._levels[cluster]
            self._blocks.update(singles.items())
            self._blocks[cluster] = joint - main @ np.linalg.lstsq(main, joint, rcond=1e-6)[0]
        self._regressors = Regressors(self._blocks)
        self._equations: dict[tuple[Hashable, ...], Equation] = {}

    def can_redraw_columns(self) -> bool:
        """Whether every column that depends on the intervened ones is binary or continuous.

        Others can pass the check of residuals, and still cost accuracy when redrawn: Adult's do.
        """
        others = [name for name in self._free if not is_binary_or_continuous(self._blocks[name])]
        intervened = [name for names in self._names.values() for name in names]
        return not (self._regressors.dependence(others, intervened, []) > _Z_DEPENDENT).any()

    def effective_rows(self, examples: np.ndarray) -> np.ndarray:
        """How many rows the effect of each example's values rests on: for a single column, its group's size."""
        design = np.hstack([self._blocks[name] for cluster in self._names for name in cluster])
        return 1 / np.einsum("ij,jk,ik->i", design[examples], np.linalg.pinv(design.T @ design, 1e-9), design[examples])

    def intervened(
        self, parents: Mapping[Cluster, Sequence[str]], rows: np.ndarray, examples: np.ndarray, seed: int
    ) -> np.ndarray | None:
        """Redraws `rows` under the intervened values of each row in `examples`.

        Returns (examples, rows, features), or None if the equations do not fit the data.
        """
        order = self._order(parents)
        if order is None:
            return None
        own = np.tile(rows, len(examples))
        forced = np.repeat(examples, len(rows))
        drawn = {name: values[own if name in self._free else forced] for name, values in self._blocks.items()}
        known: list[Hashable] = list(parents[order[0]])
        changed: list[Hashable] = []
        rng = np.random.default_rng(seed)
        for stage, cluster in enumerate(order, 1):
            known += self._names[cluster]
            changed += self._names[cluster]
            groups = self._groups_of(order[:stage])
            # Next come the parents of the next cluster, or after the last cluster all other columns.
            upcoming = parents[order[stage]] if stage < len(order) else self._free
            pending = [name for name in upcoming if name not in known]
            unchanged = [name for name in known if name not in changed]
            scores = dict(zip(pending, self._regressors.dependence(pending, changed, unchanged).max(1), strict=True))
            affected = sorted((name for name in pending if scores[name] > _Z_AFFECTED), key=lambda name: -scores[name])
            for name in [name for name in pending if name not in affected] + affected:
                if not self._blocks[name].size:  # text whose levels are all too rare to be features
                    continue
                predictors = self._regressors.predictors_of(name, known if name in affected else unchanged)
                equation = self._equation(name, predictors)
                earlier = self._regressors.design(self._blocks, [other for other in known if other in self._free])
                if equation.misfit(earlier, groups) > _MAX_MISFIT:
                    return None
                if name in affected:
                    drawn[name] = equation.drawn(self._regressors.design(drawn, predictors), rows, rng)
                    changed.append(name)
                else:
                    unchanged.append(name)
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
                if (self._regressors.dependence(cluster, others, parents[cluster]) > _Z_DEPENDENT).any():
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
