"""The table of weights that the loss and the measures look rows up in."""

# ruff: noqa: SLF001  (the functions at the end belong to the class)
from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import SAMPLE_ROWS, as_names, chunk_slices, subsample
from . import _storing
from ._cells import Cells
from ._checks import Rows, as_mask, as_positions, as_tensor, check_weights, checked_sample_weight, person_numbers
from ._parts import (
    SETS_PER_SLICE,
    means_by_cell,
    part_of,
    sizes_from,
    training_caps,
    view_of,
    with_slices,
    with_weights,
)
from ._sets import AdjustmentSet, as_parents

_DESCRIPTION = ("group_names", "stratum_names", "set_names", "adjustment_sets", "sensitive", "admissible")
_ATTACHED = (
    "sample_weight",
    "people",
    "group_values",
    "unbalanced",
    "imbalance",
    "pooled",
    "slices",
    "uncompared",
    "unlearned",
)
_ROWS_TO_COMPARE_SETS = 20_000


class SetColumns(NamedTuple):
    """The columns in which each set should make the groups alike, and how much each row counts in that.

    `model_of_set` gives each set's place among the `distinct` lists of columns. `are_unbalanced` says that these very
    weights were found to leave them unbalanced. That test uses all rows, so a copy to train on does not inherit it.
    """

    frame: pd.DataFrame
    distinct: list[tuple[Any, ...]]
    model_of_set: np.ndarray
    counted: np.ndarray
    are_unbalanced: bool = False


class Prognosis(NamedTuple):
    """Prognostic scores: what each set's columns predict of some scores, as (rows, models, outputs)."""

    values: np.ndarray
    model_of_set: np.ndarray
    counted: np.ndarray

    def of_set(self, index: int, output: int) -> np.ndarray:
        return self.values[:, self.model_of_set[index], output]


def _ids(name: str, values: Rows, n_rows: int) -> Tensor:
    try:
        ids = as_tensor(values).detach().cpu()
    except ValueError:
        raise ValueError(f"Expected integer {name} ids, but got text or objects. Use pandas.factorize.") from None
    if ids.shape != (n_rows,):
        raise ValueError(f"Expected one {name} id per row of weights, {n_rows}, but got shape {tuple(ids.shape)}.")
    if ids.is_floating_point() and not bool((ids.isfinite() & (ids == ids.round())).all()):
        raise ValueError(f"Expected integer {name} ids, but got fractions or NaN. Bin a continuous column first.")
    return ids


def _mask(values: Rows, n_rows: int) -> Tensor:
    mask = as_tensor(values).cpu()
    if mask.dtype != torch.bool or mask.shape != (n_rows,) or not mask.any():
        raise ValueError(f"Expected known to be a mask of {n_rows} rows, with some that are true.")
    return mask.clone()


def _names(kind: str, ids: Tensor, given: Mapping[int, str] | None) -> dict[int, str]:
    return {id_: str((given or {}).get(id_, f"{kind} {id_}")) for id_ in ids.tolist()}


class PropensityWeights:
    """Each row's inverse propensity under each adjustment set, with its group and stratum.

    Args:
        weights: (rows, sets) floats of at least 0. Their scale does not matter: every measure normalises them
            within each group.
        group: (rows,) integer ids of the sensitive values. They need not be consecutive.
        stratum: (rows,) integer ids of the admissible values. By default all rows share stratum 0.
        group_names, stratum_names: readable names by id, for logs and reports.
        set_names: a readable name per adjustment set.
        adjustment_sets, sensitive, admissible: what the weights were fitted for, as in `fit_weights`. They are kept as
            attributes, each set as a dict, for later steps such as `balance_weights`.
        sample_weight: (rows,) how many people each row stands for, as in a survey. It multiplies `weights`, and is
            kept as an attribute with mean 1: multiply each row's task loss by it.
        ids: (rows,) a person's id, if people have several rows. Effective sizes and intervals then count people.
        known: (rows,) a mask of the rows whose group is on record. The others get group -1 and no weight.

    Attributes:
        pooled: whether the weights are for one like-for-like comparison over all admissible values, without strata.
        unbalanced: in words, what the weights fail to balance, if anything.
    """

    sample_weight: Tensor | None
    people: Tensor | None
    # Neither is saved, since a saved table holds none of the user's columns.
    set_columns: SetColumns | None = None
    prognosis: Prognosis | None = None
    # If the weights were fitted to a sample of the rows: each cell's extra variance, to add to 1 / (its rows).
    unlearned: list[float] | None = None

    def __init__(
        self,
        weights: Rows,
        group: Rows,
        stratum: Rows | None = None,
        *,
        group_names: Mapping[int, str] | None = None,
        stratum_names: Mapping[int, str] | None = None,
        set_names: Sequence[str] | None = None,
        adjustment_sets: Sequence[AdjustmentSet] | None = None,
        sensitive: Sequence[Any] = (),
        admissible: Sequence[Any] = (),
        sample_weight: Rows | None = None,
        ids: Any = None,
        known: Rows | None = None,
    ) -> None:
        matrix = as_tensor(weights).detach().cpu()
        if matrix.ndim not in (1, 2) or matrix.numel() == 0:
            raise ValueError(f"Expected weights of shape (rows, sets), but got {tuple(matrix.shape)}.")
        dtype = torch.float64 if matrix.dtype == torch.float64 else torch.float32
        matrix = matrix.reshape(len(matrix), -1).to(dtype, copy=True).contiguous()
        check_weights(matrix)
        n_rows = len(matrix)
        counted = None if sample_weight is None else checked_sample_weight(sample_weight, n_rows)
        if counted is not None:
            matrix = (matrix * counted[:, None]).to(dtype)
        group_ids = _ids("group", group, n_rows)
        mask = None if known is None else _mask(known, n_rows)
        if mask is not None:
            matrix[~mask] = 0
        cells = Cells.of(group_ids, None if stratum is None else _ids("stratum", stratum, n_rows), mask)
        self._assemble(
            matrix, cells, mask, group_names, stratum_names, set_names, adjustment_sets, sensitive, admissible
        )
        self.sample_weight = counted
        self.people = None if ids is None else person_numbers(ids, n_rows)

    def _assemble(
        self,
        weights: Tensor,
        cells: Cells,
        known: Tensor | None,
        group_names: Mapping[int, str] | None = None,
        stratum_names: Mapping[int, str] | None = None,
        set_names: Sequence[str] | None = None,
        adjustment_sets: Sequence[AdjustmentSet] | None = None,
        sensitive: Sequence[Any] = (),
        admissible: Sequence[Any] = (),
    ) -> None:
        self.weights, self.cells, self.known = weights, cells, known
        self.sample_weight, self.people = None, None
        n_sets = weights.shape[1]
        # `fit_weights` fills these.
        self.group_values: dict[int, list[str]] | None = None  # each group's value of each sensitive column
        self.unbalanced: str | None = None
        self.imbalance: float | None = None  # the size of that, as a share of a group
        self.pooled = False
        self.slices: dict[str, Tensor] = {}  # masks of the rows in parts of the admissible columns' range
        self.uncompared: tuple[float, str] | None = None  # the share of rows without counterparts, and who they are

        self.group_names = _names("group", self.cells.group_ids, group_names)
        self.stratum_names = _names("stratum", self.cells.stratum_ids, stratum_names)
        self.set_names = [f"set {m}" for m in range(n_sets)] if set_names is None else [str(n) for n in set_names]
        if len(self.set_names) != n_sets:
            raise ValueError(f"Expected {n_sets} set names, but got {len(self.set_names)}.")
        self.sensitive, self.admissible = as_names(sensitive), as_names(admissible)
        intervened = self.sensitive + self.admissible
        self.adjustment_sets = None if adjustment_sets is None else as_parents(adjustment_sets, intervened)
        if self.adjustment_sets is not None and len(self.adjustment_sets) != n_sets:
            raise ValueError(f"Expected {n_sets} adjustment sets, but got {len(self.adjustment_sets)}.")

    @cached_property
    def group(self) -> Tensor:
        """Each row's id. Like `stratum` and `normalised`, it is made on first use."""
        ids = self.cells.group_ids[(self.cells.codes % self.cells.n_groups).long()]
        return ids if self.known is None else ids.masked_fill_(~self.known, -1)

    @cached_property
    def stratum(self) -> Tensor:
        return self.cells.stratum_ids[(self.cells.codes // self.cells.n_groups).long()]

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        strata, groups, sets = self.cells.n_strata, self.cells.n_groups, len(self.set_names)
        return f"PropensityWeights(rows={len(self)}, sets={sets}, groups={groups}, strata={strata})"

    def effective_sizes(self, rows: Rows | None = None) -> Tensor:
        """Kish's (sum w)^2 / sum w^2 over `rows` or the whole table: (strata, groups, sets), in order of id.

        With ids, each w is the sum of one person's weights.
        """
        part = self if rows is None else part_of(self, as_positions(rows, len(self)))
        return part._sizes.clone()

    @cached_property
    def _sizes(self) -> Tensor:
        return sizes_from(self, lambda block: block.weights / self._means[block.cells.index])

    @cached_property
    def _means(self) -> Tensor:
        return means_by_cell(self, lambda block: block.weights.double())

    def squares(self, weights: Tensor, rows: Tensor | slice) -> Tensor:
        """(cells, k) sums of the squared (len(rows), k) `weights`, after adding up those of each person in a cell."""
        if self.people is None:
            return self.cells.sums(weights.square(), rows)
        units, which = (self.people[rows] * len(self.cells) + self.cells.codes[rows]).unique(return_inverse=True)
        sums = weights.new_zeros(len(units), weights.shape[1]).index_add_(0, which, weights)
        return weights.new_zeros(len(self.cells), weights.shape[1]).index_add_(
            0, units % len(self.cells), sums.square()
        )

    def for_training(self, rows: Rows | None = None) -> PropensityWeights:
        """A copy to train on: no weight outside `rows`, and none above a cap.

        A few huge weights can take a large group's effective size so low that the penalty all but ignores it. The cap,
        sqrt(n) / 2 times the mean weight of a group of n rows (at least 3 times), prevents that, and its bias fades as
        n grows. Measure with the original table.
        """
        kept = torch.ones(len(self), dtype=torch.bool)
        if rows is not None:
            kept = as_mask(rows, len(self))
        caps = training_caps(self, kept).to(self.weights)
        weights = torch.empty_like(self.weights)
        for span in chunk_slices(len(self)):
            weights[span] = (self.weights[span] * kept[span, None]).minimum(caps[self.cells.codes[span].long()])
        return with_weights(self, weights)

    def summary(self) -> pd.DataFrame:
        """One line per group and stratum that occurs: its rows, and its smallest effective size over the sets."""
        lines = pd.DataFrame(
            {
                "group": [self.group_names[group] for _, group in self.cells.ids],
                "stratum": [self.stratum_names[stratum] for stratum, _ in self.cells.ids],
                "rows": self.cells.counts().numpy(),
                "effective_size": self.effective_sizes().amin(2).flatten().numpy(),
            }
        )
        return lines[lines["rows"] > 0].reset_index(drop=True)

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Writes tensors and plain values only, with a format version. If that fails, any earlier file stays."""
        cells = {"cells": self.cells.codes, "group_ids": self.cells.group_ids, "stratum_ids": self.cells.stratum_ids}
        others = {name: getattr(self, name) for name in ("weights", "known", *_DESCRIPTION, *_ATTACHED)}
        _storing.save(cells | others, file)

    @classmethod
    def load(cls, file: str | os.PathLike[str] | IO[bytes]) -> PropensityWeights:
        """From a path it is memory-mapped, so processes share it. Replace that file only by `save` or a rename."""
        stored = _storing.load(file)
        attached = {name: stored.pop(name) for name in _ATTACHED if name in stored}
        weights, known = stored.pop("weights"), stored.pop("known", None)
        if "cells" in stored:
            cells = Cells(stored.pop("cells"), stored.pop("group_ids"), stored.pop("stratum_ids"), known)
        else:
            cells = Cells.of(stored.pop("group"), stored.pop("stratum"), known)
        check_weights(weights)
        table = assembled_table(weights, cells, known, **stored)
        vars(table).update(attached)
        return table

    def reweighted(self, weights: Rows) -> PropensityWeights:
        """A table of the same rows, groups and sets, with other weights. Those hold any sample weights already."""
        other = PropensityWeights(weights, self.cells.codes, known=self.known, set_names=self.set_names)
        return with_weights(self, other.weights)

    def with_ids(self, ids: Any, rows: Tensor) -> PropensityWeights:
        """A view in which these rows belong to these people."""
        table = view_of(self)
        people = torch.arange(len(self)) + len(rows)
        table.people = people.index_copy_(0, rows, person_numbers(ids, len(rows)))
        return table

    def sample_weight_of(self, rows: Rows) -> Tensor | None:
        return None if self.sample_weight is None else self.sample_weight[as_tensor(rows)]

    def unadjusted(self) -> PropensityWeights:
        """The groups as they are observed: no propensities and no strata, but the same sample weights."""
        weights = torch.ones(len(self)) if self.sample_weight is None else self.sample_weight
        cells = Cells(self.cells.codes % self.cells.n_groups, self.cells.group_ids, torch.zeros(1).long(), self.known)
        weights = weights if self.known is None else weights * self.known
        table = assembled_table(weights[:, None], cells, self.known, group_names=self.group_names)
        table.sample_weight, table.people = self.sample_weight, self.people
        table.sensitive, table.group_values = self.sensitive, self.group_values
        return table

    @cached_property
    def normalised(self) -> Tensor:
        """The weights with mean 1 in each cell, zeros aside, so that their squares fit float32 whatever their scale."""
        return (self.weights / self._means[self.cells.index]).to(self.weights.dtype)

    @cached_property
    def _sample(self) -> PropensityWeights:
        people = None if self.people is None else self.people.numpy()
        return part_of(self, torch.from_numpy(subsample(len(self), SAMPLE_ROWS, people=people).rows))

    @cached_property
    def _slice_sets(self) -> list[int]:
        if not self.slices:
            return []
        rows = torch.from_numpy(subsample(len(self), _ROWS_TO_COMPARE_SETS).rows)
        return _most_different(self.weights[rows] / self._means[self.cells.codes[rows].long()], SETS_PER_SLICE)

    @cached_property
    def _without_columns(self) -> PropensityWeights:
        view = copy.copy(self)
        view.set_columns = None
        return view


# These serve the library's other folders. They are functions so that they do not become public methods of the table.


def assembled_table(weights: Tensor, cells: Cells, known: Tensor | None, **description: Any) -> PropensityWeights:
    """A table of arrays that are known to be valid, made without checks or a copy."""
    table = PropensityWeights.__new__(PropensityWeights)
    table._assemble(weights, cells, known, **description)
    return table


def sample_of(table: PropensityWeights) -> PropensityWeights:
    """A bounded part that keeps whole people."""
    return table._sample


def cell_means(table: PropensityWeights) -> Tensor:
    """What `normalised` divides each cell's weights by."""
    return table._means


def slice_sets(table: PropensityWeights) -> list[int]:
    """The few adjustment sets that differ most, under which any slices are checked."""
    return table._slice_sets


def sliced_table(table: PropensityWeights, sets: list[int] | None = None) -> PropensityWeights | None:
    """For a pooled table, one whose "sets" are its slices, each under these sets; by default its `slice_sets`."""
    if not table.slices:
        return None
    sets = slice_sets(table) if sets is None else sets
    weights = with_slices(table.weights[:, sets], table, slice(None))
    names = [name for name in table.slices for _ in sets]
    sliced = assembled_table(weights, table.cells, table.known, group_names=table.group_names, set_names=names)
    sliced.sample_weight, sliced.people = table.sample_weight, table.people
    if table.prognosis is not None:
        models = np.tile(table.prognosis.model_of_set[sets], len(table.slices))
        sliced.prognosis = table.prognosis._replace(model_of_set=models)
    return sliced


def without_columns(table: PropensityWeights) -> PropensityWeights:
    """A view that measures as a saved copy does: quickly, and alike on every rank."""
    return table if table.set_columns is None else table._without_columns


def cell_columns(table: PropensityWeights) -> list[Any]:
    """The columns whose values tell a row's group and stratum."""
    return table.sensitive + ([] if table.pooled else table.admissible)


def _most_different(weights: Tensor, count: int) -> list[int]:
    """The first column, and then each time the one that is furthest from all chosen so far."""
    chosen = [0]
    distances = torch.full((weights.shape[1],), torch.inf, dtype=weights.dtype)
    while len(chosen) < min(count, weights.shape[1]):
        distances = distances.minimum((weights - weights[:, chosen[-1], None]).abs().sum(0))
        chosen.append(int(distances.argmax()))
    return chosen


def check_table(table: object) -> None:
    if not isinstance(table, PropensityWeights):
        raise TypeError(f"Expected PropensityWeights, such as fit_weights returns, but got {type(table).__name__}.")
