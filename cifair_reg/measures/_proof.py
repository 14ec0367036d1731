"""A power analysis of a test split: the tightest budget that its rows could prove, known before any training."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import torch

from ..weights import PropensityWeights, Rows, as_matrix, as_positions, as_tensor, check_table, ignoring_default_device
from ._budget import ANY_GAP, Budget, budget_of, disparity_of, selection_of
from ._gap import decision_gap
from ._pairs import cell_in_words, compared_pairs, compared_rows, reference_in
from ._predictions import apply_selection, deciding_outputs

_LOWEST_TARGET = 0.005
_SPARE = 1.1  # the room between the training target and the limit, in multiples of the provable budget
_CLOSE_CALL = (0.8, 1.25)  # the range of the provable budget over the limit in which a proof is a close call


@dataclass(frozen=True)
class Provable:
    """What `provable_budget` returns.

    Attributes:
        budget: the tightest at which a perfectly fair model would be "met" about three times in four. For a ratio it
            is 1 minus the ratio, and so are the limits that the methods take and give.
        group, rows: the group that limits it, and that group's number of test rows.
    """

    budget: float
    group: str
    rows: int
    terms: Budget = field(default=ANY_GAP, repr=False)

    def aim_for(self, max_gap: float) -> float | None:
        """The budget to train with so that these rows should prove `max_gap`, or None if that is out of reach."""
        return max(max_gap - _SPARE * self.budget, _LOWEST_TARGET) if self.budget <= max_gap else None

    def in_words(self, max_gap: float | None = None) -> str:
        """Says what the rows could prove, and how many more it would take to prove any tighter `max_gap`."""
        if self.rows == 0:
            return f"The test rows can prove no budget, as none of them is in {self.group}."
        disparity = disparity_of(self.terms)
        tightest = disparity.provable.format(disparity.figure_in_words(self.budget))
        words = f"With these test rows, even a fair model could only be shown to {tightest}."
        if max_gap is None or not self.budget > max_gap:
            return words
        needed = int(float(f"{1.05 * self.rows * (self.budget / max_gap) ** 2:.2g}"))
        return (
            f"{words} To show {disparity_of(self.terms.with_limit(max_gap)).limit_in_words}, {self.group} would need "
            f"about {needed:,} test rows in place of {self.rows:,}, and other groups more in proportion."
        )


def is_close_call(found: Provable, budget: Budget) -> bool:
    """Whether more test rows would decide if the budget can be proved."""
    return _CLOSE_CALL[0] < found.budget / budget.limit <= _CLOSE_CALL[1]


def target_for_proof(found: Provable, budget: Budget) -> Budget:
    """Returns the tighter budget to train with, so that a test can prove this one; or this one, if none could."""
    aim = found.aim_for(budget.limit)
    return budget if aim is None else budget.with_limit(aim)


@ignoring_default_device
def provable_budget(
    table: PropensityWeights,
    rows: Rows | None = None,
    *,
    budget: Budget | None = None,
    target: Rows | None = None,
    predictions: Rows | None = None,
) -> Provable:
    """The tightest budget that these test `rows` could prove, from the groups' effective sizes in them.

    Args:
        budget: says what is measured. Its limit plays no part.
        target: the outcomes of these rows, for equal opportunity or odds.
        predictions: any model's scores for these rows, to tell what share a cut-off selects. Without them that is
            taken to be the budget's `top`, or one half. A mean gap needs them, or the true amounts, for their spread.

    Examples:
        >>> found = provable_budget(PropensityWeights(np.ones(4000), np.arange(4000) % 2))
        >>> round(found.budget, 2), round(found.aim_for(0.1), 2)
        (0.06, 0.03)
    """
    check_table(table)
    chosen = as_positions(np.arange(len(table)) if rows is None else rows, len(table))
    measure = ANY_GAP if budget is None else budget_of(None, budget)
    cells = table.cells
    selected = torch.full((len(chosen), 1), measure.top or 0.5)
    if predictions is not None and selection_of(measure).is_stated:
        scores = as_matrix(as_tensor(predictions)).detach().cpu()
        selected = apply_selection(selection_of(measure), scores, table, chosen)[1][:, deciding_outputs(scores)]
    occurring = (cells.counts() > 0).numpy()
    pairs = compared_pairs(table, reference_in(table, measure.reference))
    pairs = pairs[:, occurring[pairs].all(0)]
    smallest = np.where(occurring, np.inf, np.nan)
    errors = []
    for mask in compared_rows(measure, target, len(chosen)).values():
        sizes = table.effective_sizes(chosen[mask]).amin(2).flatten().double().numpy().clip(1e-9)
        smallest = np.minimum(smallest, sizes)
        rates = selected[mask].double().mean(0).nan_to_num(0.5).numpy()
        errors.append(np.max([measure.standard_error(rate, sizes[pairs]) for rate in rates], 0))
    disparity = disparity_of(measure)
    planned = disparity.planned_errors(np.concatenate(errors), lambda: _errors_in(predictions, table, chosen, measure))
    tightest = disparity.noise.provable(planned) if pairs.size else 1.0
    cell = int(np.nanargmin(smallest))
    return Provable(tightest, cell_in_words(table, *cells.ids[cell]), int(cells.counts(chosen)[cell]), measure)


def _errors_in(predictions: Rows | None, table: PropensityWeights, rows: Rows, budget: Budget) -> np.ndarray:
    """Returns the pairs' standard errors for real predictions, or a single 1 if some group cannot be measured."""
    if predictions is None:
        raise ValueError("What a mean gap can prove depends on the spread of the amounts. Give some as predictions.")
    gap = decision_gap(predictions, table, rows, budget=budget)
    errors = [pair.standard_error for pair in gap.pairs]
    return np.array(errors if errors and not gap.unmeasured else [1.0])
