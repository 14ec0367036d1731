"""A correction and maps as one module, which finds each row's group and stratum in its encoded inputs."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..columns import Encoder
from ..weights import PropensityWeights, cell_columns
from ._correction import Correction
from ._maps import Repair
from ._stored import Stored, cast_like

_UNKNOWN = -(2**62)


class Repaired(Stored):
    """`repaired(scores, inputs)` applies the correction, if there is one, and then the maps, if there are any.

    Attributes:
        columns: the positions of the encoded inputs that tell a row's group and stratum.
        direction, keys: a random projection of those inputs, and its sorted values in the fitted rows.
        cells: (keys, 2) the group id and the stratum id of each key.
    """

    columns: Tensor
    cells: Tensor
    direction: Tensor
    keys: Tensor

    def __init__(self, correction: Correction | None = None) -> None:
        super().__init__(["columns", "cells"], ["direction", "keys"])
        self.correction, self.maps = correction or Correction(), Repair()

    def with_maps(self, maps: Repair, table: PropensityWeights, encoder: Encoder, inputs: Tensor) -> Repaired:
        """Adds the maps, and learns each cell's key from `inputs`, which are the weights' rows under `encoder`.

        Groups so rare that they are encoded alike stay unknown.
        """
        owners = np.repeat([name in cell_columns(table) for name in encoder.names], encoder.widths)
        self.maps, self.columns = maps, torch.from_numpy(np.flatnonzero(owners))
        self.direction = torch.from_numpy(np.random.default_rng(0).normal(size=len(self.columns)))
        keys, cells = self._keys_of(inputs).numpy(), table.cells.index.numpy()
        examples = np.unique(np.unique(keys, return_inverse=True)[1] * len(table.cells) + cells, return_index=True)[1]
        _, first, counts = np.unique(keys[examples], return_index=True, return_counts=True)
        examples = examples[first]
        self.keys, self.cells = torch.from_numpy(keys[examples]), torch.stack([table.group, table.stratum], 1)[examples]
        self.cells[torch.from_numpy(counts > 1)] = _UNKNOWN
        return self

    def _keys_of(self, inputs: Tensor) -> Tensor:
        """Returns one number for each row, which tells apart the encodings of all groups and strata."""
        return (cast_like(inputs[:, self.columns], self.direction) * self.direction).sum(1)

    def forward(self, scores: Tensor, inputs: Tensor) -> Tensor:
        if len(self.correction.network):
            scores = self.correction(scores, inputs)
        if self.maps.changes_nothing:
            return scores
        keys = self._keys_of(inputs)
        nearest = torch.searchsorted((self.keys[1:] + self.keys[:-1]) / 2, keys)
        cells = torch.where((self.keys[nearest] - keys).abs()[:, None] < 1e-5, self.cells[nearest], _UNKNOWN)
        return self.maps(scores, cells[:, 0], cells[:, 1])
