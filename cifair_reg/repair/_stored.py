"""A module whose buffers get their sizes from fitting, or from a saved state."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import IO, Any, Self

import torch
from torch import Tensor, nn

from ..columns import atomic_write
from ..weights import ignoring_default_device


class Stored(nn.Module):
    """A module of named buffers that start empty, with a format version, `save` and `load`."""

    _FORMAT_VERSION = 1

    @ignoring_default_device
    def __init__(self, integers: Iterable[str] = (), floats: Iterable[str] = ()) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(self._FORMAT_VERSION))
        for names, dtype in ((integers, torch.long), (floats, torch.float64)):
            for name in names:
                self.register_buffer(name, torch.zeros(0, dtype=dtype))

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Writes `state_dict()`: tensors only, with a format version."""
        with atomic_write(file) as stream:
            torch.save(self.state_dict(), stream)

    @classmethod
    def load(cls, file: str | os.PathLike[str] | IO[bytes]) -> Self:
        state: Any = torch.load(file, map_location="cpu", weights_only=True)
        module = cls()
        module.load_state_dict(state)
        return module

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Keeps the buffers on the CPU, and their work with them, if the device lacks float64, as Apple's GPUs do.

        Rounding the buffers instead would move scores across a cut-off.
        """
        try:
            fn(torch.zeros(1, dtype=torch.float64, device="cpu"))
        except TypeError:
            buffers, self._buffers = self._buffers, {}
            super()._apply(fn, recurse)
            self._buffers = buffers
            return self
        return super()._apply(fn, recurse)

    @ignoring_default_device
    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        state, prefix = arguments[:2]
        latest = self._FORMAT_VERSION
        version = int(state.get(f"{prefix}format_version", latest))
        if version not in range(1, latest + 1):
            raise ValueError(f"Expected a repair of a format version up to {latest}, but got {version}. Upgrade.")
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state:
                setattr(self, name, buffer.new_zeros(state[prefix + name].shape))
        super()._load_from_state_dict(*arguments, **named)


def cast_like(values: Tensor, buffer: Tensor) -> Tensor:
    """Moves values to the buffer's device and dtype. The device comes first, since the values' may lack the dtype."""
    return values.to(buffer.device).to(buffer.dtype)


def returned_like(result: Tensor, given: Tensor) -> Tensor:
    """Returns the result in the shape and on the device of the given scores, and in float64 only if those could be."""
    is_single = given.dtype == torch.float32 or (given.device != result.device and given.dtype != torch.float64)
    return (result.float() if is_single else result).view(given.shape).to(given.device)
