"""The term for a budget at one cut-off, where a distance between whole distributions would ask for too much.

Each ordered pair of groups has a Lagrange multiplier for each set and output. The term is the sum of the multipliers
times the differences in selection rate, with the step at the cut-off smoothed to a logistic curve. So a row's gradient
is its group's net multiplier, times its weight, times a bump around the cut-off. The mean of that over the rows in the
bump is taken off, so that moving all scores gains nothing, and the task alone decides how many are selected.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..weights import taken
from ._view import Chunk, Tally, View

_NEAR = (0.03, 0.25)  # the share of rows within two widths of the cut-off; between these, the share on its rarer side


class Pull(NamedTuple):
    """What the term needs, as of the last check. Each is (outputs,), but for `by_cell`: (cells, sets, outputs)."""

    cuts: np.ndarray
    widths: np.ndarray
    centres: np.ndarray
    by_cell: np.ndarray

    @classmethod
    def none(cls, view: View, outputs: int) -> Pull:
        return cls(np.zeros(outputs), np.ones(outputs), np.zeros(outputs), view.empty(outputs).weights[:, 0])

    @classmethod
    def of(cls, view: View, tally: Tally, chunk: Chunk, cuts: np.ndarray, multipliers: np.ndarray) -> Pull:
        """`multipliers` are (2, pairs, sets, outputs): against the pair's first cell being ahead, and its second."""
        net = np.zeros_like(tally.weights[:, 0])
        np.add.at(net, view.pairs[0], multipliers[0] - multipliers[1])
        np.add.at(net, view.pairs[1], multipliers[1] - multipliers[0])
        by_cell = net / (tally.weights.sum(1) / tally.all_rows).clip(1e-4) / max(multipliers.sum(), 1e-30)

        offsets = chunk.scores - cuts
        selected = (offsets >= 0).mean(0)
        near = (np.minimum(selected, 1 - selected).clip(*_NEAR) * len(offsets)).astype(int)
        distances = np.sort(np.abs(offsets), 0)
        widths = distances[near, np.arange(len(cuts))] / 2
        widths = np.where(widths > 0, widths, np.where(distances[-1] > 0, distances.mean(0), 1))  # for tied scores

        bumps = 1 - np.tanh(offsets / widths / 2) ** 2
        slopes = (by_cell[view.cells[chunk.rows]] * view.weights[chunk.rows, :, None]).sum(1)
        centres = chunk.shares @ (bumps * slopes) / (view.counted(chunk) @ bumps).clip(1e-30)
        return cls(cuts.astype(float), widths.astype(float), centres, by_cell)


class CutOffTerm:
    """Its multipliers add up to 1. The budget's weight is their sum."""

    def __init__(self, view: View) -> None:
        table = view.table
        counted = torch.ones(len(table)) if table.sample_weight is None else table.sample_weight.float()
        self._table = table.normalised.float()[..., None], table.cells.index, counted[:, None]
        self._pull: Pull | None = None
        self._parts: list[Tensor] = []

    def __call__(self, scores: Tensor, rows: Tensor, pull: Pull, shares: Tensor | float) -> Tensor:
        """The sum over these rows, each times its `shares`."""
        if pull is not self._pull or self._parts[0].device != scores.device:
            with torch.inference_mode(False):
                self._pull, self._parts = pull, [torch.from_numpy(part).float().to(scores.device) for part in pull]
                self._table = (*(part.to(scores.device) for part in self._table),)  # type: ignore[assignment]
        cuts, widths, centres, by_cell = self._parts
        weights, cells, counted = (taken(part, rows) for part in self._table)
        selected = ((scores - cuts) / widths).sigmoid()
        centring = centres * counted * shares
        slopes = (taken(by_cell, cells) * weights).sum(1) * shares
        return (selected * (slopes - centring)).sum() + (selected.detach() * centring).sum()
