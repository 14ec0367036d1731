"""A study's rows as a network takes them: encoded inputs and labels."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from cifair_reg.columns import Encoder, Frame, as_frame

from ..reading import columns_named
from ._simulation import Simulation
from ._target import Target, TaskName

if TYPE_CHECKING:
    from ._study import Study

FORMAT_VERSION = 2  # version 1 has no codes, `na_values`, label types or several labels


@dataclass(eq=False)
class Encoded:
    """A study's inputs and labels under one encoding. Another encoding, such as a checkpoint's, is another object."""

    source: Study = field(repr=False)
    encoder: Encoder
    target_coding: Target | None

    @classmethod
    def from_state(cls, source: Study, state: dict[str, Any]) -> Encoded:
        if state.get("format_version") not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"Expected a data module state of format version 1 to {FORMAT_VERSION}, but got "
                f"{state.get('format_version')}. If a newer cifair-reg wrote it, upgrade."
            )
        return cls(source, Encoder.stored(state["encoder"]), Target(**state["target"]))

    def state(self) -> dict[str, Any]:
        """The encoding as plain, versioned data."""
        coding = {"encoder": self.encoder.columns, "target": asdict(self.target)}
        return {"format_version": FORMAT_VERSION, **json.loads(json.dumps(coding))}

    @property
    def target(self) -> Target:
        if self.target_coding is None:
            raise ValueError("This study has no target, so there is nothing to train on. Name one with `target=`.")
        return self.target_coding

    @property
    def n_features(self) -> int:
        return sum(self.encoder.widths)

    @property
    def n_outputs(self) -> int:
        """1 for two classes, otherwise the number of classes or of target columns."""
        return self.target.outputs

    @property
    def task(self) -> TaskName:
        return "regression" if self.target.kind == "regression" else "classification"

    @cached_property
    def inputs(self) -> Tensor:
        """The encoded features of all rows, as (rows, features) in float32."""
        return self.encode(self.source.frame)

    @cached_property
    def labels(self) -> Tensor:
        """Class indices as (rows,); or, as (rows, outputs), several 0/1 labels or standardised quantities."""
        return torch.from_numpy(self.target.transform(self.source.frame))

    @cached_property
    def truth(self) -> Tensor:
        """`labels`, but with quantities in their original units."""
        if self.target.kind != "regression":
            return self.labels
        values = self.labels.double()
        return values * values.new_tensor(self.target.scale) + values.new_tensor(self.target.mean)

    @cached_property
    def simulation(self) -> Simulation | None:
        """Training rows redrawn under each intervention, for a second estimate of the penalty.

        None where the weights suffice, or linear and logistic equations do not suit the table.
        """
        return self.source.simulated(self.inputs, self.encoder)

    def reads(self, columns: Iterable[Any]) -> bool:
        """Whether all of these columns are among the model's inputs."""
        return set(columns) <= set(self.encoder.names)

    def encode(self, frame: Frame) -> Tensor:
        """The model's inputs for other rows."""
        return torch.from_numpy(self.encoder.transform(columns_named(as_frame(frame), self.encoder.names)))
