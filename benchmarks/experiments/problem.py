"""One data set under one protocol: training a model on it, and judging the model."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from cifair_cli._recipe import rows_per_step
from cifair_reg import InterventionalFairnessLoss, PropensityWeights, decision_gap, fit_weights, unfairness_per_set

from ..truth import interventions, kolmogorov_gap
from .settings import REFERENCE_EDGES, Protocol, data_for

Penalty = Callable[[nn.Module, Tensor, Tensor], Tensor]  # of the network, its outputs and their rows
Predictor = Callable[[Tensor, Tensor], Tensor]  # from inputs and groups to (rows, 1) scores
Models = Iterator[tuple[object, Predictor]]  # each with the setting that made it

GAP = 0.10  # where accuracy is compared
PROBE = "probe "  # marks a setting that was chosen with an eye on the judged gap, and so may serve only the curve

# One kernel judges every method. Targets are standardised, and classifiers give logits.
KERNEL = {"bandwidth": 1.0, "debias": False, "n_features": 128}


class Point(NamedTuple):
    """One model. `error` is RMSE or 1 - AUC. `selected` is each group's share above a probability of one half."""

    knob: str
    error: float
    gap: float
    gap_low: float
    unfairness: float
    validation: float
    selected: list[float]


class Problem:
    def __init__(self, setting: str, seed: int, protocol: Protocol) -> None:
        self.setting, self.seed, self.protocol = setting, seed, protocol
        self.data = data = data_for(setting, seed, protocol)
        self.scm = getattr(data, "scm", None)
        self.dag: nx.DiGraph = self.scm.dag if self.scm else nx.DiGraph(REFERENCE_EDGES[setting])
        self.columns = [column for column in data.frame if column in self.dag]
        self.sensitive = data.sensitive
        self.admissible = data.admissible
        self.inputs = data.encode(data.frame)
        self.regression = data.task == "regression"
        self.target = torch.empty(len(self.inputs), 1)
        for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
            for _, target, rows in loader:
                self.target[rows] = target.float().view(-1, 1)
        self.train_rows = torch.from_numpy(data.splits["train"])
        self.batch_size = rows_per_step(len(self.train_rows))
        self._judged: dict[Predictor, Point] = {}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The feature columns, with the sensitive ones as their groups see them."""
        frame = self.data.frame[self.columns]
        return frame.assign(age=np.where(frame["age"] > 25, 26, 25)) if self.setting == "german" else frame

    @cached_property
    def codes(self) -> pd.DataFrame:
        """The same with levels as numbers, which is how PC and GES read them."""
        levels = {
            name: pd.factorize(column, sort=True, use_na_sentinel=False)[0]
            for name, column in self.frame.items()
            if column.dtype.kind != "f" and (column.dtype.kind != "i" or column.nunique() == 2)
        }
        return self.frame.assign(**levels)

    @cached_property
    def true_set(self) -> dict[tuple[str, ...], list[str]]:
        clusters = [self.sensitive, *(self.scm.admissible if self.scm else ())]
        return {tuple(own): sorted({cause for c in own for cause in self.dag.pred[c]} - set(own)) for own in clusters}

    def table_for(self, sets: Sequence[Any], **options: Any) -> PropensityWeights:
        roles = self.sensitive, self.admissible
        return fit_weights(self.frame, sets, *roles, fit_rows=self.train_rows, seed=self.seed, **options)

    @cached_property
    def _true_table(self) -> PropensityWeights:
        """Validation uses the true parents, so that no method's own graph has a say in another's penalty weight."""
        return self.table_for([self.true_set]) if self.scm else self.data.table

    def features_of(self, columns: Iterable[str]) -> Tensor:
        """A mask of the encoded features that come from these columns."""
        fixed = self.frame.assign(**{name: self.frame[name].iloc[0] for name in self.columns if name not in columns})
        return self.data.encode(fixed).std(0) > 1e-4

    def task_loss(self, outputs: Tensor, rows: Tensor) -> Tensor:
        loss = nn.functional.mse_loss if self.regression else nn.functional.binary_cross_entropy_with_logits
        return loss(outputs, self.target[rows])

    @cached_property
    def _regularised(self) -> tuple[float, Predictor]:
        """The weight decay of all methods is the weakest within 1% of the best unpenalised validation loss."""
        rows = torch.from_numpy(self.data.splits["val"])
        models = {prior: self.train(prior=prior) for prior in ((5,) if self.protocol.epochs else (5, 25, 100))}
        losses = {prior: float(self.task_loss(model(self.inputs[rows], rows), rows)) for prior, model in models.items()}
        return next((prior, models[prior]) for prior, loss in losses.items() if loss <= 1.01 * min(losses.values()))

    @property
    def unpenalised(self) -> Predictor:
        return self._regularised[1]

    def train(
        self,
        penalty: Penalty | None = None,
        *,
        columns: Iterable[str] | None = None,
        batch_size: int | None = None,
        extra: Sequence[Tensor] = (),
        prior: float | None = None,
    ) -> Predictor:
        """`extra` are a penalty's own parameters."""
        mask = torch.ones(self.inputs.shape[1]) if columns is None else self.features_of(list(columns))
        inputs, published = self.inputs * mask, self.protocol.epochs is not None
        decay = (prior or self._regularised[0]) / len(self.train_rows)
        torch.manual_seed(self.seed)
        layers: list[nn.Module] = []
        for sizes in itertools.pairwise([inputs.shape[1], *self.protocol.hidden, 1]):
            layers += [nn.Linear(*sizes), nn.ReLU() if published else nn.SiLU()]
        network = nn.Sequential(*layers[:-1])
        parameters = [*network.parameters(), *extra]

        per_epoch = math.ceil(len(self.train_rows) / (256 if published else batch_size or self.batch_size))
        steps = self.protocol.epochs * per_epoch if self.protocol.epochs else self.protocol.steps
        if published:
            optimizer: torch.optim.Optimizer = torch.optim.AdamW(parameters, 1e-3, fused=True)
        else:
            optimizer = torch.optim.Adam(parameters, 1e-2, weight_decay=decay, fused=True)
        shuffles = (self.train_rows[torch.randperm(len(self.train_rows))] for _ in itertools.count())
        batches = (rows for shuffled in shuffles for rows in shuffled.tensor_split(per_epoch))
        for step, rows in zip(range(steps), batches, strict=False):
            if not published:
                optimizer.param_groups[0]["lr"] = 1e-2 * math.cos(math.pi / 2 * step / steps) ** 2
            outputs = network(inputs.index_select(0, rows))
            loss = self.task_loss(outputs, rows)
            if penalty is not None:
                loss = loss + (1 if published else min(5 * step / steps, 1)) * penalty(network, outputs, rows)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        network.requires_grad_(False)
        return lambda features, _groups: network(features * mask)

    def sweep(self, model_at: Callable[[float], Predictor], strengths: Sequence[float]) -> Models:
        """A model at each strength, then two more that close in on `GAP`, since a chord lies above a convex curve."""
        gaps: dict[float, float] = {}

        def tried(strength: float) -> Predictor:
            model = model_at(strength) if strength else self.unpenalised
            gaps[strength] = self.judge(strength, model).gap
            return model

        for strength in strengths:
            yield strength, tried(strength)
        for _ in range(2):
            ordered = sorted(gaps)
            first = next((index for index, strength in enumerate(ordered) if gaps[strength] <= GAP), 0)
            if first == 0:
                return
            weak, strong = ordered[first - 1 : first + 1]
            share = math.log(gaps[weak] / GAP) / math.log(gaps[weak] / max(gaps[strong], 1e-3))
            weak = weak or strong / 10
            strength = weak * (strong / weak) ** min(max(share, 0.2), 0.8)
            yield f"{PROBE}{strength:.3g}", tried(strength)

    def _error(self, outputs: Tensor, target: Tensor) -> float:
        if self.regression:
            return float((outputs - target).square().mean().sqrt())
        return 1 - float(roc_auc_score(target, outputs))

    def groups_of(self, frame: pd.DataFrame) -> Tensor:
        """Synthetic groups as binary numbers, which is also their order in the table."""
        return torch.tensor(frame[self.sensitive].to_numpy() @ 2 ** np.arange(len(self.sensitive))[::-1])

    @cached_property
    def groups(self) -> Tensor:
        return self.groups_of(self.frame) if self.scm else self.data.table.group

    @cached_property
    def _truth(self) -> tuple[tuple[Tensor, Tensor], Tensor, list[list[tuple[Tensor, Tensor]]]]:
        """Fresh rows with their standardised target, and samples under each intervention."""
        assert self.scm is not None
        fresh, known = self.scm.sample(self.protocol.rows, seed=10**6), self.data.frame["y"].iloc[self.train_rows]
        target = torch.tensor(((fresh[["y"]] - known.mean()) / known.std(ddof=0)).to_numpy())
        cells = 2 ** len(self.sensitive + self.admissible)
        samples = interventions(self.scm, self.protocol.true_rows // (3 if cells > 8 else 1))
        encoded = [[(self.data.encode(frame), self.groups_of(frame)) for frame in stratum] for stratum in samples]
        return (self.data.encode(fresh), self.groups_of(fresh)), target, encoded

    def judge(self, knob: object, predict: Predictor) -> Point:
        if predict not in self._judged:
            self._judged[predict] = self._measured(predict)
        return self._judged[predict]._replace(knob=str(knob))

    def _measured(self, predict: Predictor) -> Point:
        table, splits = self._true_table, self.data.splits
        outputs = predict(self.inputs, self.groups)
        measure = InterventionalFairnessLoss(table, temperature=math.inf, **KERNEL)
        val, test = splits["val"], splits["test"]
        validation = self._error(outputs[val], self.target[val]) + float(measure(outputs[val], val))
        if self.scm is None:  # nothing causes the sensitive columns in the reference DAGs, so the table is exact
            gap, unfairness = decision_gap(outputs[test], table, test), float(measure(outputs[test], test))
            selected = [float((outputs[test][table.group[test] == g] > 0).float().mean()) for g in table.group_names]
            error = self._error(outputs[test], self.target[test])
            return Point("", error, gap.value, gap.low, unfairness, validation, selected)

        fresh, target, samples = self._truth
        true_gap = unfairness = 0.0
        for stratum in samples:
            scores = [predict(*sample) for sample in stratum]
            true_gap = max(true_gap, kolmogorov_gap([one.numpy() for one in scores]))
            pooled, groups = torch.cat(scores)[::3], torch.cat([group for _, group in stratum])[::3]
            unfairness += float(
                unfairness_per_set(pooled, torch.ones_like(pooled), groups, n_groups=len(scores), **KERNEL)
            )
        return Point("", self._error(predict(*fresh), target), true_gap, true_gap, unfairness, validation, [])
