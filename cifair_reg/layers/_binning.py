"""A first layer that gives a network what trees have: step functions of single columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..columns import subsample
from ..weights import as_matrix

_MAX_ROWS = 50_000  # the trees are fitted to a subsample of at most so many
_MAX_LEAVES = 32  # of each column's tree
_MAX_CUTS = 512  # over all columns
_MIN_GAIN_OVER_CHANCE = 12.0  # a cut must explain this many times what one would by chance


class BinnedLinear(nn.Linear):
    """A linear layer over the inputs and an indicator for each cut in them. Make one with `BinnedLinear.fit`.

    `load_state_dict` restores the cuts, however many the layer had before.

    Examples:
        >>> inputs = torch.linspace(-2, 2, 1000)[:, None]
        >>> layer = BinnedLinear.fit(inputs, (inputs[:, 0].abs() < 0.1).long(), 64)
        >>> [round(cut, 1) for cut in layer.cuts.tolist()], tuple(layer(inputs).shape)
        ([-0.1, 0.1], (1000, 64))
    """

    columns: Tensor
    cuts: Tensor

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__(in_features, out_features)
        self._resize(0)

    @classmethod
    def fit(cls, inputs: Tensor, target: Tensor, out_features: int) -> BinnedLinear:
        """Makes a layer whose cuts are chosen from training rows.

        `target` holds integer class indices, or numbers or labels as (rows, outputs).
        """
        return cls(inputs.shape[1], out_features).cut_for(inputs, target)

    def cut_for(self, inputs: Tensor, target: Tensor) -> BinnedLinear:
        """Chooses this layer's cuts anew. Call it before making the optimiser."""
        columns, cuts = _useful_cuts(inputs, target)
        self._resize(len(cuts))
        self.columns.copy_(columns)
        self.cuts.copy_(cuts)
        return self

    def _resize(self, count: int) -> None:
        self.register_buffer("columns", self.weight.new_zeros(count, dtype=torch.long))
        self.register_buffer("cuts", self.weight.new_zeros(count))
        self.steps = nn.Parameter(self.weight.new_zeros(self.out_features, count))

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input) + (input[..., self.columns] > self.cuts).to(input.dtype) @ self.steps.T

    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        state, prefix = arguments[:2]
        count = len(state.get(f"{prefix}cuts", self.cuts))
        if count != len(self.cuts):
            self._resize(count)
        super()._load_from_state_dict(*arguments, **named)


def _useful_cuts(inputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Finds (column, cut) pairs: the splits of a small regression tree on each column that has over two values.

    The trees are fitted to the residuals of a linear model, so a linear effect gets no cut, and adds no noise. If there
    are too many cuts, each tree's earliest are kept.
    """
    from sklearn.tree import DecisionTreeRegressor

    rows = torch.from_numpy(subsample(len(inputs), _MAX_ROWS).rows)
    x, y = inputs[rows].detach().cpu().float(), target[rows].detach().cpu()
    numbers = [place for place, column in enumerate(x.T.numpy()) if len(np.unique(column[:4096])) > 2]
    residuals = _residuals(x, y).numpy() if numbers else np.zeros((1, 1))
    least_gain = _MIN_GAIN_OVER_CHANCE * residuals.var(0).mean() / len(x) + 1e-12
    regressor = DecisionTreeRegressor(
        max_leaf_nodes=_MAX_LEAVES, min_samples_leaf=8, min_impurity_decrease=least_gain, random_state=0
    )
    found = []
    for place in numbers:
        tree = regressor.fit(x[:, [place]].numpy(), residuals).tree_
        splits = np.flatnonzero(tree.children_left >= 0)
        found += [(order, place, float(tree.threshold[node])) for order, node in enumerate(splits)]
    kept = sorted(cut[1:] for cut in sorted(found)[:_MAX_CUTS])
    return torch.tensor([place for place, _ in kept], dtype=torch.long), torch.tensor([cut for _, cut in kept])


def _residuals(x: Tensor, y: Tensor) -> Tensor:
    """The residuals of a ridge regression. Class indices become indicators: of two classes, only the second's."""
    if not y.is_floating_point() and y.ndim == 1:
        n_classes = int(y.max()) + 1
        y = torch.eye(n_classes)[y.long()]
        if n_classes == 2:
            y = y[:, 1:]
    y = as_matrix(y).double()
    design = torch.cat([x, torch.ones(len(x), 1)], 1).double()
    return y - design @ torch.linalg.solve(design.T @ design + torch.eye(design.shape[1]), design.T @ y)
