"""What corrected scores must stay good at.

Scores come in any units, and may even run against the target. So a linear reading of them is fitted once and frozen,
and the loss is that of the reading.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ..measures import are_indicators, beats_a_constant
from ..weights import as_matrix


@dataclass(frozen=True)
class ReadoutLoss:
    """`kind` is "values", "labels" (each yes or no) or "classes". `target` is (rows, outputs)."""

    slopes: Tensor
    intercepts: Tensor
    target: Tensor
    kind: str

    @classmethod
    def for_target(cls, scores: Tensor, target: Tensor) -> ReadoutLoss | None:
        """From standardised scores. None if they say nothing of the target."""
        if len(target) != len(scores) or not target.isfinite().all():
            raise ValueError(f"Expected a finite target for each of {len(scores)} scores, but got {len(target)}.")
        values = as_matrix(target).double()
        if are_indicators(values):
            kind = "labels"
        elif target.is_floating_point() or values.shape[1] > 1:
            kind, values = "values", (values - values.mean(0)) / values.std(0).clamp_min(1e-300)
        else:
            kind, values = "classes", functional.one_hot(values[:, 0].unique(return_inverse=True)[1]).double()
        slopes, intercepts = torch.zeros(scores.shape[1], values.shape[1]), torch.zeros(values.shape[1])
        task = cls(slopes.requires_grad_(), intercepts.requires_grad_(), values.float(), kind)
        optimiser = torch.optim.LBFGS([slopes, intercepts], max_iter=50, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            optimiser.zero_grad()
            loss = task.losses(scores, slice(None)).mean() + 1e-5 * slopes.square().sum()
            loss.backward()
            return loss.detach()

        with torch.enable_grad():
            optimiser.step(objective)
        task = replace(task, slopes=slopes.detach(), intercepts=intercepts.detach())
        return task if beats_a_constant(task.reading(scores), values) else None

    def reading(self, scores: Tensor) -> Tensor:
        return scores.float() @ self.slopes + self.intercepts

    def losses(self, scores: Tensor, rows: Tensor | slice) -> Tensor:
        outputs, target = self.reading(scores), self.target[rows]
        if self.kind == "classes":
            return functional.cross_entropy(outputs, target, reduction="none")
        loss = functional.mse_loss if self.kind == "values" else functional.binary_cross_entropy_with_logits
        return loss(outputs, target, reduction="none").mean(1)
