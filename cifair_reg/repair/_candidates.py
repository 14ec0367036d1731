"""How a fit and a repair try candidates, judge them on validation rows and choose, and the `Result` that they end with.

The choice is the most accurate candidate that keeps the budget. `Repairs` makes the candidates of a repair: maps, a
correction, or both. Judging needs scores of rows that their model has not seen, which `notify_if_memorised` checks.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import Encoder, assign_folds, subsample
from ..diagnostics import BudgetWarning, Diagnostic, emit, held_back, notify
from ..measures import (
    TRAINING_MARGIN,
    Budget,
    Changes,
    DecisionGap,
    GroupPair,
    Measured,
    Selection,
    accuracy_on,
    are_classes,
    are_indicators,
    decision_gap,
    disparity_of,
    excess_over,
    large_groups_of,
    notify_of_large_loss,
    selection_of,
    who_gains,
)
from ..weights import PropensityWeights, as_matrix, cell_columns
from ._correction import Correction, can_shift, fitted_correction
from ._fitting import check_level_up, fitted_maps, maps_margin, maps_suffice
from ._maps import Repair
from ._multipliers import allowances, rough_pairs
from ._protected import notify_of_protected
from ._repaired import Repaired
from ._shift import GroupShift

_ABOUT_AS_NEAR = 1.1  # a distance up to this many times another counts as about the same
Method = Literal["auto", "maps", "network"]

# The check for memorised scores. An error is 1 - AUC, or the share of variance that is left.
_MAX_ROWS = 20_000
_LEAST_ROWS = 400
_VERY_GOOD = 0.1  # only scores with a smaller error are suspected
_TOO_GOOD = 0.4  # their error must be under this share of that of boosted trees on held-out rows
_LEAST_LEAD = 0.03  # and lower by this much, since trees on a few rows can be that far behind an honest model


@dataclass(frozen=True)
class Candidate:
    """A model or a repair that was tried, as judged without the test rows.

    Attributes:
        error: on the validation rows, 1 - AUC or the RMSE; without a target, how far the scores moved.
        excess: the largest ratio of a distance to what is allowed for it. It is at most 1 within the budget.
        gap: the distance in the rows that shaped it.
        by_chance: the distance that a perfectly fair model would show there.
        penalty_weight, unfairness, train_loss, val_loss: those of a training.
        correction, maps: the parts of a repair.
        diagnostics: the findings of making it, which the user hears of only if it is chosen.
    """

    name: str
    error: float
    excess: float
    gap: float
    penalty_weight: float = 0.0
    unfairness: float | None = None
    train_loss: float = math.nan
    val_loss: float = math.nan
    correction: Correction | None = None
    maps: Repair | None = None
    diagnostics: Sequence[Diagnostic] = ()
    by_chance: float = 0.0

    @property
    def is_mapped(self) -> bool:
        return self.name.endswith("maps")

    def figures(self) -> dict[str, Any]:
        """Returns the candidate's name and numbers, as a run folder stores them."""
        trained = () if self.unfairness is None else ("penalty_weight", "unfairness", "train_loss", "val_loss")
        return {name: getattr(self, name) for name in ("name", "error", "excess", "gap", *trained)}

    @property
    def shift(self) -> GroupShift | None:
        """The candidate's shift by the groups' probabilities, if it has one."""
        first = None if self.correction is None else self.correction.network[0]
        return first if isinstance(first, GroupShift) else None

    def repaired(self, scores: Tensor, inputs: Tensor, table: PropensityWeights) -> Tensor:
        """Applies any correction and then any maps, to the scores of all rows of the weights."""
        scores = scores if self.correction is None else self.correction(scores, inputs)
        return scores if self.maps is None else self.maps(scores, table.group, table.stratum)


@dataclass(frozen=True)
class Result:
    """What a fit, a repair, an audit or an estimator ends with. An audit has no candidates and changes no scores.

    Attributes:
        final: the measures of the scores that the verdict is about, on rows that played no part.
        baseline: those before the penalty, the repair or the adjustment, on the same rows.
        scores: for all rows, before and after the penalty or the repair.
    """

    final: Measured
    baseline: Measured | None = None
    candidates: Sequence[Candidate] = ()
    chosen: Candidate | None = None
    scores: tuple[Tensor, ...] = ()

    def changes(
        self, frame: pd.DataFrame, output: int, selection: Selection, is_repair: bool, outcomes: Tensor | None
    ) -> Changes:
        """Returns who gains and who loses on one output, with a notice of any large loss.

        Without a cut-off, in amounts. Any `outcomes` are 1 where the target is favourable.
        """
        before, after = (scores[:, output] for scores in self.scores)
        cut_off: dict[str, Any] = {"threshold": selection.threshold, "top": selection.top}
        is_usable = outcomes is not None and outcomes.numel() == len(before) and are_indicators(outcomes.nan_to_num(0))
        cut_off |= {"favourable": selection.favourable, "target": outcomes if is_usable else None}
        found = who_gains(before, after, self.final.table, frame, **cut_off)
        notify_of_large_loss(found, is_repair)
        return found


def judged_candidate(
    name: str,
    scores: Tensor,
    target: Tensor | None,
    outcomes: Tensor | None,
    table: PropensityWeights,
    budget: Budget,
    seen: np.ndarray,
    val: np.ndarray,
    also: Sequence[DecisionGap] = (),
    rough: Callable[[DecisionGap], tuple[GroupPair, ...]] = lambda gap: (),
) -> Candidate:
    """Returns a `Candidate` with the error of these scores on the `val` rows, and their excess over the budget.

    Args:
        scores, target, outcomes: for all rows of the weights. `target` is what the scores predict, and `outcomes` are 1
            where the target is favourable.
        seen: the rows that shaped the scores.
        also: gaps from elsewhere, such as simulated ones, that must keep the budget too.
        rough: gives a gap's pairs with a small group that must keep it too, as far as their rows can tell. Their excess
            multiplies that of the large groups, so that a miss which no candidate mends does not hide the other.
    """
    on_seen, held_out = (
        decision_gap(scores[rows], table, rows, budget=budget, target=None if outcomes is None else outcomes[rows])
        for rows in (seen, val)
    )
    accuracy = {} if target is None else accuracy_on(scores[val], target[val], table.sample_weight_of(val))
    error = accuracy.get("rmse", 1 - accuracy.get("auc", math.nan))
    excess = max(excess_over(budget, one, held_out) for one in (on_seen, *also))
    small, no_veto = (dataclasses.replace(on_seen, pairs=pairs, slices=(), small={}) for pairs in (rough(on_seen), ()))
    if (in_small := excess_over(budget, small, no_veto)) > 1:
        return Candidate(name, error, max(excess, 1) * in_small, on_seen.value)
    large = large_groups_of(on_seen)
    return Candidate(name, error, excess, large.value, by_chance=large.by_chance)


def tried_in_turn(
    given: Candidate,
    mapped: Callable[[Candidate], Candidate] | None,
    trained: Callable[[], Candidate] | None,
    table: PropensityWeights,
    budget: Budget,
) -> list[Candidate]:
    """Returns the given model, and only as many more as it takes: its maps, a training, and maps of that."""
    found = [given]
    if given.excess <= 1:
        return found
    if mapped is not None:
        found.append(mapped(given))
        if found[-1].excess <= 1 and maps_suffice(table, budget):
            return found
    if trained is not None:
        found.append(trained())
        if mapped is not None and found[-1].excess > 1:
            found.append(mapped(found[-1]))
    return found


def best_of(candidates: Sequence[Candidate]) -> Candidate:
    """Returns the most accurate candidate within the budget, or else of those that come about as near as any.

    Very large penalty weights hurt both measures, so the very nearest is often no better a choice than the next.
    """
    nearest = min(one.excess for one in candidates)
    near = [one for one in candidates if one.excess <= (1 if nearest <= 1 else _ABOUT_AS_NEAR * nearest)]
    return min(near, key=lambda one: one.error)


def notify_of_choice(chosen: Candidate, budget: Budget, kind: str) -> None:
    """Emits the chosen candidate's findings, and says if it misses the budget. `kind` is "model" or "repair"."""
    emit(*chosen.diagnostics)
    values = {"kind": kind, "budget": disparity_of(budget), "gap": chosen.gap}
    if chosen.excess > 1:
        elsewhere = Diagnostic("over-elsewhere") if chosen.gap <= budget.limit else ""
        notify("no-candidate-within-budget", **values, elsewhere=elsewhere)
    elif chosen.gap > _ABOUT_AS_NEAR * budget.limit:
        notify("too-few-rows-to-choose", **values)


@dataclass(frozen=True)
class Repairs:
    """Makes and judges the repairs of some scores. They are fitted on the `train` rows, and judged on the `val` rows.

    The tensors have a row for each row of the weights, and no other rows are read. `target` is what the scores predict,
    and `outcomes` are 1 where the target is favourable. If the repair `is_for_these_rows`, as a payroll's is, maps aim
    at the limit itself, and any excess over it calls for them.
    """

    scores: Tensor
    inputs: Tensor
    target: Tensor | None
    outcomes: Tensor | None
    table: PropensityWeights
    train: np.ndarray
    val: np.ndarray
    budget: Budget
    seed: int = 0
    level_up: bool = False
    is_for_these_rows: bool = False

    def candidates(self, method: Method, reads_groups: bool) -> list[Candidate]:
        """Returns the given scores first, and then only as many repairs as it takes to keep the budget."""
        if method not in ("auto", "maps", "network"):
            raise ValueError(f"Expected method to be 'auto', 'maps' or 'network', but got {method!r}.")
        can_map = reads_groups and not (self.scores.shape[1] > 2 and are_classes(self.scores))
        if method == "maps" and not can_map:
            raise ValueError(
                "Maps must read the sensitive columns, and cannot repair three or more classes. Pass `method='auto'`."
            )
        mapped = self.mapped if can_map and method != "network" else None
        if self.level_up:
            check_level_up(selection_of(self.budget), self.scores)
        shifts = method == "auto" and can_shift(self.budget, self.scores)
        corrected = None if method == "maps" else functools.partial(self._corrected, shifts)
        given = self._judged("given scores", self.scores)
        found = tried_in_turn(given, mapped, corrected, self.table, self.budget)
        if shifts and all(one.excess > 1 for one in found):
            found.append(self._corrected(shifts=False))
        return found

    def chosen(self, candidates: Sequence[Candidate]) -> Candidate:
        """Returns the best candidate, and gives the notices that were held back while it was made.

        A candidate whose gap only chance excuses gives way to one that comes nearer to the budget. Maps fit their rows'
        noise at every threshold, so where that alone exceeds the budget, they give way to a network that keeps it.
        """
        within = [one for one in candidates if one.excess <= 1]
        nearest = max(self.budget.limit, min((one.gap for one in within), default=0))
        near = [one for one in within if one.gap <= _ABOUT_AS_NEAR * nearest]
        if any(one.name == "network" for one in near):
            near = [one for one in near if not (one.is_mapped and one.by_chance > self.budget.limit)]
        best = best_of(near or candidates)
        notify_of_choice(best, self.budget, "repair")
        return best

    def mapped(self, start: Candidate) -> Candidate:
        """Returns the candidate that adds maps to the given scores, or to those that `start` has corrected."""
        scores = start.repaired(self.scores, self.inputs, self.table)
        with held_back() as found:
            maps = self.maps_for(scores, self.budget)
        name = "maps" if start.correction is None else f"{start.name} and maps"
        scores = maps(scores, self.table.group, self.table.stratum)
        return self._judged(name, scores, correction=start.correction, maps=maps, diagnostics=found)

    def maps_for(self, scores: Tensor, budget: Budget) -> Repair:
        margin = 0 if self.is_for_these_rows else maps_margin(budget, self.table)
        return fitted_maps(scores[self.train], self.table, budget, self.train, margin, self._outcomes, self.level_up)

    @property
    def _outcomes(self) -> Tensor | None:
        return None if self.outcomes is None else self.outcomes[self.train]

    def _network_target(self) -> Budget:
        """Returns a lower budget, at which a network aims as low as maps do, since it overfits the gap as they do."""
        gap = decision_gap(self.scores[self.train], self.table, self.train, budget=self.budget, target=self._outcomes)
        typical = np.median([pair.standard_error for pair in large_groups_of(gap).pairs] or [0], keepdims=True)
        generalisation = disparity_of(self.budget).generalisation_margin(typical)
        margin = (maps_margin(self.budget, self.table) - TRAINING_MARGIN - generalisation).clip(0)
        return self.budget.with_limit(float(self.budget.aim(typical, margin=margin, exact=True)[0]))

    def _corrected(self, shifts: bool) -> Candidate:
        aim = self.budget if shifts else self._network_target()
        rows = torch.from_numpy(self.train)

        # Under a lower aim, a notice of a miss would speak of a budget that the user never stated. It is judged below.
        with held_back() as found, held_back(None if aim == self.budget else BudgetWarning):
            given = self.scores[rows].double(), self.inputs[rows], self.table, rows
            correction = fitted_correction(*given, aim, self._outcomes, self.level_up, self.seed, shifts)
        name = "shift" if shifts else "network"
        return self._judged(name, correction(self.scores, self.inputs), correction=correction, diagnostics=found)

    def _judged(self, name: str, scores: Tensor, **parts: Any) -> Candidate:
        given = scores, self.target, self.outcomes, self.table, self.budget, self.train, self.val
        found = judged_candidate(name, *given, rough=functools.partial(rough_pairs, level_up=self.level_up))
        if self.is_for_these_rows and parts.get("correction") is None:
            gap = decision_gap(scores[self.train], self.table, self.train, budget=self.budget)
            excess = max((pair.value / allowed for pair, allowed in allowances(gap, self.level_up).items()), default=0)
            found = dataclasses.replace(found, excess=excess, gap=large_groups_of(gap).value)
        moved = float((scores - self.scores)[self.val].square().mean().sqrt())
        return dataclasses.replace(found, error=found.error if math.isfinite(found.error) else moved, **parts)


def assembled(
    candidate: Candidate, table: PropensityWeights, encoder: Encoder, inputs: Tensor
) -> tuple[Repaired, Encoder]:
    """Returns the candidate as one module, and the encoder of just the columns that it reads."""
    repaired = Repaired(candidate.correction)
    if candidate.correction is None:
        is_read = [candidate.maps is not None and name in cell_columns(table) for name in encoder.names]
        inputs = inputs[:, torch.from_numpy(np.repeat(is_read, encoder.widths))]
        encoder = Encoder([column for column, read in zip(encoder.columns, is_read, strict=True) if read])
    notify_of_protected(encoder.names if candidate.correction else (), table.sensitive, "repair")
    return (repaired if candidate.maps is None else repaired.with_maps(candidate.maps, table, encoder, inputs)), encoder


def notify_if_memorised(scores: Tensor, inputs: Tensor, target: Tensor | None) -> None:
    """Gives a notice if the scores are too good to be true, as those of a model's training rows are.

    It compares their error with that of boosted trees on held-out rows, for one output: the last class, or the first
    label or amount.
    """
    if target is None or len(scores) < _LEAST_ROWS or inputs.shape[1] == 0 or target.double().isnan().any():
        return
    from sklearn.ensemble import HistGradientBoostingRegressor

    rows = subsample(len(scores), _MAX_ROWS).rows
    learns, judges = (rows[assign_folds(rows, 2) == half] for half in (0, 1))
    truth = as_matrix(target)[:, 0]
    are_labels = not truth.is_floating_point()
    column = scores[:, -1:] if are_labels and as_matrix(target).shape[1] == 1 else scores[:, :1]
    truth = (truth == truth.max()).long() if are_labels else truth

    def error(guesses: Tensor) -> float:
        found = accuracy_on(guesses, truth[judges])
        return 1 - found["auc"] if "auc" in found else found["rmse"] ** 2 / float(truth.var())

    given = error(column[judges])
    if not given < _VERY_GOOD:
        return
    trees = HistGradientBoostingRegressor(max_iter=60, max_leaf_nodes=16, early_stopping=False, random_state=0)
    trees.fit(inputs[learns].numpy(), truth[learns].numpy())
    fresh = error(torch.from_numpy(trees.predict(inputs[judges].numpy()))[:, None])
    if given < _TOO_GOOD * fresh and fresh - given > _LEAST_LEAD:
        notify("scores-look-memorised")
