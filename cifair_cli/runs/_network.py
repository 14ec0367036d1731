"""The network that `fit` trains, and running one over many rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from cifair_reg import BinnedLinear
from cifair_reg.repair import Repaired

Backbone = Callable[[int, int], nn.Module]
_ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU}


def perceptron(
    n_features: int, n_outputs: int, hidden: Sequence[int], activation: str, binned: bool = False
) -> nn.Sequential:
    """A multilayer perceptron. If `binned`, its first layer has no cuts until it is given some, or loads them."""
    layers: list[nn.Module] = []
    for size_in, size_out in itertools.pairwise([n_features, *hidden, n_outputs]):
        linear = BinnedLinear if binned and not layers else nn.Linear
        layers += [linear(size_in, size_out), _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


class Mapped(nn.Sequential):
    """A network's layers, and last the maps of its outputs. Like the network, it goes from inputs to raw outputs."""

    def __init__(self, *layers: nn.Module, gives_logits: bool = False) -> None:
        super().__init__(*layers)
        self._gives_logits = gives_logits

    def forward(self, input: Tensor) -> Tensor:
        outputs = input
        for layer in self:
            if not isinstance(layer, Repaired):
                outputs = layer(outputs)
            elif self._gives_logits:
                outputs = layer(outputs.double().sigmoid(), input).logit(1e-15).to(input.dtype)
            else:
                outputs = layer(outputs.double(), input).to(input.dtype)
        return outputs


@torch.no_grad()
def outputs_for(network: nn.Module, inputs: Tensor) -> Tensor:
    """(rows, outputs) in float64."""
    network.eval()
    outputs = torch.cat([network(chunk) for chunk in inputs.split(65_536)]).double()
    return outputs[:, None] if outputs.ndim == 1 else outputs
