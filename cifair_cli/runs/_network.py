"""The network that `fit` trains, and running one over many rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

Backbone = Callable[[int, int], nn.Module]
_ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU}


def perceptron(n_features: int, n_outputs: int, hidden: Sequence[int], activation: str) -> nn.Sequential:
    layers: list[nn.Module] = []
    for size_in, size_out in itertools.pairwise([n_features, *hidden, n_outputs]):
        layers += [nn.Linear(size_in, size_out), _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


@torch.no_grad()
def outputs_for(network: nn.Module, inputs: Tensor) -> Tensor:
    """(rows, outputs) in float64."""
    network.eval()
    outputs = torch.cat([network(chunk) for chunk in inputs.split(65_536)]).double()
    return outputs[:, None] if outputs.ndim == 1 else outputs
