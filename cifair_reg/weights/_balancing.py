"""Removing chance differences between groups from the weights that a model trains on.

In a sample, groups differ a little even in columns that no intervention moves. A penalised model learns to offset real
effects against those accidents, and is then less fair on new rows. If a column is independent of the groups given an
adjustment set, adding it to the set changes no interventional distribution. So each group's weights can be tilted until
its means of all such columns are the overall ones (entropy balancing: Hainmueller, 2012), and only noise is lost.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..columns import (
    SAMPLE_ROWS,
    Encoder,
    Frame,
    as_names,
    check_columns,
    check_usable,
    is_usable,
    joint_values,
    rows_of,
    subsample,
    wilks_test,
)
from ._alignment import check_same_rows
from ._calibration import newton_slopes
from ._checks import Rows, as_mask
from ._host import ignoring_default_device
from ._sets import AdjustmentSet, as_parents, causes_in, checked_roles, factors_of
from ._table import PropensityWeights, check_table, replaced

_COLUMN_LEVEL = 0.01  # of the test that one column is independent of the groups
_JOINT_LEVEL = 0.05  # of the same test for all columns that passed alone
_MAX_FEATURES = 200
MIN_ROWS_TO_TEST = 2000  # with fewer, the tests of independence miss effects that matter
# At this effective size a group's chance differences are a hundredth of a standard deviation.
_MAX_NOISY_SIZE = 10_000
_RIDGE = 1 / 16  # of the calibration: this times the number of features, over the effective size
_TOLERANCE = 1e-6  # a smaller eigenvalue does not count towards a column's rank


@ignoring_default_device
def balance_weights(
    table: PropensityWeights,
    data: Frame,
    adjustment_sets: Sequence[AdjustmentSet] | None = None,
    sensitive: Sequence[Any] | None = None,
    admissible: Sequence[Any] = (),
    *,
    rows: Rows | None = None,
) -> PropensityWeights:
    """A copy of `table` to train on, in which the groups no longer differ by chance in unaffected columns.

    An effect too weak to show in `rows` is balanced away like noise, so measure with the original. The copy is
    capped as by `for_training`. Pooled weights, and weights with rows that lack a group, are only capped.

    Args:
        table: from `fit_weights`.
        data: the same rows. Any of its columns may be balanced.
        adjustment_sets, sensitive, admissible: as in `fit_weights`; by default those that `table` remembers.
        rows: positions, or a mask, of the training rows. The others keep their weights.
    """
    check_table(table)
    adjustment_sets = table.adjustment_sets if adjustment_sets is None else adjustment_sets
    if adjustment_sets is None or (sensitive is None and not table.sensitive):
        raise ValueError(
            "These weights do not know their adjustment sets and columns: they were not made by fit_weights, or were "
            "saved in format version 1. Pass adjustment_sets, sensitive and any admissible columns."
        )
    if sensitive is None:
        sensitive, admissible = table.sensitive, as_names(admissible) or table.admissible
    frame, sensitive, admissible = checked_roles(data, sensitive, admissible)
    parents = as_parents(adjustment_sets, sensitive + admissible)
    check_columns(frame, causes_in(parents))
    sets = factors_of(parents, sensitive + admissible)
    if (len(frame), len(sets)) != table.weights.shape:
        raise ValueError(
            f"Expected the {len(table)} rows and {table.weights.shape[1]} adjustment sets that the table was fitted "
            f"to, but got {len(frame)} and {len(sets)}."
        )
    check_same_rows(frame, table)
    weighed = table.weights.any(1)
    table = table.for_training(weighed)
    if table.pooled or table.known is not None:  # their target population is not the weighed rows
        return table
    is_chosen = weighed if rows is None else weighed & as_mask(rows, len(table))
    sizes = (table if rows is None else replaced(table, weights=table.weights * is_chosen[:, None])).effective_sizes()
    sizes = sizes.flatten(0, 1)
    noisy_cells = ((sizes > 1) & (sizes < _MAX_NOISY_SIZE)).any(1).nonzero()[:, 0].tolist()
    if not noisy_cells:
        return table

    distinct = dict.fromkeys(factor for factors in sets for factor in factors)
    check_columns(frame, frame.columns)
    codes = table.cells.codes.numpy()
    chosen, design_weights = subsample(len(table), SAMPLE_ROWS, groups=codes, among=is_chosen.numpy())
    sampled = rows_of(frame, chosen, list(frame.columns))
    check_usable(sampled, [*sensitive, *admissible, *causes_in(parents)])
    sample_weight = (
        design_weights if table.sample_weight is None else design_weights * table.sample_weight.numpy()[chosen]
    )
    covariates = _Covariates(sampled, sample_weight, set(causes_in(parents)), sensitive + admissible)
    unaffected = {factor: covariates.unaffected(joint_values(sampled, factor[0])[0], factor[1]) for factor in distinct}
    used = np.column_stack([np.all([unaffected[factor] for factor in factors], 0) for factors in sets])
    if not used.any():
        return table

    weights = table.weights.numpy()  # of the capped copy, so they may be overwritten
    for cell in noisy_cells:
        members = np.flatnonzero((codes[chosen] == cell) & (design_weights == 1))
        for index, is_used in enumerate(used.T):
            features = covariates.features[np.ix_(members, is_used)]
            weights[chosen[members], index] = _balanced(weights[chosen[members], index].astype(float), features)
    return replaced(table, weights=torch.from_numpy(weights)).for_training(weighed)


class _Covariates:
    """The columns that may be balanced, and a test of which of them the groups do not affect.

    They are the parent columns and, with enough rows, other columns up to `_MAX_FEATURES`, the narrowest first.

    Attributes:
        features: (rows, k) encoded columns, centred on their weighted means.
    """

    def __init__(
        self, frame: pd.DataFrame, sample_weight: np.ndarray, parents: set[Any], intervened: list[Any]
    ) -> None:
        self._shares = sample_weight / sample_weight.sum()
        self._n_rows = round(1 / np.square(self._shares).sum())  # effective
        others = [name for name, column in frame.items() if name not in intervened and is_usable(column)]
        everything = Encoder.fit(frame[[name for name in frame if name in parents or name in others]])
        room = _MAX_FEATURES if self._n_rows >= MIN_ROWS_TO_TEST else 0
        kept = []
        for column, width in sorted(zip(everything.columns, everything.widths, strict=True), key=lambda pair: pair[1]):
            room -= width
            if column["name"] in parents or room >= 0:
                kept.append(column)
        encoder = Encoder(kept)
        self.features = encoder.transform(frame)
        chunks = np.array_split(np.arange(len(frame)), len(frame) // 32_768 + 1)
        self.features -= np.sum([self._shares[rows] @ self.features[rows] for rows in chunks], 0).astype(np.float32)
        self._owner = np.repeat(np.arange(len(kept)), encoder.widths)
        self._index = {name: index for index, name in enumerate(encoder.names)}
        scaled = (self.features[rows] * np.sqrt(self._shares[rows, None]) for rows in chunks)
        self._total = sum((chunk.T @ chunk for chunk in scaled), np.zeros((len(self._owner),) * 2))
        self._ranks = [
            int((np.linalg.eigvalsh(self._block(self._total, [index])) > _TOLERANCE).sum())
            for index in range(len(kept))
        ]

    def unaffected(self, classes: np.ndarray, parents: Sequence[Any]) -> np.ndarray:
        """Masks the features of `parents`, and of the columns whose means do not depend on the class given `parents`.

        A column must pass alone, and then given the others that did, which shows weaker effects. Many weak effects can
        add up to a strong one, so the columns must also pass together, or only the parents are left.
        """
        from scipy.sparse import csr_array
        from scipy.special import chdtrc

        n_rows = self._n_rows
        counts = np.bincount(classes, self._shares)
        entries = self._shares / np.sqrt(counts)[classes], (classes, np.arange(len(classes)))
        shares = csr_array(entries, dtype=np.float32)
        means = (shares @ self.features).astype(float)
        within = self._total - means.T @ means
        given = [self._index[name] for name in parents]

        def passing(columns: list[int], blocks: list[list[int]], level: float) -> list[int]:
            """Returns the columns of the `blocks` that pass Wilks' test given the other `columns` and the parents."""
            owner = self._owner[np.isin(self._owner, given + columns)]
            ridge = 10 * _TOLERANCE * np.eye(len(owner))
            inverses = [np.linalg.inv(self._block(one, given + columns) + ridge) for one in (within, self._total)]
            places = [np.flatnonzero(np.isin(owner, block)) for block in blocks]
            ranks = np.array([sum(self._ranks[index] for index in block) for block in blocks])
            # A block of a covariance's inverse is the inverse of that block's conditional covariance given the rest.
            # So the within-class and the total matrix swap places in the test.
            statistics, degrees = wilks_test(
                inverses[0], inverses[1], places, ranks, len(counts) - 1, n_rows - 1 - len(owner) + ranks
            )
            passed = chdtrc(degrees, statistics) > level
            return [column for block in itertools.compress(blocks, passed) for column in block]

        candidates = [column for column, rank in enumerate(self._ranks) if rank and column not in given]
        found = [column for column in candidates if passing([column], [[column]], _COLUMN_LEVEL)]
        found = passing(found, [[column] for column in found], _COLUMN_LEVEL)
        return np.isin(self._owner, given + passing(found, [found], _JOINT_LEVEL))

    def _block(self, matrix: np.ndarray, columns: list[int]) -> np.ndarray:
        is_included = np.isin(self._owner, columns)
        return matrix[np.ix_(is_included, is_included)]


def _balanced(weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Calibrates one group's weights under one set, with a ridge that grows with the features per effective row.

    The weights move towards the calibrated ones only as far as keeps half the effective size. A group whose rows cannot
    reach the overall means would otherwise rest on its most extreme row, and stop counting.
    """
    if not weights.any() or features.shape[1] == 0:
        return weights
    ridge = _RIDGE * features.shape[1] * np.square(weights / weights.sum()).sum()
    logits = features @ newton_slopes(features, weights / weights.sum(), np.zeros(features.shape[1]), ridge)[0]
    tilted = weights * np.exp((logits - logits[weights > 0].max()).clip(max=0))
    change = tilted * weights.sum() / tilted.sum() - weights
    # The total stays, so the effective size halves where |weights + step * change|^2 = 2 |weights|^2.
    a, b, c = change @ change, weights @ change, weights @ weights
    step = (np.sqrt(b * b + a * c) - b) / max(a, 1e-300)
    return weights + min(step, 1) * change
