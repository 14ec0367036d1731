"""The penalty as a torch module over a table of weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..columns import notify
from ..ranks import rank_and_size
from ..weights import PropensityWeights, Rows, check_table, checked_batch, on_host
from ._bandwidth import Bandwidth
from ._features import FeatureKind
from ._functional import SCALES, check_options, check_temperature, mellowmax, size_factors, unfairness_per_set

_FEW_ROWS = 4


class InterventionalFairnessLoss(nn.Module):
    """How far apart the groups' interventional distributions of predictions are, under the worst adjustment set.

    Args:
        table: the weights that `rows` index.
        bandwidth: None standardises each output over the batch. "robust" then squashes the far ones and standardises
            again, so that a long tail cannot blur the rest. A number is a fixed bandwidth, and "median" the median
            distance between the batch's predictions.
        scales: the kernel is the mean over these of `exp(-|y - y'|^2 / (2 (scale * bandwidth)^2))`.
        n_features: Fourier features over all scales, sines and cosines counted.
        features: "paired" sines and cosines, or the paper's cosines with a random "phase".
        debias: subtract what sampling noise adds, and let groups of small effective size count less.
        seed: fixes the features.
        temperature: of the Mellowmax over adjustment sets; inf is the hard maximum.
        relative_temperature: divide the temperature by the largest value.
        sync: treat the batches of all ranks of `process_group` as one. Every rank must then make each call.
    """

    def __init__(
        self,
        table: PropensityWeights,
        *,
        bandwidth: Bandwidth = None,
        scales: Sequence[float] = SCALES,
        n_features: int = 128,
        features: FeatureKind = "paired",
        debias: bool = True,
        seed: int = 0,
        temperature: float = 10.0,
        relative_temperature: bool = True,
        sync: bool = True,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        super().__init__()
        check_table(table)
        check_options(bandwidth, scales, n_features, features, debias)
        check_temperature(temperature)
        self.table = table
        self._temperature = temperature
        self._relative_temperature = relative_temperature
        self._options: dict[str, Any] = {
            "n_strata": table.cells.n_strata,
            "n_groups": table.cells.n_groups,
            "bandwidth": bandwidth,
            "scales": tuple(float(scale) for scale in scales),
            "n_features": n_features,
            "features": features,
            "debias": debias,
            "seed": seed,
            "sync": sync,
            "process_group": process_group,
            "validate_args": False,  # the table and the options are checked once, here
        }
        # Not buffers: a parent's .to(dtype) would round them, and DDP would broadcast them at every step.
        sizes = table.effective_sizes()
        factors = size_factors(sizes) if debias else torch.ones_like(sizes)
        self._lookup = (table.normalised, table.cells.group, table.cells.stratum, factors)
        self._batch_size_checked = False

    def forward(self, predictions: Tensor, rows: Rows) -> Tensor:
        """The penalty of `predictions`, (batch,) or (batch, outputs), made for these positions in the table."""
        return mellowmax(self.per_set(predictions, rows), self._temperature, relative=self._relative_temperature)

    def per_set(self, predictions: Tensor, rows: Rows) -> Tensor:
        """The value under each adjustment set, before Mellowmax."""
        predictions, rows = checked_batch(predictions, rows, len(self.table))
        if not torch.compiler.is_compiling() and not self._batch_size_checked and predictions.requires_grad:
            self._check_batch_size(rows)
        if self._lookup[0].device != predictions.device:
            self._move_lookup(predictions.device)
        weights, group, stratum, factors = self._lookup
        rows = rows.to(predictions.device, non_blocking=rows.is_cpu)
        return unfairness_per_set(
            predictions,
            weights.index_select(0, rows),
            group.index_select(0, rows),
            stratum.index_select(0, rows) if self._options["n_strata"] > 1 else None,
            group_factors=factors,
            **self._options,
        )

    def _move_lookup(self, device: torch.device) -> None:
        weights, group, stratum, factors = self._lookup
        weights = weights.float() if device.type == "mps" else weights  # which has no float64
        self._lookup = (weights.to(device), group.to(device), stratum.to(device), factors.to(device))

    def _check_batch_size(self, rows: Tensor) -> None:
        """Warns once if the first training batch is too thin for the groups that count."""
        self._batch_size_checked = True
        ranks = rank_and_size(self._options["process_group"])[1] if self._options["sync"] else 1
        counted = size_factors(self.table.effective_sizes()).amax(2).flatten() >= 0.5
        cells = self.table.cells.index
        # Rows on a device are not read; a shuffled batch's expected counts stand in for them.
        sample = cells[rows] if on_host(rows) else cells
        counts = sample.bincount(minlength=len(counted))[counted] * (len(rows) * ranks / max(len(sample), 1))
        if len(rows) and len(counts) and (counts < _FEW_ROWS).float().mean() >= 0.25:
            notify(
                f"In a batch of {len(rows) * ranks} rows, {int((counts < _FEW_ROWS).sum())} of {len(counts)} groups "
                f"have fewer than {_FEW_ROWS} rows, so the penalty can barely see them. Use larger batches or "
                "GroupBalancedBatchSampler; gradient accumulation does not help."
            )
