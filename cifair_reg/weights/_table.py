"""The table of weights that the loss and the measures look rows up in."""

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

from ..columns import as_names
from ._cells import Cells
from ._checks import Rows, as_positions, as_tensor, check_weights, checked_sample_weight, person_numbers
from ._sets import AdjustmentSet, as_parents

# Version 1 has no adjustment sets or columns, version 2 nothing of _ATTACHED, and version 3 only its first four.
FORMAT_VERSION = 4
_DESCRIPTION = ("group_names", "stratum_names", "set_names", "adjustment_sets", "sensitive", "admissible")
_ATTACHED = ("sample_weight", "people", "group_values", "unbalanced", "imbalance", "pooled", "slices", "uncompared")
_SETS_A_SLICE = 3


class SetColumns(NamedTuple):
    """The columns in which each set should make the groups alike, and how much each row counts in that.

    `model_of_set` gives each set's place among the `distinct` lists of columns. `are_unbalanced` says that these very
    weights were found to leave them so. All rows have a say in that, so a copy to train on does not inherit it.
    """

    frame: pd.DataFrame
    distinct: list[tuple[Any, ...]]
    model_of_set: np.ndarray
    counted: np.ndarray
    are_unbalanced: bool = False


class Prognosis(NamedTuple):
    """What those columns predict of some scores, as (rows, models, outputs). See `_prognosis.py`."""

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
    return ids.to(torch.long, copy=True)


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

    # Neither is saved, since a saved table holds none of the user's columns.
    set_columns: SetColumns | None = None
    prognosis: Prognosis | None = None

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
        self.weights = matrix.reshape(len(matrix), -1).to(dtype, copy=True).contiguous()
        check_weights(self.weights)
        n_rows, n_sets = self.weights.shape
        self.sample_weight = None if sample_weight is None else checked_sample_weight(sample_weight, n_rows)
        if self.sample_weight is not None:
            self.weights = (self.weights * self.sample_weight[:, None]).to(dtype)
        self.group = _ids("group", group, n_rows)
        self.known = None if known is None else _mask(known, n_rows)
        if self.known is not None:
            self.weights[~self.known], self.group[~self.known] = 0, -1
        self.stratum = torch.zeros_like(self.group) if stratum is None else _ids("stratum", stratum, n_rows)

        self.people = None if ids is None else person_numbers(ids, n_rows)
        # `fit_weights` fills these.
        self.group_values: dict[int, list[str]] | None = None  # each group's value of each sensitive column
        self.unbalanced: str | None = None
        self.imbalance: float | None = None  # the size of that, as a share of a group
        self.pooled = False
        self.slices: dict[str, Tensor] = {}  # masks of the rows in parts of the admissible columns' range
        self.uncompared: tuple[float, str] | None = None  # the share of rows without counterparts, and who they are

        self.cells = Cells(self.group, self.stratum, self.known)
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

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        strata, groups, sets = self.cells.n_strata, self.cells.n_groups, len(self.set_names)
        return f"PropensityWeights(rows={len(self)}, sets={sets}, groups={groups}, strata={strata})"

    def effective_sizes(self, rows: Rows | None = None) -> Tensor:
        """Kish's (sum w)^2 / sum w^2 over `rows` or the whole table: (strata, groups, sets), in order of id.

        With ids, each w is the sum of one person's weights.
        """
        return self._whole_sizes.clone() if rows is None else self._sizes_of(as_positions(rows, len(self)))

    @cached_property
    def _whole_sizes(self) -> Tensor:
        return self._sizes_of(slice(None))

    def _sizes_of(self, rows: Tensor | slice) -> Tensor:
        weights, cells = self.normalised[rows].double(), self.cells
        sizes = cells.sums(weights, rows).square() / self.squares(weights, rows)
        return sizes.nan_to_num(0).view(cells.n_strata, cells.n_groups, -1).float()

    def squares(self, weights: Tensor, rows: Tensor | slice) -> Tensor:
        """(cells, k) sums of the squared (len(rows), k) `weights`, after adding up those of each person in a cell."""
        if self.people is None:
            return self.cells.sums(weights.square(), rows)
        units, which = (self.people[rows] * len(self.cells) + self.cells.index[rows]).unique(return_inverse=True)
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
        kept = torch.ones(len(self), 1, dtype=self.weights.dtype)
        if rows is not None:
            kept = torch.zeros_like(kept).index_fill_(0, as_positions(rows, len(self)), 1)
        weights, cells = self.weights * kept, self.cells
        counts = cells.sums(kept if self.known is None else kept * self.known[:, None]).clamp_min(1)
        caps = cells.sums(weights.double()) / counts * (counts.sqrt() / 2).clamp_min(3)
        return self.reweighted(weights.minimum(caps.to(weights)[cells.index]))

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
        """Writes tensors and plain values only, with a format version."""
        tensors = {"weights": self.weights, "group": self.group, "stratum": self.stratum, "known": self.known}
        tensors |= self._attached()
        torch.save({"format_version": FORMAT_VERSION, **tensors, **_plain(self._description())}, file)

    @classmethod
    def load(cls, file: str | os.PathLike[str] | IO[bytes]) -> PropensityWeights:
        stored: Any = torch.load(file, map_location="cpu", weights_only=True)
        version = stored.pop("format_version", None) if isinstance(stored, dict) else None
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"Expected saved weights of format version 1 to {FORMAT_VERSION}, but got {version}. "
                "If a newer cifair-reg wrote them, upgrade."
            )
        attached = {name: stored.pop(name) for name in _ATTACHED if name in stored}
        table = cls(**stored)
        vars(table).update(attached)
        return table

    def reweighted(self, weights: Rows) -> PropensityWeights:
        """A table of the same rows, groups and sets, with other weights. Those hold any sample weights already."""
        table = PropensityWeights(weights, self.group, self.stratum, known=self.known, **self._description())
        vars(table).update(self._attached())
        table.set_columns = self.set_columns and self.set_columns._replace(are_unbalanced=False)
        return table

    def with_ids(self, ids: Any, rows: Tensor) -> PropensityWeights:
        """A view in which these rows belong to these people."""
        table = copy.copy(self)
        for cached in ("_whole_sizes", "_sliced"):
            vars(table).pop(cached, None)
        people = torch.arange(len(self)) + len(rows)
        table.people = people.index_copy_(0, rows, person_numbers(ids, len(rows)))
        return table

    def sample_weight_of(self, rows: Rows) -> Tensor | None:
        return None if self.sample_weight is None else self.sample_weight[as_tensor(rows)]

    def unadjusted(self) -> PropensityWeights:
        """The groups as they are observed: no propensities and no strata, but the same sample weights."""
        weights = torch.ones(len(self)) if self.sample_weight is None else self.sample_weight
        table = PropensityWeights(weights, self.group, group_names=self.group_names, known=self.known)
        table.sample_weight, table.people = self.sample_weight, self.people
        table.sensitive, table.group_values = self.sensitive, self.group_values
        return table

    @cached_property
    def _sliced(self) -> PropensityWeights | None:
        """See `sliced_table`."""
        if not self.slices:
            return None
        chosen = _most_different(self.normalised, _SETS_A_SLICE)
        sets = self.weights[:, chosen]
        weights = torch.cat([sets * mask[:, None] for mask in self.slices.values()], 1)
        names = [name for name in self.slices for _ in range(sets.shape[1])]
        table = PropensityWeights(weights, self.group, group_names=self.group_names, set_names=names, known=self.known)
        table.sample_weight, table.people = self.sample_weight, self.people
        if self.prognosis is not None:
            models = np.tile(self.prognosis.model_of_set[chosen], len(self.slices))
            table.prognosis = self.prognosis._replace(model_of_set=models)
        return table

    def _attached(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ATTACHED}

    def _description(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _DESCRIPTION}

    @cached_property
    def normalised(self) -> Tensor:
        """The weights with mean 1 in each cell, zeros aside, so that their squares fit float32 whatever their scale."""
        weights, cells = self.weights.double(), self.cells
        means = cells.sums(weights) / cells.sums((weights > 0).double()).clamp_min(1)
        return (weights / means.clamp_min(1e-300)[cells.index]).to(self.weights.dtype)


def sliced_table(table: PropensityWeights) -> PropensityWeights | None:
    """For a pooled table, one whose "sets" are its slices, each under the few adjustment sets that differ most."""
    return table._sliced  # noqa: SLF001


def without_columns(table: PropensityWeights) -> PropensityWeights:
    """A view that measures as a saved copy does: quickly, and alike on every rank."""
    view = copy.copy(table)
    view.set_columns = None
    return view


def cell_columns(table: PropensityWeights) -> list[Any]:
    """The columns whose values tell a row's group and stratum."""
    return table.sensitive + ([] if table.pooled else table.admissible)


def _most_different(weights: Tensor, count: int) -> list[int]:
    """The first column, and then each time the one that is furthest from all chosen so far."""
    weights, chosen = weights[:: len(weights) // 20_000 + 1], [0]
    distances = torch.full((weights.shape[1],), torch.inf, dtype=weights.dtype)
    while len(chosen) < min(count, weights.shape[1]):
        distances = distances.minimum((weights - weights[:, chosen[-1], None]).abs().sum(0))
        chosen.append(int(distances.argmax()))
    return chosen


def _plain(value: Any) -> Any:
    """What `weights_only` can load. A column name of any other type is saved as its text."""
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or type(value) in (str, int, float, bool) else str(value)


def check_table(table: object) -> None:
    if not isinstance(table, PropensityWeights):
        raise TypeError(f"Expected PropensityWeights, such as fit_weights returns, but got {type(table).__name__}.")
