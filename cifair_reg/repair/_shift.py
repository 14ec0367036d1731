"""A correction by the groups' probabilities, for a budget at a cut-off or on means.

Write v for what a row adds to its group's figure, x for its features, and w for its weight. The figure of group g is
proportional to the mean over everyone of v P(g | x) E[w | x, g]. So the cheapest way to move the figures without
reading the group is to shift each score by multiples of the terms P(g | x) E[w | x, g]. The probabilities come from a
logistic regression on linear splines, and the expected weights from a ridge regression on the same splines.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..columns import assign_folds, subsample
from ..diagnostics import notify
from ..measures import (
    MIN_EFFECTIVE_ROWS,
    Budget,
    are_probabilities,
    compared_rows,
    corrected_for,
    decision_gap,
    large_groups_of,
    sample_weights,
    selection_of,
)
from ..weights import PropensityWeights, Rows, fit_logistic, sliced_table
from ._fitting import maps_margin, small_group_names
from ._multipliers import PairConstraints, ScaledAmounts, ShiftedDecisions, least_multipliers, rough_pairs, scaled
from ._stored import Stored, cast_like

_QUANTILES = (0, 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1)  # where the splines' knots lie
_FOLDS = 3
_MAX_ROWS = 60_000  # the most rows that the regressions are fitted to
_MAX_TERMS = 16  # the most principal components of a group's weights that are predicted
_LEAST_SHARE = 0.01  # a component must have this share of the first one's variance
_RIDGE = 1.0


class GroupShift(Stored):
    """`shift(scores, inputs)`, for (rows, outputs) scores. At a cut-off, only those whose decision changes are moved.

    Attributes:
        columns, knots: each spline rises from 0 to 1 as its column goes from one knot to the other. The scores are the
            last columns, and a constant is the first spline.
        logits, terms: (splines, groups) for the probabilities, and (splines, groups, outputs) for their multiples.
        thresholds: each output's. There are none for amounts.
        favourable, level_up, are_probabilities: 1 or -1 for the end that people want, and two flags.
    """

    columns: Tensor
    knots: Tensor
    logits: Tensor
    terms: Tensor
    thresholds: Tensor
    favourable: Tensor
    level_up: Tensor
    are_probabilities: Tensor

    def __init__(self) -> None:
        flags = ("favourable", "level_up", "are_probabilities")
        super().__init__(("columns", *flags), ("knots", "logits", "terms", "thresholds"))

    def splines(self, scores: Tensor, inputs: Tensor) -> Tensor:
        values = torch.cat([cast_like(inputs, self.knots), cast_like(scores, self.knots)], 1)[:, self.columns]
        ramps = ((values - self.knots[0]) / (self.knots[1] - self.knots[0])).clamp(0, 1)
        return torch.cat([torch.ones_like(scores[:, :1]), ramps], 1)

    def forward(self, scores: Tensor, inputs: Tensor) -> Tensor:
        splines = self.splines(scores, inputs)
        multiples = (splines @ self.terms.flatten(1)).unflatten(1, self.terms.shape[1:])
        shifts = ((splines @ self.logits).softmax(1)[..., None] * multiples).sum(1)
        shifts = torch.where((self.level_up > 0) & (shifts * self.favourable < 0), 0, shifts)
        if len(self.thresholds) == 0:
            return scaled(scores, shifts, self.are_probabilities > 0)
        moved = torch.where(self.are_probabilities > 0, (scores + shifts).clamp(0, 1), scores + shifts)
        before, after = ((one - self.thresholds) * self.favourable >= 0 for one in (scores, moved))
        return torch.where(before == after, scores, moved)

    def times(self, factor: float) -> GroupShift:
        """Returns a copy whose shifts are `factor` times as large."""
        other = copy.deepcopy(self)
        other.terms *= factor
        return other


class _Coefficients(NamedTuple):
    """The (splines, groups) coefficients of the logits, and the (splines, terms) ones of the expected weights."""

    logits: np.ndarray
    weights: np.ndarray


def fitted_shift(
    scores: Tensor,
    inputs: Tensor,
    table: PropensityWeights,
    rows: Tensor,
    budget: Budget,
    target: Rows | None,
    level_up: bool,
    seed: int,
) -> GroupShift:
    """Fits the shift to checked scores. If the target is out of reach, the shift comes as near as it can."""
    selection, margin = selection_of(budget), maps_margin(budget, table)
    target = None if budget.equal == "selection" else target
    gap = decision_gap(scores, table, rows, budget=budget, target=target)
    table = corrected_for(scores, table, rows, budget, target)
    compared, sample_weight = compared_rows(budget, target, len(rows)), sample_weights(table, rows)
    rough = rough_pairs(gap, level_up)

    shift = GroupShift()
    shift.favourable, shift.level_up = torch.tensor(selection.oriented(1)), torch.tensor(int(level_up))
    shift.are_probabilities = torch.tensor(int(are_probabilities(scores)))
    shift.thresholds = torch.tensor(gap.thresholds, dtype=torch.float64)
    shift.columns, shift.knots = _knots_for(torch.cat([inputs.double(), scores], 1).numpy())
    groups = _GroupRegression(table, rows, compared, shift.splines(scores, inputs).numpy(), sample_weight)
    model, terms = groups.cross_fitted(seed)

    shift.logits = torch.from_numpy(model.logits)
    shift.terms = torch.zeros(*model.logits.shape, scores.shape[1], dtype=torch.float64)
    for output, column in enumerate(scores.T.contiguous().numpy()):
        decisions = ShiftedDecisions(column, sample_weight, selection, level_up)
        responder = (
            decisions if gap.thresholds else ScaledAmounts(column, sample_weight, selection.oriented(int(level_up)))
        )
        constraints = PairConstraints.of(large_groups_of(gap), column, output, table, rows, compared, margin, rough)
        multipliers = least_multipliers(terms, responder, constraints)
        by_group = model.weights * multipliers @ np.eye(model.logits.shape[1])[groups.owners]
        if gap.thresholds:  # a top share's cut-off has moved, so all scores move back with it
            by_group[0] += gap.thresholds[output] - decisions.threshold(terms @ multipliers)
        shift.terms[..., output] = torch.from_numpy(by_group)
    if gap.small and shift.terms.any():
        notify("shift-from-few-rows", minimum=MIN_EFFECTIVE_ROWS, groups=small_group_names(gap))
    return shift


def _knots_for(values: np.ndarray) -> tuple[Tensor, Tensor]:
    """Returns the `columns` and `knots` of a `GroupShift`. The knots lie at quantiles, so the splines go by ranks."""
    edges = [np.unique(np.quantile(column, _QUANTILES, method="nearest")) for column in values.T]
    columns = np.repeat(np.arange(len(edges)), [len(knots) - 1 for knots in edges])
    return torch.from_numpy(columns), torch.from_numpy(
        np.hstack([np.stack([knots[:-1], knots[1:]]) for knots in edges])
    )


class _GroupRegression:
    """Predicts each row's group, and its weights in that group, from the splines.

    Under equal opportunity or odds, the outcome is part of the group. Rows that are compared with nobody form one more
    group, without weights. Adjustment sets, strata and slices each have a column of weights, and only the principal
    components of those columns are predicted. `owners` gives the group of each such term.
    """

    def __init__(
        self,
        table: PropensityWeights,
        rows: Tensor,
        compared: dict[int | None, Tensor],
        splines: np.ndarray,
        sample_weight: np.ndarray,
    ) -> None:
        self._splines, self._sample_weight = splines, sample_weight
        self._person_ids = np.arange(len(rows)) if table.people is None else table.people[rows].numpy()
        sliced = sliced_table(table)
        weights = (table.weights if sliced is None else torch.cat([table.weights, sliced.weights], 1))[rows].numpy()
        weights = weights / sample_weight.clip(1e-300)[:, None]
        group, stratum = table.cells.group[rows].numpy(), table.cells.stratum[rows].numpy()
        labels = np.full(len(rows), -1)
        for place, mask in enumerate(compared.values()):
            labels = np.where(mask.numpy() & weights.any(1), place * table.cells.n_groups + group, labels)
        names, self._labels = np.unique(labels, return_inverse=True)
        self._targets = []
        for label, name in enumerate(names):
            in_group = self._labels == label
            count = _MAX_TERMS if name >= 0 else 0
            self._targets.append(_main_directions(weights[in_group], stratum[in_group])[:, :count] / in_group.mean())
        self.owners = np.repeat(np.arange(len(names)), [one.shape[1] for one in self._targets])

    def cross_fitted(self, seed: int) -> tuple[_Coefficients, np.ndarray]:
        """Returns the coefficients for all rows, and the (rows, terms) out of fold, as in-fold ones would flatter."""
        folds = assign_folds(self._person_ids, _FOLDS, stratify_by=self._labels, seed=seed)
        is_sampled = np.zeros(len(folds), bool)
        is_sampled[subsample(len(folds), _MAX_ROWS, person_ids=self._person_ids, seed=seed).rows] = True
        terms = np.zeros((len(folds), len(self.owners)))
        for fold in range(_FOLDS):
            model, splines = self._fitted(is_sampled & (folds != fold)), self._splines[folds == fold]
            probabilities = torch.from_numpy(splines @ model.logits).softmax(1).numpy()
            terms[folds == fold] = probabilities[:, self.owners] * (splines @ model.weights)
        return self._fitted(is_sampled), terms

    def _fitted(self, is_learned: np.ndarray) -> _Coefficients:
        is_learned = is_learned & (self._sample_weight > 0)
        given = self._splines[is_learned, 1:], self._labels[is_learned], self._sample_weight[is_learned]
        logits = fit_logistic(*given, len(self._targets), _RIDGE)
        weights = []
        for label, targets in enumerate(self._targets):
            in_group = self._labels == label
            weights.append(_ridge(self._splines[in_group & is_learned], targets[is_learned[in_group]]))
        return _Coefficients(logits, np.hstack(weights))


def _main_directions(weights: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Returns the (rows, terms) principal components of one group's (rows, columns) weights, stratum by stratum.

    Every stratum's first component comes before any second one.
    """
    found = []
    for one in np.unique(stratum):
        in_stratum = weights * (stratum == one)[:, None]
        in_stratum = in_stratum / np.sqrt(np.square(in_stratum).mean(0)).clip(1e-300)
        sizes, directions = np.linalg.eigh(in_stratum.T @ in_stratum / len(in_stratum))
        for rank, place in enumerate(np.flatnonzero(sizes > _LEAST_SHARE * max(sizes[-1], 1e-300))[::-1]):
            found.append((rank, in_stratum @ directions[:, place] / np.sqrt(sizes[place])))
    return np.column_stack([np.empty((len(weights), 0)), *(term for _, term in sorted(found, key=lambda one: one[0]))])


def _ridge(splines: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Returns a ridge regression's (splines, terms) coefficients. The first spline, a constant, is not penalised."""
    penalties = np.append(1e-9, np.full(splines.shape[1] - 1, 10 * _RIDGE))
    return np.linalg.solve(splines.T @ splines + np.diag(penalties), splines.T @ targets)
