"""The two named ways to train, and what they come to for one table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._siblings import datamodules

_USUAL_EPOCHS = 30
_USUAL_STEPS = (600, 2000)  # at least, and at most
_LEAST_EPOCHS = 3


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Plain data that survives JSON.

    Attributes:
        network: the arguments of `perceptron`.
        module: those of `FairClassifier` or `FairRegressor`.
        priors: L2 strengths on the summed loss, in the order tried. None keeps the module's own weight decay.
        warmup_share: of the steps, over which the penalty weight rises from 0.
        epochs: if not given, 30 of them but from 600 to 2,000 steps, and at least 3.
        rows_per_set: in a penalised model's batch. The worst of many noisy sets drives a model to a constant.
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
    """The published model of the propensities."""
    from sklearn.neural_network import MLPClassifier

    return MLPClassifier((64,), batch_size=PAPER_BATCH_SIZE, random_state=seed)


def preset_options(preset: str | None, seed: int) -> dict[str, Any]:
    """A preset's options for the study and its batches. The user's own override them."""
    if preset is None:
        return {}
    estimator = propensity_network(seed)
    return {
        "method": "paper",
        "knowledge": None,
        "estimator": estimator,
        "batch_size": PAPER_BATCH_SIZE,
        "test_fraction": 0.1,
    }


def rows_per_step(training_rows: int, wanted: int = 0) -> int:
    """Near a small gap the penalty's gradient is mostly noise, so a large table gets large batches."""
    return min(max(training_rows // 8, wanted, 1024), 4096)


@dataclass(frozen=True)
class Schedule:
    """One training's batches, and how many."""

    batch_size: int
    steps: int
    balanced: bool = False


@dataclass(frozen=True)
class Resolved:
    """Settings with the schedules that they give one table: all that a run needs to go on as it began."""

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
