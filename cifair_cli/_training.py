"""One training at a time, each in a folder of its own, so that a stopped run goes on where it was."""

from __future__ import annotations

import contextlib
import dataclasses
import inspect
import io
import logging
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm.auto import tqdm

from cifair_reg import decision_gap
from cifair_reg._columns import no_such_column
from lightning_modules import FairClassifier, FairRegressor

from ._console import is_first_rank, say
from ._folder import read_json, write_json, write_whole
from ._measures import Measured, among_large_groups, points
from ._network import Backbone, outputs_for, perceptron
from ._recipe import Recipe, rows_per_step
from ._search import Trial, accuracy_of, excess_over
from ._siblings import datamodules

_CHECKS = 10  # validations, and checkpoints, in one training
_RESERVED = {"callbacks", "logger", "default_root_dir", "enable_checkpointing", "plugins", "fast_dev_run", "barebones"}


def check_trainer_options(options: dict[str, Any]) -> None:
    known = set(inspect.signature(lightning.Trainer).parameters) - _RESERVED
    for name in options:
        if name in _RESERVED:
            raise ValueError(f"fit sets the trainer's {name} itself. To choose it, use lightning_modules directly.")
        if name not in known:
            hint = str(no_such_column(name, sorted(known))).partition(". ")[2].replace("columns", "options")
            raise ValueError(f"Lightning's Trainer has no option {name!r}. {hint}")


class _Progress(lightning.Callback):
    def __init__(self, label: str) -> None:
        self._label = label

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        total, hidden = trainer.estimated_stepping_batches, None if trainer.is_global_zero else True
        self._bar = tqdm(desc=self._label, total=total, initial=trainer.global_step, leave=False, disable=hidden)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._bar.update()

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own save goes through the system's temporary folder, and a kill can cut the copy from there."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, buffer := io.BytesIO())
        write_whole(Path(path), buffer.getvalue())


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its banners and tips are about choices that `fit` has made for the user."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@dataclass
class Trainings:
    """Every rank runs this. Rank 0 alone measures a model, and all read its result, so all take the same next step."""

    data: datamodules.TabularDataModule
    recipe: Recipe
    backbone: Backbone | None
    folder: Path
    budget: float
    seed: int
    trainer_options: dict[str, Any]
    fixed_batches: bool
    trials: list[Trial] = field(default_factory=list)
    _prior: float | None = None
    _sets: int = 0  # read from a result, since other ranks may not have the graph yet

    def unpenalised(self) -> Trial:
        """Also settles the strength of the prior, which the penalised models then share."""
        tried: dict[float | None, Trial] = {}
        for prior in self.recipe.priors:
            self._prior = prior
            trial = tried[prior] = self._trial(0)
            overfits = trial.val_loss - trial.train_loss > max(0.05 * trial.train_loss, 0.01)
            if not overfits or trial.val_loss > min(t.val_loss for t in tried.values()):
                break
        # A stronger prior can flatten a penalised model, so it must earn its place.
        least = min(trial.val_loss for trial in tried.values())
        self._prior = next(prior for prior, trial in tried.items() if trial.val_loss <= 1.03 * least)
        self.trials.append(tried[self._prior])
        return self.trials[-1]

    def penalised(self, weight: float) -> Trial:
        self.trials.append(self._trial(weight))
        return self.trials[-1]

    def restored(self, trial_name: str) -> FairClassifier | FairRegressor:
        module = self._module(0, 0)
        checkpoint = torch.load(self.folder / trial_name / "last.ckpt", map_location="cpu", weights_only=True)
        module.load_state_dict(checkpoint["state_dict"])
        return module

    def measured(self, module: FairClassifier | FairRegressor, split: str) -> Measured:
        rows, table = self.data.splits[split], self.data.table if split == "test" else self.data.fit_table
        inputs, target = self.data._tensors
        outputs, target = outputs_for(module, inputs[rows]), target[rows].double()
        scores, coding = module._scores(outputs), self.data._target
        if coding.kind == "regression":  # back to the target's units
            scale, mean = outputs.new_tensor(coding.scale), outputs.new_tensor(coding.mean)
            scores = outputs * scale + mean
            accuracy = module._accuracy(scores, target * scale + mean)
        else:
            accuracy = {"auc": module._accuracy(outputs, target)["auc"]}
        return Measured.of(table, rows, module._points(outputs), scores, accuracy)

    def _module(self, weight: float, steps: int) -> FairClassifier | FairRegressor:
        sizes = self.data.n_features, self.data.n_outputs
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(self.seed)
            network = self.backbone(*sizes) if self.backbone else perceptron(*sizes, **self.recipe.network)
        options = {**self.recipe.module, "warmup_steps": int(self.recipe.warmup_share * steps)}
        options["penalty_options"] = {**options.get("penalty_options", {}), "seed": self.seed}
        if self._prior is not None:
            options["weight_decay"] = self._prior / len(self.data.splits["train"])
        task = FairRegressor if self.data.task == "regression" else FairClassifier
        return task(network, penalty_weight=float(weight), simulate=self.recipe.simulates, **options)

    def _trial(self, weight: float) -> Trial:
        name = f"weight_{weight:g}" + (f"_prior_{self._prior:g}" if self._prior != self.recipe.priors[0] else "")
        result, trainer = self.folder / name / "result.json", None
        if not result.exists():
            with _quiet_lightning():
                trainer = self._train(name, weight)
            if is_first_rank():
                sets = len(self.data.adjustment_sets)
                write_json(result, {"trial": dataclasses.asdict(self._judged(name, weight)), "sets": sets})
            trainer.strategy.barrier()
        stored = read_json(result)
        trial, self._sets = Trial(**stored["trial"]), stored.get("sets", 0)
        if trainer is not None:
            trainer.strategy.barrier()  # rank 0 may move the folder once all have read
        accuracy = accuracy_of(trial, self.data.task == "regression")
        remarks = " (more weight decay)" * ("prior" in name) + " (finished earlier)" * (trainer is None)
        say(f"Penalty weight {weight:<5g} validation {accuracy}, gap {points(trial.gap)} points{remarks}")
        return trial

    def _train(self, name: str, weight: float) -> lightning.Trainer:
        rows = len(self.data.splits["train"])
        if not self.fixed_batches:
            self.data._enlarge_batches(rows_per_step(rows, self.recipe.rows_per_set * self._sets if weight else 0))
        per_epoch = math.ceil(rows / self.data._rows_per_batch)
        usual = math.ceil(np.clip(30 * per_epoch, 600, max(2000, 3 * per_epoch)) / per_epoch)
        max_epochs, max_steps = (self.trainer_options.get(limit) or -1 for limit in ("max_epochs", "max_steps"))
        given = [max_epochs * per_epoch, max_steps]
        steps = min((limit for limit in given if limit > 0), default=(self.recipe.epochs or usual) * per_epoch)
        by_steps = steps == max_steps != max_epochs * per_epoch
        every = max(steps // per_epoch // _CHECKS, 1)
        checkpoint = self.folder / name / "last.ckpt"
        saver = ModelCheckpoint(
            checkpoint.parent, "last", every_n_epochs=every, save_on_train_epoch_end=True, enable_version_counter=False
        )
        options = {
            "devices": 1,
            "check_val_every_n_epoch": every,
            "num_sanity_val_steps": 0,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            **self.trainer_options,
            # Under max_steps, Lightning counts an empty epoch when it resumes, so a limit on epochs must not bind.
            "max_epochs": max_epochs if by_steps else math.ceil(steps / per_epoch),
            "max_steps": steps if by_steps else -1,
        }
        trainer = lightning.Trainer(
            logger=TensorBoardLogger(self.folder, name="", version=name, default_hp_metric=False),
            callbacks=[saver, _Progress(f"Penalty weight {weight:g}")],
            plugins=[_WholeCheckpoints()],
            **options,
        )
        resume_from = checkpoint if checkpoint.exists() else None
        try:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(self.seed)  # for a backbone with dropout
                trainer.fit(self._module(weight, steps), datamodule=self.data, ckpt_path=resume_from, weights_only=True)
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
                raise KeyboardInterrupt from None
            raise
        trainer.save_checkpoint(checkpoint)
        return trainer

    def _judged(self, name: str, weight: float) -> Trial:
        module, splits, (inputs, target) = self.restored(name), self.data.splits, self.data._tensors
        seen = np.concatenate([splits["train"], splits["val"]])
        outputs = outputs_for(module, inputs)[seen]
        if not outputs.isfinite().all():
            raise ValueError(f"Training diverged at penalty weight {weight:g}. Try a smaller one, or full precision.")
        train_losses, val_losses = module._row_losses(outputs, target[seen]).tensor_split([len(splits["train"])])
        validation = self.measured(module, "val")
        gap = decision_gap(module._scores(outputs), self.data.fit_table, seen)
        gaps = [gap]
        if self.recipe.simulates and self.data.simulation is not None:
            gaps += self.data.simulation._gaps(lambda rows: module._scores(outputs_for(module, rows)))
        error = validation.accuracy.get("rmse", 1 - validation.accuracy.get("auc", 0))
        return Trial(
            name=name,
            penalty_weight=float(weight),
            error=error if math.isfinite(error) else 0.5,  # one class only: AUC says nothing
            excess=max(excess_over(self.budget, one, validation.gap) for one in gaps),
            gap=among_large_groups(gap),
            unfairness=validation.unfairness,
            train_loss=float(train_losses.mean()),
            val_loss=float(val_losses.mean()),
        )
