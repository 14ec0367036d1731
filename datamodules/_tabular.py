"""The data module that the others build on."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import lightning
import numpy as np
import pandas as pd
import torch
from torch import Tensor

import graphs
from cifair_reg import GroupBalancedBatchSampler, PropensityWeights, balance_weights, fit_weights
from cifair_reg._columns import as_names
from cifair_reg._distributed import running_group
from cifair_reg._encoding import Encoder
from graphs._adjustment import MAX_SETS
from graphs._clusters import cluster_by_column
from graphs._discover import MAX_TESTS

from . import _graph
from ._batches import Batches
from ._reading import FileFormat, read_table, resolved
from ._roles import Missing, Roles, assign_roles, causal_columns, usable_rows
from ._sharing import Fitted, computed_once
from ._simulation import Simulation, simulation_of
from ._splits import Splits, split_rows
from ._target import Target, Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
_MAX_ENCODED_BYTES = 16 * 2**30


class TabularDataModule(lightning.LightningDataModule):
    """A table, split and encoded, with its graph and weights. Batches are `(inputs, target, rows)`.

    Each step runs when first needed. The encoder, the graph and the propensities learn from training rows only.

    Args:
        data: a DataFrame, or the path of a file that `read_table` reads.
        target: the column to predict, or several for a regression.
        sensitive: the columns whose combinations are the groups. They form one cluster.
        admissible: clusters through which the sensitive columns may act; each is a column or a list of columns.
        clusters: columns by cluster name. Any other column is a cluster of its own.
        drop: columns to leave out.
        bins: edges by column, to make a numeric column discrete. The model, too, sees only the bin.
        missing: for a missing sensitive or admissible value: "error", "drop" the row, or make it a "group".
            Under the last two, rows without a target are dropped.
        task: "classification" or "regression"; by default judged from the target's values.
        positive: the class or classes whose probability is predicted.
        sensitive_inputs: whether the model may read the sensitive columns.
        file_format: what `read_table` cannot detect.
        knowledge: facts about the graph.
        graph: a known graph, in place of discovery: a `ClusterCPDAG`, a networkx DiGraph or a file.
        method: as in `graphs.identify`, like `test`, `alpha`, `max_tests`, `max_sets` and `within_clusters`.
        clip: as in `fit_weights`, like `estimator`.
        split_by: a column, such as a person's id, whose rows stay in one split. It is not a feature.
        batch_size: rows in the global batch, over all devices. By default 1,024, or more for many groups.
        balanced: draw small groups more often, and correct the task loss for it.
    """

    def __init__(
        self,
        data: str | Path | pd.DataFrame,
        target: str | Sequence[str],
        sensitive: str | Sequence[str],
        *,
        admissible: Sequence[str | Sequence[str]] = (),
        clusters: Mapping[str, Sequence[str]] | None = None,
        drop: Sequence[str] = (),
        bins: Mapping[str, Sequence[float]] | None = None,
        missing: Missing = "error",
        task: Task | None = None,
        positive: str | Sequence[str] = (),
        sensitive_inputs: bool = True,
        file_format: FileFormat | None = None,
        knowledge: graphs.Knowledge | None = None,
        graph: Any = None,
        method: str = "sound",
        test: str | None = None,
        alpha: float = 0.01,
        max_tests: int = MAX_TESTS,
        max_sets: int = MAX_SETS,
        within_clusters: bool = True,
        clip: float | None = None,
        estimator: Any = None,
        split_by: str | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.2,
        batch_size: int | None = None,
        balanced: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if task not in (None, "classification", "regression"):
            raise ValueError(f"Expected task to be 'classification' or 'regression', but got {task!r}.")
        if seed < 0 or (batch_size is not None and batch_size < 2):
            raise ValueError(
                f"Expected a seed of at least 0 and batches of at least 2, but got {seed} and {batch_size}."
            )
        self._data, self._file_format, self._missing, self._seed = data, file_format, missing, seed
        self._unused = as_names(drop) + ([] if split_by is None else [split_by])
        self._role_options = (target, sensitive, admissible, clusters or {}, self._unused, bins or {})
        self._task, self._positive, self._sensitive_inputs = task, as_names(positive), sensitive_inputs
        self._knowledge, self._given_graph = knowledge, graph
        self._guards_dense_graphs = True
        self._discovery: dict[str, Any] = {
            "method": method,
            "test": test,
            "alpha": alpha,
            "max_tests": max_tests,
            "max_sets": max_sets,
            "within_clusters": within_clusters,
        }
        self._clip, self._estimator = clip, estimator
        self._split_by, self._fractions = split_by, (val_fraction, test_fraction)
        self._batch_size, self._balanced = batch_size, balanced
        self._shared = False

    @property
    def frame(self) -> pd.DataFrame:
        """The rows in use. Their positions are the `rows` of a batch and of `table`."""
        return self._prepared[0]

    @property
    def sensitive(self) -> list[str]:
        return list(self._roles.sensitive)

    @property
    def admissible(self) -> list[str]:
        """The columns of all admissible clusters."""
        return self._roles.admissible

    @cached_property
    def splits(self) -> Splits:
        """Row positions under "train", "val" and "test"."""
        return self._split(*self._fractions)

    @property
    def cpdag(self) -> graphs.ClusterCPDAG:
        return self._fitted[0][0]

    @property
    def adjustment_sets(self) -> list[dict[tuple[str, ...], tuple[str, ...]]]:
        return self._fitted[0][1]

    @property
    def table(self) -> PropensityWeights:
        return self._fitted[1]

    @cached_property
    def fit_table(self) -> PropensityWeights:
        """What the penalty trains on: `table` without the test rows, balanced unless the method is "paper"."""
        table, roles, train = self.table, self._roles, self.splits["train"]
        table = table._reweighted(table.weights.index_fill(0, torch.from_numpy(self.splits["test"]), 0))
        if self._discovery["method"] == "paper":
            return table
        sets = self.adjustment_sets
        return balance_weights(table, self._causal_frame, sets, roles.sensitive, roles.admissible, rows=train)

    @cached_property
    def simulation(self) -> Simulation | None:
        """Training rows redrawn under each intervention, for a second estimate of the penalty.

        None where the weights suffice, or linear and logistic equations do not suit the table.
        """
        known = self._causal_frame, self._tensors[0], self._encoder, self.adjustment_sets, self.table
        return simulation_of(*known, self.splits["train"], self._seed)

    @property
    def n_features(self) -> int:
        return sum(self._encoder.widths)

    @property
    def n_outputs(self) -> int:
        """1 for two classes, otherwise the number of classes or of target columns."""
        return self._target.outputs

    @property
    def task(self) -> Task:
        return "regression" if self._target.kind == "regression" else "classification"

    @property
    def loss_weights(self) -> Tensor | None:
        """With `balanced`, what to multiply each row's task loss by."""
        return None if self._sampler is None else self._sampler.loss_weights

    def encode(self, frame: pd.DataFrame) -> Tensor:
        """The model's inputs for other rows."""
        names = self._encoder.names
        columns = frame[resolved(names, frame, "feature")].set_axis(names, axis=1)
        return torch.from_numpy(self._encoder.transform(columns))

    def graph_figure(self) -> Figure:
        owners = cluster_by_column(self.cpdag.clusters)
        admissible = [owners[column] for column in self._roles.admissible]
        return graphs.draw(self.cpdag, owners[self._roles.sensitive[0]], admissible)

    def setup(self, stage: str | None = None) -> None:
        """Under DDP, rank 0 learns the graph and the weights and the others receive them."""
        if not self._shared:
            device = torch.device("cpu") if self.trainer is None else self.trainer.strategy.root_device
            self._fitted = computed_once(lambda: self._fitted, device)
            self._shared = running_group() is not None

    def train_dataloader(self) -> Batches:
        return Batches(*self._tensors, self.splits["train"], self._rows_per_batch, self._seed, self._sampler)

    def val_dataloader(self) -> Batches:
        return self._in_order("val")

    def test_dataloader(self) -> Batches:
        return self._in_order("test")

    def predict_dataloader(self) -> Batches:
        return self._in_order("test")

    def state_dict(self) -> dict[str, Any]:
        """How columns are encoded, which gives a checkpoint's parameters their meaning. Nothing in it is per row."""
        coding = {"encoder": self._encoder.columns, "target": dataclasses.asdict(self._target)}
        return {"format_version": FORMAT_VERSION, **json.loads(json.dumps(coding))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"Expected a data module state of format version {FORMAT_VERSION}, but got "
                f"{state_dict.get('format_version')}. If a newer cifair-reg wrote it, upgrade."
            )
        encoder, target = Encoder(state_dict["encoder"]), Target(**state_dict["target"])
        if (encoder, target) != (vars(self).get("_encoder"), vars(self).get("_target")):
            self._encoder, self._target = encoder, target
            for name in ("_tensors", "simulation"):
                vars(self).pop(name, None)

    def _load(self) -> pd.DataFrame:
        if isinstance(self._data, pd.DataFrame):
            return self._data
        return read_table(self._data, self._file_format, as_text=self._unused)

    @cached_property
    def _prepared(self) -> tuple[pd.DataFrame, Roles]:
        frame = self._load()
        roles = assign_roles(frame, *self._role_options)
        return usable_rows(frame, roles, self._missing), roles

    @property
    def _roles(self) -> Roles:
        return self._prepared[1]

    @cached_property
    def _causal_frame(self) -> pd.DataFrame:
        return causal_columns(self.frame, self._roles, self._missing)

    def _split(self, val: float, test: float, rows: slice = slice(None)) -> Splits:
        frame = self.frame.iloc[rows]
        kinds = self._causal_frame[self._roles.sensitive].iloc[rows]
        if frame[self._roles.target[0]].nunique() <= 20:
            kinds = pd.concat([frame[self._roles.target[:1]], kinds], axis=1)
        units = None if self._split_by is None else frame[resolved(self._split_by, frame, "column to split by")[0]]
        return split_rows(kinds, units, val, test, self._seed)

    @cached_property
    def _target(self) -> Target:
        return Target.fit(self.frame[self._roles.target], self.splits["train"], self._task, self._positive)

    @cached_property
    def _encoder(self) -> Encoder:
        return self._fit_encoder()

    def _fit_encoder(self) -> Encoder:
        names = [name for name in self._roles.features if self._sensitive_inputs or name not in self._roles.sensitive]
        encoder = Encoder.fit(self.frame[names].iloc[self.splits["train"]], self._roles.bins)
        size = 4 * len(self.frame) * sum(encoder.widths)
        if not 0 < size <= _MAX_ENCODED_BYTES:
            raise ValueError(
                f"Expected at least one feature and at most {_MAX_ENCODED_BYTES >> 30} GB of them, but "
                f"{len(self.frame):,} rows have {sum(encoder.widths):,} features. Change which columns are "
                "dropped, or sample the rows."
            )
        return encoder

    @cached_property
    def _tensors(self) -> tuple[Tensor, Tensor]:
        return self.encode(self.frame), torch.from_numpy(self._target.transform(self.frame))

    @cached_property
    def _fitted(self) -> Fitted:
        frame, roles, train = self._causal_frame, self._roles, self.splits["train"]
        if self._given_graph is None:
            learn = _graph.learned if self._guards_dense_graphs else _graph.learned_without_guard
            identified = learn(frame.iloc[train], roles, self._knowledge, **self._discovery)
        else:
            identified = _graph.given(self._given_graph, roles, self._discovery["max_sets"])
        options = {"fit_rows": train, "clip": self._clip, "estimator": self._estimator, "seed": self._seed}
        return identified, fit_weights(frame, identified[1], roles.sensitive, roles.admissible, **options)

    @cached_property
    def _rows_per_batch(self) -> int:
        cells = len(self._causal_frame[self._roles.sensitive + self._roles.admissible].drop_duplicates())
        return self._batch_size or int(np.clip(64 * cells, 1024, 8192))

    def _enlarge_batches(self, rows: int) -> None:
        if rows > self._rows_per_batch:
            self._rows_per_batch = rows
            vars(self).pop("_sampler", None)

    @cached_property
    def _sampler(self) -> GroupBalancedBatchSampler | None:
        if not self._balanced:
            return None
        return GroupBalancedBatchSampler(self.table, self._rows_per_batch, rows=self.splits["train"], seed=self._seed)

    def _in_order(self, split: str) -> Batches:
        return Batches(*self._tensors, self.splits[split], max(self._rows_per_batch, 8192))
