"""One arithmetic for numpy and torch. On the CPU it runs in numpy, whose calls cost a fraction of torch's."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..weights import Array
from ._summing import sums_by_cell

CPU = torch.device("cpu")


def namespace(array: Array) -> Any:
    return torch if isinstance(array, Tensor) else np


def on(device: torch.device, array: Array) -> Array:
    """From another device to the CPU, this waits for the device."""
    if device == CPU or array is None:
        if not isinstance(array, Tensor):
            return array
        return (array if array.is_cpu and not array.requires_grad else array.detach().cpu()).numpy()
    with torch.inference_mode(False):
        return (array if isinstance(array, Tensor) else torch.from_numpy(np.asarray(array))).detach().to(device)


def sums_at(places: Array, values: Array, count: int) -> Array:
    """(count, columns) sums. Each row of `values` is added at each of its own (rows, k) `places`."""
    columns = values.shape[1]
    if isinstance(values, Tensor):
        return sums_by_cell(values[:, None].expand(*places.shape, columns).flatten(0, 1), places.flatten(), count)
    if places.shape[1] > 1:
        places, values = places.reshape(-1, 1), values.repeat(places.shape[1], 0)
    each = np.arange(columns)[:, None] + columns * places.T
    return np.bincount(each.ravel(), values.T.ravel(), count * columns).astype(np.float32).reshape(count, columns)


def rounded_to_float32(number: float) -> float:
    """Rounded as a saved state holds it, so that a resumed training is the same."""
    return float(np.float32(number))
