"""From scores and weights to the monotone maps that keep a budget.

The gap is measured first, and only what is over the budget gets maps. Selection rates go to `_rising_maps`, which sets
each pair's allowance and solves the `PartialOrder` of `_quantiles.py`. Means go to `percentage_maps`.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import Diagnostic, notify
from ..measures import (
    MIN_EFFECTIVE_ROWS,
    Budget,
    DecisionGap,
    Default,
    Selection,
    are_classes,
    are_probabilities,
    budget_of,
    compared_pairs,
    compared_rows,
    corrected_for,
    decision_gap,
    disparity_of,
    failing_slices,
    notify_of_cuts,
    reference_in,
    sample_weights,
    selection_of,
)
from ..weights import (
    PropensityWeights,
    Rows,
    as_tensor,
    check_same_index,
    check_table,
    checked_batch,
    ignoring_default_device,
)
from ._maps import Knots, Place, Repair
from ._multipliers import allowances, percentage_maps
from ._quantiles import PartialOrder, QuantileBins, moved_thresholds

USUAL_GAP = Default(0.05)
_BINS_PER_BUDGET = 24  # so that one bin holds a small part of the allowed gap
_BINS_PER_GROUP = (64, 1500)  # the fewest and the most
_MAX_EDGES = 30_000  # in the partial order, which bounds the time
_BISECTIONS = 9
_OBSTACLES = {"rows": "heavy-rows", "ties": "tied-scores", "sets": "conflicting-sets", "odds": "conflicting-outcomes"}


@ignoring_default_device
def fit_repair(
    scores: Rows,
    table: PropensityWeights,
    max_gap: float = USUAL_GAP,
    *,
    rows: Rows | None = None,
    margin: float = 0.0,
    budget: Budget | None = None,
    target: Rows | None = None,
    level_up: bool = False,
) -> Repair:
    """Rising maps, one for each group in each stratum, that bring any scores within `max_gap` under every set.

    They move the scores as little as possible in the mean square, so the overall mean stays, and probabilities stay
    probabilities. A stratum that is within the budget is untouched. If ties or conflicting sets put the budget out of
    reach, the maps come as near as they can, with a notice.

    Args:
        scores: (n,) or (n, outputs), each output repaired by itself. Their model should not have trained on these rows.
        rows: (n,) positions in the table; by default all of it, in order.
        margin: aim this many standard errors under the budget, but at no less than half of it, so that new rows are
            likelier to keep it.
        budget: in place of `max_gap`. At a cut-off, the maps give each group the threshold that keeps the budget with
            the highest scores selected, and move only the scores near it. For a mean gap, they change each group's
            amounts by one percentage.
        target: (n,) true outcomes, with 1 for the favourable one, for equal opportunity or odds. The maps do not read
            them.
        level_up: nobody's score gets worse. Each is then improved as little as the budget allows.

    Examples:
        >>> from cifair_reg import PropensityWeights, decision_gap
        >>> group = torch.arange(2000) % 2
        >>> scores, table = torch.linspace(0, 1, 2000) + group / 2, PropensityWeights(torch.ones(2000), group)
        >>> repair = fit_repair(scores, table, max_gap=0.05)
        >>> [round(decision_gap(one, table).value, 2) for one in (scores, repair(scores, group))]
        [0.5, 0.05]
    """
    check_table(table)
    values, positions = finite_scores(scores, table, rows, target=target)
    if values.shape[1] > 2 and are_classes(values):
        raise ValueError("Maps would stop these class probabilities from adding up to 1. Use fit_correction.")
    budget = budget_of(max_gap, budget)
    repair = fitted_maps(scores, table, budget, rows, margin, target, level_up)
    if disparity_of(budget).takes_amounts:
        notify_of_cuts(values, repair(values, table.group[positions], table.stratum[positions]), budget.favourable)
    return repair


def check_level_up(selection: Selection, scores: Tensor) -> None:
    """Raises if nobody can gain unless somebody loses: under a fixed top share, or among three or more classes."""
    if selection.top is not None:
        raise ValueError(
            "`level_up=True` cannot hold for a fixed `top` share: whoever joins it displaces someone else. Give the "
            "cut-off as a `threshold`, so that more can be selected."
        )
    if scores.shape[1] > 2 and are_classes(scores):
        raise ValueError(
            "`level_up=True` cannot hold for three or more classes: their probabilities add up to 1, and none is known "
            "to be the favourable one. Repair the probability of the favourable classes alone."
        )


def fitted_maps(
    scores: Rows,
    table: PropensityWeights,
    budget: Budget,
    rows: Rows | None,
    margin: float,
    target: Rows | None = None,
    level_up: bool = False,
) -> Repair:
    """`fit_repair`, without its checks of the arguments and its notice of cuts."""
    values, rows = finite_scores(scores, table, rows)
    if level_up:
        check_level_up(selection_of(budget), values)
    given, table = table, corrected_for(values, table, rows, budget, target)
    cells, disparity = table.cells, disparity_of(budget)
    measure = functools.partial(decision_gap, table=given, rows=rows, budget=budget, target=target)
    found = measure(values)
    unfair = {(pair.stratum, pair.output) for pair in found.pairs if pair.value > budget.limit}
    if found.thresholds:  # one stratum's threshold can move the top share of all
        unfair_outputs = {output for _, output in unfair}
        unfair = {(pair.stratum, pair.output) for pair in found.pairs if pair.output in unfair_outputs}
    mirrors = values.shape[1] == 2 and are_classes(values)
    if mirrors:
        unfair = {(stratum, 1) for stratum, _ in unfair}
    bound = max((pair.value for pair in found.pairs if pair.value <= budget.limit), default=0.0)

    groups = _CellRows.of(table, rows, list(compared_rows(budget, target, len(rows)).values()))
    knots: dict[Place, Knots] = {}
    obstacles = [(0.0, "sets" if disparity.takes_amounts and len(table.set_names) > 1 else "rows")]
    for output in sorted({output for _, output in unfair}):
        column = values[:, output].numpy()
        if disparity.takes_amounts:
            maps = percentage_maps(values, output, found, measure, table, rows, margin, level_up)
        else:
            strata = [place for place, id_ in enumerate(cells.stratum_ids.tolist()) if (id_, output) in unfair]
            maps, found_obstacles = _rising_maps(column, output, strata, found, table, groups, margin, level_up)
            obstacles += found_obstacles
        for cell, (before, after) in maps.items():
            knots[*divmod(cell, cells.n_groups), output] = before, after
            if mirrors:
                knots[*divmod(cell, cells.n_groups), 0] = 1 - before[::-1], 1 - after[::-1]
    left, cause = max(obstacles)
    bound = max(bound, left)

    repair = Repair.of(cells.group_ids, cells.stratum_ids, values.shape[1], knots, bound)
    # The bound can be loose where rows are heavy. Unless it settles a plain budget, the repaired gap is measured.
    if bound > budget.limit or not disparity.uses_published_penalty or table.pooled or table is not given:
        repaired = repair(values, table.group[rows], table.stratum[rows])
        found = measure(repaired)
        repair.gap_bound.fill_(found.value)
    if knots and found.small:
        notify("maps-from-few-rows", minimum=MIN_EFFECTIVE_ROWS, groups=small_group_names(found))
    if failing := failing_slices(found, budget):
        notify("maps-miss-slices", slices=list(failing))
    is_allowed = disparity.takes_amounts and all(one.value <= most for one, most in allowances(found, level_up).items())
    if (
        not is_allowed
        and repair.gap > budget.limit
        and disparity.figure_in_words(repair.gap) != disparity.figure_in_words(budget.limit)
    ):
        notify("maps-miss-budget", budget=disparity, gap=repair.gap, obstacle=Diagnostic(_OBSTACLES[cause]))
    return repair


def small_group_names(gap: DecisionGap) -> list[str]:
    return list(dict.fromkeys(gap.group_names[group] for _, group in gap.small))


def maps_margin(budget: Budget, table: PropensityWeights) -> float:
    """Returns the standard errors by which maps aim low, since on new rows the worst of many comparisons runs high."""
    pairs = compared_pairs(table, reference_in(table, budget.reference)).shape[1]
    pairs = max(pairs, 1) * (2 if budget.equal == "odds" else 1)
    return disparity_of(budget).repair_margin(pairs)


def maps_suffice(table: PropensityWeights, budget: Budget) -> bool:
    """Whether maps that keep the budget should be taken without trying a correction.

    With one rate for each group to even out, and nothing to adjust for, moving thresholds is the most accurate repair.
    For amounts, one percentage for each group is the repair that can be explained to those whom it changes.
    """
    sets = table.adjustment_sets
    is_unadjusted = sets is not None and not table.pooled and not any(any(one.values()) for one in sets)
    return disparity_of(budget).takes_amounts or (is_unadjusted and budget.equal != "odds")


def _rising_maps(
    scores: np.ndarray,
    output: int,
    strata: list[int],
    gap: DecisionGap,
    table: PropensityWeights,
    groups: _CellRows,
    margin: float,
    level_up: bool,
) -> tuple[dict[int, Knots], list[tuple[float, str]]]:
    """Fits maps for selection rates to one output's scores, in these `strata`, given by position.

    Returns the knots by cell; and for each stratum, the largest gap that the maps allow and its key in `_OBSTACLES`.
    """
    budget = gap.budget
    assert budget is not None
    reference = reference_in(table, budget.reference)
    # The maps are fitted where high scores are favourable. Other scores become -x, or 1 - x if they are probabilities.
    sign = selection_of(budget).oriented(1)
    origin = float(sign < 0 and are_probabilities(scores))
    scores = origin + sign * scores
    cut = origin + sign * gap.thresholds[output] if gap.thresholds else None
    bins: dict[int, tuple[QuantileBins, np.ndarray]] = {}
    small = gap.small if gap.without_small_groups().pairs else {}
    obstacles = []
    for stratum in strata:
        binned = groups.binned(stratum, scores, budget)
        base = None if reference is None else stratum * table.cells.n_groups + reference
        if base is not None and budget.top is None:  # only a fixed share must move the groups that are ahead
            short = _cells_short(gap, table, output)
            binned = {cell: group_bins for cell, group_bins in binned.items() if cell == base or cell in short}
        if len(binned) < 2 or base not in (None, *binned):
            continue
        is_small = np.array([table.cells.ids[cell] in small for cell in binned])
        order, allowed, cause = _reachable(binned, groups.sizes, is_small, budget, margin, cut, base, level_up)
        if margin > 0 and cut is None and are_probabilities(scores):
            order = order.strict_in_tails(scores.mean())
        obstacles.append((allowed, cause))
        after = order.solved(level_up, at_a_cut_off=cut is not None)
        bins |= {cell: (binned[cell], values) for cell, values in zip(binned, after, strict=True)}
    if cut is not None:
        maps = moved_thresholds(bins, scores, groups.members, groups.sample_weight, budget, cut)
    else:
        maps = {cell: _anchored(group_bins.knots(after), scores) for cell, (group_bins, after) in bins.items()}
    if level_up:  # a map is flat around a tie, and so dips a little there
        maps = {cell: (before, np.maximum(before, after)) for cell, (before, after) in maps.items()}
    maps = {cell: (origin + sign * old[::sign], origin + sign * new[::sign]) for cell, (old, new) in maps.items()}
    return maps, obstacles


def _cells_short(gap: DecisionGap, table: PropensityWeights, output: int) -> set[int]:
    """Returns the cells that fall short of the reference group by more than the gap's budget."""
    assert gap.budget is not None
    pairs = (pair for pair in gap.pairs if pair.output == output and pair.value > gap.budget.limit)
    return {table.cells.ids.index((pair.stratum, pair.groups[1])) for pair in pairs}


@dataclass(frozen=True)
class _CellRows:
    """The fitted rows, by cell.

    Attributes:
        members: each cell's rows that have weight.
        weights: (rows, columns), with a column for each compared outcome and adjustment set.
        sizes: (cells, columns) effective sizes.
    """

    members: list[np.ndarray]
    weights: np.ndarray
    sample_weight: np.ndarray
    sizes: np.ndarray
    n_groups: int

    @classmethod
    def of(cls, table: PropensityWeights, rows: Tensor, compared: list[Tensor]) -> _CellRows:
        cells, weights = table.cells.index[rows].numpy(), table.weights[rows]
        sample_weight = sample_weights(table, rows)
        usable = np.flatnonzero(weights.any(1).numpy() & (sample_weight > 0))
        by_cell = usable[np.argsort(cells[usable].astype(np.int16), kind="stable")]
        members = np.split(by_cell, np.bincount(cells[usable], minlength=len(table.cells)).cumsum()[:-1])
        columns = torch.cat([weights * mask[:, None] for mask in compared], 1)
        sizes = torch.cat([table.effective_sizes(rows[mask]).flatten(0, 1) for mask in compared], 1)
        return cls(members, columns.numpy(), sample_weight, sizes.numpy(), table.cells.n_groups)

    def binned(self, stratum: int, scores: np.ndarray, budget: Budget) -> dict[int, QuantileBins]:
        """Returns the quantile bins of each of the stratum's cells that has weight in some column.

        In its other columns the sample weights stand in, and `_reachable` allows any gap there.
        """
        cells = range(stratum * self.n_groups, (stratum + 1) * self.n_groups)
        present = {cell: self.members[cell] for cell in cells if self.sizes[cell].any()}
        wanted = _BINS_PER_GROUP[1] if selection_of(budget).is_stated else _BINS_PER_BUDGET / budget.limit
        bins = int(np.clip(min(wanted, _MAX_EDGES / max(len(present), 1) ** 2), *_BINS_PER_GROUP))
        found = {}
        for cell, rows in present.items():
            weights = np.where(self.sizes[cell] > 0, self.weights[rows], self.sample_weight[rows, None])
            found[cell] = QuantileBins.of(scores[rows], weights, self.sample_weight[rows], bins)
        return found


def finite_scores(scores: Rows, table: PropensityWeights, rows: Rows | None, **others: Any) -> tuple[Tensor, Tensor]:
    """Checks the scores, and returns them as (rows, outputs) in float64 on the CPU, with their positions.

    The `others`, such as a target, are checked to be of the same rows.
    """
    values, positions = checked_batch(as_tensor(scores), torch.arange(len(table)) if rows is None else rows, len(table))
    for role, given in {"scores": scores, **others}.items():
        check_same_index(given, table, None if rows is None else positions, role)
    if len(values) == 0 or not values.isfinite().all():
        raise ValueError(f"Expected some scores, all finite, but {int((~values.isfinite()).sum())} are not.")
    return values.detach().cpu().double(), positions.cpu()


def _reachable(
    by_cell: dict[int, QuantileBins],
    sizes: np.ndarray,
    is_small: np.ndarray,
    budget: Budget,
    margin: float,
    cut: float | None,
    base: int | None,
    level_up: bool,
) -> tuple[PartialOrder, float, str]:
    """Returns the order for the budget or its least loosening, the largest gap that it allows, and what held it back.

    A pair's allowance is the target of `Budget.aim`. If no maps can keep that, a slack is found by bisection. Noise
    alone can make adjustment sets conflict, so a slack up to the limit loosens each pair only towards what it would
    show by chance, and a larger one loosens all. `base` is the cell of any reference group.
    """
    reference = None if base is None else list(by_cell).index(base)
    binned, sizes = list(by_cell.values()), sizes[list(by_cell)]
    steps, others = np.stack([one.step for one in binned]), ~np.eye(len(binned), dtype=bool)
    selected = np.mean([one.selected_at(cut or 0) for one in binned], 0)
    errors = budget.standard_error(selected, np.stack(np.broadcast_arrays(sizes[:, None], sizes)))
    is_compared = np.isfinite(errors)  # under equal odds, a small group can lack one of the outcomes
    if level_up:  # a large group is not raised to the rate of a few
        is_compared[np.outer(~is_small, is_small)] = False
    errors = np.where(is_compared, errors, 0)
    aims = np.where(is_compared, budget.aim(errors, margin=margin, exact=True), 1)
    if cut is None:  # some threshold meets the heaviest row
        aims = np.maximum(aims, (steps[:, None] + steps) / 2)
    limit = budget.limit
    chance = disparity_of(budget).noise.critical_value(0.1) * errors

    def allowed(slack: float) -> np.ndarray:
        return np.maximum(np.maximum(aims, min(slack / limit, 1) * chance), slack - limit).clip(max=1)

    def order_with(slack: float) -> PartialOrder:
        return PartialOrder(binned, allowed(slack), budget, reference)

    def is_possible(order: PartialOrder) -> bool:
        return order.is_possible if cut is None else order.parts_near(cut, level_up)

    order = order_with(0)
    if is_possible(order):
        return order, float(allowed(0)[others].max()), "rows"
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):  # on a square root, to be finer near the budget
        middle = (low + high) / 2
        suffices = is_possible(order_with(middle**2 * (1 + limit)))
        low, high = (low, middle) if suffices else (middle, high)
    slack = high**2 * (1 + limit)
    heaviest = max((np.diff(one.below, prepend=0).max(1) - one.step).max() for one in binned)
    if heaviest > limit / 2:
        cause = "ties"
    elif sizes.shape[1] > 1 and slack > limit:
        cause = "odds" if budget.equal == "odds" else "sets"
    else:
        cause = "rows"
    return order_with(slack), float(allowed(slack)[others].max()), cause


def _anchored(knots: Knots, scores: np.ndarray) -> Knots:
    """Adds knots at 0 and 1 for probabilities, so that scores beyond the fitted ones stay between 0 and 1."""
    before, after = knots
    if not are_probabilities(scores):
        return before, after
    first = [0.0] if before[0] > 0 else []
    last = [1.0] if before[-1] < 1 else []
    return np.concatenate([first, before, last]), np.concatenate([first, after, last])
