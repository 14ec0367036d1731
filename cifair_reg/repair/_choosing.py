"""Maps, a correction, or both: the most accurate that keeps the budget, judged on validation rows."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..columns import Encoder
from ..diagnostics import BudgetWarning, withheld
from ..measures import TRAINING_MARGIN, Budget, are_classes, decision_gap, disparity_of, large_groups_of, selection_of
from ..weights import PropensityWeights, cell_columns
from ._candidates import Candidate, best_of, judged, notify_of_choice, tried_in_turn
from ._correction import can_shift, fitted_correction
from ._fitting import check_level_up, fitted_maps, maps_margin
from ._maps import Repair
from ._repaired import Repaired

Method = Literal["auto", "maps", "network"]


@dataclass(frozen=True)
class Repairs:
    """The tensors have a row for each of the table's. Only `train` and `val` are read.

    `target` is what the scores predict, and `outcomes` are 1 where it is favourable.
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

    def candidates(self, method: Method, reads_groups: bool) -> list[Candidate]:
        """The given scores first, then only as many ways as it takes."""
        if method not in ("auto", "maps", "network"):
            raise ValueError(f"Expected method to be 'auto', 'maps' or 'network', but got {method!r}.")
        can_map = reads_groups and not (self.scores.shape[1] > 2 and are_classes(self.scores))
        if method == "maps" and not can_map:
            raise ValueError("Maps must read the sensitive columns, and cannot repair several classes. Use 'auto'.")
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
        """Its notices are given now."""
        best = best_of(candidates)
        notify_of_choice(best, self.budget, "repair")
        return best

    def mapped(self, start: Candidate) -> Candidate:
        """Maps of the given scores, or of those that a candidate has corrected."""
        scores = start.repaired(self.scores, self.inputs, self.table)
        with withheld() as found:
            maps = self.maps_for(scores, self.budget)
        name = "maps" if start.correction is None else f"{start.name} and maps"
        scores = maps(scores, self.table.group, self.table.stratum)
        return self._judged(name, scores, correction=start.correction, maps=maps, diagnostics=found)

    def maps_for(self, scores: Tensor, budget: Budget) -> Repair:
        margin = maps_margin(budget, self.table)
        return fitted_maps(scores[self.train], self.table, budget, self.train, margin, self._outcomes, self.level_up)

    @property
    def _outcomes(self) -> Tensor | None:
        return None if self.outcomes is None else self.outcomes[self.train]

    def _networks_aim(self) -> Budget:
        """A network overfits the gap as maps do. So its budget is lowered until it aims as low as they do."""
        gap = decision_gap(self.scores[self.train], self.table, self.train, budget=self.budget, target=self._outcomes)
        typical = np.median([pair.standard_error for pair in large_groups_of(gap).pairs] or [0], keepdims=True)
        generalisation = disparity_of(self.budget).generalisation_margin(typical)
        margin = (maps_margin(self.budget, self.table) - TRAINING_MARGIN - generalisation).clip(0)
        return self.budget.with_limit(float(self.budget.aim(typical, margin=margin, exact=True)[0]))

    def _corrected(self, shifts: bool) -> Candidate:
        aim = self.budget if shifts else self._networks_aim()
        rows = torch.from_numpy(self.train)

        # Under a lower aim, a notice of a miss would speak of a budget that the user never stated. It is judged below.
        with withheld() as found, withheld(None if aim == self.budget else BudgetWarning):
            given = self.scores[rows].double(), self.inputs[rows], self.table, rows
            correction = fitted_correction(*given, aim, self._outcomes, self.level_up, self.seed, shifts)
        name = "shift" if shifts else "network"
        return self._judged(name, correction(self.scores, self.inputs), correction=correction, diagnostics=found)

    def _judged(self, name: str, scores: Tensor, **parts: Any) -> Candidate:
        found = judged(name, scores, self.target, self.outcomes, self.table, self.budget, self.train, self.val)
        moved = float((scores - self.scores)[self.val].square().mean().sqrt())
        return dataclasses.replace(found, error=found.error if math.isfinite(found.error) else moved, **parts)


def assembled(
    candidate: Candidate, table: PropensityWeights, encoder: Encoder, inputs: Tensor
) -> tuple[Repaired, Encoder]:
    """One module, and the encoder of just the columns that it reads."""
    repaired = Repaired(candidate.correction)
    if candidate.correction is None:
        is_read = [candidate.maps is not None and name in cell_columns(table) for name in encoder.names]
        inputs = inputs[:, torch.from_numpy(np.repeat(is_read, encoder.widths))]
        encoder = Encoder([column for column, read in zip(encoder.columns, is_read, strict=True) if read])
    return (repaired if candidate.maps is None else repaired.with_maps(candidate.maps, table, encoder, inputs)), encoder
