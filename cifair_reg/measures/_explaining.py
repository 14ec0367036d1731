"""Where a gap comes from, and how much it owes to each measured cause. Both calibrate new weights for the groups."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import Frame, check_columns, is_usable, subsample
from ..weights import (
    Calibration,
    Features,
    PropensityWeights,
    Rows,
    check_table,
    frame_of_table,
    group_factors,
    ignoring_default_device,
    with_columns,
)
from ._budget import ANY_MEAN_GAP, Budget, disparity_of
from ._estimate import Estimator, Measurement, Paired, corrected_table
from ._intervals import difference_bounds, rate_intervals
from ._mean_difference import TwoMeans
from ._pairs import (
    MIN_EFFECTIVE_ROWS,
    Estimand,
    GroupPair,
    compared_pairs,
    compared_rows,
    has_group,
    reference_in,
    sample_weights,
)
from ._power import Z_95
from ._predictions import apply_selection, checked_predictions, with_classes
from ._selection import USUAL_TOP, Favourable, Selection
from ._verdict import DecisionGap, large_groups_of, measured_budget

_MAX_COLUMNS = 30  # the most columns that are tried one by one
_MAX_ROWS = 60_000  # the most rows to calibrate weights on
_FIGURES = ["difference", "low", "high"]
_COLUMNS = ["part", "name", *_FIGURES, "group", "other_group"]


@ignoring_default_device
def explain_gap(
    predictions: Rows,
    table: PropensityWeights,
    data: Frame,
    rows: Rows | None = None,
    *,
    threshold: float | None = None,
    top: float | None = None,
    favourable: Favourable | None = None,
    reference: Any = None,
    positive: Any = None,
    means: bool = False,
) -> pd.DataFrame:
    """The signed difference in selection rate between the two groups that differ most at a cut-off, taken apart.

    Each line has the `difference` between `group` and `other_group`, with a 95% interval from `low` to `high`. Its
    `part` says what it is:

    - "step": as observed, then after the groups' causes, then like for like if there are admissible columns.
    - "column": what is left of the last step if the groups are also made alike in the named column. Those that leave
      least come first. This describes the scores. It does not prove that the column causes the gap.
    - "order": like for like if, besides the groups and their causes, nothing or only the named column came before the
      admissible ones. It shows how much the answer depends on that order.

    Args:
        data: the frame that `table` was fitted to. Leave out the true outcome, unless you want it among the columns.
        threshold, top, favourable, reference, positive: as in `selection_rates`.
        means: take apart the difference in mean scores instead, in the scores' units. If the means are surely positive,
            `share`, `share_low` and `share_high` give it as a share of the higher one, or of the reference's.

    Examples:
        >>> from cifair_reg import fit_weights
        >>> from datamodules import loans
        >>> frame = loans(5000)[["age", "married", "household_income"]]
        >>> found = explain_gap(frame["household_income"], fit_weights(frame, [["age"]], "married"), frame)
        >>> found["name"].tolist()
        ['as observed', "after the groups' causes", 'household_income']
    """
    check_table(table)
    scores, positions, classes = checked_predictions(predictions, table, rows, positive)
    selection = with_classes(Selection(threshold, top, favourable), classes)
    return sources_under(selection, scores, with_columns(table, data), data, positions, reference, means)


def sources_under(
    selection: Selection,
    scores: Tensor,
    table: PropensityWeights,
    data: Frame,
    positions: Tensor,
    reference: Any,
    means: bool,
    about: GroupPair | None = None,
) -> pd.DataFrame:
    """`explain_gap` for checked scores. If it is `about` a pair, that one's groups and stratum are explained."""
    _, all_selected = apply_selection(selection, scores, table, positions)
    budget = Budget(max_gap=1, top=USUAL_TOP)  # any budget at a cut-off, as only differences in rates are asked for
    if means:
        budget = dataclasses.replace(ANY_MEAN_GAP, favourable=selection.favourable, reference=reference)
    measurement = disparity_of(budget).measurement(scores, table, positions, None)
    everyone, place = compared_rows(budget, None, len(scores)), reference_in(table, reference)
    pairs = disparity_of(budget).estimate(Estimand(scores, all_selected, everyone, 0.025, place), measurement)[0]
    if not pairs:
        return pd.DataFrame(columns=_COLUMNS)
    table = corrected_table(measurement, table, positions)
    pair = _pair_to_explain(pairs, table, positions, about)
    values = (scores.double() if means else all_selected)[:, pair.output].numpy()
    group = table.group[positions].numpy()
    two = list(pair.groups)
    if not means:  # the one that is ahead as observed comes first
        two.sort(key=lambda one: -values[group == one].mean())
    side = np.select([group == one for one in two], [0, 1], -1)
    lines = _weights_by_line(_Reweighing(table, data, positions, side), table, positions, pair.adjustment_set)

    weights = np.column_stack([weights for *_, weights in lines])
    both = Measurement(PropensityWeights(weights * (side >= 0)[:, None], side.clip(0), ids=measurement.table.people))
    each = [Estimator(both, index).estimate(values) for index in range(len(lines))]
    # The last step is the verdict's own estimate, at the overall mix of any strata.
    strata = np.bincount(table.cells.stratum, table.sample_weight, table.cells.n_strata)
    mix = np.kron(strata, np.equal.outer(two, table.cells.group_ids.numpy()))
    last_step = Estimator(measurement, pair.adjustment_set, [pair.output]).estimate(values).mixed(mix)
    each[2 if table.admissible else 1], cells = last_step, np.array([[0], [1]])
    if means:
        figures = pd.DataFrame([TwoMeans.of(one, cells, values).signed_figures(reference is not None) for one in each])
        figures = figures if disparity_of(budget).can_measure(scores, table, positions) else figures[_FIGURES]
    else:
        rates = Paired(*np.concatenate([one.paired(cells) for one in each], 2))
        differences = rates.means[0] - rates.means[1], *difference_bounds(*rate_intervals(rates, Z_95))
        figures = pd.DataFrame(np.column_stack(differences), columns=_FIGURES)
    found = pd.concat([pd.DataFrame([line[:2] for line in lines], columns=["part", "name"]), figures], axis=1)
    found = found.assign(group=table.group_names[two[0]], other_group=table.group_names[two[1]])
    steps, columns, orders = (found[found["part"] == part] for part in ("step", "column", "order"))
    carrying = columns.sort_values("difference", kind="stable", ascending=bool(steps["difference"].iloc[-1] >= 0))
    return pd.concat([steps, carrying, orders], ignore_index=True)


def _pair_to_explain(
    pairs: list[GroupPair], table: PropensityWeights, rows: Tensor, about: GroupPair | None
) -> GroupPair:
    """Returns the groups of `about`, or else those with the highest lower bound, where they differ most.

    Large groups go first, so that a handful of rows is not what gets explained.
    """
    sizes = dict(zip(table.cells.ids, table.effective_sizes(rows).amin(2).flatten().tolist(), strict=True))
    large = [one for one in pairs if all(sizes[one.stratum, group] >= MIN_EFFECTIVE_ROWS for group in one.groups)]
    clearest = about or max(large or pairs, key=lambda one: (one.low, -one.standard_error))
    same = (one for one in pairs if (set(one.groups), one.stratum) == (set(clearest.groups), clearest.stratum))
    return max(same, key=lambda one: one.value, default=pairs[0])


def _weights_by_line(
    reweighing: _Reweighing, table: PropensityWeights, rows: Tensor, index: int
) -> list[tuple[str, Any, np.ndarray]]:
    """Returns the part, the name and the (rows,) weights of each line of `explain_gap`, under one adjustment set."""
    causes = _causes(table, index)
    held = list(dict.fromkeys([*table.admissible, *causes]))
    after_causes = last = _mixed_over_strata(table, rows, index)
    if table.admissible:
        after_causes = reweighing.weights(reweighing.sample_weight, causes) if causes else reweighing.sample_weight
    lines = [("step", "as observed", reweighing.sample_weight), ("step", "after the groups' causes", after_causes)]
    if table.admissible:
        lines.append(("step", "like for like", last))
    others = reweighing.most_unlike([name for name in reweighing.names if name not in table.sensitive + held], last)
    lines += [("column", name, reweighing.weights(last, [name, *held])) for name in others]
    if table.pooled:
        lines.append(("order", "nothing", reweighing.weights(after_causes, held)))
        lines += [("order", name, reweighing.weights(after_causes, held, [name])) for name in others]
    return lines


def explained_by_column(
    amounts: np.ndarray, table: PropensityWeights, data: Frame, rows: Tensor, pair: GroupPair
) -> pd.DataFrame:
    """Says how much of a pair's observed difference in means each admissible column and cause of the groups explains.

    This is Gelbach's (2016) decomposition, which does not depend on the columns' order. One regression on all columns'
    splines and levels is fitted within the groups. A column's part is its slopes times the difference between the two
    groups' means of its features. Returns a line for each `column`, with that `difference` from `low` to `high`.
    """
    names = list(dict.fromkeys([*table.admissible, *_causes(table, pair.adjustment_set)]))
    kept = np.flatnonzero(has_group(table, rows))
    rows = rows[kept]
    sample = subsample(len(rows), _MAX_ROWS, groups=table.group[rows].numpy())
    rows, y = rows[sample.rows], amounts[kept[sample.rows]]
    features = Features(frame_of_table(data, table).iloc[rows.numpy()], np.arange(len(rows)))
    blocks, weights = [features.of((name,)) for name in names], sample_weights(table, rows)
    groups, place = np.unique(table.group[rows].numpy(), return_inverse=True)
    shares = np.equal.outer(np.arange(len(groups)), place) * weights
    shares /= shares.sum(1, keepdims=True).clip(1e-300)
    x = np.column_stack([*blocks, y]).astype(float)
    means = shares @ x
    first, second = groups.searchsorted(pair.groups)
    apart, centred = (means[first] - means[second])[:-1], x - means[place]
    weighted = centred[:, :-1].T * weights / weights.mean()
    projection = np.linalg.solve(weighted @ centred[:, :-1] + 1e-3 * np.eye(len(apart)), weighted)
    slopes, lines = projection @ centred[:, -1], []
    residuals = centred[:, -1] - centred[:, :-1] @ slopes
    people = np.arange(len(rows)) if table.people is None else table.people[rows].numpy()
    for name, own in zip(
        names, np.split(np.arange(len(apart)), np.cumsum([one.shape[1] for one in blocks])), strict=False
    ):
        influence = (shares[first] - shares[second]) * (centred[:, own] @ slopes[own])
        influence += apart[own] @ projection[own] * residuals
        value, reach = apart[own] @ slopes[own], Z_95 * np.linalg.norm(np.bincount(people, influence))
        lines.append((str(name), value, value - reach, value + reach))
    return pd.DataFrame(sorted(lines, key=lambda line: -abs(line[1])), columns=["column", *_FIGURES])


def moves_without_each_cause(
    scores: Tensor, table: PropensityWeights, data: Frame, rows: Tensor, gap: DecisionGap, target: Rows | None
) -> dict[Any, float]:
    """Returns, for each cause of the groups under the worst set, how far any distance moves if it is not adjusted for.

    The largest move comes first.
    """
    worst, budget = large_groups_of(gap).worst, measured_budget(gap)
    causes = [] if worst is None else _causes(table, worst.adjustment_set)
    if worst is None or not causes:
        return {}
    cells = table.cells.index[rows].numpy()
    is_weighed = has_group(table, rows) & (np.bincount(cells)[cells] >= MIN_EFFECTIVE_ROWS)
    reweighing = _Reweighing(table, data, rows, np.where(is_weighed, cells, -1))
    held = table.admissible if table.pooled else []
    causes = reweighing.most_unlike([name for name in causes if name not in table.admissible], reweighing.sample_weight)
    each = [
        reweighing.weights(reweighing.sample_weight, [*held, *(name for name in causes if name != left)])
        for left in (None, *causes)
    ]
    weights = torch.from_numpy(np.column_stack(each) * (reweighing.group >= 0)[:, None])

    column, pairs = scores[:, worst.output], compared_pairs(table, reference_in(table, budget.reference))
    decisions = disparity_of(budget).favourable_values(column, gap.selection, worst.output)
    moves = np.zeros(len(causes))
    for mask in compared_rows(budget, target, len(rows)).values():
        totals = table.cells.sums(weights[mask], rows[mask])
        for selected in decisions:
            rates = table.cells.sums(weights[mask] * selected[mask, None], rows[mask]) / totals
            distances = np.nan_to_num(budget.distance(*rates.numpy()[pairs]))
            moves = np.maximum(moves, np.abs(distances[:, 1:] - distances[:, :1]).max(0))
    return dict(sorted(zip(causes, moves.tolist(), strict=True), key=lambda item: -item[1]))


class _Reweighing:
    """Calibrates weights that make the measured rows' groups alike in chosen columns. Group -1 is left out."""

    def __init__(self, table: PropensityWeights, data: Frame, rows: Tensor, group: np.ndarray) -> None:
        frame = frame_of_table(data, table)
        causes = (name for index in range(len(table.set_names)) for name in _causes(table, index))
        check_columns(frame, dict.fromkeys([*table.admissible, *causes]))
        self.names, self.group = [name for name, column in frame.items() if is_usable(column)], group
        self.sample_weight = sample_weights(table, rows)
        has_weight = table.weights[rows].any(1).numpy() | (group < 0)
        learned_from = subsample(len(rows), _MAX_ROWS).rows
        self._features = Features(frame.iloc[rows.numpy()], learned_from)
        self._calibration = Calibration(self._features, group, self.sample_weight * has_weight, learned_from)

    def weights(self, base: np.ndarray, shared: list[Any], kept: list[Any] | None = None) -> np.ndarray:
        """Tilts `base` until all groups are alike in the `shared` columns, and each keeps its mix of `kept` ones."""
        return self._calibration.tilted(base, shared, kept or ()).weights

    def most_unlike(self, names: list[Any], weights: np.ndarray) -> list[Any]:
        """Returns at most `_MAX_COLUMNS` names: those whose features differ most between groups under these weights."""

        def unlikeness(name: Any) -> float:
            features = self._features.of((name,))
            means = [
                weights[members] @ features[members] / max(weights[members].sum(), 1e-300)
                for members in self._calibration.fitted_members
            ]
            return float(np.ptp(means, axis=0).max(initial=0)) if means else 0.0

        return names if len(names) <= _MAX_COLUMNS else sorted(names, key=unlikeness, reverse=True)[:_MAX_COLUMNS]


def _causes(table: PropensityWeights, index: int) -> list[Any]:
    """Returns the columns that one adjustment set takes for causes of the groups, other than sensitive ones."""
    parents = {} if table.adjustment_sets is None else group_factors(table.adjustment_sets[index], table.sensitive)
    return list(dict.fromkeys(name for causes in parents.values() for name in causes if name not in table.sensitive))


def _mixed_over_strata(table: PropensityWeights, rows: Tensor, index: int) -> np.ndarray:
    """Returns one adjustment set's (rows,) weights, rescaled so that every group has the overall mix of strata."""
    weights, cells = table.normalised[rows, index, None].double(), table.cells
    shares = torch.bincount(cells.stratum, table.sample_weight).double()[cells.stratum[rows]]
    return (weights[:, 0] / cells.sums(weights, rows)[cells.index[rows], 0].clamp_min(1e-300) * shares).numpy()
