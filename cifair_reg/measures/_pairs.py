"""Who is compared with whom, and the record of one comparison.

Every two groups of a stratum are compared. With a reference group, each other group is compared with that alone.

Under equal opportunity and equal odds, only rows with the same true outcome are compared. The weights give the joint
distribution of score and outcome under an intervention on the group. So the rows of one outcome, with their weights,
give the scores of those who would have that outcome. The outcome itself is not intervened on.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..columns import find_column, text_key
from ..diagnostics import listing
from ..penalty import HALF_FACTOR_SIZE
from ..weights import PropensityWeights, Rows, as_tensor, on_host

if TYPE_CHECKING:
    from ._budget import Budget
    from ._verdict import DecisionGap

MIN_EFFECTIVE_ROWS = 40  # with fewer, a group's rate is mostly noise


class Amounts(NamedTuple):
    """Two groups' mean scores, and the confidence bounds of the first minus the second."""

    first: float
    second: float
    low: float
    high: float

    @property
    def difference(self) -> float:
        return self.first - self.second


@dataclass(frozen=True)
class GroupPair:
    """The distance between two groups of one stratum, under one adjustment set, on one output.

    Attributes:
        value, low, high: the distance, and its confidence bounds.
        standard_error: that of the distance. Over all thresholds, it bounds that at any one.
        groups, stratum: their ids in the weights. The first group is the reference; or else it is selected more often
            where the distance is attained, or has the higher mean.
        outcome: under equal opportunity or odds, the true outcome of the people compared.
        amounts: for a mean gap, the means `first` and `second`, and their `difference` with its bounds `low` and
            `high`.
    """

    value: float
    low: float
    high: float
    standard_error: float
    groups: tuple[int, int]
    stratum: int
    adjustment_set: int
    output: int
    outcome: int | None = None
    amounts: Amounts | None = None


class Estimand(NamedTuple):
    """What a `Disparity` is asked to estimate.

    Attributes:
        scores: (rows, outputs), for the rows of a `Measurement`.
        selected: at a cut-off, a (rows, outputs) mask of who is selected.
        compared: by true outcome, a mask of the rows that are compared with each other. Its key is None if all are.
        tail: the probability with which each end of an interval may miss the truth.
        reference: any reference group's place among the groups.
        families: how many such estimands are looked at together. Lower bounds allow for all their comparisons.
    """

    scores: Tensor
    selected: Tensor | None
    compared: dict[int | None, Tensor]
    tail: float
    reference: int | None = None
    families: int = 1

    def lower_tail(self, comparisons: float) -> float:
        """Returns the `tail` with Bonferroni's correction."""
        return self.tail / max(comparisons * self.families, 1)

    def take(self, rows: np.ndarray) -> Estimand:
        selected = None if self.selected is None else self.selected[rows]
        compared = {outcome: mask[rows] for outcome, mask in self.compared.items()}
        return self._replace(scores=self.scores[rows], selected=selected, compared=compared)


def named_pairs(
    table: PropensityWeights, figures: np.ndarray, cells: np.ndarray, sets: np.ndarray, output: int, outcome: int | None
) -> Iterator[GroupPair]:
    """Yields a `GroupPair` for each of the (2, pairs) `cells`, under its adjustment set in the (pairs,) `sets`.

    `figures` stacks the distances, lower bounds, upper bounds and standard errors; for means, then the four `Amounts`.
    """
    for line, ahead, behind, index in zip(figures.T.tolist(), *cells, sets.tolist(), strict=True):
        value, low, high, error, *means = line
        (stratum, first), (_, second) = table.cells.ids[ahead], table.cells.ids[behind]
        amounts = Amounts(*means) if means else None
        yield GroupPair(value, low, high, error, (first, second), stratum, index, output, outcome, amounts)


def are_measurable(sizes: np.ndarray) -> np.ndarray:
    """Masks the comparisons that shape a model, given the effective size of each one's smaller group.

    Groups too small to measure are left to the verdict, unless there are no others.
    """
    large = sizes >= MIN_EFFECTIVE_ROWS
    return large if large.any() else sizes > 0


def small_groups(table: PropensityWeights, sizes: Tensor | None = None, counts: Tensor | None = None) -> list[str]:
    """Names the cells so small that the penalty weighs them by under a half, with their effective sizes and rows.

    By default the `sizes` and `counts` are those of all rows.
    """
    least = (table.effective_sizes() if sizes is None else sizes).amin(2).flatten().tolist()
    counts = table.cells.counts() if counts is None else counts
    return [
        f"{cell_in_words(table, *cell)} {size:.0f} of {rows} rows"
        for size, rows, cell in sorted(zip(least, counts.tolist(), table.cells.ids, strict=True))
        if rows and size < HALF_FACTOR_SIZE
    ]


def cell_in_words(named: DecisionGap | PropensityWeights, stratum: int, group: int) -> str:
    return f"[{named.group_names.get(group, group)}{stratum_in_words(named, stratum)}]"


def stratum_in_words(named: DecisionGap | PropensityWeights, stratum: int) -> str:
    return f" where {named.stratum_names[stratum]}" if len(named.stratum_names) > 1 else ""


def plain_reference(reference: Any) -> Any:
    """Converts a reference group's name to built-in types, which checkpoints and summaries can hold."""
    if isinstance(reference, Mapping):
        return {plain_reference(name): plain_reference(value) for name, value in reference.items()} or None
    if isinstance(reference, (list, tuple)):
        return tuple(map(plain_reference, reference)) or None
    value = reference.item() if hasattr(reference, "item") else reference
    return value if value is None or isinstance(value, (int, float)) else str(value)


def reference_in(table: PropensityWeights, reference: Any) -> int | None:
    """Returns the reference group's position among the weights' groups. `Budget` lists the ways to name the group."""
    if reference is None:
        return None
    reference, names = plain_reference(reference), table.group_names
    places = [place for place, group in enumerate(names) if _is_named(values_of(table, group), reference)]
    places = places or [place for place, name in enumerate(names.values()) if text_key(name) == text_key(reference)]
    if not places and not table.sensitive:
        places = [place for place, group in enumerate(names) if group == reference]
    if not places:
        raise ValueError(f"No group is the `reference` {reference!r}. Choose from {listing(names.values(), 20, '; ')}.")
    if len(places) > 1:
        columns = listing(values_of(table, list(names)[places[0]]))
        raise ValueError(
            f"The reference {reference!r} fits {len(places)} groups. Give `reference` a value for each of {columns}."
        )
    return places[0]


def compared_pairs(table: PropensityWeights, reference: int | None) -> np.ndarray:
    """Returns the (2, pairs) cells to compare. A reference group, given by its position, comes first in each pair."""
    pairs = table.cells.pairs()
    if reference is None:
        return pairs
    is_reference = pairs % table.cells.n_groups == reference
    return np.where(is_reference[0], pairs, pairs[::-1])[:, is_reference.any(0)]


def values_of(table: PropensityWeights, group: int) -> dict[Any, str]:
    """Returns a group's value of each sensitive column. Weights that do not record those have them in the name."""
    if table.group_values is not None:
        return dict(zip(table.sensitive, table.group_values[group], strict=True))
    parts = [part.partition("=") for part in table.group_names[group].split(", ")]
    return {name: value for name, equals, value in parts if equals}


def _is_named(values: dict[Any, str], reference: Any) -> bool:
    """Whether a group with these `values` fits the reference: a dict by column, or values, or "column=value" texts."""
    if isinstance(reference, dict):
        return all(_has(values, name, value) for name, value in reference.items())
    parts = reference if isinstance(reference, tuple) else (reference,)
    # With a bare value for each column, they come in the columns' order.
    columns = [[name] for name in values] if len(parts) == len(values) else [list(values)] * len(parts)
    return all(
        any(_has(values, name, part) for name in names) or _has(values, *str(part).partition("=")[::2])
        for part, names in zip(parts, columns, strict=True)
    )


def _has(values: dict[Any, str], name: Any, value: Any) -> bool:
    column = find_column(name, list(values))
    return column is not None and text_key(values[column]) == text_key(value)


def sample_weights(table: PropensityWeights, rows: Tensor) -> np.ndarray:
    """Returns how many people each row stands for, which is 1 without sample weights."""
    return np.ones(len(rows)) if table.sample_weight is None else table.sample_weight[rows].double().numpy()


def has_group(table: PropensityWeights, rows: Tensor) -> np.ndarray:
    """Masks the rows whose group is on record."""
    return np.ones(len(rows), bool) if table.known is None else table.known[rows].numpy()


def checked_outcomes(
    budget: Budget, target: Rows | None, count: int, *, allows_missing: bool = True, reads: bool = True
) -> Tensor:
    """Returns the target as (count,) outcomes of 0 or 1. If it `allows_missing`, NaN becomes -1.

    Unless it `reads`, the values are checked only if they are on the CPU, so that a training step waits for no device.
    """
    if target is None:
        raise ValueError(f"`equal={budget.equal!r}` compares people by their true outcome. Give that as `target`.")
    values = as_tensor(target).detach()
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"`equal={budget.equal!r}` needs one outcome for each of {count} predictions, but got shape "
            f"{tuple(values.shape)}. For several labels or targets, use `equal='selection'`."
        )
    values = values.flatten()
    outcomes = values.nan_to_num(-1).long() if values.is_floating_point() else values.long()
    if (reads or on_host(values)) and not ((values == 0) | (values == 1) | (values.isnan() & allows_missing)).all():
        raise ValueError(
            f"`equal={budget.equal!r}` needs an outcome of yes or no, as 1 or 0, but the target holds other values. "
            "For a regression or more than two classes, use `equal='selection'`."
        )
    return outcomes if allows_missing else outcomes.clamp(0, 1)


def compared_rows(budget: Budget, target: Rows | None, count: int) -> dict[int | None, Tensor]:
    """Returns, by true outcome, a mask of the rows that are compared with each other. The key is None if all are."""
    if budget.equal == "selection":
        return {None: torch.ones(count, dtype=torch.bool)}
    outcomes = checked_outcomes(budget, None if target is None else as_tensor(target).cpu(), count)
    return {outcome: outcomes == outcome for outcome in compared_outcomes(budget)}


def compared_outcomes(budget: Budget) -> tuple[int, ...]:
    return (1,) if budget.equal == "opportunity" else (0, 1)
