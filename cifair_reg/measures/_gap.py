"""From scores to a `DecisionGap`: the steps that every kind of budget shares.

`gap_under` fits the outcome model, applies any cut-off, and asks the budget's `Disparity` for each pair's estimate and
confidence bounds: in all rows, and in each slice. Last, `_patterns_against_verdict` looks for patterns in the data
under which no interval, however narrow, can bear a verdict.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import Frame
from ..diagnostics import Diagnostic
from ..weights import (
    MAX_CORRECTABLE,
    PropensityModel,
    PropensityWeights,
    Rows,
    check_positions_not_labels,
    check_same_index,
    check_table,
    ignoring_default_device,
    imbalances_of,
    lacks_columns,
    level_slices,
    reader_of,
    sample_of,
    slice_sets,
    with_columns,
)
from . import _wording
from ._accuracy import correlation_of, runs_against
from ._budget import ANY_GAP, Budget, budget_of, disparity_of, selection_of
from ._disparity import Disparity
from ._estimate import Measurement, corrected_table
from ._pairs import (
    MIN_EFFECTIVE_ROWS,
    Estimand,
    GroupPair,
    checked_outcomes,
    compared_pairs,
    compared_rows,
    reference_in,
    sample_weights,
)
from ._predictions import are_indicators, checked_predictions, deciding_outputs, ranked, with_classes
from ._selection import Selection
from ._verdict import Basis, DecisionGap, Doubt, extremes_of, lacks_overlap, large_groups_of

_FOUR_FIFTHS = 0.8
_WORTH_A_REMARK = 0.001  # the least share of rows outside common support that the verdict mentions

# Outcomes are on record selectively if either of these is exceeded.
_SELECTIVE = 0.2  # the correlation between having an outcome on record and being selected
_UNLIKE = 0.1  # the difference between those rows' selection rate and everyone's, for where few have an outcome

# Weights look like probabilities of the groups if both of these shares are reached.
_SPLIT_IDS = 0.05  # the share of person ids that have rows in several groups
_EQUAL_TOTALS = 0.9  # the share of those ids whose weights have the same total
_ROUNDING = 0.025  # the relative tolerance of "the same total"


@ignoring_default_device
def decision_gap(
    predictions: Rows,
    table: PropensityWeights | PropensityModel,
    rows: Rows | None = None,
    *,
    confidence: float = 0.95,
    ids: Any = None,
    budget: Budget | None = None,
    target: Rows | None = None,
    positive: Any = None,
    data: Frame | None = None,
) -> DecisionGap:
    """The gap over every threshold, stratum, adjustment set and output; or what a `budget` limits.

    Args:
        predictions: (n,) or (n, outputs) scores. For several classes pass probabilities, not logits. An ordered
            pandas category counts by its order. For other text, the gap is that of the worst split of its classes.
        table: the weights, as `PropensityModel.weigh` gives them; or the model itself.
        rows: (n,) positions in the table; by default all of it, in order. With a model, the lines that its `transform`
            gave these rows. Several scores for one row all count, as one person's.
        ids: (n,) a person's id, if people have several rows; by default any that the table has.
        budget: measure in its terms: at its cut-off, as a ratio, by outcome, or in means. The result remembers it.
        target: (n,) true outcomes, with 1 for the favourable one, for equal opportunity or odds. A row with NaN is
            compared with none. Under any budget they also show if the scores run the other way.
        positive: the class or classes that count as selected, if the predictions are decisions: words, numbers or
            booleans. Of two words it is by default a yes, or a word such as "hired", or else the last, with a notice.
        data: the frame or files that were weighed, for weights that lack their columns, as saved ones do; or with a
            model, the rows to weigh, in place of `rows`. With the columns, the estimate is doubly robust.
            Without them it is by the weights alone, and its words say so.

    Examples:
        >>> table = PropensityWeights(torch.ones(1000), torch.arange(1000) % 2)
        >>> scores = torch.linspace(0, 1, 1000) + 0.3 * table.group
        >>> gap = decision_gap(scores, table)
        >>> round(gap.value, 2), gap.verdict(0.1)
        (0.3, 'not met')
        >>> found = decision_gap(scores, table, budget=Budget(min_ratio=0.8, top=0.5))
        >>> round(found.ratio, 2), found.verdict()
        (0.54, 'not met')
    """
    if isinstance(table, PropensityModel) and data is not None:
        if rows is not None:
            raise ValueError("Give a model data= or the rows' lines, not both. The predictions follow their order.")
        table = table.weigh(data, ids=ids)
    elif isinstance(table, PropensityModel) and rows is not None:
        reader = reader_of(table)
        table, rows = reader.located(reader.checked(rows, len(predictions), reads=True))  # type: ignore[arg-type]
    check_table(table)
    assert isinstance(table, PropensityWeights)
    if not 0 < confidence < 1:
        raise ValueError(f"Expected a confidence between 0 and 1, but got {confidence}.")
    measure = ANY_GAP if budget is None else budget_of(None, budget)
    scores, positions, classes = checked_predictions(predictions, table, rows, positive)
    check_positions_not_labels(positions, len(table))
    for role, values in (("target", target), ("ids", ids)):
        check_same_index(values, table, None if rows is None else positions, role)
    table = with_columns(table, data)
    table = table if ids is None else table.with_ids(ids, positions)
    selection = with_classes(selection_of(measure), classes, says_guess=not measure.is_plain)
    return gap_under(selection, scores, table, positions, budget, target, confidence)


def gap_under(
    selection: Selection,
    scores: Tensor,
    table: PropensityWeights,
    rows: Tensor,
    budget: Budget | None,
    target: Rows | None = None,
    confidence: float = 0.95,
) -> DecisionGap:
    """`decision_gap` for checked scores. The selection is that of the budget, and may have thresholds or classes."""
    measure = budget or ANY_GAP
    disparity = disparity_of(measure)
    disparity.check_scores(scores, table, rows)
    measurement = disparity.measurement(scores, table, rows, target)
    part = measurement.table
    basis = _basis_of(table.take(rows))
    selection, selected = disparity.apply_cut_off(selection, scores, table, rows)
    compared, reference = compared_rows(measure, target, len(scores)), reference_in(table, measure.reference)
    estimand = Estimand(scores, selected, compared, (1 - confidence) / 2, reference)
    observed = None
    if measure.is_ratio and basis != "as observed":
        observed = large_groups_of(_estimated_gap(disparity, estimand, Measurement(part.unadjusted()))).value
    gap = _estimated_gap(disparity, estimand, measurement)
    slices = _in_slices(disparity, estimand, measurement, slice_sets(table)) if table.pooled else ()
    gap = dataclasses.replace(
        gap,
        confidence=confidence,
        slices=tuple(one for one in slices if not any((one[1].stratum, group) in gap.small for group in one[1].groups)),
        budget=budget,
        thresholds=selection.thresholds,
        selection=None if selected is None else selection,
        basis=basis,
        observed=None if observed is None else 1 - observed,
        doubts=_patterns_against_verdict(measure, estimand, table, selection, target),
    )
    if "direction" in gap.doubts or "decisions" in gap.doubts:
        # The lower bound if low scores were the favourable ones. Under equal opportunity the outcome is in doubt too.
        turned = dataclasses.replace(selection, favourable="low", thresholds=())
        given = scores, table, rows, dataclasses.replace(measure, favourable="low"), target, confidence
        low = 0.0 if measure.equal == "opportunity" else gap_under(turned, *given).low
        gap = dataclasses.replace(gap, low_if_reversed=low)
    elif selection.favourable is None and disparity.depends_on_direction and not are_indicators(scores):
        gap = dataclasses.replace(gap, assumes_high=True)
    return gap if selected is None else with_ratio_remark(gap, scores, table, rows, selection)


def corrected_for(
    scores: Tensor, table: PropensityWeights, rows: Tensor, budget: Budget, target: Rows | None = None
) -> PropensityWeights:
    """Returns weights whose plain weighted means, in these rows, are those that `decision_gap` estimates."""
    return corrected_table(disparity_of(budget).measurement(scores, table, rows, target), table, rows)


def with_ratio_remark(
    gap: DecisionGap, scores: Tensor, table: PropensityWeights, rows: Tensor, selection: Selection
) -> DecisionGap:
    """Adds a remark if a budget on a difference is met, but the ratio under this selection is surely under 0.8."""
    if gap.budget is None or gap.budget.is_ratio or gap.verdict() != "met":
        return gap
    cut_off: dict[str, Any] = {"threshold": selection.threshold, "top": selection.top}
    usual = Budget(min_ratio=_FOUR_FIFTHS, **cut_off, favourable=gap.budget.favourable, reference=gap.budget.reference)
    found = large_groups_of(gap_under(selection, scores, table, rows, usual, confidence=gap.confidence))
    if found.verdict() != "not met":
        return gap
    return dataclasses.replace(gap, remarks=(*gap.remarks, _wording.low_ratio_remark(found, usual)))


def _basis_of(table: PropensityWeights) -> Basis:
    """Says what the weights adjust for: admissible columns ("like for like"), anything else, or nothing."""
    if table.admissible or table.cells.n_strata > 1:
        return "like for like"
    if table.unreachable is not None and table.unreachable.any():  # where causes tell the group, weights are alike too
        return "adjusted"
    # As observed, a row's weight is its sample weight times a factor that is the same throughout its group.
    rows = torch.arange(len(table))
    weights, plain = table.normalised[rows].double(), torch.from_numpy(sample_weights(table, rows))[:, None]
    plain = plain * (weights > 0)
    factors = table.cells.sums(weights, rows) / table.cells.sums(plain, rows).clamp_min(1e-300)
    is_plain = torch.allclose(weights, plain * factors[table.cells.index[rows]], rtol=1e-3)
    return "as observed" if is_plain else "adjusted"


def _patterns_against_verdict(
    budget: Budget, estimand: Estimand, table: PropensityWeights, selection: Selection, target: Rows | None
) -> tuple[Doubt, ...]:
    """Returns the codes of the diagnostics that withhold a verdict of "met"."""
    scores, is_assumed = estimand.scores, selection.favourable is None
    found: list[Doubt] = []
    if is_assumed and disparity_of(budget).depends_on_direction and runs_against(scores, target).any():
        found.append("decisions" if selection.classes else "direction")
    needs_favourable_outcome = not is_assumed and budget.equal == "opportunity"
    if needs_favourable_outcome and runs_against(selection.oriented(scores[:, deciding_outputs(scores)]), target).any():
        found.append("outcome")
    if budget.equal != "selection":
        is_known = checked_outcomes(budget, target, len(scores)).cpu() >= 0
        if has_selective_outcomes(scores, estimand.selected, is_known):
            found.append("selective outcomes")
    if table.people is not None and weighs_probable_groups(sample_of(table)):
        found.append("probable groups")
    return tuple(found)


def _estimated_gap(disparity: Disparity, estimand: Estimand, measurement: Measurement) -> DecisionGap:
    """Gathers every pair's interval into a `DecisionGap`. A pair without overlap gets the interval from 0 to 1."""
    table = measurement.table
    pairs, noise = disparity.estimate(estimand, measurement)
    unmeasured, small = _thin_cells(measurement, estimand)
    no_overlap = tuple((*table.cells.ids[cell], one) for cell, one in np.argwhere(measurement.lacks_overlap).tolist())
    pairs = [
        dataclasses.replace(pair, low=0.0, high=max(pair.high, 1.0)) if lacks_overlap(pair, no_overlap) else pair
        for pair in pairs
    ]
    remarks = []
    if estimand.selected is not None:
        selected = estimand.selected[:, deciding_outputs(estimand.scores)]
        if (selected == selected[:1]).all():
            remarks.append(f"But {'everyone' if selected.any() else 'nobody'} is selected at that cut-off.")
    outside_support, who_is_outside = table.uncompared or (0.0, "")
    if outside_support >= _WORTH_A_REMARK:
        remarks.append(who_is_outside)
    if lacks_columns(table):
        remarks.append(str(Diagnostic("by-weights-alone")))
    # An imbalance is a reason of its own only under a set that has overlap.
    imbalance = np.delete(imbalances_of(table), [index for *_, index in no_overlap]).max(initial=0)
    return DecisionGap(
        **extremes_of(pairs, len(table.set_names)),
        unmeasured=unmeasured,
        group_names=table.group_names,
        stratum_names=table.stratum_names,
        unbalanced=table.unbalanced if imbalance > MAX_CORRECTABLE * measurement.is_corrected else None,
        small=small,
        rows=len(table),
        remarks=tuple(remarks),
        uncompared=outside_support,
        noise=noise,
        adjustment_sets=table.adjustment_sets or (),
        no_overlap=no_overlap,
    )


def _in_slices(
    disparity: Disparity, estimand: Estimand, measurement: Measurement, sets: list[int]
) -> tuple[tuple[str, GroupPair], ...]:
    """Estimates, under these `sets`, the slices that the weights carry, and then all other large enough levels.

    A pair's `adjustment_set` counts through each slice's sets in turn, as the columns of `sliced_table` do.
    """
    table = measurement.table
    slices = {name: np.flatnonzero(mask) for name, mask in table.slices.items()}
    if table.set_columns is not None:
        rows = np.flatnonzero(table.weights.any(1))
        levels = level_slices(table.set_columns.read(rows, table.admissible), table.cells.index.numpy()[rows])
        slices |= {name: rows[members] for name, _, members in levels if name not in slices}
    found, estimand = [], estimand._replace(families=len(slices))
    for place, (name, rows) in enumerate(slices.items()):
        for pair in disparity.estimate(estimand.take(rows), measurement.take(rows, sets))[0]:
            found.append((name, dataclasses.replace(pair, adjustment_set=place * len(sets) + pair.adjustment_set)))
    return tuple(found)


def _thin_cells(
    measurement: Measurement, estimand: Estimand
) -> tuple[tuple[tuple[int, int], ...], dict[tuple[int, int], int]]:
    """Returns the (stratum, group) ids without weight, and those with under 40 effective rows, with their rows.

    A cell is judged by its worst compared outcome, and its worst adjustment set among those in which it has overlap.
    """
    table, cells, masks = measurement.table, measurement.table.cells, estimand.compared.values()
    sizes = torch.stack([table.effective_sizes(mask).flatten(0, 1) for mask in masks]).amin(0).numpy()
    counts = torch.stack([cells.counts(mask) for mask in masks]).amin(0).tolist()
    is_small = ((sizes < MIN_EFFECTIVE_ROWS) & ~measurement.lacks_overlap).any(1) & cells.occurring.numpy()
    is_needed = cells.occurring.numpy().copy()
    if estimand.reference is not None:  # a stratum without the reference group compares nobody
        references, others = compared_pairs(table, estimand.reference)
        is_needed[references[is_needed[others]]] = True
    absent = tuple(cells.ids[cell] for cell in np.flatnonzero(is_needed & (sizes == 0).any(1)))
    return absent, {cells.ids[cell]: counts[cell] for cell in np.flatnonzero(is_small)}


def has_selective_outcomes(scores: Tensor, selected: Tensor | None, is_known: Tensor) -> bool:
    """Whether outcomes are on record mostly for the selected, as a lender's are; or for one end of the scores."""
    known = is_known.numpy()
    if not known.any():
        return False
    # Without a cut-off, a row is selected at the share of thresholds that its rank says.
    chances = ranked(scores[:, -1].double()) / len(scores) if selected is None else selected[:, -1].numpy()
    if selected is not None and np.ptp(1 * chances[known]) == 0:  # the others' rows may have been dropped
        return True
    return abs(correlation_of(chances, known)) > _SELECTIVE or abs(chances[known].mean() - chances.mean()) > _UNLIKE


def weighs_probable_groups(table: PropensityWeights) -> bool:
    """Whether people have a row in each group, weighted by the probability that it is theirs, as from a surname.

    Each such person's weights add up to 1. The weights at hand are rescaled, so the test is for equal totals.
    """
    if table.people is None:
        return False
    person_ids, groups = table.people.numpy(), table.cells.group.numpy()
    weights = (table.weights[:, 0] if table.sample_weight is None else table.sample_weight).double().numpy()
    rows = np.bincount(person_ids)
    first_group = np.zeros(len(rows), groups.dtype)
    first_group[person_ids] = groups
    is_split = np.bincount(person_ids, groups != first_group[person_ids]) > 0
    if is_split.sum() < _SPLIT_IDS * np.count_nonzero(rows):
        return False
    totals = np.bincount(person_ids, weights)[is_split]
    typical = np.median(totals)
    have_equal_totals = np.mean(np.abs(totals - typical) <= _ROUNDING * typical) >= _EQUAL_TOTALS
    # Couples have equal totals too, but there a row's weight is the same throughout its group.
    in_split = is_split[person_ids]
    spreads = pd.Series(weights[in_split]).groupby(groups[in_split]).std()
    return bool(have_equal_totals and spreads.max() > _ROUNDING * typical)
