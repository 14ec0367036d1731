"""Removing chance differences between groups from the weights that a model trains on.

In a sample, groups differ a little even in columns that no intervention moves. A penalised model learns to offset real
effects against those accidents, and is then less fair on new rows. If a column is independent of the groups given an
adjustment set, adding it to the set changes no interventional distribution. So each group's weights can be tilted until
its means of all such columns are the overall ones (entropy balancing: Hainmueller, 2012), and only noise is lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.stats import chi2

from ._columns import check_columns, joint_values
from ._encoding import Encoder
from ._table import PropensityWeights, Rows, as_positions, check_table
from ._weights import AdjustmentSet, checked_roles, factors_of

_COLUMN_LEVEL, _JOINT_LEVEL = 0.01, 0.05
_MAX_FEATURES = 200
MIN_ROWS_TO_TEST = 2000  # with fewer, the tests pass effects that matter
_PRECISE_ENOUGH = 10_000  # at this effective size a group's chance differences are a hundredth of a standard deviation
_RIDGE = 1 / 16
_TOLERANCE = 1e-6


def balance_weights(
    table: PropensityWeights,
    data: pd.DataFrame,
    adjustment_sets: Sequence[AdjustmentSet],
    sensitive: Sequence[Any],
    admissible: Sequence[Any] = (),
    *,
    rows: Rows | None = None,
) -> PropensityWeights:
    """A copy of `table` to train on, in which the groups no longer differ by chance in unaffected columns.

    An effect too weak to show in `rows` is balanced away like noise, so measure with the original table. The copy is
    capped as by `for_training`.

    Args:
        table: from `fit_weights`, given the same next four arguments. Any column of `data` may be balanced.
        rows: positions, or a mask, of the training rows. The others keep their weights.
    """
    check_table(table)
    frame, sensitive, admissible = checked_roles(data, sensitive, admissible)
    sets = factors_of(frame, adjustment_sets, sensitive + admissible)
    if (len(frame), len(sets)) != table.weights.shape:
        raise ValueError(
            f"Expected the {len(table)} rows and {table.weights.shape[1]} adjustment sets that the table was fitted "
            f"to, but got {len(frame)} and {len(sets)}."
        )
    weighed = table.weights.any(1)
    table = table.for_training(weighed)
    chosen = np.arange(len(table)) if rows is None else np.unique(as_positions(rows, len(table)).numpy())
    chosen = chosen[weighed.numpy()[chosen]]
    sizes = table.effective_sizes(chosen).flatten(0, 1)
    noisy_cells = ((sizes > 1) & (sizes < _PRECISE_ENOUGH)).any(1).nonzero()[:, 0].tolist()
    if not noisy_cells:
        return table

    distinct = dict.fromkeys(factor for factors in sets for factor in factors)
    own = frame.iloc[chosen]
    columns = _Columns(own, {name for _, parents in distinct for name in parents}, sensitive + admissible)
    unaffected = {factor: columns.unaffected(joint_values(own, factor[0])[0], factor[1]) for factor in distinct}
    used = np.column_stack([np.all([unaffected[factor] for factor in factors], 0) for factors in sets])
    if not used.any():
        return table

    weights, cells = table.weights.numpy().copy(), table._cells().numpy()[chosen]
    for cell in noisy_cells:
        members = np.flatnonzero(cells == cell)
        weights[chosen[members]] = _tilted(weights[chosen[members]], columns.features[members], used)
    return table._reweighted(torch.from_numpy(weights)).for_training(weighed)


class _Columns:
    """The centred features of the parent columns, and of the narrowest others."""

    def __init__(self, frame: pd.DataFrame, parents: set[Any], intervened: list[Any]) -> None:
        others = [name for name, column in frame.items() if name not in intervened and _is_plain(column)]
        check_columns(frame, others)
        everything = Encoder.fit(frame[[name for name in frame if name in parents or name in others]])
        room, kept = _MAX_FEATURES if len(frame) >= MIN_ROWS_TO_TEST else 0, []
        for column, width in sorted(zip(everything.columns, everything.widths, strict=True), key=lambda pair: pair[1]):
            room -= width
            if column["name"] in parents or room >= 0:
                kept.append(column)
        encoder = Encoder(kept)
        self.features = encoder.transform(frame)
        self.features -= self.features.mean(0, dtype=float).astype(np.float32)
        self._owner = np.repeat(np.arange(len(kept)), encoder.widths)
        self._index = {name: index for index, name in enumerate(encoder.names)}
        chunks = (chunk.astype(float) for chunk in np.array_split(self.features, len(frame) // 32_768 + 1))
        self._total = sum((chunk.T @ chunk for chunk in chunks), np.zeros((len(self._owner),) * 2)) / len(frame)
        self._ranks = [
            int((np.linalg.eigvalsh(self._block(self._total, [index])) > _TOLERANCE).sum())
            for index in range(len(kept))
        ]

    def unaffected(self, classes: np.ndarray, parents: Sequence[Any]) -> np.ndarray:
        """A mask of the features of `parents`, and of the columns whose means do not depend on the class given those.

        A column must pass alone, and then given the others that did, which shows weaker effects. Many weak effects can
        add up to a strong one, so the columns must also pass together, or only the parents are left.
        """
        n_rows, counts = len(classes), np.bincount(classes)
        shares = csr_array((1 / np.sqrt(counts * n_rows)[classes], (classes, np.arange(n_rows))), dtype=np.float32)
        means = (shares @ self.features).astype(float)
        within = self._total - means.T @ means
        given = [self._index[name] for name in parents]

        def passing(columns: list[int], blocks: list[list[int]], level: float) -> list[int]:
            """The columns of the blocks that pass Wilks' test, each given all the other `columns` and the parents."""
            owner = self._owner[np.isin(self._owner, given + columns)]
            ridge = 10 * _TOLERANCE * np.eye(len(owner))
            inverses = [np.linalg.inv(self._block(one, given + columns) + ridge) for one in (within, self._total)]
            passed = []
            for block in blocks:
                own, rank = np.ix_(*[np.isin(owner, block)] * 2), sum(self._ranks[index] for index in block)
                log_ratio = np.linalg.slogdet(inverses[0][own])[1] - np.linalg.slogdet(inverses[1][own])[1]
                free = n_rows - 1 - len(owner) + (rank - len(counts)) / 2
                if chi2.sf(free * log_ratio, max(rank * (len(counts) - 1), 1)) > level:
                    passed += block
            return passed

        candidates = [column for column, rank in enumerate(self._ranks) if rank and column not in given]
        found = [column for column in candidates if passing([column], [[column]], _COLUMN_LEVEL)]
        found = passing(found, [[column] for column in found], _COLUMN_LEVEL)
        return np.isin(self._owner, given + passing(found, [found], _JOINT_LEVEL))

    def _block(self, matrix: np.ndarray, columns: list[int]) -> np.ndarray:
        own = np.isin(self._owner, columns)
        return matrix[np.ix_(own, own)]


def _is_plain(column: pd.Series) -> bool:
    """False for a column of lists, arrays or the like."""
    return column.dtype != object or all(map(pd.api.types.is_hashable, column))


def _tilted(weights: np.ndarray, features: np.ndarray, used: np.ndarray) -> np.ndarray:
    """One group's (rows, sets) weights times exp(features @ slopes), which brings its means of `used` features near 0.

    The slopes minimise the log of the tilted weights' sum, plus a ridge that grows with the features per
    effective row. Each set's total weight stays.
    """
    totals = weights.sum(0, dtype=float)
    shares = weights / np.where(totals > 0, totals, 1)
    features, used = features[:, used.any(1)].astype(float), used[used.any(1)]
    ridge = _RIDGE * used.sum(0) * np.square(shares).sum(0)
    log_shares = np.log(shares.clip(1e-300))

    def tilt(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits = log_shares + features @ slopes
        largest = logits.max(0)
        tilted = np.exp(logits - largest)
        return tilted / tilted.sum(0), largest + np.log(tilted.sum(0))

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = flat.reshape(used.shape) * used
        tilted, log_totals = tilt(slopes)
        gradient = (features.T @ tilted + ridge * slopes) * used
        return log_totals.sum() + (ridge * slopes**2).sum() / 2, gradient.ravel()

    found = minimize(
        objective, np.zeros(used.size), jac=True, method="L-BFGS-B", options={"maxiter": 100, "gtol": 1e-3}
    )
    change = tilt(found.x.reshape(used.shape) * used)[0] * (weights > 0) - shares
    return (shares + _affordable_part(shares, change) * change) * totals


def _affordable_part(shares: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The largest t up to 1 at which shares + t * change keeps half the effective size, for each set.

    A group whose rows cannot reach the overall means would otherwise rest on its most extreme row, and stop counting.
    """
    a, b, c = (change * change).sum(0), (shares * change).sum(0), (shares * shares).sum(0)
    return np.minimum((np.sqrt(b * b + a * c) - b) / a.clip(1e-300), 1)
