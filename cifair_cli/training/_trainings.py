"""A run's trainings, each in a folder of its own, so that a stopped run goes on where it was."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cifair_reg import decision_gap
from cifair_reg.measures import Measured, among_large_groups, excess_over, points, weighted_mean

from .._console import is_first_rank, say
from .._siblings import datamodules
from ..runs import Backbone, outputs_for, read_json, write_json
from ._search import Trial, accuracy_of, chosen_prior
from ._settings import Resolved
from ._trainer import CHECKPOINT, Module, module_for, train


@dataclass
class Trainings:
    """Every rank runs this. Rank 0 alone measures a model, and all read its result, so all take the same next step."""

    study: datamodules.Study
    resolved: Resolved
    backbone: Backbone | None
    folder: Path
    budget: float
    trainer_options: dict[str, Any]
    trials: list[Trial] = field(default_factory=list)
    _prior: float | None = None

    def unpenalised(self) -> Trial:
        """Also settles the strength of the prior, which the penalised models then share."""
        tried: dict[float | None, Trial] = {}

        def losses_at(prior: float | None) -> tuple[float, float]:
            trial = tried[prior] = self._trial(0, prior)
            return trial.train_loss, trial.val_loss

        self._prior = chosen_prior(self.resolved.settings.priors, losses_at)
        self.trials.append(tried[self._prior])
        return self.trials[-1]

    def penalised(self, weight: float) -> Trial:
        self.trials.append(self._trial(weight, self._prior))
        return self.trials[-1]

    def restored(self, trial_name: str) -> Module:
        module = module_for(self.study, self.resolved.settings, backbone=self.backbone)
        checkpoint = torch.load(self.folder / trial_name / CHECKPOINT, map_location="cpu", weights_only=True)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module

    def measured(self, module: Module, split: str) -> Measured:
        study, encoded = self.study, self.study.encoded
        rows, table = study.splits[split], study.table if split == "test" else study.fit_table
        outputs, target = outputs_for(module, encoded.inputs[rows]), encoded.labels[rows].double()
        weights = table.sample_weight_of(rows)
        if encoded.task == "regression":  # back to the target's units
            scale, mean = outputs.new_tensor(encoded.target.scale), outputs.new_tensor(encoded.target.mean)
            scores = outputs * scale + mean
            accuracy = module.accuracy_of(scores, target * scale + mean, weights)
        else:
            scores, accuracy = module.scores_of(outputs), {"auc": module.accuracy_of(outputs, target, weights)["auc"]}
        return Measured.of(table, rows, module.points_of(outputs), scores, accuracy)

    def _trial(self, weight: float, prior: float | None) -> Trial:
        settings = self.resolved.settings
        more_decay = prior != settings.priors[0]
        name = f"weight_{weight:g}" + (f"_prior_{prior:g}" if more_decay else "")
        result, trainer = self.folder / name / "result.json", None
        if not result.exists():
            schedule = self.resolved.penalised if weight else self.resolved.unpenalised
            module = module_for(self.study, settings, weight, schedule.steps, prior, self.backbone)
            trainer = train(module, self.study, schedule, self.trainer_options, self.folder / name)
            if is_first_rank():
                write_json(result, {"trial": dataclasses.asdict(self._judged(name, weight))})
            trainer.strategy.barrier()
        trial = Trial(**read_json(result)["trial"])
        accuracy = accuracy_of(trial, self.study.encoded.task == "regression")
        remarks = " (more weight decay)" * more_decay + " (finished earlier)" * (trainer is None)
        say(f"Penalty weight {weight:<5g} validation {accuracy}, gap {points(trial.gap)} points{remarks}")
        return trial

    def _judged(self, name: str, weight: float) -> Trial:
        module, splits, encoded = self.restored(name), self.study.splits, self.study.encoded
        seen = np.concatenate([splits["train"], splits["val"]])
        outputs = outputs_for(module, encoded.inputs)[seen]
        if not outputs.isfinite().all():
            raise ValueError(f"Training diverged at penalty weight {weight:g}. Try a smaller one, or full precision.")
        losses = module.losses_of(outputs, encoded.labels[seen])
        train_losses, val_losses = losses.tensor_split([len(splits["train"])])
        validation = self.measured(module, "val")
        gap = decision_gap(module.scores_of(outputs), self.study.fit_table, seen)
        gaps = [gap]
        if self.resolved.settings.module["simulate"] and encoded.simulation is not None:
            gaps += encoded.simulation.gaps(lambda rows: module.scores_of(outputs_for(module, rows)))
        error = validation.accuracy.get("rmse", 1 - validation.accuracy.get("auc", 0))
        return Trial(
            name=name,
            penalty_weight=float(weight),
            error=error if math.isfinite(error) else 0.5,  # one class only: AUC says nothing
            excess=max(excess_over(self.budget, one, validation.gap) for one in gaps),
            gap=among_large_groups(gap),
            unfairness=validation.unfairness,
            train_loss=weighted_mean(train_losses, self.study.table.sample_weight_of(splits["train"])),
            val_loss=weighted_mean(val_losses, self.study.table.sample_weight_of(splits["val"])),
        )
