"""`PropensityWeights`: the weights of a fixed list of rows, which the loss and the measures look up by position."""

from __future__ import annotations

# ruff: noqa: SLF001  (the functions at the end belong to the class)
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import SAMPLE_ROWS, Recoding, Source, as_names, chunk_slices, rows_of, subsample
from ..diagnostics import notify
from ._cells import Cells
from ._checks import (
    Rows,
    as_mask,
    as_positions,
    as_series,
    as_tensor,
    check_weights,
    checked_integer_ids,
    checked_known_mask,
    checked_sample_weight,
    checked_weight_matrix,
    look_like_probabilities,
    observed_propensities,
    person_numbers,
)
from ._files import File, load_tensors, save_tensors
from ._host import ignoring_default_device
from ._roster import recoded
from ._sets import AdjustmentSet, Parents, as_parents, causes_in, group_factors, prior_columns

_NOT_SAVED = ("cells", "index", "set_columns")  # saved weights hold none of the user's columns
_ROWS_TO_COMPARE_SETS = 20_000
_SETS_PER_SLICE = 3  # the adjustment sets under which each slice is checked
_VALUES_PER_PART = 2**19
_MAX_PARTS_WITH_IDS = 32  # with ids, finding each part takes a pass over all rows


class Covariates(NamedTuple):
    """Where to read the columns that the weights adjust for: at these `rows` of a frame or of Parquet files."""

    source: Source
    rows: pd.Index
    recodings: Mapping[Any, Recoding]

    def read(self, rows: np.ndarray, names: Sequence[Any]) -> pd.DataFrame:
        distinct, places = np.unique(self.rows[rows], return_inverse=True)
        return recoded(rows_of(self.source, distinct, names), self.recodings).iloc[places]


def _names(kind: str, ids: Tensor, given: Mapping[int, str] | None) -> dict[int, str]:
    return {id_: str((given or {}).get(id_, f"{kind} {id_}")) for id_ in ids.tolist()}


@dataclass(frozen=True, eq=False, repr=False)
class _Fields:
    """The fields of `PropensityWeights`, which describes those that are not listed here.

    Attributes:
        people: each row's person id, as a number from 0.
        slices: for pooled weights, masks of the rows in parts of the admissible columns' range.
        group_values: each group's value of each sensitive column.
        target_weight: if some rows lack a group, each row's sample weight times its nonresponse weight.
        imbalance: the size of what is `unbalanced`, as a share of a group.
        imbalance_by_set: that size under each set, where it is known. It is 0 for a set without the columns concerned.
        is_correctable: whether these weights were found `unbalanced`, and only in an outcome model's columns.
        is_reweighted: whether the user replaced the weights. They may then stand for another population, and no
            outcome model may pull them back to this one.
        uncompared: the share of the rows that are outside common support, and a sentence that says who they are.
        unreachable: (cells, sets) the share of the rows whose causes practically never occur in the cell.
        unlearned: 1 / m, for the m rows of each cell that the propensities were learned from.
        fitted_counts: each cell's rows in the frame that those m were among, if these rows are of that frame.
        index: the row labels of the pandas frame that was weighed, to check other frames and Series against.
    """

    weights: Tensor
    cells: Cells
    group_names: dict[int, str]
    stratum_names: dict[int, str]
    set_names: list[str]
    known: Tensor | None = None
    sample_weight: Tensor | None = None
    target_weight: Tensor | None = None
    people: Tensor | None = None
    slices: dict[str, Tensor] = field(default_factory=dict)
    adjustment_sets: list[Parents] | None = None
    sensitive: list[Any] = field(default_factory=list)
    admissible: list[Any] = field(default_factory=list)
    group_values: dict[int, list[str]] | None = None
    pooled: bool = False
    unbalanced: str | None = None
    imbalance: float | None = None
    imbalance_by_set: list[float] | None = None
    is_correctable: bool = False
    is_reweighted: bool = False
    uncompared: tuple[float, str] | None = None
    unreachable: Tensor | None = None
    unlearned: list[float] | None = None
    fitted_counts: list[int] | None = None
    index: pd.Index | None = None
    set_columns: Covariates | None = None
    prognosis = None  # a released name


@ignoring_default_device
@dataclass(frozen=True, eq=False, repr=False, init=False)
class PropensityWeights(_Fields):
    """Each row's inverse propensity under each adjustment set, with its group and stratum. It is immutable.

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
        matrix = checked_weight_matrix(weights)
        if look_like_probabilities(matrix):
            notify("weights-like-propensities")
        n_rows, n_sets = matrix.shape
        scaled_weight = None if sample_weight is None else checked_sample_weight(sample_weight, n_rows)
        if scaled_weight is not None:
            matrix = (matrix * scaled_weight[:, None]).to(matrix.dtype)
        group_ids = checked_integer_ids("group", group, n_rows)
        mask = None if known is None else checked_known_mask(known, n_rows)
        if mask is not None:
            matrix[~mask] = 0
        cells = Cells.of(group_ids, None if stratum is None else checked_integer_ids("stratum", stratum, n_rows), mask)
        names = [f"set {m}" for m in range(n_sets)] if set_names is None else [str(name) for name in set_names]
        if len(names) != n_sets:
            raise ValueError(f"Expected {n_sets} set names, but got {len(names)}.")
        sensitive, admissible = as_names(sensitive), as_names(admissible)
        sets = None if adjustment_sets is None else as_parents(adjustment_sets, sensitive + admissible)
        if sets is not None and len(sets) != n_sets:
            raise ValueError(f"Expected {n_sets} adjustment sets, but got {len(sets)}.")
        super().__init__(
            matrix,
            cells,
            group_names=_names("group", cells.group_ids, group_names),
            stratum_names=_names("stratum", cells.stratum_ids, stratum_names),
            set_names=names,
            known=mask,
            sample_weight=scaled_weight,
            people=None if ids is None else person_numbers(ids, n_rows),
            adjustment_sets=sets,
            sensitive=sensitive,
            admissible=admissible,
            index=group.index if isinstance(group, pd.Series) else None,
        )

    @classmethod
    def from_propensities(
        cls, propensities: Rows, group: Any, *, sample_weight: Rows | None = None, ids: Any = None
    ) -> PropensityWeights:
        """Weighs each row by 1 / P(its group | its causes), from a classifier of your own.

        Args:
            propensities: (rows, groups) probabilities, with the groups in sorted order, as `predict_proba` gives them.
                A frame's columns may instead be named for the groups. Of two groups, the second's (rows,) will do.
            group: (rows,) each row's group, as numbers or text. The groups get the ids 0, 1, ... in sorted order.
            sample_weight, ids: as in the constructor.

        Examples:
            >>> table = PropensityWeights.from_propensities([0.5, 0.5, 0.5, 0.5], ["f", "m", "m", "f"])
            >>> table.weights[:, 0].tolist(), table.group_names
            ([2.0, 2.0, 2.0, 2.0], {0: 'f', 1: 'm'})
        """
        codes, labels = pd.factorize(as_series(group), sort=True)
        if (codes < 0).any() or len(labels) < 2:
            raise ValueError(
                f"Expected a group for every row, and two groups or more, but {int((codes < 0).sum())} rows have none "
                f"and the groups are {labels.tolist()}."
            )
        weights = 1 / observed_propensities(propensities, codes, labels)
        numbered = pd.Series(codes, group.index) if isinstance(group, pd.Series) else codes
        names = dict(enumerate(map(str, labels)))
        return cls(weights, numbered, group_names=names, sample_weight=sample_weight, ids=ids)

    @cached_property
    def group(self) -> Tensor:
        """Each row's group id, or -1 without a group. Like `stratum` and `normalised`, it is made on first use."""
        ids = self.cells.group_ids[(self.cells.codes % self.cells.n_groups).long()]
        return ids if self.known is None else ids.masked_fill_(~self.known, -1)

    @cached_property
    def stratum(self) -> Tensor:
        return self.cells.stratum_ids[(self.cells.codes // self.cells.n_groups).long()]

    def __len__(self) -> int:
        return len(self.weights)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves what is cached out of pickles and copies."""
        return fields_of(self)

    def __repr__(self) -> str:
        strata, groups, sets = self.cells.n_strata, self.cells.n_groups, len(self.set_names)
        return f"PropensityWeights(rows={len(self)}, sets={sets}, groups={groups}, strata={strata})"

    def take(self, rows: Rows | slice) -> PropensityWeights:
        """Returns the weights of these rows, given as positions, a mask or a slice. All groups and strata remain."""
        chosen = rows if isinstance(rows, slice) else as_positions(rows, len(self)).numpy()

        def taken(values: Any) -> Any:
            return None if values is None else values[chosen]

        by_row = "weights", "known", "sample_weight", "target_weight", "people", "index"
        parts = {name: taken(getattr(self, name)) for name in by_row}
        return replaced(
            self,
            **parts,
            cells=self.cells.of_rows(self.cells.codes[chosen], parts["known"]),
            slices={name: mask[chosen] for name, mask in self.slices.items()},
            set_columns=self.set_columns and self.set_columns._replace(rows=self.set_columns.rows[chosen]),
        )

    def effective_sizes(self, rows: Rows | None = None) -> Tensor:
        """Kish's (sum w)^2 / sum w^2 over `rows` or all rows: (strata, groups, sets), in order of id.

        With ids, each w is the sum of one person's weights.
        """
        return (self if rows is None else self.take(rows))._sizes.clone()

    @cached_property
    def _sizes(self) -> Tensor:
        return sizes_by_cell(self, lambda part: part.weights.double(), self._means)

    @cached_property
    def _means(self) -> Tensor:
        return means_by_cell(self, lambda part: part.weights.double())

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
        n grows. Measure with the original weights.
        """
        kept = torch.ones(len(self), dtype=torch.bool) if rows is None else as_mask(rows, len(self))
        caps = training_caps(self, kept).to(self.weights)
        weights = torch.empty_like(self.weights)
        for span in chunk_slices(len(self)):
            weights[span] = (self.weights[span] * kept[span, None]).minimum(caps[self.cells.codes[span].long()])
        return replaced(self, weights=weights)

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

    def save(self, file: File) -> None:
        """Writes tensors and plain values only, with a format version. If that fails, any earlier file stays."""
        fields = {name: value for name, value in fields_of(self).items() if name not in _NOT_SAVED}
        numbering = {name: getattr(self.cells, name) for name in ("group_ids", "stratum_ids", "occurring")}
        save_tensors({"cells": self.cells.codes, **numbering, **fields}, file)

    @classmethod
    def load(cls, file: File) -> PropensityWeights:
        """Reads weights that `save` wrote.

        From a path they are memory-mapped, so processes share them. Replace that file only by `save` or a rename.
        """
        stored = load_tensors(file)
        known = stored.get("known")
        if "cells" in stored:
            numbering = stored.pop("cells"), stored.pop("group_ids"), stored.pop("stratum_ids")
            cells = Cells(*numbering, known, stored.pop("occurring", None))
        else:
            cells = Cells.of(stored.pop("group"), stored.pop("stratum"), known)
        check_weights(stored["weights"])
        return unchecked_table(cells=cells, **stored)

    def reweighted(self, weights: Rows) -> PropensityWeights:
        """Returns the same rows, groups and sets with other `weights`, which must include any sample weights."""
        matrix = checked_weight_matrix(weights)
        if matrix.shape != self.weights.shape:
            raise ValueError(f"Expected weights of shape {tuple(self.weights.shape)}, but got {tuple(matrix.shape)}.")
        matrix = matrix if self.known is None else matrix * self.known[:, None]
        return replaced(self, weights=matrix, set_columns=None, is_reweighted=True)

    def with_ids(self, ids: Any, rows: Tensor) -> PropensityWeights:
        """Returns a view in which the `rows` have these person ids, and every other row is a separate person."""
        person_ids = torch.arange(len(self)) + len(rows)
        return replaced(self, people=person_ids.index_copy_(0, rows, person_numbers(ids, len(rows))))

    def sample_weight_of(self, rows: Rows) -> Tensor | None:
        return None if self.sample_weight is None else self.sample_weight[as_tensor(rows)]

    def unadjusted(self) -> PropensityWeights:
        """The groups as they are observed: no propensities and no strata, but the same sample weights."""
        weights = torch.ones(len(self)) if self.sample_weight is None else self.sample_weight
        cells = Cells(self.cells.codes % self.cells.n_groups, self.cells.group_ids, torch.zeros(1).long(), self.known)
        weights = weights if self.known is None else weights * self.known
        kept = ("group_names", "group_values", "sensitive", "known", "sample_weight", "people", "index")
        names = {"stratum_names": {0: "stratum 0"}, "set_names": ["set 0"]}
        return unchecked_table(
            weights=weights[:, None], cells=cells, **names, **{name: getattr(self, name) for name in kept}
        )

    @cached_property
    def normalised(self) -> Tensor:
        """The weights with mean 1 in each cell, zeros aside, so that their squares fit float32 whatever their scale."""
        return (self.weights / self._means[self.cells.index]).to(self.weights.dtype)

    @cached_property
    def _sample(self) -> PropensityWeights:
        person_ids = None if self.people is None else self.people.numpy()
        return self.take(subsample(len(self), SAMPLE_ROWS, person_ids=person_ids).rows)

    @cached_property
    def _slice_sets(self) -> list[int]:
        if not self.pooled:
            return []
        rows = torch.from_numpy(subsample(len(self), _ROWS_TO_COMPARE_SETS).rows)
        return _most_different(self.weights[rows] / self._means[self.cells.codes[rows].long()])


# These serve the library's other folders. They are functions so that they do not become public methods of the class.


def unchecked_table(**fields: Any) -> PropensityWeights:
    """Makes `PropensityWeights` from `_Fields` that are known to be valid, without checks or a copy."""
    table = object.__new__(PropensityWeights)
    _Fields.__init__(table, **fields)
    return table


def fields_of(table: PropensityWeights) -> dict[str, Any]:
    return {one.name: getattr(table, one.name) for one in dataclasses.fields(table)}


def replaced(table: PropensityWeights, **changes: Any) -> PropensityWeights:
    """Returns `PropensityWeights` that share all fields with `table` but these."""
    return unchecked_table(**fields_of(table) | changes)


def columns_by_set(table: PropensityWeights) -> list[list[Any]]:
    """Lists each set's `prior_columns`. They are the inputs of its outcome model."""
    pooled = table.admissible if table.pooled else []
    return [prior_columns(one, table.sensitive, pooled) for one in table.adjustment_sets or ()]


def lacks_columns(table: PropensityWeights) -> bool:
    """Whether the weights would get an outcome model if they had their columns."""
    return table.set_columns is None and not table.is_reweighted and any(columns_by_set(table))


def observed_sizes(table: PropensityWeights) -> Tensor:
    """Returns the (cells, 1) effective sizes that the rows with weight have by their sample weights alone."""

    def plain(part: PropensityWeights) -> Tensor:
        return (part.weights.any(1) * (1 if part.sample_weight is None else part.sample_weight)).double()[:, None]

    return sizes_by_cell(table, plain, means_by_cell(table, plain)).flatten(0, 1)


def imbalances_of(table: PropensityWeights) -> np.ndarray:
    """Returns the (sets,) sizes of what is `unbalanced`. One of unknown size counts as 1."""
    sizes = table.imbalance_by_set or [table.imbalance or 1.0] * len(table.set_names)
    return np.array(sizes) * bool(table.unbalanced)


def has_only_prior_causes(table: PropensityWeights) -> bool:
    """Whether `columns_by_set` has every column that a propensity is conditioned on, other than intervened ones."""
    sets = [group_factors(one, table.sensitive) if table.pooled else one for one in table.adjustment_sets or ()]
    lists = (table.sensitive + table.admissible + names for names in columns_by_set(table))
    return all(set(causes_in([one])) <= set(names) for one, names in zip(sets, lists, strict=True))


def clustered_by_row(table: PropensityWeights, rows: Tensor) -> PropensityWeights:
    """Returns the weights to measure these positions with: several scores for one row count as one person's."""
    if table.people is not None or bool((rows[1:] > rows[:-1]).all()) or len(rows.unique()) == len(rows):
        return table
    return replaced(table, people=torch.arange(len(table)))


def sample_of(table: PropensityWeights) -> PropensityWeights:
    """Returns the weights of a sample of up to about `SAMPLE_ROWS` rows, which keeps each person's rows together."""
    return table._sample


def mean_weights(table: PropensityWeights) -> Tensor:
    """Returns the (cells, sets) means of the nonzero weights, which `normalised` divides by."""
    return table._means


def slice_sets(table: PropensityWeights) -> list[int]:
    """The few adjustment sets that differ most, under which any slices are checked."""
    return table._slice_sets


def sliced_table(table: PropensityWeights) -> PropensityWeights | None:
    """Returns weights with a "set" for each slice under each of the `slice_sets`, or None if there are no slices.

    Such a set's weights are 0 outside its slice.
    """
    if not table.slices:
        return None
    sets, masks = slice_sets(table), torch.stack(list(table.slices.values()), 1)
    weights = (masks[:, :, None] * table.weights[:, None, sets]).flatten(1)
    names = [name for name in table.slices for _ in sets]
    by_set = dict.fromkeys(["adjustment_sets", "unreachable", "imbalance_by_set"])
    return replaced(table, weights=weights, set_names=names, slices={}, **by_set)


def without_columns(table: PropensityWeights) -> PropensityWeights:
    """Returns a view that holds none of the user's columns or row labels, as a saved copy does."""
    return replaced(table, set_columns=None, index=None)


def cell_columns(table: PropensityWeights) -> list[Any]:
    """The columns whose values tell a row's group and stratum."""
    return table.sensitive + ([] if table.pooled else table.admissible)


def _most_different(weights: Tensor) -> list[int]:
    """Chooses columns greedily: the first, and then each time the one furthest from all chosen, in L1 distance."""
    chosen = [0]
    distances = torch.full((weights.shape[1],), torch.inf, dtype=weights.dtype)
    while len(chosen) < min(_SETS_PER_SLICE, weights.shape[1]):
        distances = distances.minimum((weights - weights[:, chosen[-1], None]).abs().sum(0))
        chosen.append(int(distances.argmax()))
    return chosen


def check_table(table: object) -> None:
    if not isinstance(table, PropensityWeights):
        raise TypeError(
            f"Expected PropensityWeights, but got {type(table).__name__}. A PropensityModel gives them for any rows by "
            "its weigh(frame), as fit_weights does."
        )


# Sums over all rows go part by part, so that none of them copies all the weights.


def parts_of(table: PropensityWeights) -> Iterator[PropensityWeights]:
    """Splits the rows into small parts, with all of a person's rows in one part."""
    size = max(_VALUES_PER_PART // (table.weights.shape[1] + _SETS_PER_SLICE * len(table.slices)), 4096)
    if len(table) <= size:
        return iter([table.take(slice(None))])
    if table.people is None:
        return (table.take(span) for span in chunk_slices(len(table), size))
    count = min(len(table) // size + 1, _MAX_PARTS_WITH_IDS)
    part_of_row = torch.cat([(table.people[span] % count).byte() for span in chunk_slices(len(table))])
    return (table.take(part_of_row == one) for one in range(count))


def means_by_cell(table: PropensityWeights, values_of: Callable[[PropensityWeights], Tensor]) -> Tensor:
    """Returns (cells, k) means of the nonzero (rows, k) values that `values_of` gives for each part; never 0."""
    sums = counts = torch.zeros(1, 1)
    for part in parts_of(table):
        values = values_of(part)
        sums, counts = sums + part.cells.sums(values), counts + part.cells.sums((values > 0).double())
    return (sums / counts.clamp_min(1)).clamp_min(1e-300)


def sizes_by_cell(table: PropensityWeights, weights_of: Callable[[PropensityWeights], Tensor], means: Tensor) -> Tensor:
    """Returns (strata, groups, k) effective sizes of the (rows, k) weights that `weights_of` gives for each part.

    The weights are first divided by their (cells, k) `means`, so that their squares neither overflow nor vanish.
    """
    sums = squares = torch.zeros(1, 1)
    for part in parts_of(table):
        weights = weights_of(part) / means[part.cells.index]
        sums, squares = sums + part.cells.sums(weights), squares + part.squares(weights, slice(None))
    return (sums.square() / squares).nan_to_num(0).view(table.cells.n_strata, table.cells.n_groups, -1).float()


def training_caps(table: PropensityWeights, kept: Tensor | None) -> Tensor:
    """Returns the (cells, sets) caps of `for_training`: the mean weight of a cell's n rows times max(sqrt(n) / 2, 3).

    `kept` is a mask of the rows to count; by default those that have weight.
    """
    sums = counts = torch.zeros(1, 1, dtype=torch.float64)
    for span in chunk_slices(len(table)):
        is_kept = table.weights[span].any(1) if kept is None else kept[span]
        is_included = (is_kept if table.known is None else is_kept & table.known[span]).double()[:, None]
        sums = sums + table.cells.sums(table.weights[span] * is_included, span)
        counts = counts + table.cells.sums(is_included, span)
    return sums / counts.clamp_min(1) * (counts.sqrt() / 2).clamp_min(3)
