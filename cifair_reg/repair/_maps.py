"""Monotone post-processing: an increasing, piecewise linear map of the scores for each group in each stratum."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..diagnostics import notify
from ..weights import Rows, as_matrix, as_tensor, on_host
from ._stored import Stored, cast_like, returned_like

Knots = tuple[np.ndarray, np.ndarray]  # increasing scores, and the values that a map gives them
Place = tuple[int, int, int]  # a stratum's position among the ids, a group's, and an output


class Repair(Stored):
    """What `fit_repair` returns. Call it as `repair(scores, group, stratum)`, with the ids of its weights.

    Beyond its last knots a map goes on with slope 1. A group or stratum that it does not know keeps its scores.
    `Repair()` is empty, for `load_state_dict`.
    """

    # All maps' knots lie end to end in `before` and `after`, followed by one entry of padding. `ends`, of shape
    # (strata, groups, outputs), is the position after each map's last knot.
    group_ids: Tensor
    stratum_ids: Tensor
    ends: Tensor
    before: Tensor
    after: Tensor
    gap_bound: Tensor

    def __init__(self) -> None:
        super().__init__(("group_ids", "stratum_ids", "ends"), ("before", "after", "gap_bound"))

    @classmethod
    def of(
        cls, group_ids: Tensor, stratum_ids: Tensor, outputs: int, knots: Mapping[Place, Knots], bound: float
    ) -> Repair:
        repair, counts = cls(), torch.zeros(len(stratum_ids), len(group_ids), outputs, dtype=torch.long)
        for place, (before, _) in knots.items():
            counts[place] = len(before)
        repair.group_ids, repair.stratum_ids = group_ids.clone(), stratum_ids.clone()
        repair.ends = counts.flatten().cumsum(0).view_as(counts)
        repair.before, repair.after = (
            torch.from_numpy(np.concatenate([*(knots[place][side] for place in sorted(knots)), [0.0]]))
            for side in (0, 1)
        )
        repair.gap_bound = torch.tensor(bound, dtype=torch.float64)
        return repair

    @property
    def gap(self) -> float:
        """A bound on the repaired gap in the fitted rows. It is over the budget if that was out of reach."""
        return float(self.gap_bound)

    @property
    def changes_nothing(self) -> bool:
        return len(self.before) <= 1

    def extra_repr(self) -> str:
        return f"groups={len(self.group_ids)}, strata={len(self.stratum_ids)}, knots={max(len(self.before) - 1, 0)}"

    def forward(self, scores: Rows, group: Rows, stratum: Rows | None = None) -> Tensor:
        """The repaired scores, in the shape of `scores`: (rows,) or (rows, outputs)."""
        given = as_tensor(scores)
        values = cast_like(as_matrix(given), self.before)
        if self.ends.ndim != 3 or values.shape[1] != self.ends.shape[2]:
            raise ValueError(f"Expected as many outputs as the repair was fitted to, but got {values.shape[1]}.")
        if stratum is None and len(self.stratum_ids) > 1:
            raise ValueError(f"This repair has {len(self.stratum_ids)} strata. Pass each row's stratum too.")
        stratum = self.stratum_ids.expand(values.shape[0]) if stratum is None else stratum
        (row, known_stratum), (column, known_group) = (
            _places(fitted_ids, as_tensor(ids).to(fitted_ids.device), values)
            for fitted_ids, ids in ((self.stratum_ids, stratum), (self.group_ids, group))
        )
        known = known_stratum & known_group
        if on_host(known) and not known.all():
            notify("unknown-group-unrepaired", count=int((~known).sum()))

        starts = torch.cat([self.ends.new_zeros(1), self.ends.flatten()[:-1]]).view_as(self.ends)
        first, last = starts[row, column], self.ends[row, column] - 1
        low, high = first, last.maximum(first)
        for _ in range(min(len(self.before), 2**14).bit_length()):  # bisect to the last knot not above the score
            middle = (low + high + 1) // 2
            is_above = self.before[middle] > values
            low, high = torch.where(is_above, low, middle), torch.where(is_above, (middle - 1).maximum(low), high)
        beyond, following = values - self.before[low], (low + 1).minimum(last.maximum(first))
        inside = (beyond >= 0) & (following > low)
        run = torch.where(inside, self.before[following] - self.before[low], 1)
        between = torch.lerp(self.after[low], self.after[following], torch.where(inside, beyond, 0) / run)
        mapped = torch.where(inside, between, self.after[low] + beyond)
        # Maps that only raise scores, or only lower them, must not go the other way by rounding.
        mapped = torch.where((self.after >= self.before).all(), mapped.maximum(values), mapped)
        mapped = torch.where((self.after <= self.before).all(), mapped.minimum(values), mapped)
        return returned_like(torch.where(known[:, None] & (last >= first), mapped, values), given)


def for_standardised(maps: Repair, means: Sequence[float], scales: Sequence[float]) -> Repair:
    """Returns the same maps for standardised scores, (score - mean) / scale, with a mean and a scale by output."""
    counts = maps.ends.flatten().diff(prepend=maps.ends.new_zeros(1))
    outputs = torch.arange(len(counts)).repeat_interleave(counts) % len(means)
    mean, scale = (maps.before.new_tensor(values)[outputs] for values in (means, scales))
    other = copy.deepcopy(maps)
    other.before[:-1], other.after[:-1] = ((knots[:-1] - mean) / scale for knots in (maps.before, maps.after))
    return other


def _places(fitted_ids: Tensor, ids: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each id's position among the sorted `fitted_ids`, and whether it is there at all."""
    if ids.shape != values.shape[:1]:
        raise ValueError(f"Expected a group and stratum id for each of {len(values)} rows, but got {tuple(ids.shape)}.")
    places = torch.searchsorted(fitted_ids, ids.long().contiguous()).clamp_max(len(fitted_ids) - 1)
    return places, fitted_ids[places] == ids
