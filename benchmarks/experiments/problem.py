"""One data set under one protocol: training a model on it, and judging the model."""

from __future__ import annotations

import dataclasses
import functools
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

from cifair_cli.training import DEFAULT, PAPER_BATCH_SIZE, Schedule, Settings, chosen_prior, module_for, rows_per_step
from cifair_reg import InterventionalFairnessLoss, PropensityWeights, decision_gap, fit_weights, unfairness_per_set
from datamodules import Study

from ..truth import interventions, kolmogorov_gap
from .settings import REFERENCE_EDGES, Protocol, study_for
from .stepping import train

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


def _no_penalty(_: nn.Module, outputs: Tensor, rows: Tensor) -> Tensor:
    return outputs.new_zeros(())


def _predictor(module: nn.Module) -> Predictor:
    return lambda inputs, _groups: module(inputs)


class Problem:
    def __init__(self, setting: str, seed: int, protocol: Protocol) -> None:
        self.setting, self.seed, self.protocol = setting, seed, protocol
        self.study = study = study_for(setting, seed, protocol)
        self.scm = getattr(study, "scm", None)
        self.dag: nx.DiGraph = self.scm.dag if self.scm else nx.DiGraph(REFERENCE_EDGES[setting])
        self.columns = [column for column in study.frame if column in self.dag]
        self.sensitive = study.sensitive
        self.admissible = study.admissible
        self.inputs, self.encode = study.encoded.inputs, study.encoded.encode
        self.regression = study.encoded.task == "regression"
        self.target = study.encoded.labels.float().view(-1, 1)
        self.train_rows = torch.from_numpy(study.splits["train"])
        self.batch_size = rows_per_step(len(self.train_rows))
        self._judged: dict[Predictor, Point] = {}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The feature columns, with the sensitive ones as their groups see them."""
        frame = self.study.frame[self.columns]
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
        return self.table_for([self.true_set]) if self.scm else self.study.table

    def features_of(self, columns: Iterable[str]) -> Tensor:
        """A mask of the encoded features that come from these columns."""
        fixed = self.frame.assign(**{name: self.frame[name].iloc[0] for name in self.columns if name not in columns})
        return self.encode(fixed).std(0) > 1e-4

    @cached_property
    def _regularised(self) -> tuple[float | None, Predictor]:
        """All methods share the weight decay that `fit` would choose for the unpenalised model."""
        modules = {}

        def losses_at(prior: float | None) -> tuple[float, float]:
            module = modules[prior] = self._trained(self.study, self.protocol.settings, 0, prior, _no_penalty)
            losses = module.losses_of(module(self.inputs), self.target)
            return float(losses[self.train_rows].mean()), float(losses[self.study.splits["val"]].mean())

        prior = chosen_prior(self.protocol.settings.priors, losses_at)
        return prior, _predictor(modules[prior])

    @property
    def unpenalised(self) -> Predictor:
        return self._regularised[1]

    def train(
        self,
        penalty: Penalty | None = None,
        *,
        columns: Iterable[str] | None = None,
        batch_size: int | None = None,
        extra: nn.Module | None = None,
    ) -> Predictor:
        """A model trained as by `fit`, but for the penalty and the columns read. `extra` is a penalty's own model."""
        mask = None if columns is None else self.features_of(list(columns))
        arguments = self.study, self.protocol.settings, 1, self._regularised[0], penalty or _no_penalty
        return _predictor(self._trained(*arguments, batch_size=batch_size, mask=mask, extra=extra))

    def train_with_fits_penalty(self, weight: float, study: Study) -> Predictor:
        settings = self.protocol.settings
        penalty = {key: DEFAULT.module[key] for key in ("penalty_options", "simulate")}
        settings = dataclasses.replace(settings, module=settings.module | penalty)
        return _predictor(self._trained(study, settings, weight, self._regularised[0]))

    def _trained(
        self,
        study: Study,
        settings: Settings,
        weight: float,
        prior: float | None,
        penalty: Penalty | None = None,
        *,
        batch_size: int | None = None,
        mask: Tensor | None = None,
        extra: nn.Module | None = None,
    ) -> nn.Module:
        epochs = self.protocol.epochs
        size = PAPER_BATCH_SIZE if epochs else batch_size or self.batch_size
        steps = epochs * math.ceil(len(self.train_rows) / size) if epochs else self.protocol.steps
        module = module_for(study, settings, weight, steps, prior)
        if mask is not None:
            module.backbone.register_forward_pre_hook(lambda _, inputs: inputs[0] * mask)
        if penalty is not None:
            module.penalty_of = functools.partial(penalty, module.backbone)
        module.extra = extra
        train(module, study, Schedule(size, steps))
        return module.requires_grad_(False)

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
        return self.groups_of(self.frame) if self.scm else self.study.table.group

    @cached_property
    def _truth(self) -> tuple[tuple[Tensor, Tensor], Tensor, list[list[tuple[Tensor, Tensor]]]]:
        """Fresh rows with their standardised target, and samples under each intervention."""
        assert self.scm is not None
        fresh, known = self.scm.sample(self.protocol.rows, seed=10**6), self.study.frame["y"].iloc[self.train_rows]
        target = torch.tensor(((fresh[["y"]] - known.mean()) / known.std(ddof=0)).to_numpy())
        cells = 2 ** len(self.sensitive + self.admissible)
        samples = interventions(self.scm, self.protocol.true_rows // (3 if cells > 8 else 1))
        encoded = [[(self.encode(frame), self.groups_of(frame)) for frame in stratum] for stratum in samples]
        return (self.encode(fresh), self.groups_of(fresh)), target, encoded

    def judge(self, knob: object, predict: Predictor) -> Point:
        if predict not in self._judged:
            self._judged[predict] = self._measured(predict)
        return self._judged[predict]._replace(knob=str(knob))

    def _measured(self, predict: Predictor) -> Point:
        table, splits = self._true_table, self.study.splits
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
