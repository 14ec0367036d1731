"""The sizes of the task's gradient and the penalty's. They tell a large loss, such as a sum, from a slow model."""

from __future__ import annotations

import torch
import torch.distributed as dist
from torch import Tensor

from ..ranks import sum_over_ranks


class GradientSizes:
    """If the task's loss is not computed from the very tensor that the budget gets, its size is 0."""

    def __init__(self) -> None:
        self._sizes: Tensor | None = None

    def with_hooks(self, predictions: Tensor) -> Tensor:
        """The same values, for the penalty alone to use."""
        if predictions.is_leaf:  # its hooks would outlive the step
            return predictions
        own = predictions.view_as(predictions)
        gradients: list[Tensor] = []

        def add(total: Tensor) -> None:
            penalty = gradients.pop() if gradients else torch.zeros_like(total)
            sizes = torch.stack([total - penalty, penalty]).detach().float().abs().flatten(1).sum(1)
            self._sizes = sizes if self._sizes is None else self._sizes + sizes

        own.register_hook(gradients.append)
        predictions.register_hook(add)
        return own

    def taken(self, ranks: dist.ProcessGroup | None, device: torch.device) -> list[float]:
        """The task's and the penalty's, on all ranks, since they were last taken."""
        sizes = torch.zeros(2, device=device) if self._sizes is None else self._sizes
        self._sizes = None
        return sum_over_ranks(ranks, sizes)[0].tolist()
