"""Maps, a correction, or both: the most accurate that keeps the budget, judged on validation rows."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..budget import BudgetWarning
from ..columns import Encoder, FairnessWarning
from ..measures import TRAINING_MARGIN, Budget, are_classes, decision_gap, large_groups_of, optimism, selection_of
from ..weights import PropensityWeights, cell_columns
from ._candidates import best_of, judged, maps_margin, notify_of_choice, tried_in_turn
from ._correction import Correction, can_shift, shifting, trained_network
from ._fitting import check_level_up, fitted_maps
from ._maps import Repair
from ._repaired import Repaired
from ._shift import GroupShift

Method = Literal["auto", "maps", "network"]


@dataclass(frozen=True)
class Candidate:
    """`error` is 1 - AUC, the RMSE, or how far the scores moved. `excess` is at most 1 within the budget."""

    name: str
    error: float
    excess: float
    gap: float
    correction: Correction | None = None
    maps: Repair | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def shift(self) -> GroupShift | None:
        """Its shift by the groups' probabilities, if it has one."""
        first = None if self.correction is None else self.correction.network[0]
        return first if isinstance(first, GroupShift) else None

    def repaired(self, scores: Tensor, inputs: Tensor, table: PropensityWeights) -> Tensor:
        """For all of the table's rows."""
        scores = scores if self.correction is None else self.correction(scores, inputs)
        return scores if self.maps is None else self.maps(scores, table.group, table.stratum)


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
        notify_of_choice(best, best.notes, self.budget, "repair")
        return best

    def mapped(self, start: Candidate) -> Candidate:
        """Maps of the given scores, or of those that a candidate has corrected."""
        scores = start.repaired(self.scores, self.inputs, self.table)
        maps, notes = self.maps_for(scores, self.budget)
        name = "maps" if start.correction is None else f"{start.name} and maps"
        return self._judged(name, maps(scores, self.table.group, self.table.stratum), start.correction, maps, notes)

    def maps_for(self, scores: Tensor, budget: Budget) -> tuple[Repair, list[str]]:
        margin = maps_margin(budget, self.table)
        return fitted_maps(scores[self.train], self.table, budget, self.train, margin, self._outcomes, self.level_up)

    @property
    def _outcomes(self) -> Tensor | None:
        return None if self.outcomes is None else self.outcomes[self.train]

    def _networks_aim(self) -> Budget:
        """A network overfits the gap as maps do. So its budget is lowered until it aims as low as they do."""
        gap = decision_gap(self.scores[self.train], self.table, self.train, budget=self.budget, target=self._outcomes)
        typical = np.median([pair.standard_error for pair in large_groups_of(gap).pairs] or [0], keepdims=True)
        margin = (maps_margin(self.budget, self.table) - TRAINING_MARGIN - optimism(self.budget, typical)).clip(0)
        return self.budget.with_limit(float(self.budget.aim(typical, margin=margin, exact=True)[0]))

    def _corrected(self, shifts: bool) -> Candidate:
        aim = self.budget if shifts else self._networks_aim()
        rows = torch.from_numpy(self.train)
        fit = shifting if shifts else trained_network
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FairnessWarning)
            if aim != self.budget:  # it would speak of an aim that the user never stated. It is judged below.
                warnings.simplefilter("ignore", BudgetWarning)
            given = self.scores[rows].double(), self.inputs[rows], self.table, rows
            correction = fit(*given, aim, self._outcomes, self.level_up, self.seed)
        notes = [str(one.message) for one in caught]
        name = "shift" if shifts else "network"
        return self._judged(name, correction(self.scores, self.inputs), correction, None, notes)

    def _judged(
        self,
        name: str,
        scores: Tensor,
        correction: Correction | None = None,
        maps: Repair | None = None,
        notes: Sequence[str] = (),
    ) -> Candidate:
        error, excess, gap = judged(scores, self.target, self.outcomes, self.table, self.budget, self.train, self.val)
        if not math.isfinite(error):
            error = float((scores - self.scores)[self.val].square().mean().sqrt())
        return Candidate(name, error, excess, gap, correction, maps, list(notes))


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
