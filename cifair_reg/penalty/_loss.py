"""The penalty as a torch module."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..diagnostics import notify
from ..ranks import rank_and_size
from ..weights import Rows, Weights, as_matrix, check_positions_not_labels, on_host, reader_of
from ._bandwidth import Bandwidth
from ._features import FeatureKind
from ._functional import as_points, size_factors, unfairness_of
from ._mellowmax import check_temperature
from ._memory import Memory
from ._sample import SCALES, Sample, Setup, to_device

_FEW_ROWS = 4  # of a group in a batch; with fewer, the penalty can barely see it


class InterventionalFairnessLoss(nn.Module):
    """How far apart the groups' interventional distributions of predictions are, under the worst adjustment set.

    Args:
        table: a fitted `PropensityModel`, whose `transform` gives each batch's `rows`; or `PropensityWeights`, in
            which `rows` are positions.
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
        memory: how many of the latest rows join each training batch, with the predictions that they had. Older ones
            count less. The gradient is scaled up as if they had one too, so small batches work. A call in
            eval mode or without gradients neither uses nor changes it.
        sync: treat the batches of all ranks of `process_group` as one. Every rank must then make each call.

    Examples:
        >>> from cifair_reg import PropensityWeights
        >>> table = PropensityWeights(torch.ones(1000), torch.arange(1000) % 2)
        >>> penalty, scores = InterventionalFairnessLoss(table), torch.linspace(0, 1, 1000)
        >>> [bool(penalty(scores + shift * table.group, torch.arange(1000)) > 0.01) for shift in (0, 0.5)]
        [False, True]
    """

    def __init__(
        self,
        table: Weights,
        *,
        bandwidth: Bandwidth = None,
        scales: Sequence[float] = SCALES,
        n_features: int = 128,
        features: FeatureKind = "paired",
        debias: bool = True,
        seed: int = 0,
        temperature: float = 10.0,
        relative_temperature: bool = True,
        memory: int = 0,
        sync: bool = True,
        process_group: dist.ProcessGroup | None = None,
    ) -> None:
        super().__init__()
        self._reader = reader_of(table)
        check_temperature(temperature)
        if not isinstance(memory, (int, Integral)) or memory < 0:
            raise ValueError(f"Expected memory to be a whole number of rows, 0 or more, but got {memory!r}.")
        self.table, self.memory = table, int(memory)
        self._smoothing = temperature, relative_temperature
        shape = (self._reader.layout.cells.n_strata, self._reader.layout.cells.n_groups)
        scales = tuple(float(scale) for scale in scales)
        self._setup = Setup(*shape, bandwidth, scales, n_features, features, debias, seed, sync, process_group)
        self._setup.check()
        # Not buffers: a parent's .to(dtype) would round them, and DDP would broadcast them at every step.
        self._lookup = self._reader.lookup()
        sizes = self._lookup.scaling.sizes
        self._exact_factors = size_factors(sizes) if debias else torch.ones_like(sizes)
        self._factors = self._exact_factors
        self.recent = Memory(self.memory, self._reader.checksum, self._reader.key_shape) if memory else None
        self._first_batch_checked = False

    def forward(self, predictions: Tensor, rows: Rows) -> Tensor:
        """The penalty of `predictions`, (batch,) or (batch, outputs), for rows with these weights or positions."""
        return self._value(predictions, rows, self._smoothing)

    def per_set(self, predictions: Tensor, rows: Rows) -> Tensor:
        """The value under each adjustment set, before Mellowmax. With `memory`, call this or `forward`, not both."""
        return self._value(predictions, rows, None)

    def _value(self, predictions: Tensor, rows: Rows, smoothing: tuple[float, bool] | None) -> Tensor:
        predictions = as_matrix(predictions)
        rows = self._reader.checked(rows, len(predictions))
        if not torch.compiler.is_compiling() and not self._first_batch_checked and predictions.requires_grad:
            self._check_first_batch(rows)
        points = as_points(predictions)
        rows = to_device(rows, points.device, rows.dtype)
        if self.memory and is_training_call(self, predictions):
            return unfairness_of(points, self._with_memory(points, rows), self._setup, smoothing)
        return unfairness_of(points, self._sample(points, rows), self._setup, smoothing)

    def _with_memory(self, points: Tensor, rows: Tensor) -> Sample:
        assert self.recent is not None
        joined = self.recent.joined(points, rows, self.memory, self._setup.ranks())
        sample = self._sample(points, joined.rows)
        return Sample(sample.weights, sample.cells, sample.factors, joined.counted, joined.earlier, joined.gain)

    def _sample(self, points: Tensor, rows: Tensor) -> Sample:
        if self._factors.device != points.device or self._factors.dtype != points.dtype:
            self._factors = self._exact_factors.to(points.dtype).to(points.device)
        return Sample(*self._lookup(rows, points.dtype), self._factors)

    def _check_first_batch(self, rows: Tensor) -> None:
        """Warns once if its rows look like labels, or are too few for the groups that count."""
        self._first_batch_checked = True
        if on_host(rows):
            check_positions_not_labels(self._reader.ids(rows), len(self._reader.layout))
        if self.memory:
            return
        ranks = rank_and_size(self._setup.process_group)[1] if self._setup.sync else 1
        scaling = self._lookup.scaling
        counted = size_factors(scaling.sizes).amax(2).flatten() >= 0.5
        sample = scaling.counts  # rows on a device are not read; a shuffled batch's expected counts stand in for them
        if on_host(rows):
            weights, cells = self._lookup(rows, torch.float32)
            sample = cells[weights.any(1)].bincount(minlength=len(sample))
        counts = sample[counted] * (len(rows) * ranks / sample.sum().clamp_min(1))
        if len(rows) and len(counts) and (counts < _FEW_ROWS).float().mean() >= 0.25:
            notify(
                "batch-too-small",
                rows=len(rows) * ranks,
                small=int((counts < _FEW_ROWS).sum()),
                groups=len(counts),
                minimum=_FEW_ROWS,
            )


def is_training_call(module: nn.Module, predictions: Tensor) -> bool:
    return module.training and torch.is_grad_enabled() and predictions.requires_grad
