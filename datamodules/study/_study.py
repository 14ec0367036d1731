"""`Study`: from a table to its splits, graph and weights, each computed when first needed and shared among ranks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import graphs
from cifair_reg import PropensityModel, PropensityWeights, balance_weights, decision_gap
from cifair_reg.columns import (
    Classes,
    Encoder,
    Frame,
    as_names,
    check_columns,
    check_memory,
    check_usable,
    column_names,
    duplicate_ids,
)
from cifair_reg.diagnostics import listing, notify
from cifair_reg.measures import matched_target
from cifair_reg.ranks import running_group
from cifair_reg.weights import fitted_table, person_numbers, read_rows_with, replaced, with_columns

from ..reading import FileFormat, as_levels, resolved, without_values
from . import _graph
from ._data_checks import leaking_features, notify_of_likely_codes
from ._encoded import Encoded
from ._roles import GivenTable, Missing, Roles, assign_roles, causal_columns, recoding_of, usable_rows, with_pooling
from ._sharing import computed_once
from ._simulation import Simulation, simulation_of
from ._splits import RowsBySplit, split_rows
from ._target import GivenScores, Target, TaskName

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MIN_GRAPH_ROWS = 5  # the fewest that `graphs.discover` takes
_MAX_STRATIFIED_CLASSES = 20  # the splits are stratified by a target with no more values
_MANY_COLUMNS = 5


class Study:
    """A table with its roles, splits, graph, adjustment sets and weights.

    Each step runs once, when first needed. The encoder, the graph and the propensities learn from training rows only.

    Args:
        data: a pandas or polars DataFrame, an Arrow table, a 2-D array with positions for names, or the path of a file
            or of shards that `read_table` reads.
        target: the column to predict, or several quantities or labels. None if nothing is to be trained.
        sensitive: the columns whose combinations are the groups. They form one cluster.
        admissible: clusters through which the sensitive columns may act; each is a column or a list of columns.
        pooled: as in `fit_weights`: one like-for-like comparison over all admissible values, in place of strata.
        admissible_first: assume that nothing but the groups and their causes influences the admissible columns.
        clusters: columns by cluster name. Any other column is a cluster by itself.
        drop: columns to leave out. From shards they are not read, and stay empty in `frame`.
        prediction: columns that hold some model's scores or decisions. They are no features, and give `scores`.
        compare: columns that each hold another model's scores. They are no features, and give `compared_scores`.
        outcome: with `prediction` and no `target`, the columns of true outcomes. Unlike a target, they may have gaps.
        bins: edges by column, to make a numeric column discrete. The model, too, sees only the bin.
        categorical: columns whose numbers are codes, and so levels.
        na_values: values that mean "unknown", such as -999: in every column, or as a list for each of some columns.
        weight: a column of sample weights, as surveys have. It is not a feature.
        missing: for a missing sensitive or admissible value: "error", "drop" the row, make it a "group", or
            "keep" the row in no group; the model then does not read the sensitive columns. Under all but "error", rows
            without a target are dropped. Pooled admissible columns may have missing cells in any case.
        task: "classification", "multilabel" or "regression"; by default judged from the target's values.
        positive: the class or classes whose probability is predicted; and of decisions, those that count as selected.
        sensitive_inputs: whether the model may read the sensitive columns.
        read: the only columns that the model may read. All others still count in the graph and the weights.
        file_format: what `read_table` cannot detect.
        knowledge: facts about the graph.
        graph: in place of discovery, a `ClusterCPDAG`, a networkx DiGraph or a file. Any knowledge adds to it.
        method: as in `graphs.identify`, like `test`, `alpha`, `max_tests`, `max_sets` and `within_clusters`.
        clip: as in `fit_weights`, like `estimator`.
        split_by: a column, such as a person's id, whose rows stay in one split and count as one person in
            intervals. It is not a feature.

    Examples:
        >>> from datamodules import loans
        >>> study = Study(loans(1000), target="repaid", sensitive="married")
        >>> {name: len(rows) for name, rows in study.splits.items()}
        {'train': 700, 'val': 100, 'test': 200}
    """

    def __init__(
        self,
        data: Frame,
        target: str | Sequence[str] | None,
        sensitive: str | Sequence[str],
        *,
        admissible: Sequence[str | Sequence[str]] = (),
        pooled: bool | None = None,
        admissible_first: bool = False,
        clusters: Mapping[str, Sequence[str]] | None = None,
        drop: Sequence[str] = (),
        prediction: str | Sequence[str] = (),
        compare: str | Sequence[str] = (),
        outcome: str | Sequence[str] = (),
        bins: Mapping[str, Sequence[float]] | None = None,
        categorical: Sequence[str] = (),
        na_values: Sequence[Any] | Mapping[str, Sequence[Any]] = (),
        weight: str | None = None,
        missing: Missing = "error",
        task: TaskName | None = None,
        positive: str | Sequence[str] = (),
        sensitive_inputs: bool = True,
        read: str | Sequence[str] | None = None,
        file_format: FileFormat | None = None,
        knowledge: graphs.Knowledge | None = None,
        graph: Any = None,
        method: str = "sound",
        test: str | None = None,
        alpha: float = 0.01,
        max_tests: int = graphs.MAX_TESTS,
        max_sets: int = graphs.MAX_SETS,
        within_clusters: bool = True,
        clip: float | None = None,
        estimator: Any = None,
        split_by: str | None = None,
        val_fraction: float = 0.1,
        test_fraction: float = 0.2,
        seed: int = 0,
    ) -> None:
        if task not in (None, "classification", "multilabel", "regression"):
            raise ValueError(f"Expected `task` to be 'classification', 'multilabel' or 'regression', but got {task!r}.")
        if seed < 0:
            raise ValueError(f"Expected `seed` to be at least 0, but got {seed}.")
        self.seed = seed
        self._split_by = [] if split_by is None else column_names(split_by, "column to split by")
        self._outcome = column_names(outcome, "target")
        dropped = column_names(drop, "column to leave out")
        # With sample weights, any column that is left out may be the ids that show what those weights mean.
        skipped = [name for name in dropped if weight is None and name not in self._split_by + self._outcome]
        self._source = GivenTable(data, file_format, na_values, [*dropped, *self._split_by, *self._outcome], skipped)
        self._missing = missing
        self._role_options: dict[str, Any] = {
            "target": target,
            "prediction": prediction,
            "compare": compare,
            "sensitive": sensitive,
            "admissible": admissible,
            "clusters": clusters or {},
            "unused": self._source.unused,
            "bins": bins or {},
            "categorical": column_names(categorical, "categorical column"),
            "weight": weight,
        }
        self._task = task
        self._positive = as_names(positive)
        self._sensitive_inputs = sensitive_inputs
        self._read = read
        self._knowledge = knowledge
        self._given_graph = graph
        self._pooled = pooled
        self._admissible_first = admissible_first
        self._discovery: dict[str, Any] = {
            "method": method,
            "test": test,
            "alpha": alpha,
            "max_tests": max_tests,
            "max_sets": max_sets,
            "within_clusters": within_clusters,
        }
        self._clip = clip
        self._estimator = estimator
        self._fractions = val_fraction, test_fraction
        self._shared = False

    @property
    def frame(self) -> pd.DataFrame:
        """The rows in use. Their positions are those of `splits` and `table`."""
        return self._prepared[0]

    @property
    def roles(self) -> Roles:
        return self._prepared[1]

    @property
    def sensitive(self) -> list[str]:
        return list(self.roles.sensitive)

    @property
    def admissible(self) -> list[str]:
        """The columns of all admissible clusters."""
        return self.roles.admissible

    @cached_property
    def ids(self) -> pd.Series | None:
        """Each row's person id: the column `split_by`, or else a number that copied rows share. None without either."""
        names = resolved(self._split_by, self.frame, "column to split by")
        check_usable(self.frame, names)
        if names:
            return self.frame[names[0]]
        copies = duplicate_ids(self.frame[self.roles.features], self.frame[self.roles.target])
        return None if copies is None else pd.Series(copies)

    @cached_property
    def features(self) -> pd.DataFrame:
        """The feature columns as the graph and the weights see them: binned, and with any group for missing values."""
        return causal_columns(self.frame, self.roles, self._missing)

    @property
    def scores(self) -> Tensor:
        """The `prediction` columns as (rows, outputs) in float64. Decisions become an indicator of their classes."""
        return self._given_scores.scores_and_classes[0]

    @property
    def compared_scores(self) -> dict[Any, Tensor]:
        """Each `compare` column, as `scores` has the first model's."""
        return self._given_scores.compared

    @property
    def decision_classes(self) -> Classes | None:
        """If the `scores` are decisions, the classes that they indicate."""
        return self._given_scores.scores_and_classes[1]

    @cached_property
    def outcomes(self) -> Tensor | None:
        """The target, or `outcome`: quantities, 1 for a positive class, or each class's place among the `scores`."""
        if not self.roles.target:
            return self.outcomes_in(self._outcome)
        found = matched_target(self.encoded.truth, self.scores)
        if found is None:
            notify("scores-unlike-target", target=self.roles.target)
        return found

    def outcomes_in(self, names: Sequence[str]) -> Tensor | None:
        """Like `outcomes`, from any columns that were left out. Gaps become NaN."""
        return self._given_scores.outcomes_in(names)

    @cached_property
    def _given_scores(self) -> GivenScores:
        return GivenScores(self.frame, self.roles, self._source, self._positive, self._outcome)

    @cached_property
    def splits(self) -> RowsBySplit:
        """Row positions under "train", "val" and "test"."""
        splits = self._split(*self._fractions)
        notify_of_likely_codes(self.frame, self.roles, splits["train"])
        return splits

    @cached_property
    def giveaways(self) -> list[str]:
        """The features with target leakage: each alone predicts the target almost exactly.

        Such features were often recorded after the outcome.
        """
        return leaking_features(self.frame, self.roles, self.splits["train"])

    @property
    def cpdag(self) -> graphs.ClusterCPDAG:
        return self._identified[0]

    @property
    def adjustment_sets(self) -> list[dict[tuple[str, ...], tuple[str, ...]]]:
        return self._identified[1]

    @cached_property
    def table(self) -> PropensityWeights:
        """The propensity weights of all rows, with which unfairness is measured."""
        return self._fitted[1]

    @property
    def propensity_model(self) -> PropensityModel:
        """The model behind `table`. It weighs any rows, and applies the bins and `na_values` itself."""
        return self._fitted[0]

    @cached_property
    def _fitted(self) -> tuple[PropensityModel, PropensityWeights]:
        model, table = self._weights(self.roles.pooled, self.sensitive, self.adjustment_sets)
        na_values = self._source.na_values_by_column(self.frame)
        names = [*self.roles.features, *self.roles.prediction, *self.roles.target]
        recodings = {name: recoding_of(name, self.roles, self._missing, na_values.get(name, ())) for name in names}
        ids = self.ids.name if self._split_by and self.ids is not None else None
        read_rows_with(model, {name: one for name, one in recodings.items() if any(one)}, self.roles.weight, ids)
        return model, table

    @cached_property
    def pooled_table(self) -> PropensityWeights:
        """The weights with the admissible columns pooled, even where `table` uses them as strata."""
        if self.roles.pooled or not self.admissible:
            return self.table
        return self._weights(True, self.sensitive, self.adjustment_sets)[1]

    def table_by(self, column: str) -> PropensityWeights:
        """The weights for the groups of one sensitive column, whatever the other sensitive columns hold or lack."""
        others = set(self.sensitive) - {column}
        sets = [
            {tuple(name for name in columns if name not in others): causes for columns, causes in one.items()}
            for one in self.adjustment_sets
        ]
        return self._weights(self.roles.pooled, [column], sets)[1]

    def table_with_weak_causes(self, index: int = 0) -> PropensityWeights | None:
        """The weights under one adjustment set, if all columns that no test linked to the groups were causes too.

        Many causes that are each too weak for a test can together hide a gap, which these weights would show. None if
        there are fewer than five such columns.
        """
        names = _graph.unlinked_columns(self._identified, self.roles, self._knowledge)
        if len(names) < _MANY_COLUMNS:
            return None
        wider = {
            columns: (*causes, *names) if set(columns) & set(self.sensitive) else causes
            for columns, causes in self.adjustment_sets[index].items()
        }
        return self._weights(self.roles.pooled, self.sensitive, [wider])[1]

    def _weights(
        self, pooled: bool, sensitive: list[str], sets: _graph.Sets
    ) -> tuple[PropensityModel, PropensityWeights]:
        frame = self.features
        if frame[sensitive].isna().any(axis=None):
            # The model of whose group is on record may also use the scores and the outcome.
            frame = pd.concat([frame, self.frame[self.roles.prediction], self._given_scores.outcome_columns], axis=1)
            # Two columns that are mostly missing together would each predict the other's gaps perfectly.
            frame = frame.drop(columns=[name for name in self._incomplete(sets) if name not in sensitive])
        model = PropensityModel(
            sets,
            sensitive,
            self.admissible,
            pooled=pooled,
            missing="keep" if self._missing == "keep" else "error",
            weight=None if self.roles.weight is None else self.frame[self.roles.weight],
            ids=self.ids,
            fit_rows=self.splits["train"],
            clip=self._clip,
            estimator=self._estimator,
            seed=self.seed,
        )
        return model, fitted_table(model, frame)

    def _incomplete(self, sets: _graph.Sets) -> list[str]:
        """The sensitive columns that have missing cells, and that none of these adjustment sets conditions on."""
        needed = {name for one in sets for causes in one.values() for name in causes}
        return [name for name in self.sensitive if name not in needed and self.features[name].isna().any()]

    @property
    def is_exogenous(self) -> bool:
        """Whether the knowledge says that nothing causes the groups."""
        return _graph.is_exogenous(self.cpdag, self.roles)

    @property
    def _has_group(self) -> np.ndarray:
        return self.features[self.sensitive].notna().all(axis=1).to_numpy()

    @cached_property
    def fit_table(self) -> PropensityWeights:
        """The weights that the penalty trains on: `table` with 0 for the test rows.

        Unless the method is "paper", `balance_weights` then balances the groups' covariates on the training rows.
        """
        weights = self.table.weights.index_fill(0, torch.as_tensor(self.splits["test"]), 0)
        table = replaced(self.table, weights=weights, is_correctable=False)  # that finding rests on the test rows too
        if self._discovery["method"] == "paper":
            return table
        return balance_weights(table, self.features, rows=self.splits["train"])

    @cached_property
    def encoded(self) -> Encoded:
        """The rows as a network takes them: `inputs`, `labels`, `encode(frame)` for others, and any `simulation`."""
        encoder = self._fit_encoder()
        target = None
        if self.roles.target:
            positive = self._given_scores.positives.of_targets
            target = Target.fit(self.frame[self.roles.target], self.splits["train"], self._task, positive)
        leaks = [name for name in self.giveaways if name in encoder.names]
        if leaks:
            notify("target-leakage", columns=leaks, names=[str(name) for name in leaks])
        return Encoded(self, encoder, target)

    @cached_property
    def usual_batch_size(self) -> int:
        """The default batch size: for the penalty, 64 rows for each group in each stratum, from 1,024 to 8,192."""
        cells = len(self.features[self.roles.discrete].drop_duplicates())
        return min(max(64 * cells, 1024), 8192)

    def encoded_as(self, state: dict[str, Any]) -> Encoded:
        """The rows under a saved `encoded.state()`. If that state equals this study's encoding, no work is repeated."""
        saved = Encoded.from_state(self, state)
        current = vars(self).get("encoded")  # only if it was computed already
        return (
            current
            if current and (current.encoder, current.target_coding) == (saved.encoder, saved.target_coding)
            else saved
        )

    def simulated(self, inputs: Tensor, encoder: Encoder) -> Simulation | None:
        """Builds `encoded.simulation` for the rows `inputs` under any `encoder`. None where nothing is simulated."""
        # With sample weights, the equations would describe the sample and not the population.
        if self.roles.weight is not None or self.roles.pooled or not self._has_group.all():
            return None
        train = self.splits["train"]
        return simulation_of(self.features, inputs, encoder, self.adjustment_sets, self.table, train, self.seed)

    def interventions(self) -> list[list[pd.DataFrame]] | None:
        """For invented data, whose causes are known: the same people under each intervention, as [stratum][group]."""
        return None

    def true_gap(self, scores_of: Callable[[pd.DataFrame], Tensor]) -> float | None:
        """The decision gap under the true interventions, where those are known."""
        gaps = []
        for frames in self.interventions() or ():
            group = torch.arange(len(frames)).repeat_interleave(len(frames[0]))
            table = PropensityWeights(torch.ones(len(group)), group)
            gaps.append(decision_gap(torch.cat([scores_of(frame) for frame in frames]), table).value)
        return max(gaps, default=None)

    def graph_figure(self) -> Figure:
        owners = graphs.cluster_by_column(self.cpdag.clusters)
        return graphs.draw(self.cpdag, owners[self.sensitive[0]], [owners[column] for column in self.admissible])

    def share(self, device: torch.device | str = "cpu") -> None:
        """Lets rank 0 learn the graph and the weights, and sends them to any other ranks, as bytes and without pickle.

        Call it on every rank, before using the graph or the weights. `device` is where the process group wants its
        tensors: this rank's GPU under NCCL.
        """
        if not self._shared:
            self._identified, table = computed_once(lambda: (self._identified, self.table), torch.device(device))
            self.table = with_columns(table, self.features)
            self._shared = running_group() is not None

    def _load(self) -> pd.DataFrame:
        return self._source.loaded(self._role_options, is_regression=self._task == "regression")

    @cached_property
    def _prepared(self) -> tuple[pd.DataFrame, Roles]:
        frame = self._load()
        check_columns(frame, frame.columns)
        for name, values in self._source.na_values_by_column(frame).items():
            if values:
                frame = without_values(frame, [name], values)
        roles = assign_roles(frame, **self._role_options)
        if not roles.admissible and (self._pooled or self._admissible_first):
            option = "`pooled=True`" if self._pooled else "`admissible_first=True`"
            raise ValueError(f"{option} is about admissible columns. Name some with `admissible=`.")
        frame = as_levels(frame, roles.categorical)
        roles = with_pooling(frame, roles, self._missing, self._pooled)
        return usable_rows(frame, roles, self._missing), roles

    def _split(self, val: float, test: float, rows: slice = slice(None)) -> RowsBySplit:
        frame = self.frame.iloc[rows]
        stratify_by = self.features[self.roles.sensitive].iloc[rows]
        if self.roles.target and frame[self.roles.target[0]].nunique() <= _MAX_STRATIFIED_CLASSES:
            stratify_by = pd.concat([frame[self.roles.target[:1]], stratify_by], axis=1)
        return split_rows(stratify_by, None if self.ids is None else self.ids.iloc[rows], val, test, self.seed)

    def _fit_encoder(self) -> Encoder:
        allowed = self.roles.features if self._read is None else resolved(self._read, self.frame, "column to read")
        for name in (name for name in allowed if name not in [*self.roles.features, *self.roles.prediction]):
            raise ValueError(f"{name!r} is in `read=`, but is the target or is left out. Give it one role.")
        may_read_groups = self._sensitive_inputs and not set(allowed).isdisjoint(self.sensitive)
        if may_read_groups and not self._has_group.all():
            notify("sensitive-columns-hidden", columns=self.sensitive)
        hidden = [] if may_read_groups and self._has_group.all() else self.sensitive
        names = [name for name in self.roles.features if name in allowed and name not in hidden]
        na_values = self._source.na_values_by_column(self.frame)
        encoder = Encoder.fit(self.frame[names].iloc[self.splits["train"]], self.roles.bins, na_values)
        if not sum(encoder.widths):
            raise ValueError(
                "Expected at least one feature, but there is none. Change which columns are dropped or read."
            )
        check_memory(
            4 * len(self.frame) * sum(encoder.widths),
            f"Encoding {len(self.frame):,} rows as {sum(encoder.widths):,} features",
            "Drop columns with many levels, or sample the rows.",
        )
        return encoder

    @cached_property
    def _identified(self) -> _graph.Identified:
        if self._given_graph is not None:
            options = self._knowledge, self._admissible_first, self._discovery["max_sets"]
            return _graph.given(self._given_graph, self.roles, *options)
        rows = self.splits["train"][self._has_group[self.splits["train"]]]
        if len(rows) < _MIN_GRAPH_ROWS and len(self.sensitive) > 1:
            raise ValueError(
                f"Only {len(rows)} rows have all of {listing(self.sensitive)} on record. Name one sensitive column "
                "at a time."
            )
        ids = None if self.ids is None else person_numbers(self.ids, len(self.ids)).numpy()[rows]
        kept = _graph.sampled_rows(self.features[self.sensitive].iloc[rows], ids, self.seed)
        return _graph.learned(
            self.features.iloc[rows[kept]],
            self.roles,
            self._knowledge,
            self._admissible_first,
            ids=None if ids is None else ids[kept],
            **self._discovery,
        )
