"""One training under Lightning: its settings, its schedule, its module and its trainer.

`DEFAULT` and `PAPER` are the two named `Settings`. `Resolved` adds the batch sizes and steps that they give one study.
`module_for` then makes the model, and `train` trains it.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import inspect
import io
import logging
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm.auto import tqdm

from cifair_reg import BinnedLinear, Budget
from cifair_reg.columns import nearest_name
from cifair_reg.diagnostics import BudgetWarning, held_back, listing
from cifair_reg.ranks import rank_and_size, running_group
from lightning_modules import FairClassifier, FairRegressor

from .._siblings import datamodules
from ..runs import Backbone, perceptron, write_whole

_USUAL_EPOCHS = 30
_USUAL_STEPS = (600, 2000)  # at least, and at most
_LEAST_EPOCHS = 3
Module = FairClassifier | FairRegressor
CHECKPOINT = "last.ckpt"
PLACING = ("accelerator", "devices", "num_nodes", "strategy")  # the options that say where the work runs
_VALIDATIONS = 10  # in one training, each with a checkpoint
_RESERVED = {"callbacks", "logger", "default_root_dir", "enable_checkpointing", "plugins", "fast_dev_run", "barebones"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A way to train, as plain data that survives JSON.

    Attributes:
        network: the arguments of `perceptron`.
        module: those of `FairClassifier` or `FairRegressor`.
        priors: L2 strengths on the summed loss, in the order tried, so that the weight decay is prior / training rows.
            None keeps the module's default decay.
        warmup_share: the share of the steps over which a fixed penalty weight rises from 0.
        epochs: if not given, 30 of them but from 600 to 2,000 steps, and at least 3.
        rows_per_set: the rows that a penalised model's batch should have for each adjustment set. With fewer, the worst
            of many noisy sets drives a model to a constant.
        steers: try maps and one training under the budget, in place of a search over fixed weights.
    """

    network: dict[str, Any]
    module: dict[str, Any]
    priors: Sequence[float | None] = (None,)
    warmup_share: float = 0.0
    epochs: int | None = None
    rows_per_set: int = 0
    steers: bool = False


DEFAULT = Settings(
    network={"hidden": [64, 64], "activation": "silu", "binned": True},
    module={
        "learning_rate": 1e-2,
        "schedule": "cosine",
        "decoupled_weight_decay": False,
        "penalty_options": {"bandwidth": "robust"},
        "simulate": True,
    },
    priors=(5, 25, 100),
    warmup_share=0.2,
    rows_per_set=256,
    steers=True,
)
PAPER = Settings(
    network={"hidden": [32], "activation": "relu"},
    module={
        "learning_rate": 1e-3,
        "penalty_options": {"bandwidth": "median", "features": "phase", "debias": False, "relative_temperature": False},
        "simulate": False,
    },
    epochs=1000,
)
PAPER_BATCH_SIZE = 256


def settings_of(preset: str | None) -> Settings:
    if preset not in (None, "paper"):
        raise ValueError(f"Expected `preset` to be 'paper' or left out, but got {preset!r}.")
    return PAPER if preset else DEFAULT


def propensity_network(seed: int) -> Any:
    """Makes the paper's model of the propensities, with one hidden layer of 64 units."""
    from sklearn.neural_network import MLPClassifier

    return MLPClassifier((64,), batch_size=PAPER_BATCH_SIZE, random_state=seed)


def preset_options(preset: str | None, seed: int) -> dict[str, Any]:
    """Returns a preset's options for the study and its batches. Those that the user gives override them."""
    if preset is None:
        return {}
    return {
        "method": "paper",
        "knowledge": None,
        "estimator": propensity_network(seed),
        "batch_size": PAPER_BATCH_SIZE,
        "test_fraction": 0.1,
    }


def rows_per_step(training_rows: int, wanted: int = 0) -> int:
    """Returns a batch size of an eighth of the rows, or any more that are `wanted`, within 1,024 to 4,096.

    Near a small gap the penalty's gradient is mostly noise, so a large table gets large batches.
    """
    return min(max(training_rows // 8, wanted, 1024), 4096)


@dataclass(frozen=True)
class Schedule:
    """One training's batch size and number of steps. `balanced` batches draw small groups more often."""

    batch_size: int
    steps: int
    balanced: bool = False


@dataclass(frozen=True)
class Resolved:
    """Settings with the schedules that they give one study: all that a resumed run needs to go on as it began."""

    settings: Settings
    unpenalised: Schedule
    penalised: Schedule

    @classmethod
    def of(
        cls,
        settings: Settings,
        study: datamodules.Study,
        trainer_options: Mapping[str, Any],
        batch_size: int | None,
        balanced: bool,
    ) -> Resolved:
        rows = len(study.splits["train"])
        max_epochs, max_steps = (trainer_options.get(limit) or -1 for limit in ("max_epochs", "max_steps"))

        def schedule(wanted: int) -> Schedule:
            # With a number of epochs given, larger batches would mean fewer steps.
            enlarged = 0 if trainer_options.get("max_epochs") else rows_per_step(rows, wanted)
            size = batch_size or max(study.usual_batch_size, enlarged)
            per_epoch = math.ceil(rows / size)
            usual_steps = min(max(_USUAL_EPOCHS * per_epoch, _USUAL_STEPS[0]), _USUAL_STEPS[1])
            usual = max(math.ceil(usual_steps / per_epoch), _LEAST_EPOCHS)
            given = (limit for limit in (max_epochs * per_epoch, max_steps) if limit > 0)
            return Schedule(size, min(given, default=(settings.epochs or usual) * per_epoch), balanced)

        return cls(settings, schedule(0), schedule(settings.rows_per_set * len(study.adjustment_sets)))

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Resolved:
        return cls(Settings(**stored["settings"]), Schedule(**stored["unpenalised"]), Schedule(**stored["penalised"]))


def check_trainer_options(options: dict[str, Any]) -> None:
    known = set(inspect.signature(lightning.Trainer).parameters) - _RESERVED
    for name in options:
        if name in _RESERVED:
            raise ValueError(f"fit sets the trainer's {name} itself. To choose it, use lightning_modules directly.")
        if name not in known:
            nearest = nearest_name(name, known)
            hint = f"Did you mean {nearest!r}?" if nearest else f"Choose from {listing(sorted(known), 30)}."
            raise ValueError(f"Lightning's Trainer has no option {name!r}. {hint}")


class _ProgressBar(lightning.Callback):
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
    """Saves atomically. Lightning saves through the system's temporary folder, and a kill can cut the copy short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_whole(Path(path), buffer.getvalue())


@contextlib.contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silences Lightning's banners and tips, which are about choices that `fit` has made for the user."""
    # `fit` judges its models by itself, so the budget's notices are held back too.
    with warnings.catch_warnings(), held_back(BudgetWarning), contextlib.ExitStack() as afterwards:
        warnings.filterwarnings("ignore", module="lightning")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            afterwards.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


@contextlib.contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seeds the CPU's generator and that of a CUDA device, and restores them afterwards."""
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        yield


class Ranks:
    """The processes that a run's trainer options ask for, whether Lightning or something else starts them."""

    @_quiet_lightning()
    def __init__(self, options: Mapping[str, Any]) -> None:
        placing: dict[str, Any] = {"devices": 1} | {key: copy.copy(options[key]) for key in PLACING if key in options}
        self._trainer = lightning.Trainer(barebones=True, **placing)

    @property
    def is_first(self) -> bool:
        # A trainer of one device calls itself rank 0 even within a process group of the user's.
        return self._trainer.is_global_zero and rank_and_size()[0] == 0

    @_quiet_lightning()
    def meet(self) -> None:
        """Joins all ranks in a process group, starting them if need be, and returns once all have come."""
        if running_group() is None and self._trainer.world_size > 1:
            self._trainer.validate(_Idle(), [0], verbose=False)
        self.wait_for_all()

    @staticmethod
    def wait_for_all() -> None:
        if running_group() is not None:
            torch.distributed.barrier()


class _Idle(lightning.LightningModule):
    """A module that does nothing. Validating it makes Lightning start the ranks."""

    def __init__(self) -> None:
        super().__init__()
        self.layer = torch.nn.Linear(1, 1)  # some strategies refuse a module without parameters

    def validation_step(self, *_: Any) -> None:
        pass


def in_output_units(budget: Budget, target: Any) -> Budget:
    """Standardises a regression's threshold to (threshold - mean) / scale, as its network's outputs are."""
    if budget.threshold is None or target.kind != "regression":
        return budget
    if len(target.columns) > 1:
        raise ValueError("One `threshold` cannot serve several targets, each in its own units. Use `top`.")
    return dataclasses.replace(budget, threshold=(budget.threshold - target.mean[0]) / target.scale[0])


def module_for(
    study: datamodules.Study,
    settings: Settings,
    weight: float = 0,
    steps: int = 0,
    prior: float | None = None,
    backbone: Backbone | None = None,
    budget: Budget | None = None,
) -> Module:
    """Makes an untrained model, whose initial parameters depend only on the study's seed.

    It will train for `steps` at the fixed penalty `weight`, or with a `budget` at a weight that steers itself. `prior`
    is one of `Settings.priors`.
    """
    sizes = study.encoded.n_features, study.encoded.n_outputs
    with _seeded(study.seed, torch.device("cpu")):
        network = backbone(*sizes) if backbone else perceptron(*sizes, **settings.network)
    first = None if backbone else next(network.children())
    if steps and isinstance(first, BinnedLinear):  # a model without steps will load its bin edges
        first.cut_for(*(values[study.splits["train"]] for values in (study.encoded.inputs, study.encoded.labels)))
    options = dict(settings.module)
    if budget is None:
        options |= {"penalty_weight": float(weight), "warmup_steps": int(settings.warmup_share * steps)}
    else:
        options["budget"] = in_output_units(budget, study.encoded.target)
    options["penalty_options"] = {**options["penalty_options"], "seed": study.seed}
    if prior is not None:
        options["weight_decay"] = prior / len(study.splits["train"])
    task = FairRegressor if study.encoded.task == "regression" else FairClassifier
    return task(network, **options)


@_quiet_lightning()
def train(
    module: Module,
    study: datamodules.Study,
    schedule: Schedule,
    options: Mapping[str, Any],
    folder: Path | None = None,
) -> lightning.Trainer:
    """Trains the module, with the user's `options` for the trainer.

    With a `folder`, it validates, logs and saves there, and resumes from any checkpoint that it finds.
    """
    per_epoch = math.ceil(len(study.splits["train"]) / schedule.batch_size)
    max_epochs = options.get("max_epochs") or -1
    by_steps = schedule.steps == options.get("max_steps") != max_epochs * per_epoch
    every = max(schedule.steps // per_epoch // _VALIDATIONS, 1)
    arguments = {
        "devices": 1,
        "check_val_every_n_epoch": every,
        "num_sanity_val_steps": 0,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        **options,
        # Under max_steps, Lightning counts an empty epoch when it resumes, so a limit on epochs must not bind.
        "max_epochs": max_epochs if by_steps else math.ceil(schedule.steps / per_epoch),
        "max_steps": schedule.steps if by_steps else -1,
    }
    if folder is None:
        trainer = lightning.Trainer(logger=False, enable_checkpointing=False, limit_val_batches=0, **arguments)
    else:
        saver = ModelCheckpoint(
            folder, "last", every_n_epochs=every, save_on_train_epoch_end=True, enable_version_counter=False
        )
        trainer = lightning.Trainer(
            logger=TensorBoardLogger(folder.parent, name="", version=folder.name, default_hp_metric=False),
            callbacks=[saver, _ProgressBar(folder.name.replace("_", " ").capitalize())],
            plugins=[_WholeCheckpoints()],
            **arguments,
        )
    data = datamodules.TabularDataModule(study, batch_size=schedule.batch_size, balanced=schedule.balanced)
    resume_from = folder / CHECKPOINT if folder is not None and (folder / CHECKPOINT).exists() else None
    try:
        with _seeded(study.seed, trainer.strategy.root_device):  # for a backbone with dropout
            trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
    except SystemExit:
        if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
            raise KeyboardInterrupt from None
        raise
    if folder is not None:
        trainer.save_checkpoint(folder / CHECKPOINT)
    return trainer
