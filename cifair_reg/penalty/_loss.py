"""The penalty as users call it: a torch module that looks up the rows' weights, and a function that is given them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..diagnostics import notify
from ..ranks import rank_and_size
from ..weights import (
    Rows,
    Weights,
    as_matrix,
    check_positions_not_labels,
    check_weights,
    checked_positions,
    ignoring_default_device,
    on_host,
    reader_of,
)
from ._arrays import to_device
from ._direct import direct_unfairness
from ._formula import SCALES, BatchWeights, Setup, Smoothing, check_temperature, size_factors
from ._grid import GridUnfairness, suits_grid
from ._kernel import Bandwidth, FeatureKind
from ._memory import Memory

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

    @ignoring_default_device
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
        self.table, self.memory = table, checked_memory(memory)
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

    def _value(self, predictions: Tensor, rows: Rows, smoothing: Smoothing | None) -> Tensor:
        predictions = as_matrix(predictions)
        rows = self._reader.checked(rows, len(predictions))
        if not torch.compiler.is_compiling() and not self._first_batch_checked and predictions.requires_grad:
            self._check_first_batch(rows)
        points = as_points(predictions)
        rows = to_device(rows, points.device, rows.dtype)
        if rows.ndim == 1 and not on_host(rows):  # unchecked, so let the lookup fail on negative ones, and not wrap
            rows = rows.masked_fill(rows < 0, len(self._reader.layout))
        remembered: list[Any] = []
        if self.memory and is_training_call(self, predictions):
            assert self.recent is not None
            rows, *remembered = self.recent.joined(points, rows, self.memory, self._setup.ranks())
        if self._factors.device != points.device or self._factors.dtype != points.dtype:
            self._factors = self._exact_factors.to(points.dtype).to(points.device)
        batch = BatchWeights(*self._lookup(rows, points.dtype), self._factors, *remembered)
        return _unfairness(points, batch, self._setup, smoothing)

    @ignoring_default_device
    def _check_first_batch(self, rows: Tensor) -> None:
        """Warns once if the rows look like labels, or give too few to a quarter of the large groups."""
        self._first_batch_checked = True
        if on_host(rows):
            check_positions_not_labels(self._reader.ids(rows), len(self._reader.layout))
        if self.memory:
            return
        ranks = rank_and_size(self._setup.process_group)[1] if self._setup.sync else 1
        scaling = self._lookup.scaling
        is_large = size_factors(scaling.sizes).amax(2).flatten() >= 0.5
        by_cell = scaling.counts  # rows on a device are not read; a shuffled batch's expected counts stand in for them
        if on_host(rows):
            weights, cells = self._lookup(rows, torch.float32)
            by_cell = cells[weights.any(1)].bincount(minlength=len(by_cell))
        counts = by_cell[is_large] * (len(rows) * ranks / by_cell.sum().clamp_min(1))
        if len(rows) and len(counts) and (counts < _FEW_ROWS).float().mean() >= 0.25:
            notify(
                "batch-too-small",
                rows=len(rows) * ranks,
                small=int((counts < _FEW_ROWS).sum()),
                groups=len(counts),
                minimum=_FEW_ROWS,
            )


def unfairness_per_set(
    predictions: Tensor,
    weights: Tensor,
    group: Tensor,
    stratum: Tensor | None = None,
    *,
    n_groups: int,
    n_strata: int = 1,
    group_factors: Tensor | None = None,
    bandwidth: Bandwidth = None,
    scales: Sequence[float] = SCALES,
    n_features: int = 128,
    features: FeatureKind = "paired",
    debias: bool = True,
    seed: int = 0,
    sync: bool = True,
    process_group: dist.ProcessGroup | None = None,
    validate_args: bool = True,
) -> Tensor:
    """The squared barycenter MMD of a batch under each adjustment set. Pass the result to `mellowmax`.

    This is `InterventionalFairnessLoss.per_set` for data too large for one table; the other options are described
    there.

    Args:
        predictions: (rows,) or (rows, outputs).
        weights: (rows, sets) inverse propensities. Each group's are normalised within the batch. They get no gradient.
        group: (rows,) integers below `n_groups`.
        stratum: (rows,) integers below `n_strata`.
        group_factors: (strata, groups, sets) how much each group counts; by default all count 1. With `debias` the
            module uses n^2 / (n^2 + 100^2) over its largest value, for effective sizes n in the whole table.
        validate_args: False skips the checks of shapes and values, for speed.

    Returns:
        (sets,) values, in float64 for float64 predictions and otherwise in float32.
    """
    points = as_points(predictions)
    setup = Setup(n_strata, n_groups, bandwidth, tuple(scales), n_features, features, debias, seed, sync, process_group)
    if validate_args:
        setup.check()
        if weights.ndim != 2 or len(weights) != len(points):
            raise ValueError(f"Expected weights of shape ({len(points)}, sets), but got {tuple(weights.shape)}.")
        if on_host(weights):
            check_weights(weights)
        checked_positions("group", group, len(points), n_groups)
        if stratum is not None:
            checked_positions("stratum", stratum, len(points), n_strata)
        shape = (n_strata, n_groups, weights.shape[1])
        if group_factors is not None and group_factors.shape != shape:
            raise ValueError(f"Expected group_factors of shape {shape}, but got {tuple(group_factors.shape)}.")
    cells = to_device(group, points.device, torch.long)
    if stratum is not None:
        cells = torch.add(cells, to_device(stratum, points.device, torch.long), alpha=n_groups)
    factors = points.new_ones(1) if group_factors is None else to_device(group_factors, points.device, points.dtype)
    batch = BatchWeights(to_device(weights.detach(), points.device, points.dtype), cells, factors)
    return _unfairness(points, batch, setup, smoothing=None)


def _unfairness(points: Tensor, batch: BatchWeights, setup: Setup, smoothing: Smoothing | None) -> Tensor:
    if suits_grid(points, setup):
        return GridUnfairness.apply(points, (batch, setup, smoothing))
    return direct_unfairness(points, batch, setup, smoothing)


def as_points(predictions: Tensor) -> Tensor:
    """The predictions as (rows, outputs) in float32, unless they are in float64."""
    points = as_matrix(predictions)
    return points if points.dtype in (torch.float32, torch.float64) else points.float()


def is_training_call(module: nn.Module, predictions: Tensor) -> bool:
    return module.training and torch.is_grad_enabled() and predictions.requires_grad


def checked_memory(memory: int) -> int:
    if not isinstance(memory, (int, Integral)) or memory < 0:
        raise ValueError(f"Expected memory to be a whole number of rows, 0 or more, but got {memory!r}.")
    return int(memory)
