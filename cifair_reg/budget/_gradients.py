"""The sizes of the task's gradient and the penalty's. They tell a large loss, such as a sum, from a slow model."""

from __future__ import annotations

import torch
import torch.distributed as dist
from torch import Tensor

from ..ranks import sum_over_ranks


class GradientSizes:
    """The task's size is 0 unless its loss is computed from the tensor that the budget gets, in any shape."""

    def __init__(self) -> None:
        self._sizes: Tensor | None = None

    def with_hooks(self, predictions: Tensor) -> Tensor:
        """The same values, for the penalty alone to use."""
        if predictions.is_leaf:  # its hooks would outlive the step
            return predictions
        own = predictions.view_as(predictions)
        shape = predictions.shape
        gradients: list[Tensor] = []

        def add(total: Tensor) -> None:
            total = total.reshape(shape)
            penalty = gradients.pop() if gradients else torch.zeros_like(total)
            sizes = torch.stack([total - penalty, penalty]).detach().float().abs().flatten(1).sum(1)
            self._sizes = sizes if self._sizes is None else self._sizes + sizes

        own.register_hook(gradients.append)
        _before_reshaping(predictions).register_hook(add)
        return own

    def pop(self, ranks: dist.ProcessGroup | None, device: torch.device) -> list[float]:
        """Returns the summed sizes of the task's and the penalty's gradients on all ranks, and resets them."""
        sizes = torch.zeros(2, device=device) if self._sizes is None else self._sizes
        self._sizes = None
        return sum_over_ranks(ranks, sizes)[0].tolist()


def _before_reshaping(predictions: Tensor) -> Tensor:
    """For `out.squeeze()` and the like, `out`: the task's loss may use that, or another view of it."""
    base = predictions._base  # noqa: SLF001
    if base is None or base.is_leaf or base.numel() != predictions.numel():
        return predictions
    return base if base.is_contiguous() and predictions.is_contiguous() else predictions
