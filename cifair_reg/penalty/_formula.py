"""The penalty's formula, what goes into it, and its derivative.

For one adjustment set and stratum, let m_g be group g's weighted mean of the Fourier features, a_g how much the group
counts, and b = sum(a_g m_g) / sum(a_g) their barycenter. The unfairness of the set is the sum over strata of

    sum_g a_g |m_g - b|^2  -  sum_g a_g (1 - a_g / sum(a)) v_g,

floored at 0. The second sum is what sampling noise adds to the first: v_g = (1 - |m_g|^2) q_g / (1 - q_g) estimates
the variance of m_g, where 1 / q_g is the group's effective size in the batch. Without debiasing, a_g = 1 and v_g = 0,
which is the penalty of Chikahara (2026).

The penalty is a smooth maximum of the sets' unfairness U: Mellowmax, log(mean(exp(t U))) / t at a temperature t.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..ranks import running_group
from ..weights import Array
from ._arrays import namespace, plus_product
from ._kernel import Bandwidth, FeatureKind, FourierFeatures, check_bandwidth, check_features, fourier_features

SCALES = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
HALF_FACTOR_SIZE = 100  # the effective size at which a group counts half as much as a very large one

Smoothing = tuple[float, bool]  # Mellowmax's temperature, and whether that is relative


class Setup(NamedTuple):
    """The numbers of strata and groups, and the options of `InterventionalFairnessLoss` and `FairnessBudget`."""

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
    keeps_share: bool = True

    def check(self) -> None:
        check_bandwidth(self.bandwidth)
        check_features(self.scales, self.n_features, self.features)
        if self.debias and self.features == "phase":
            raise ValueError("Debiasing needs features of norm 1. Use features='paired', or debias=False.")

    def ranks(self) -> dist.ProcessGroup | None:
        return running_group(self.sync, self.process_group)

    def basis(self, points: Tensor) -> FourierFeatures:
        return fourier_features(points, self.scales, self.n_features, self.features, self.seed)


class BatchWeights(NamedTuple):
    """A batch's weights and cells, on the predictions' device. A cell is one group in one stratum.

    Attributes:
        weights, cells: (rows, sets) and (rows,).
        factors: each cell's a_g; it broadcasts to (strata, groups, sets).
        sample_weights: (rows,) from 0 to 1; by default 1. They multiply `weights`, and count in the bandwidth too.
        earlier: (rows, outputs) remembered predictions, without a gradient. Their rows follow the batch's above.
        gain: what the gradient of the batch's predictions is multiplied by.
    """

    weights: Tensor
    cells: Tensor
    factors: Tensor
    sample_weights: Tensor | None = None
    earlier: Tensor | None = None
    gain: Tensor | float = 1.0


def size_factors(effective_sizes: Tensor) -> Tensor:
    """The factors a_g = n^2 / (n^2 + 100^2), over the largest, for (strata, groups, sets) effective sizes n."""
    squares = effective_sizes.square()
    factors = squares / (squares + HALF_FACTOR_SIZE**2)
    return factors / factors.amax((0, 1)).clamp_min(1e-30)


def barycenter_mmd(
    sums: Array, totals: Array, squares: Array, factors: Array, debias: bool
) -> tuple[Array, Array, Array]:
    """The unfairness of each set, by the formula above, for tensors or numpy arrays.

    For each (stratum, group, set), `sums` holds the sum of w * features, `totals` that of w, and `squares` that of w^2.

    Returns each set's value, and its derivative by `sums` as two factors: `slopes`, in the shape of `sums`, and
    `scales`, in that of `totals`. The barycenter minimises the sum, so it adds no term to the derivative.
    """
    dot: Any = torch.linalg.vecdot if isinstance(sums, Tensor) else np.vecdot
    # One row gives no estimate of its group's variance, so with `debias` such a group sits this batch out.
    is_present = None if debias else totals > 0
    totals = totals.clip(1e-15)
    freedom = totals * totals / squares.clip(1e-30) - 1  # 1 / q_g - 1
    factors = factors * (freedom > 0.0101 if is_present is None else is_present)
    shares = factors / (factors.sum(1) + 1e-30)[:, None]

    means = sums / totals[..., None]
    slopes = means - (means * shares[..., None]).sum(1)[:, None]
    distances = dot(slopes, slopes)
    if debias:
        noise = (1 - shares) / freedom.clip(0.01)
        distances = plus_product(distances - noise, noise, dot(means, means))
        slopes = plus_product(slopes, noise[..., None], means)
    values = (factors * distances).sum((0, 1)).clip(0)
    return values, slopes, 2 * factors * (values > 0) / totals


class BarycenterMMD(torch.autograd.Function):
    """`barycenter_mmd` with its gradient written out: autograd's bookkeeping would cost more than the arithmetic."""

    @staticmethod
    def forward(ctx: Any, sums: Tensor, totals: Tensor, squares: Tensor, factors: Tensor, debias: bool) -> Tensor:
        values, slopes, scales = barycenter_mmd(sums, totals, squares, factors, debias)
        ctx.debias = debias
        ctx.save_for_backward(slopes, scales, sums, totals, squares, factors)
        return values

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None, None]:
        slopes, scales, sums, totals, squares, factors = ctx.saved_tensors
        if wants_second_derivative():
            _, slopes, scales = barycenter_mmd(sums, totals.detach(), squares.detach(), factors, ctx.debias)
        return slopes * (scales * gradient).unsqueeze(3), None, None, None, None


def wants_second_derivative() -> bool:
    """Within a backward pass: whether it was called with `create_graph`."""
    return not torch.compiler.is_compiling() and torch.is_grad_enabled()


def check_temperature(temperature: float) -> None:
    if not temperature > 0:
        raise ValueError(f"Expected a temperature above 0 (inf is the hard maximum), but got {temperature}.")


def mellowmax(values: Tensor, temperature: float = 10.0, *, relative: bool = True) -> Tensor:
    """A smooth maximum: the mean as `temperature` nears 0, the maximum as it grows (Asadi and Littman, 2017).

    With `relative`, the temperature is divided by the largest value, so small values are not merely averaged.
    """
    check_temperature(temperature)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"Expected one value per adjustment set, but got shape {tuple(values.shape)}.")
    if len(values) == 1 or temperature == math.inf:
        return values.amax()
    return _Mellowmax.apply(values, temperature, relative)


def _width(largest: Tensor, temperature: float, relative: bool) -> Tensor | float:
    """1 over the temperature that is in effect."""
    return largest.abs().clamp_min(1e-12) / temperature if relative else 1 / temperature


class _Mellowmax(torch.autograd.Function):
    """Mellowmax with a softmax for its gradient, as if a relative temperature did not move with the values."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, temperature: float, relative: bool) -> Tensor:
        largest = values.amax()
        width = _width(largest, temperature, relative)
        return largest + ((values - largest) / width).expm1().mean().log1p() * width

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float, bool], output: Tensor) -> None:
        values, ctx.temperature, ctx.relative = inputs
        ctx.save_for_backward(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (values,) = ctx.saved_tensors
        if ctx.relative and wants_second_derivative():
            values = _NoSecondDerivative.apply(values)
        return gradient * (values / _width(values.amax(), ctx.temperature, ctx.relative)).softmax(0), None, None


class _NoSecondDerivative(torch.autograd.Function):
    """The identity, with an error for a gradient. At a relative temperature the softmax is no true derivative."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        raise RuntimeError(
            "Over several adjustment sets, the penalty has no second derivative at a relative temperature. Pass "
            "relative_temperature=False (to mellowmax, relative=False), or temperature=math.inf."
        )


def mellowmax_with_slopes(values: Array, temperature: float, relative: bool) -> tuple[Array, Array]:
    """`mellowmax` and its gradient without autograd, for a numpy array or a tensor of values of at least 0."""
    xp, largest = namespace(values), values.max()
    width = ((largest.clip(1e-12) if relative else xp.ones_like(largest)) / temperature).clip(1e-30)
    excesses = xp.expm1((values - largest) / width)
    total = excesses.sum()
    return largest + xp.log1p(total / len(values)) * width, (excesses + 1) / (total + len(values))
