"""Array operations that give the same on every device, for tensors and for numpy arrays.

On the CPU the arithmetic runs in numpy, whose calls cost a fraction of torch's.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..weights import Array

CPU = torch.device("cpu")
# On one CPU thread, torch 2.6 compiles `index_add` into an overwrite, and the penalty would be 0 in silence.
_MISCOMPILES = torch.__version__ < "2.7"
_MAX_IDENTITY = 1024  # rows of the largest identity matrix that is kept on a device
_MAX_INDICATORS = 2**22  # entries of the (cells, rows) indicator matrix that a device multiplies by


def namespace(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def on(device: torch.device, array: Array) -> Array:
    """The values without gradient: as a numpy array for the CPU, and otherwise as a tensor on the device.

    Bringing them from another device to the CPU waits for that device.
    """
    if device == CPU or array is None:
        if not isinstance(array, Tensor):
            return array
        return (array if array.is_cpu and not array.requires_grad else array.detach().cpu()).numpy()
    with torch.inference_mode(False):
        return (array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))).detach().to(device)


def joined(arrays: Sequence[Array]) -> Array:
    return namespace(arrays[0]).concatenate([array.reshape(-1) for array in arrays])


def parted(flat: Array, like: Sequence[Array]) -> list[Array]:
    """Undoes `joined`. So several arrays can be reduced over ranks, or read from a device, at once."""
    ends = np.cumsum([0, *(math.prod(array.shape) for array in like)])
    return [flat[start:end].reshape(array.shape) for array, start, end in zip(like, ends, ends[1:], strict=False)]


def plus_product(base: Array, one: Array, other: Array | float, sign: int = 1) -> Array:
    """base + sign * one * other, which a device does in one kernel."""
    if not isinstance(base, Tensor):
        return base + one * other if sign > 0 else base - one * other
    return base.addcmul(one, other, value=sign) if isinstance(other, Tensor) else base.add(one, alpha=sign * other)


def to_device(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """The tensor on this device and in this dtype.

    It is cast first, since a device may lack float64. Only CUDA may copy without blocking: MPS would read freed memory.
    """
    if tensor.device == device and tensor.dtype == dtype:
        return tensor
    return tensor.to(dtype).to(device, non_blocking=tensor.is_cpu and device.type == "cuda")


def without_autocast(device_type: str) -> contextlib.AbstractContextManager[object]:
    if device_type != "meta" and torch.is_autocast_enabled(device_type):
        return torch.autocast(device_type, enabled=False)
    return contextlib.nullcontext()


def rounded_to_float32(number: float) -> float:
    """Rounds a number as a saved state holds it, so that a resumed training is the same."""
    return float(np.float32(number))


def sums_at(places: Array, values: Array, count: int) -> Array:
    """A scatter-add into (count, columns) zeros: `values[i]` is added to row `places[i, k]`, for every i and k."""
    columns = values.shape[1]
    if (
        isinstance(values, Tensor)
        and places.shape[1] == 1
        and count <= min(_MAX_IDENTITY, _MAX_INDICATORS // (len(values) + 1))
    ):
        return _identity(count, values.device).index_select(0, places[:, 0]).T @ values
    if isinstance(values, Tensor):
        return sums_by_cell(values[:, None].expand(*places.shape, columns).flatten(0, 1), places.flatten(), count)
    if places.shape[1] > 1:
        places, values = places.reshape(-1, 1), values.repeat(places.shape[1], 0)
    each = np.arange(columns)[:, None] + columns * places.T
    return np.bincount(each.ravel(), values.T.ravel(), count * columns).astype(np.float32).reshape(count, columns)


@functools.cache
def _identity(count: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return (torch.arange(count, device=device)[:, None] == torch.arange(count, device=device)).float()


def sums_by_cell(values: Tensor, cells: Tensor, n_cells: int) -> Tensor:
    """Sums the rows of `values` by their `cells`, into (n_cells, ...), in the same order on every call."""
    if values.is_cpu:
        add_up = _opaque_sums if _MISCOMPILES and torch.compiler.is_compiling() else _sums
        return add_up(values, cells, n_cells)
    # On CUDA `index_add` sums in another order each time. A product, or the sort within `index_put`, does not.
    if len(values) * n_cells > _MAX_INDICATORS:
        return values.new_zeros(n_cells, *values.shape[1:]).index_put((cells,), values, accumulate=True)
    members = (torch.arange(n_cells, device=cells.device)[:, None] == cells).to(values.dtype)
    return (members @ values.flatten(1)).unflatten(1, values.shape[1:])


def _sums(values: Tensor, cells: Tensor, n_cells: int) -> Tensor:
    return values.new_zeros(n_cells, *values.shape[1:]).index_add_(0, cells, values)


_opaque_sums = torch.library.custom_op("cifair_reg::sums_by_cell", _sums, mutates_args=())
_opaque_sums.register_fake(lambda values, cells, n_cells: values.new_empty(n_cells, *values.shape[1:]))
_opaque_sums.register_autograd(
    lambda ctx, gradient: (gradient.index_select(0, *ctx.saved_tensors), None, None),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(inputs[1]),
)
