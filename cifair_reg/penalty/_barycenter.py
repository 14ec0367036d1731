"""The penalty's formula, and its derivative.

For one adjustment set and stratum, let m_g be group g's weighted mean of the Fourier features, a_g how much the group
counts, and b = sum(a_g m_g) / sum(a_g) their barycenter. The unfairness of the set is the sum over strata of

    sum_g a_g |m_g - b|^2  -  sum_g a_g (1 - a_g / sum(a)) v_g,

floored at 0. The second sum is what sampling noise adds to the first: v_g = (1 - |m_g|^2) q_g / (1 - q_g) estimates
the variance of m_g, where 1 / q_g is the group's effective size in the batch. Without debiasing, a_g = 1 and v_g = 0,
which is the penalty of Chikahara (2026).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..weights import Array


def barycenter_mmd(
    sums: Array, totals: Array, squares: Array, factors: Array, debias: bool
) -> tuple[Array, Array, Array]:
    """The formula above, for tensors or numpy arrays.

    For each (stratum, group, set), `sums` holds the sum of w * features, `totals` that of w, and `squares` that of w^2.

    Returns each set's value, and `slopes` and `rates` whose product is its derivative by `sums`. The barycenter
    minimises the sum, so it adds no term to the derivative.
    """
    dot: Any = torch.linalg.vecdot if isinstance(sums, Tensor) else np.vecdot
    present = totals > 0
    totals = totals + ~present
    concentration = squares / (totals * totals)
    if debias:
        # One row gives no estimate of its group's variance, so the group sits this batch out.
        present = present & (concentration < 0.99)
    counts = present * factors
    shares = counts / (counts.sum(1) + 1e-30)[:, None]

    means = sums / totals[..., None]
    slopes = means - (means * shares[..., None]).sum(1)[:, None]
    distances = dot(slopes, slopes)
    if debias:
        noise = (1 - shares) * concentration / (1 - concentration * present)
        distances = distances - noise * (1 - dot(means, means))
        slopes = slopes + noise[..., None] * means
    values = (counts * distances).sum((0, 1))
    positive = values > 0
    return abs(values) * positive, slopes, 2 * counts * positive / totals


class BarycenterMMD(torch.autograd.Function):
    """`barycenter_mmd` with its gradient written out: autograd's bookkeeping would cost more than the arithmetic."""

    @staticmethod
    def forward(ctx: Any, sums: Tensor, totals: Tensor, squares: Tensor, factors: Tensor, debias: bool) -> Tensor:
        values, slopes, rates = barycenter_mmd(sums, totals, squares, factors, debias)
        ctx.debias = debias
        ctx.save_for_backward(slopes, rates, sums, totals, squares, factors)
        return values

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None, None]:
        slopes, rates, sums, totals, squares, factors = ctx.saved_tensors
        if wants_second_derivative():
            _, slopes, rates = barycenter_mmd(sums, totals.detach(), squares.detach(), factors, ctx.debias)
        return slopes * (rates * gradient).unsqueeze(3), None, None, None, None


def wants_second_derivative() -> bool:
    """Within a backward pass: whether it was called with `create_graph`."""
    return not torch.compiler.is_compiling() and torch.is_grad_enabled()
