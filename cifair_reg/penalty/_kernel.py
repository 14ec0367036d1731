"""The kernel: its random Fourier features (Rahimi and Recht, 2007), and its bandwidth.

The kernel is the mean over the scales s of exp(-|z - z'|^2 / (2 s^2)), for predictions z in units of the bandwidth. The
dot product of two predictions' features approximates it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from numbers import Real
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..columns import subsample
from ..ranks import mean_over_ranks, rows_of_all_ranks
from ._arrays import to_device

FeatureKind = Literal["paired", "phase"]
Bandwidth = float | Literal["robust", "median"] | None

NORMAL_SPREAD = math.sqrt(math.pi / 2)  # standard deviation over mean absolute deviation, for a normal variable
SQUASH_SPREADS = 2  # "robust" takes tanh(z / this). At 1 the bulk is squashed too, and the smallest gaps are missed.
_MEDIAN_ROWS = 2048  # at most, to take the median distance from


class FourierFeatures(NamedTuple):
    """Feature f of a point z is `amplitude[f] * cos(z @ frequency[:, f] + phase[f])`."""

    frequency: Tensor
    phase: Tensor
    amplitude: Tensor

    def angles(self, points: Tensor) -> Tensor:
        return torch.addmm(self.phase, points, self.frequency)


def check_features(scales: Sequence[float], n_features: int, kind: str) -> None:
    if kind not in ("paired", "phase"):
        raise ValueError(f"Expected features to be 'paired' or 'phase', but got {kind!r}.")
    if len(scales) == 0 or not all(0 < scale < math.inf for scale in scales):
        raise ValueError(f"Expected one or more positive scales, but got {scales}.")
    step = 2 if kind == "paired" else 1
    if n_features < step * len(scales) or n_features % step:
        raise ValueError(
            f"Expected n_features to be {'even and ' if step == 2 else ''}at least {step * len(scales)} "
            f"for {len(scales)} scales, but got {n_features}."
        )


def _stratified_normal(rng: np.random.Generator, outputs: int, count: int) -> np.ndarray:
    """A Latin hypercube over magnitudes: each draw is standard normal, but few draws already cover the range."""
    strata = rng.permuted(np.tile(np.arange(count), (outputs, 1)), axis=1)
    magnitudes = np.vectorize(NormalDist().inv_cdf)(0.5 + 0.5 * (strata + rng.random(strata.shape)) / count)
    return magnitudes * rng.choice([-1.0, 1.0], strata.shape)


@functools.lru_cache(maxsize=64)
def _draw(
    outputs: int,
    scales: tuple[float, ...],
    n_features: int,
    kind: str,
    seed: int,
    dtype: torch.dtype,
    device: torch.device,
) -> FourierFeatures:
    rng = np.random.default_rng(seed)
    count = n_features // 2 if kind == "paired" else n_features
    shares = np.bincount(np.arange(count) % len(scales))
    frequency = np.hstack([_stratified_normal(rng, outputs, n) / s for n, s in zip(shares, scales, strict=True)])
    # Scales count equally even when the features do not divide evenly among them.
    power = np.repeat(1 / (shares * len(scales)), shares)
    if kind == "paired":
        parts = np.tile(frequency, 2), np.repeat([0, -np.pi / 2], count), np.tile(np.sqrt(power), 2)
    else:
        parts = frequency, rng.uniform(0, 2 * np.pi, count), np.sqrt(2 * power)
    # The first call may come from a validation pass, and autograd refuses tensors made in inference mode.
    with torch.inference_mode(False):
        return FourierFeatures(*(torch.tensor(part, dtype=dtype, device=device).contiguous() for part in parts))


# The schema is written out because torch 2.6 cannot infer it from these annotations.
@torch.library.custom_op(
    "cifair_reg::fourier_features",
    mutates_args=(),
    schema="(Tensor like, float[] scales, SymInt n_features, str kind, SymInt seed) -> Tensor[]",
)
def _opaque_draw(like: Tensor, scales: Sequence[float], n_features: int, kind: str, seed: int) -> list[Tensor]:
    """The draw as one operator, which torch.compile calls in place of tracing numpy.

    It caches nothing on the device: that would stay in a CUDA graph's pool, whose memory the next replay reuses.
    """
    parts = _draw_on_host(like.shape[1], tuple(scales), n_features, kind, seed, like.dtype, like.is_cuda)
    return [part.to(like.device, non_blocking=True, copy=True) for part in parts]


@functools.cache  # never dropped, since a CUDA graph goes on copying from these addresses
def _draw_on_host(
    outputs: int, scales: tuple[float, ...], n_features: int, kind: str, seed: int, dtype: torch.dtype, pinned: bool
) -> list[Tensor]:
    parts = _draw(outputs, scales, n_features, kind, seed, dtype, torch.device("cpu"))
    return [part.pin_memory() if pinned else part for part in parts]


@_opaque_draw.register_fake
def _(like: Tensor, scales: Sequence[float], n_features: int, kind: str, seed: int) -> list[Tensor]:
    return [like.new_empty(like.shape[1], n_features), like.new_empty(n_features), like.new_empty(n_features)]


def fourier_features(
    points: Tensor, scales: Sequence[float], n_features: int, kind: FeatureKind, seed: int
) -> FourierFeatures:
    """Features for points of this width, dtype and device. They depend on no global state, so all ranks agree."""
    if torch.compiler.is_compiling():
        return FourierFeatures(*_opaque_draw(points.detach(), scales, n_features, kind, seed))
    return _draw(points.shape[1], tuple(scales), n_features, kind, seed, points.dtype, points.device)


def check_bandwidth(bandwidth: object) -> None:
    is_number = isinstance(bandwidth, (int, float, Real)) and 0 < float(bandwidth) < math.inf
    if not (is_number or bandwidth in (None, "robust", "median")):
        raise ValueError(
            f"Expected bandwidth to be None, 'robust', 'median' or a positive number, but got {bandwidth!r}."
        )


def in_bandwidths(
    predictions: Tensor, bandwidth: Bandwidth, ranks: dist.ProcessGroup | None, sample_weights: Tensor | None
) -> Tensor:
    """The predictions, scaled so that the kernel's bandwidth is 1.

    For a median, the `sample_weights` only leave out the rows that weigh 0.
    """
    if bandwidth is None:
        return _standardised(predictions, ranks, sample_weights)
    if bandwidth == "robust":
        squashed = torch.tanh(_standardised(predictions, ranks, sample_weights) / SQUASH_SPREADS)
        return _standardised(squashed, ranks, sample_weights)
    if bandwidth == "median":
        weighted = predictions if sample_weights is None else predictions.detach()[sample_weights > 0]
        return predictions / _median_distance(rows_of_all_ranks(ranks, weighted))
    return predictions / bandwidth


def rounding_error(dtype: torch.dtype) -> float:
    """The share of the mean under which a spread is only rounding. Such an output maps to 0 and gets no gradient."""
    return 2.0**-50 if dtype == torch.float64 else 2.0**-21


def _standardised(predictions: Tensor, ranks: dist.ProcessGroup | None, sample_weights: Tensor | None) -> Tensor:
    """Centres each output, and divides it by `NORMAL_SPREAD` times its mean absolute deviation in the global batch.

    The gradient passes through both, so shrinking the scores gains nothing.
    """
    mean = mean_over_ranks(ranks, predictions, sample_weights)
    deviations = predictions - mean
    spread = mean_over_ranks(ranks, deviations.abs(), sample_weights)
    rounding = (mean.detach().abs() * rounding_error(predictions.dtype)).clamp_min(1e-20)
    return deviations / (spread.masked_fill(spread <= rounding, math.inf) * NORMAL_SPREAD)


def _median_distance(points: Tensor) -> Tensor:
    if len(points) < 2:
        return points.new_ones(())
    points = points[to_device(torch.from_numpy(subsample(len(points), _MEDIAN_ROWS).rows), points.device, torch.long)]
    if points.is_cpu or points.is_cuda:
        distances = torch.pdist(points)
    else:  # pdist has no kernel for MPS
        first, second = torch.triu_indices(len(points), len(points), 1).to(points.device)
        distances = (points[first] - points[second]).norm(dim=1)
    # Where over half of all pairs tie, the median is 0 and says nothing of the scale.
    median = distances.median()
    distance = torch.where(median > 0, median, distances.mean())
    return distance.masked_fill(distance == 0, 1)
