"""Measures that need all of a split's predictions at once, as torchmetrics metrics that collect them by batch."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from ..measures import Budget, DecisionGap, checked_outcomes, decision_gap, large_groups_of, whole_split_unfairness
from ..weights import Rows, Weights, as_matrix, ignoring_default_device, reader_of, without_padding


class SplitScores(Metric):
    """Collects a split's predictions. The repeats of a sampler that pads are dropped.

    `table` is a fitted `PropensityModel`, whose `transform` gives each batch's `rows`; or `PropensityWeights`, in which
    `rows` are positions.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    records: list[Tensor]

    def __init__(self, table: Weights, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.table, self._reader = table, reader_of(table)
        self._key_width = math.prod(self._reader.key_shape)
        # A record is (outputs, *key, *bits of the scores), laid end to end as int64. Integers survive a parent's
        # .to(dtype), and a flat state can be gathered from a rank that saw no batch and knows no width. The count of
        # outputs is negative for the bits of float32, which a device without float64 can give too.
        self.add_state("records", default=[], dist_reduce_fx="cat")

    def update(self, predictions: Tensor, rows: Rows) -> None:
        predictions = as_matrix(predictions).detach()
        keys = self._reader.checked(rows, len(predictions)).reshape(len(predictions), self._key_width)
        if predictions.is_cpu or predictions.dtype == torch.float64:
            bits = predictions.double().contiguous().view(torch.long)
            outputs = predictions.shape[1]
        else:
            bits = predictions.float().contiguous().view(torch.int32).long()
            outputs = -predictions.shape[1]
        keys = keys.to(bits.device).long()
        self.records.append(torch.cat([torch.full_like(keys[:, :1], outputs), keys, bits], 1).flatten())

    def sync(self, *args: Any, **kwargs: Any) -> None:
        if not self._is_synced and len(self.records) == 0:
            self.records = [torch.zeros(0, dtype=torch.long, device=self.device)]
        super().sync(*args, **kwargs)

    def compute(self) -> Any:
        return self._collected()

    def gathered(self) -> tuple[Tensor, Tensor]:
        """Predictions (n, outputs) and their `rows` of all ranks, on the CPU and in order of row."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
            return self._collected()

    @ignoring_default_device
    def _collected(self) -> tuple[Tensor, Tensor]:
        """Unpacks the records into predictions and keys, without a sampler's padding."""
        flat = dim_zero_cat(self.records).cpu() if len(self.records) else torch.zeros(0, dtype=torch.long)
        outputs = abs(int(flat[0])) if len(flat) else 1
        width = 1 + self._key_width + outputs
        if len(flat) % width or (flat[::width].abs() != outputs).any():
            raise ValueError(
                f"Expected {outputs} outputs in every update, as in the first. Call reset() between models."
            )
        counts, keys, bits = flat.view(-1, width).split([1, self._key_width, outputs], 1)
        bits = bits.contiguous()
        predictions = torch.where(counts > 0, bits.view(torch.float64), bits.int().view(torch.float32))
        keys = self._reader.checked(keys.reshape(len(keys), *self._reader.key_shape), len(keys))
        kept = without_padding(predictions, self._reader.located(keys)[1])
        return predictions[kept], keys[kept]


class InterventionalUnfairness(SplitScores):
    """The default penalty on a whole split, under the worst adjustment set. Call `update(predictions, rows)`."""

    @ignoring_default_device
    def compute(self) -> Tensor:
        predictions, keys = self._collected()
        return whole_split_unfairness(predictions, *self._reader.located(keys)).amax().to(self.device)


class InterventionalDecisionGap(SplitScores):
    """`decision_gap` on a whole split. `compute()` gives its value among the groups that are large enough to measure.

    `details()` gives the whole result, with its interval and place.

    With a `budget` it measures in that budget's terms; for a ratio, the value is 1 minus the ratio. Equal opportunity
    and equal odds need `update(predictions, rows, target)`.
    """

    def __init__(self, table: Weights, *, budget: Budget | None = None, **kwargs: Any) -> None:
        super().__init__(table, **kwargs)
        self.budget = budget

    def update(self, predictions: Tensor, rows: Rows, target: Rows | None = None) -> None:
        if self.budget is not None and self.budget.equal != "selection":  # the outcomes travel as one more output
            predictions = as_matrix(predictions)
            outcomes = checked_outcomes(self.budget, target, len(predictions)).to(predictions.device)
            predictions = torch.cat([predictions, outcomes[:, None].to(predictions.dtype)], 1)
        super().update(predictions, rows)

    def compute(self) -> Tensor:
        return torch.tensor(large_groups_of(self._gap(*self._collected())).value, device=self.device)

    def details(self) -> DecisionGap:
        """The whole `DecisionGap`. Like `compute`, this must be called on every rank."""
        return self._gap(*self.gathered())

    def _gap(self, predictions: Tensor, rows: Tensor) -> DecisionGap:
        target = None
        if self.budget is not None and self.budget.equal != "selection":
            target = predictions[:, -1].masked_fill(predictions[:, -1] < 0, torch.nan)
            predictions = predictions[:, : max(predictions.shape[1] - 1, 1)]
        return decision_gap(predictions, self.table, rows, budget=self.budget, target=target)
