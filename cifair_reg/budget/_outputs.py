"""A model's outputs as the penalty sees them, and as a decision does."""

from __future__ import annotations

import torch
from torch import Tensor

from ..measures import centred

_SHARED = 0.1  # in logits


def points_of(outputs: Tensor, multiclass: bool | None, at_cut_off: bool) -> Tensor:
    """Unless told, several outputs may be used each by itself or through a softmax, so both views are made fair."""
    if outputs.shape[1] == 1 or multiclass is False:
        return outputs
    if at_cut_off:  # it is put on one view only
        return outputs.softmax(1)[:, int(outputs.shape[1] == 2) :] if multiclass else outputs
    logits = centred(outputs)[:, 1:] if outputs.shape[1] == 2 else centred(outputs)  # of two, one mirrors the other
    if multiclass:
        return logits
    # Outputs that all but agree differ only by noise, which the penalty would magnify. A little of what they share
    # drowns that, and is too little to hide the classes' logits behind.
    return torch.cat([outputs, logits + _SHARED * (outputs.mean(1, keepdim=True) / 2).tanh()], 1)


def scores_of(points: Tensor, multiclass: bool | None) -> Tensor:
    """From `points_of`, scores in the order of those that a threshold would be put on."""
    if points.shape[1] == 1 or multiclass is False:
        return points
    if multiclass:
        return points.log_softmax(1)
    own, logits = points.tensor_split([(points.shape[1] + 1) // 2], 1)
    if logits.shape[1] > 1:
        logits = logits.log_softmax(1) + logits.mean(1, keepdim=True)
    return torch.cat([own, logits], 1)
