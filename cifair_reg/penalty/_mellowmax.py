"""A smooth maximum over the adjustment sets."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._barycenter import wants_second_derivative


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
    return largest.abs().clamp_min(1e-12) / temperature if relative else 1 / temperature


class _Mellowmax(torch.autograd.Function):
    """The gradient is a softmax, as if the width were fixed."""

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
    """With a moving width, that gradient is no function's own, and so has no Hessian."""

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


def mellowmax_with_slopes(values: Any, temperature: float, relative: bool) -> tuple[Any, Any]:
    """The same value and gradient without autograd, for a numpy array or a tensor of values of at least 0."""
    xp: Any = torch if isinstance(values, Tensor) else np
    largest = values.max()
    width = ((largest.clip(1e-12) if relative else xp.ones_like(largest)) / temperature).clip(1e-30)
    excesses = xp.expm1((values - largest) / width)
    total = excesses.sum()
    return largest + xp.log1p(total / len(values)) * width, (excesses + 1) / (total + len(values))
