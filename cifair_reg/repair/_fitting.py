"""From scores and a table of weights to the maps that keep a budget."""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..columns import listing, notify
from ..measures import check_budget, decision_gap, points
from ..weights import PropensityWeights, Rows, as_tensor, check_table, checked_batch
from ._ladders import Ladder, Order
from ._maps import Knots, Place, Repair

_RUNGS_A_BUDGET, _RUNGS, _MAX_EDGES = 24, (64, 1500), 30_000
_NOISE = 2.5  # standard errors
_BISECTIONS = 9
_SMALL_GROUP = 50


def fit_repair(
    scores: Rows, table: PropensityWeights, max_gap: float = 0.05, *, rows: Rows | None = None, margin: float = 0.0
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

    Examples:
        >>> from cifair_reg import PropensityWeights, decision_gap
        >>> group = torch.arange(2000) % 2
        >>> scores, table = torch.linspace(0, 1, 2000) + group / 2, PropensityWeights(torch.ones(2000), group)
        >>> repair = fit_repair(scores, table, max_gap=0.05)
        >>> [round(decision_gap(one, table).value, 2) for one in (scores, repair(scores, group))]
        [0.5, 0.05]
    """
    check_table(table)
    if (values := checked_scores(scores, table, rows)[0]).shape[1] > 2 and are_classes(values):
        raise ValueError("Maps would stop these class probabilities from adding up to 1. Use fit_correction.")
    repair, notes = fitted_maps(scores, table, max_gap, rows, margin)
    for note in notes:
        notify(note)
    return repair


def fitted_maps(
    scores: Rows, table: PropensityWeights, max_gap: float, rows: Rows | None, margin: float
) -> tuple[Repair, list[str]]:
    """`fit_repair`, and its notices."""
    check_budget(math.nan if max_gap is None else max_gap)
    values, rows = checked_scores(scores, table, rows)
    pairs, cells = decision_gap(values, table, rows).pairs, table.cells
    strata = {id_: place for place, id_ in enumerate(cells.stratum_ids.tolist())}
    unfair = {(pair.stratum, pair.output) for pair in pairs if pair.value > max_gap}
    if mirrors := values.shape[1] == 2 and are_classes(values):
        unfair = {(stratum, 1) for stratum, _ in unfair}
    bound = max((pair.value for pair in pairs if pair.value <= max_gap), default=0.0)

    own, weights = cells.index[rows].numpy(), table.weights[rows].numpy()
    counted = np.ones(len(rows)) if table.sample_weight is None else table.sample_weight[rows].numpy()
    usable = np.flatnonzero(weights.any(1) & (counted > 0))
    by_cell = usable[np.argsort(own[usable].astype(np.int16), kind="stable")]
    members = np.split(by_cell, np.bincount(own[usable], minlength=len(cells)).cumsum()[:-1])
    sizes = table.effective_sizes(rows).numpy()
    knots: dict[Place, Knots] = {}
    causes: dict[str, float] = {}
    for stratum, output in sorted((strata[id_], output) for id_, output in unfair):
        groups = enumerate(members[stratum * cells.n_groups : (stratum + 1) * cells.n_groups])
        present = {group: one for group, one in groups if weights[one].any(0).all()}
        rungs = int(np.clip(min(_RUNGS_A_BUDGET / max_gap, _MAX_EDGES / max(len(present), 1) ** 2), *_RUNGS))
        column = values[:, output].numpy()
        if len(ladders := [Ladder.of(column[one], weights[one], counted[one], rungs) for one in present.values()]) < 2:
            continue
        order, allowed, cause = _reachable(ladders, sizes[stratum, list(present)], max_gap, margin)
        bound, causes[cause] = max(bound, allowed), max(causes.get(cause, 0), allowed)
        for group, (before, after) in zip(present, order.nearest(), strict=True):
            knots[stratum, group, output] = before, after = _anchored(before, after, column)
            if mirrors:
                knots[stratum, group, 0] = 1 - before[::-1], 1 - after[::-1]

    repair = Repair.of(cells.group_ids, cells.stratum_ids, values.shape[1], knots, bound)
    if bound > max_gap:  # the bound can be loose where rows are heavy
        repaired = repair(values, table.group[rows], table.stratum[rows])
        repair.gap_bound.fill_(decision_gap(repaired, table, rows).value)
    notes = _small_groups(table, rows) if knots else []
    if repair.gap > max_gap + 1e-6:
        notes.append(
            f"Rising maps cannot reach a gap of {100 * max_gap:.3g} points here, only {points(repair.gap)}: "
            f"{_CAUSES[max(causes, key=causes.__getitem__, default='rows')]}"
        )
    return repair, notes


_CAUSES = {
    "rows": "single rows weigh too much in their groups. Merge small groups, or fit on more rows.",
    "ties": "too many scores are tied, as deciles are, and tied scores stay together. Repair finer scores.",
    "sets": "the adjustment sets conflict. Rule some out with background knowledge, or use a correcting network.",
}


def checked_scores(scores: Rows, table: PropensityWeights, rows: Rows | None) -> tuple[Tensor, Tensor]:
    """As (rows, outputs) in float64 on the CPU, with their positions."""
    values, positions = checked_batch(as_tensor(scores), torch.arange(len(table)) if rows is None else rows, len(table))
    if len(values) == 0 or not values.isfinite().all():
        raise ValueError(f"Expected some scores, all finite, but {int((~values.isfinite()).sum())} are not.")
    return values.detach().cpu().double(), positions.cpu()


def are_probabilities(scores: Tensor | np.ndarray) -> bool:
    return bool(scores.min() >= 0 and scores.max() <= 1)


def are_classes(scores: Tensor) -> bool:
    """Whether each row's probabilities add up to 1, as far as a file's rounding shows."""
    return scores.shape[1] > 1 and are_probabilities(scores) and bool((scores.sum(1) - 1).abs().max() < 0.02)


def _reachable(ladders: list[Ladder], sizes: np.ndarray, budget: float, margin: float) -> tuple[Order, float, str]:
    """The order for the budget or the least loosening of it, the largest gap that it allows, and what held it back.

    Noise alone can make sets conflict, so the noisy pairs are loosened first, and only then all.
    """
    variances, steps = 1 / (4 * sizes), np.stack([one.step for one in ladders])
    errors, others = np.sqrt(variances[:, None] + variances), ~np.eye(len(ladders), dtype=bool)
    aims = np.maximum(np.maximum(budget - margin * errors, budget / 2), (steps[:, None] + steps) / 2)

    def allowed(slack: float) -> np.ndarray:
        return np.maximum(np.maximum(aims, min(slack / budget, 1) * _NOISE * errors), slack - budget).clip(max=1)

    if (order := Order(ladders, allowed(0))).is_possible:
        return order, float(allowed(0)[others].max()), "rows"
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):  # on a square root, to be finer near the budget
        middle = (low + high) / 2
        low, high = (low, middle) if Order(ladders, allowed(middle**2 * (1 + budget))).is_possible else (middle, high)
    slack = high**2 * (1 + budget)
    heaviest = max((np.diff(one.below, prepend=0).max(1) - one.step).max() for one in ladders)
    cause = "ties" if heaviest > budget / 2 else "sets" if variances.shape[1] > 1 and slack > budget else "rows"
    return Order(ladders, allowed(slack)), float(allowed(slack)[others].max()), cause


def _anchored(before: np.ndarray, after: np.ndarray, scores: np.ndarray) -> Knots:
    """Probabilities beyond the fitted ones must stay between 0 and 1."""
    if not are_probabilities(scores):
        return before, after
    first, last = [0.0] * bool(before[0] > 0), [1.0] * bool(before[-1] < 1)
    return np.concatenate([first, before, last]), np.concatenate([first, after, last])


def _small_groups(table: PropensityWeights, rows: Tensor) -> list[str]:
    is_small = (table.effective_sizes(rows).amin(2).flatten() < _SMALL_GROUP) & (table.cells.counts() > 0)
    names = dict.fromkeys(table.group_names[group] for _, group in itertools.compress(table.cells.ids, is_small))
    message = f"Under {_SMALL_GROUP} effective rows shape the maps of {listing(names, separator='; ')}, so new rows "
    return [message + "of theirs can exceed the budget. A group without rows keeps its scores."] * bool(names)
