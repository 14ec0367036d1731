"""A module whose buffers get their sizes from fitting, or from a saved state."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import IO, Any, Self

import torch
from torch import nn

FORMAT_VERSION = 1


class Stored(nn.Module):
    def __init__(self, integers: Iterable[str] = (), floats: Iterable[str] = ()) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))
        for names, dtype in ((integers, torch.long), (floats, torch.float64)):
            for name in names:
                self.register_buffer(name, torch.zeros(0, dtype=dtype))

    def save(self, file: str | os.PathLike[str] | IO[bytes]) -> None:
        """Writes `state_dict()`: tensors only, with a format version."""
        torch.save(self.state_dict(), file)

    @classmethod
    def load(cls, file: str | os.PathLike[str] | IO[bytes]) -> Self:
        state: Any = torch.load(file, map_location="cpu", weights_only=True)
        (module := cls()).load_state_dict(state)
        return module

    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        state, prefix = arguments[:2]
        if (version := int(state.get(f"{prefix}format_version", FORMAT_VERSION))) != FORMAT_VERSION:
            raise ValueError(f"Expected a repair of format version {FORMAT_VERSION}, but got {version}. Upgrade.")
        for name, own in list(self.named_buffers(recurse=False)):
            if prefix + name in state:
                setattr(self, name, own.new_zeros(state[prefix + name].shape))
        super()._load_from_state_dict(*arguments, **named)
