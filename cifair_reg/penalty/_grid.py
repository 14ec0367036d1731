"""The penalty for one output on the CPU, in a single step of autograd with its gradient written out.

The features are evaluated only at evenly spaced knots, and each row is expanded around the nearest. A row at offset d
adds w, w d and w d^2 to that knot's moments, which then meet the features' Taylor coefficients. The error of a feature
of frequency f is at most (f step / 2)^3 / 6 of its amplitude, for outliers too: knots go wherever rows are.

Small arrays are left to numpy, whose calls cost a fraction of torch's.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, from_numpy

from ..ranks import reduced
from ..weights import on_host
from ._arrays import CPU, on
from ._direct import direct_unfairness
from ._formula import BatchWeights, Setup, Smoothing, barycenter_mmd, mellowmax_with_slopes, wants_second_derivative
from ._kernel import NORMAL_SPREAD, SQUASH_SPREADS, FourierFeatures, rounding_error

_STEPS_PER_SCALE = 4  # knots within the kernel's smallest scale
_CACHED_KNOTS = 64  # on each side of 0, whose Taylor coefficients are cached
_SMALL_PRODUCT = 2**17  # a matrix product of up to this many multiplications stays in numpy
_Ranks = dist.ProcessGroup | None
_Pullback = Callable[[np.ndarray], np.ndarray]  # from the gradient by a step's result to that by its input


def suits_grid(points: Tensor, setup: Setup) -> bool:
    """Whether the grid can be used: for one float32 output on the CPU. float64 asks for exact features.

    This does not depend on the values, so all ranks choose alike.
    """
    one_output = points.shape[1] == 1 and points.dtype == torch.float32
    return one_output and setup.bandwidth in (None, "robust") and on_host(points)


class GridUnfairness(torch.autograd.Function):
    """`direct_unfairness` by the grid. Second derivatives are left to that function.

    Each step returns its result with its pullback, and `backward` applies those in reverse order.
    """

    @staticmethod
    def forward(ctx: Any, points: Tensor, arguments: tuple[BatchWeights, Setup, Smoothing | None]) -> Tensor:
        batch, setup, smoothing = ctx.arguments = arguments
        ranks = ctx.ranks = setup.ranks()
        scores = points.numpy(force=True)[:, 0]
        weights, cells = batch.weights, batch.cells.numpy()
        if batch.earlier is not None:
            scores = np.concatenate([scores, batch.earlier.numpy()[:, 0]])
        sample_weights = np.ones_like(scores) if batch.sample_weights is None else batch.sample_weights.numpy()
        if batch.sample_weights is not None:
            weights = from_numpy(weights.numpy() * sample_weights[:, None])

        with np.errstate(all="ignore"):  # a NaN must reach the result, where a gradient scaler looks for it
            scores, pullbacks = _in_bandwidths(scores, sample_weights, setup.bandwidth == "robust", ranks)
            values, from_values = _on_knots(scores, weights, cells, batch.factors, setup, setup.basis(points), ranks)
            ctx.pullbacks = [from_values, *reversed(pullbacks)]
            if smoothing is not None and len(values) == 1:
                values = values.reshape(())
            elif smoothing is not None:
                value, slopes = mellowmax_with_slopes(values, *smoothing)
                values = np.array(value, np.float32)
                ctx.pullbacks.insert(0, slopes.__mul__)
        ctx.save_for_backward(points)
        return from_numpy(values)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (points,) = ctx.saved_tensors
        if wants_second_derivative():
            values = direct_unfairness(points, *ctx.arguments)
            return torch.autograd.grad(values, points, gradient, create_graph=True)[0], None
        slopes = _summed(gradient.numpy(), ctx.ranks)  # every rank's loss holds the penalty
        with np.errstate(all="ignore"):
            for pullback in ctx.pullbacks:
                slopes = pullback(slopes)
            return from_numpy(slopes[: len(points), None] * on(CPU, ctx.arguments[0].gain)), None


def _summed(values: Any, ranks: _Ranks) -> Any:
    return values if ranks is None else reduced(ranks, np.array(values))


def _in_bandwidths(
    scores: np.ndarray, sample_weights: np.ndarray, robust: bool, ranks: _Ranks
) -> tuple[np.ndarray, list[_Pullback]]:
    """`in_bandwidths` in numpy, with the pullback of each of its steps."""
    scores, first = _standardised(scores, sample_weights, ranks)
    if not robust:
        return scores, [first]
    squashed = np.tanh(scores / SQUASH_SPREADS)
    scores, second = _standardised(squashed, sample_weights, ranks)
    return scores, [first, lambda slopes: slopes * (1 - squashed * squashed) / SQUASH_SPREADS, second]


def _standardised(scores: np.ndarray, sample_weights: np.ndarray, ranks: _Ranks) -> tuple[np.ndarray, _Pullback]:
    total, count = map(float, _summed((float((scores * sample_weights).sum()), float(sample_weights.sum())), ranks))
    count = max(count, 1)
    deviations = scores - total / count
    spread = float(_summed(float((np.abs(deviations) * sample_weights).sum()), ranks)) / count
    if spread <= max(abs(total / count) * rounding_error(torch.float32), 1e-20):
        spread = math.inf
    scale = 1 / (spread * NORMAL_SPREAD)
    result = deviations * scale

    def pullback(slopes: np.ndarray) -> np.ndarray:
        signs = np.sign(deviations) * sample_weights
        along, whole, balance = map(float, _summed(((slopes * result).sum(), slopes.sum(), signs.sum()), ranks))
        widening = along / (spread * count)
        return scale * slopes - widening * signs - (scale * whole - widening * balance) / count * sample_weights

    return result, pullback


def _on_knots(
    scores: np.ndarray,
    weights: Tensor,
    cells: np.ndarray,
    factors: Tensor,
    setup: Setup,
    basis: FourierFeatures,
    ranks: _Ranks,
) -> tuple[np.ndarray, _Pullback]:
    """Each set's value for scores in bandwidths, and the pullback from the gradient by those to that by the scores."""
    step = min(setup.scales) / _STEPS_PER_SCALE
    n_cells, n_sets = setup.n_strata * setup.n_groups, weights.shape[1]
    offsets, knots, coefficients = _nearest_knots(scores / step, basis, step)
    n_knots = len(coefficients) // 3
    bins = cells * n_knots + knots

    moments, squares = _moments(weights, offsets, bins, n_cells, n_knots)
    sums = _product(moments.transpose(1, 3, 2, 0).reshape(n_cells * n_sets, -1), coefficients)
    totals = np.ones(n_knots, np.float32) @ moments[0]
    if ranks is not None:
        joined = _summed(np.column_stack([sums, totals.ravel(), squares.ravel()]), ranks)
        sums, totals, squares = joined[:, :-2], joined[:, -2], joined[:, -1]

    shape = (setup.n_strata, setup.n_groups, n_sets)
    parts = sums.reshape(*shape, -1), totals.reshape(shape), squares.reshape(shape), factors.numpy()
    values, slopes, scales = barycenter_mmd(*parts, setup.debias)

    def pullback(gradient: np.ndarray) -> np.ndarray:
        by_moment = _product(slopes.reshape(n_cells * n_sets, -1), coefficients.T)
        by_moment *= (scales * (gradient / step)).reshape(-1, 1)
        by_bin = by_moment.reshape(n_cells, n_sets, n_knots, 3).transpose(3, 0, 2, 1)[1:].reshape(2, -1, n_sets)
        by_row = np.ascontiguousarray(by_bin).take(bins, 1)
        by_row *= weights.numpy()
        if n_sets > 1:
            by_row = _product(by_row.reshape(-1, n_sets), torch.ones(n_sets, dtype=torch.float32, device="cpu"))
        first, second = by_row.reshape(2, -1)  # the derivatives by the moments w d and w d^2
        return first + 2 * offsets * second

    return values, pullback


def _moments(
    weights: Tensor, offsets: np.ndarray, bins: np.ndarray, n_cells: int, n_knots: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of w, w d and w d^2, as (3, cells, knots, sets); and those of w^2, as (cells, sets)."""
    if weights.shape[1] == 1:
        w = weights.numpy()[:, 0].astype(float)
        moved = w * offsets
        sums = [np.bincount(bins, part, n_cells * n_knots) for part in (w, moved, moved * offsets, w * w)]
        found = np.array(sums, np.float32).reshape(4, n_cells, n_knots, 1)
        return found[:3], found[3].sum(1)
    # Sorted by bin, each sum is over a run of rows, which `embedding_bag` does in one pass and in a fixed order.
    keys = bins.astype(np.uint16) if n_cells * n_knots <= 2**16 else bins
    order = keys.argsort(kind="stable")
    counts = np.bincount(bins, minlength=n_cells * n_knots)
    starts = counts.cumsum() - counts
    ordered = offsets[order]
    moments = _sums_of_runs(
        weights,
        np.concatenate([order] * 3),
        np.concatenate([starts, starts + len(order), starts + 2 * len(order)]),
        np.concatenate([np.ones_like(ordered), ordered, ordered * ordered]),
    )
    return moments.reshape(3, n_cells, n_knots, -1), _sums_of_runs(weights * weights, order, starts[::n_knots].copy())


def _product(left: np.ndarray, right: Tensor) -> np.ndarray:
    """`left @ right`. A large one goes to torch, so that numpy's threads stay asleep."""
    if right.ndim == 2 and left.size * right.shape[1] <= _SMALL_PRODUCT:
        return left @ right.numpy()
    product = np.empty((len(left), *right.shape[1:]), np.float32)
    multiply = torch.mm if right.ndim == 2 else torch.mv
    multiply(from_numpy(left), right, out=from_numpy(product))  # with `out`, autocast leaves it alone
    return product


def _sums_of_runs(
    values: Tensor, order: np.ndarray, starts: np.ndarray, factors: np.ndarray | None = None
) -> np.ndarray:
    each = None if factors is None else from_numpy(factors)
    return torch.embedding_bag(values, from_numpy(order), from_numpy(starts), False, 0, False, each)[0].numpy()


def _nearest_knots(scaled: np.ndarray, basis: FourierFeatures, step: float) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """Each row's offset from its knot and that knot's number, and the knots' coefficients."""
    nearest = np.rint(scaled)
    low, high = nearest.min(initial=0), nearest.max(initial=0)
    if low >= -_CACHED_KNOTS and high <= _CACHED_KNOTS:
        first, last = 3 * (int(low) + _CACHED_KNOTS), 3 * (int(high) + _CACHED_KNOTS + 1)
        return scaled - nearest, (nearest - low).astype(np.int64), _cached_coefficients(basis, step)[first:last]
    knots, numbers = np.unique(nearest, return_inverse=True)
    return scaled - nearest, numbers, _taylor_coefficients(basis, step, from_numpy(knots))


@torch.autocast("cpu", enabled=False)
def _taylor_coefficients(features: FourierFeatures, step: float, knots: Tensor) -> Tensor:
    """(knots * 3, features): the terms of order 0, 1 and 2 at each knot, for offsets in steps."""
    angles = features.angles(knots.unsqueeze(1) * step)
    rate = features.frequency * step
    orders = [angles.cos(), -rate * angles.sin(), -0.5 * rate * rate * angles.cos()]
    return torch.stack(orders, 1).flatten(0, 1) * features.amplitude


@functools.lru_cache(maxsize=16)
def _cached_coefficients(features: FourierFeatures, step: float) -> Tensor:
    """The Taylor coefficients near 0, cached by the identity of the features' tensors, which are cached too."""
    with torch.inference_mode(False):
        return _taylor_coefficients(features, step, torch.arange(-_CACHED_KNOTS, _CACHED_KNOTS + 1).to(features.phase))
