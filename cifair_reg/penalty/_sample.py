"""What the penalty needs besides the predictions."""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..ranks import running_group
from ._bandwidth import Bandwidth, check_bandwidth
from ._features import FeatureKind, FourierFeatures, check_features, fourier_features

SCALES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)


class Setup(NamedTuple):
    """The options, which `InterventionalFairnessLoss` describes."""

    n_strata: int
    n_groups: int
    bandwidth: Bandwidth = None
    scales: tuple[float, ...] = SCALES
    n_features: int = 128
    features: FeatureKind = "paired"
    debias: bool = True
    seed: int = 0
    sync: bool = True
    process_group: dist.ProcessGroup | None = None

    def check(self) -> None:
        check_bandwidth(self.bandwidth)
        check_features(self.scales, self.n_features, self.features)
        if self.debias and self.features == "phase":
            raise ValueError("Debiasing needs features of norm 1. Use features='paired', or debias=False.")

    def ranks(self) -> dist.ProcessGroup | None:
        return running_group(self.sync, self.process_group)

    def basis(self, points: Tensor) -> FourierFeatures:
        return fourier_features(points, self.scales, self.n_features, self.features, self.seed)


class Sample(NamedTuple):
    """A batch's weights and cells, on the predictions' device. A cell is one group in one stratum.

    Attributes:
        weights, cells: (rows, sets) and (rows,).
        factors: how much each cell counts; it broadcasts to (strata, groups, sets).
        counted: (rows,) how much each row counts, from 0 to 1, in the bandwidth too. By default all count 1.
        earlier: (rows, outputs) predictions without a gradient. They follow the batch's in all of the above.
        gain: what the gradient of the batch's predictions is multiplied by.
    """

    weights: Tensor
    cells: Tensor
    factors: Tensor
    counted: Tensor | None = None
    earlier: Tensor | None = None
    gain: Tensor | float = 1.0


def to_device(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The tensor on this device and in this dtype.

    It is cast first, since a device may lack float64. Only CUDA may copy without blocking: MPS would read freed memory.
    """
    if tensor.device == device and tensor.dtype == dtype:
        return tensor
    return tensor.to(dtype).to(device, non_blocking=tensor.is_cpu and device.type == "cuda")
