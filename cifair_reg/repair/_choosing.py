"""Maps, the correcting network, or both: the most accurate that keeps the budget, judged on validation rows."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..columns import Encoder, FairnessWarning, notify
from ..measures import accuracy_on, among_large_groups, best_by_excess, decision_gap, excess_over
from ..weights import PropensityWeights
from ._correction import Correction, fit_correction
from ._fitting import are_classes, fitted_maps
from ._maps import Repair
from ._repaired import Repaired

Method = Literal["auto", "maps", "network"]
MARGIN = 2.0  # the standard errors by which maps aim low, since new rows will judge them
_WORTH_A_NETWORK = 0.99  # of the maps' error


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


def maps_suffice(table: PropensityWeights) -> bool:
    """With nothing to adjust for, moving each group's thresholds is the most accurate way to any gap."""
    return table.adjustment_sets is not None and not any(any(one.values()) for one in table.adjustment_sets)


@dataclass(frozen=True)
class Repairs:
    """`scores`, `inputs` and any `target` have a row for each of the table's. Only `train` and `val` are read."""

    scores: Tensor
    inputs: Tensor
    target: Tensor | None
    table: PropensityWeights
    train: np.ndarray
    val: np.ndarray
    max_gap: float
    seed: int = 0

    def candidates(self, method: Method, reads_groups: bool) -> list[Candidate]:
        """The given scores first, then only as many ways as it takes."""
        if method not in ("auto", "maps", "network"):
            raise ValueError(f"Expected method to be 'auto', 'maps' or 'network', but got {method!r}.")
        can_map = reads_groups and not (self.scores.shape[1] > 2 and are_classes(self.scores))
        if method == "maps" and not can_map:
            raise ValueError("Maps must read the sensitive columns, and cannot repair several classes. Use 'auto'.")
        found = [self._judged("given scores", self.scores)]
        if found[0].excess <= 1:
            return found
        if can_map and method != "network":
            found.append(self.mapped("maps", self.scores))
            if method == "maps" or (found[-1].excess <= 1 and maps_suffice(self.table)):
                return found
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FairnessWarning)
            scores, inputs, rows = self.scores[self.train], self.inputs[self.train], self.train
            target = None if self.target is None else self.target[rows]
            network = fit_correction(scores, inputs, self.table, self.max_gap, target=target, rows=rows, seed=self.seed)
        corrected, notes = network(self.scores, self.inputs), [str(one.message) for one in caught]
        found.append(self._judged("network", corrected, network, None, notes))
        if can_map and method == "auto" and found[-1].excess > 1:
            found.append(self.mapped("network and maps", corrected, network))
        return found

    def mapped(self, name: str, scores: Tensor, correction: Correction | None = None) -> Candidate:
        maps, notes = fitted_maps(scores[self.train], self.table, self.max_gap, self.train, MARGIN)
        return self._judged(name, maps(scores, self.table.group, self.table.stratum), correction, maps, notes)

    def _judged(
        self,
        name: str,
        scores: Tensor,
        correction: Correction | None = None,
        maps: Repair | None = None,
        notes: Sequence[str] = (),
    ) -> Candidate:
        seen, held_out = (decision_gap(scores[rows], self.table, rows) for rows in (self.train, self.val))
        error = float((scores - self.scores)[self.val].square().mean().sqrt())
        if self.target is not None:
            found = accuracy_on(scores[self.val], self.target[self.val], self.table.sample_weight_of(self.val))
            own = found.get("rmse", 1 - found.get("auc", math.nan))
            error = own if math.isfinite(own) else error
        excess = excess_over(self.max_gap, seen, held_out)
        return Candidate(name, error, excess, among_large_groups(seen), correction, maps, list(notes))


def best_of(candidates: Sequence[Candidate], max_gap: float) -> Candidate:
    """Its notices are given now. A network must earn its place, since maps keep each group's order."""
    errors = [one.error * (1 if one.correction else _WORTH_A_NETWORK) for one in candidates]
    best = candidates[best_by_excess([one.excess for one in candidates], errors)]
    for note in best.notes:
        notify(note)
    if best.excess > 1:
        notify(
            f"No repair reached a gap of {100 * max_gap:.3g} points on the rows that it was fitted to. This came "
            f"nearest."
        )
    return best


def assembled(
    candidate: Candidate, table: PropensityWeights, encoder: Encoder, inputs: Tensor
) -> tuple[Repaired, Encoder]:
    """One module, and the encoder of just the columns that it reads."""
    repaired = Repaired(candidate.correction)
    if candidate.correction is None:
        is_read = [candidate.maps is not None and name in table.sensitive + table.admissible for name in encoder.names]
        inputs = inputs[:, torch.from_numpy(np.repeat(is_read, encoder.widths))]
        encoder = Encoder([column for column, read in zip(encoder.columns, is_read, strict=True) if read])
    return (repaired if candidate.maps is None else repaired.with_maps(candidate.maps, table, encoder, inputs)), encoder
