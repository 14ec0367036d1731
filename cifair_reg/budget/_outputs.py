"""A model's outputs as the scores that a decision could be made by."""

from __future__ import annotations

import torch
from torch import Tensor

_NEAREST_TO_SURE = 1e-7
_SHARED = 0.1  # in logits


def logits_of(probabilities: Tensor) -> Tensor:
    return probabilities.logit(_NEAREST_TO_SURE)


def scores_of(outputs: Tensor, multiclass: bool | None, has_units: bool) -> Tensor:
    """Unless told, several outputs may be used each by itself or through a softmax, so both are made fair.

    A cut-off or a mean gap is in the units of only one of those.
    """
    if outputs.shape[1] == 1 or multiclass is False or (multiclass is None and has_units):
        return outputs
    classes = outputs.softmax(1)
    if outputs.shape[1] == 2:  # one mirrors the other
        classes = classes[:, 1:]
    if multiclass:
        return classes
    # Outputs that all but agree differ only by noise, which the penalty would magnify. A little of what they share
    # drowns that, and is too little to hide the classes' logits behind.
    shared = _SHARED * (outputs.mean(1, keepdim=True) / 2).tanh()
    return torch.cat([outputs, logits_of(classes) + shared], 1)
