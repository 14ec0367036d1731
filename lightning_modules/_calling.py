"""Calling a user's network, reading a batch, and finding the weights that its rows refer to."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from cifair_reg.diagnostics import listing
from cifair_reg.weights import Weights, as_matrix

_TARGETS = ("y", "target", "label", "labels")


def outputs_of(network: nn.Module, inputs: Any) -> Tensor:
    """Calls the network. A tuple is passed as arguments and a dict as keywords, unless it takes just one argument."""
    if isinstance(inputs, Tensor) or _takes_whole(network, inputs):
        return as_outputs(network(inputs))
    return as_outputs(network(**inputs) if isinstance(inputs, Mapping) else network(*inputs))


def float_outputs_of(module: nn.Module, inputs: Any) -> Tensor:
    """Calls a `FairModule`, and returns (rows, outputs) in float32, or in float64 if the module gives that."""
    outputs = as_matrix(module(inputs))
    return outputs if outputs.dtype == torch.float64 else outputs.float()


def as_outputs(result: Any) -> Tensor:
    """Returns a network's result as (rows,) or (rows, outputs). Of a Hugging Face model's result, the logits."""
    outputs = result.get("logits", result) if isinstance(result, Mapping) else getattr(result, "logits", result)
    if not isinstance(outputs, Tensor) or outputs.ndim not in (1, 2):
        got = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise ValueError(f"Expected the network to return a tensor of shape (rows,) or (rows, outputs), but got {got}.")
    return outputs


def _takes_whole(network: nn.Module, inputs: Any) -> bool:
    """Whether the network takes the inputs as one argument, and not unpacked."""
    if not isinstance(inputs, (Mapping, tuple, list)):
        return True
    first, *others = inspect.signature(network.forward).parameters.values()
    if others or first.kind in (first.VAR_POSITIONAL, first.VAR_KEYWORD):
        return False
    return set(inputs) != {first.name} if isinstance(inputs, Mapping) else len(inputs) > 1


def accepted_by(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Returns as many of the first `arguments` as the function takes by position."""
    kinds = [parameter.kind for parameter in inspect.signature(function).parameters.values()]
    if inspect.Parameter.VAR_POSITIONAL in kinds:
        return arguments
    return arguments[: sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)]


@contextlib.contextmanager
def in_eval_mode(network: nn.Module) -> Iterator[None]:
    """Puts the network in eval mode. Afterwards each part is as it was, so a frozen one stays frozen."""
    training = [part for part in network.modules() if part.training]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


def unpacked(
    batch: Any, key: str = "fairness", target: str | None = None, needs_target: bool = True
) -> tuple[Any, Any, Any]:
    """Splits a batch into its inputs, its target or None, and its rows' keys.

    The keys are the lines from `PropensityModel.transform`, or positions in `PropensityWeights`. A tuple has them last,
    and a dict under `key`. `target` names a dict's target.
    """
    if isinstance(batch, Mapping):
        target = target or next((name for name in _TARGETS if name in batch), None)
        if key in batch and (target in batch or not (target or needs_target)):
            inputs = {name: value for name, value in batch.items() if name not in (key, target)}
            return next(iter(inputs.values())) if len(inputs) == 1 else inputs, batch.get(target), batch[key]
        got = f"the keys {listing(map(repr, batch), 12)}"
    elif isinstance(batch, Sequence) and len(batch) >= 2 + needs_target:
        return batch[0], batch[1] if len(batch) > 2 else None, batch[-1]
    else:
        got = f"{len(batch)} parts" if isinstance(batch, Sequence) else type(batch).__name__
    raise ValueError(
        f"Expected batches of (inputs, target, rows), or dicts with the keys {key!r} and {target or 'y'!r}, but got "
        f"{got}. The rows are the lines from PropensityModel.transform, or positions, as cifair_reg.WithRows adds."
    )


def without_keys(batch: Any, key: str) -> Any:
    return {name: value for name, value in batch.items() if name != key} if isinstance(batch, Mapping) else batch[:-1]


def from_datamodule(trainer: lightning.Trainer, name: str) -> Any:
    return getattr(getattr(trainer, "datamodule", None), name, None)


def weights_for(trainer: lightning.Trainer, given: Weights | None) -> Weights:
    weights = from_datamodule(trainer, "table") if given is None else given
    if not isinstance(weights, Weights):
        raise ValueError("Expected a PropensityModel or a table of weights. Pass one, or a data module with a `table`.")
    return weights


def group_of(module: lightning.LightningModule) -> Any:
    """Returns the process group that shares the module's batches, or None for all ranks."""
    return getattr(module, "fairness_process_group", None)
