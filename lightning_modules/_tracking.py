"""What the modules and the callbacks share: the penalty with its state, and the logs of training and of splits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import lightning
import torch
from torch import Tensor

from cifair_reg import Budget, InterventionalFairnessLoss
from cifair_reg.budget import HeldOut
from cifair_reg.diagnostics import notify
from cifair_reg.measures import Measured, beats_a_constant, disparity_of, selection_of
from cifair_reg.weights import Weights, reader_of, without_columns

from ._budgets import ModuleBudget, SimulatedBudget
from ._calling import from_datamodule, group_of, weights_for
from ._logging import log_fairness, log_graph, log_settings, log_values
from ._splits import Split, Splits


class Tracker(lightning.Callback):
    """Holds a penalty, and logs how a model does under it. `FairModule` calls these hooks itself.

    The penalty stays out of the module's tree: it exists only after `setup`, so no `state_dict` may depend on it.
    """

    _KNOWS_UNITS = True  # of the scores that a threshold is put on

    def __init__(self, weights: Weights | None, budget: Budget | None) -> None:
        self._weights, self._budget = weights, budget
        self._penalty: InterventionalFairnessLoss | ModuleBudget | None = None
        self._simulated: SimulatedBudget | None = None
        self._saved: dict[str, Any] | None = None  # a checkpoint's state, until there is a penalty to take it
        self._epoch_totals: Tensor | float = 0.0
        self._own_tags: set[str] = set()
        self._stale: dict[str, Tensor] | None = None

    def _set_up(self, module: lightning.LightningModule, options: Mapping[str, Any] | None, simulation: Any) -> None:
        """With `options`, it makes the penalty too. On other weights than before, that goes on with its state."""
        trainer = module.trainer
        weights = weights_for(trainer, self._weights)
        self._splits = Splits(weights, None if options is None else group_of(module))
        if options is None:
            return
        if self._weights is None:
            weights = from_datamodule(trainer, "fit_table") or weights
        if self._penalty is None or (trainer.state.fn == "fit" and self._penalty.table is not weights):
            self._saved, self._simulated = self._saved or self._state(), None
            if self._budget is None:
                self._penalty = InterventionalFairnessLoss(weights, **options)
            else:
                self._penalty = ModuleBudget(weights, self._budget, self._KNOWS_UNITS, **options)
        if self._budget is not None and self._simulated is None and simulation is not None:
            self._simulated = SimulatedBudget(simulation.table, self._budget, **options)
        self._restore(self._saved)

    def _state(self) -> dict[str, Any] | None:
        state = {} if self._penalty is None else self._penalty.state_dict()
        if not state:
            return self._saved
        found = {"measure": disparity_of(self._budget).key, "state": dict(state)}
        if isinstance(self._penalty, ModuleBudget):
            found["best_checkpoint"] = self._penalty.best_checkpoint()
        if self._simulated is not None:
            found["simulated"] = {"state": dict(self._simulated.state_dict())}
        return found

    def _restore(self, saved: dict[str, Any] | None) -> None:
        """Loads a state into the penalty, once there is one. A state of another kind of penalty is dropped."""
        self._saved = saved if self._penalty is None else None
        if self._penalty is None or saved is None or saved.get("measure") != disparity_of(self._budget).key:
            return
        if self._penalty.state_dict().keys().isdisjoint(saved["state"]):  # a loss's keys are not a budget's
            return
        try:
            self._penalty.load_state_dict(saved["state"])
            if self._simulated is not None and "simulated" in saved:
                self._simulated.load_state_dict(saved["simulated"]["state"])
        except ValueError as error:
            notify("state-not-restored", error=error)
            return
        if isinstance(self._penalty, ModuleBudget) and "best_checkpoint" in saved:
            self._penalty.load_best_checkpoint(saved["best_checkpoint"])

    def _outcomes(self, target: Any) -> Any:
        """The target; for equal opportunity or odds, 1 if it is favourable. That is label 0 if low scores are."""
        if self._budget is None or self._budget.equal == "selection" or target is None:
            return target
        return selection_of(self._budget).favourable_outcomes(target)

    def _log_start(self, module: lightning.LightningModule, settings: Mapping[str, Any], accuracy: list[str]) -> None:
        settings = {name: value for name, value in {**module.hparams, **settings}.items() if not name.startswith("_")}
        log_settings(
            module.trainer, settings, [f"val/{name}" for name in (*accuracy, "unfairness", "gap")], self._budget
        )
        log_graph(module.trainer)

    def _log_step(self, module: lightning.LightningModule, loss: Tensor, penalty: Tensor, weight: float) -> None:
        if self._stale is None:
            self._stale = _hidden_from_checkpoints(module.trainer)
        self._epoch_totals = self._epoch_totals + torch.stack([loss, penalty, torch.ones_like(loss)]).detach()
        # Lightning's own logging costs as much as a small model's step, so it is used only on steps that are written.
        every = getattr(module.trainer, "log_every_n_steps", 0)
        if every and (module.global_step + 1) % every == 0:
            values: dict[str, Any] = {"loss": loss.detach(), "penalty": penalty.detach(), "penalty_weight": weight}
            log_values(module, "train_step", values)

    def on_train_batch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, *_: Any) -> None:
        every = getattr(trainer, "log_every_n_steps", 0)
        if every and trainer.global_step % every == 0:
            self._log_budget(pl_module)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        trainer.callback_metrics.update(self._stale or {})  # for early stopping and schedulers
        self._stale = None
        if isinstance(self._epoch_totals, Tensor):
            loss, penalty, steps = self._epoch_totals
            self._log_unless_logged(pl_module, "train", {"loss": loss / steps, "penalty": penalty / steps})
            self._log_budget(pl_module)
        self._epoch_totals = 0.0

    def on_train_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if isinstance(self._penalty, ModuleBudget) and trainer.is_global_zero:
            self._penalty.notify_of_shipped_model(trainer.checkpoint_callbacks)

    def _log_budget(self, module: lightning.LightningModule) -> None:
        values = self._penalty.training_scalars() if isinstance(self._penalty, ModuleBudget) else {}
        if self._simulated is not None:
            values["budget/simulated_weight"] = self._simulated.penalty_weight
        for tag, value in values.items():
            stage, name = tag.split("/")
            log_values(module, stage, {name: value})

    def _log_unless_logged(self, module: Any, stage: str, values: Mapping[str, Any], suffix: str = "") -> None:
        """Leaves out the tags that a user's module logs itself."""
        theirs = module.trainer.callback_metrics.keys() - self._own_tags
        values = {name: value for name, value in values.items() if f"{stage}/{name}{suffix}" not in theirs}
        self._own_tags |= {f"{stage}/{name}{suffix}" for name in values}
        log_values(module, stage, values, suffix)

    def _log_split(
        self,
        module: lightning.LightningModule,
        split: Split,
        views: tuple[Tensor, Tensor, Tensor | None],
        task: Mapping[str, float],
        penalty_weight: float = 0.0,
        steps_ago: int = 0,
    ) -> None:
        """Logs a split's measures beside those of the `task`, whose "loss" gives the objective, and observes it.

        The `views` are what the penalty sees, what a decision would put a threshold on, and the outcomes.
        """
        trainer, budget, (points, scores, outcomes) = module.trainer, self._budget, views
        stage, steered = "test" if trainer.testing else "val", self._penalty
        table, rows = reader_of(self._splits.weights).located(split.keys)
        has_diverged = not points.isfinite().all()  # that is for the trainer's own checks to stop
        disparity = disparity_of(budget)
        gap, objective = None, math.nan
        if has_diverged or (trainer.sanity_checking and not disparity.can_measure(scores, table, rows)):
            names = ["unfairness", "gap", disparity.name]
            log_values(module, stage, dict.fromkeys(names, math.nan), split.suffix)
        else:
            table = table if trainer.testing else without_columns(table)
            measured = Measured.of(table, rows, points, scores, budget=budget, target=outcomes)
            gap, loss = measured.judged, task.get("loss", math.nan)
            judge = steered.judged if isinstance(steered, ModuleBudget) and not trainer.sanity_checking else HeldOut.of
            held_out = None if budget is None else judge(gap).ranked(loss)
            objective = loss + penalty_weight * measured.unfairness if held_out is None else held_out.objective
            log_fairness(module, stage, split.suffix, measured, held_out, steps_ago)
        ranking = {"objective": objective} if "loss" in task else {}
        self._log_unless_logged(module, stage, {**task, **ranking}, split.suffix)

        has_task = trainer.testing and trainer.is_global_zero and bool(task.keys() - {"loss"})
        if has_task and split.target is not None and not beats_a_constant(split.outputs, split.target):
            notify("no-better-than-constant")
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._stale = None
            if split.loader == 0 and isinstance(steered, ModuleBudget):
                steered.validated(gap, split.keys, trainer.checkpoint_callbacks)


def _hidden_from_checkpoints(trainer: lightning.Trainer) -> dict[str, Tensor]:
    """Removes and returns the validation metrics by which checkpoints are chosen every so many steps or minutes.

    Such a checkpoint is saved before the model is validated, and would get the figure of an earlier model. Without the
    figure, Lightning waits for the next validation.
    """
    callbacks: list[Any] = trainer.checkpoint_callbacks if getattr(trainer, "enable_validation", False) else []
    names = set()
    for callback in callbacks:
        if (getattr(callback, "monitor", None) or "").startswith("val/") and callback.every_n_epochs == 0:
            callback._save_on_train_epoch_end = False  # noqa: SLF001  (or it would wait for ever)
            names.add(callback.monitor)
    return {name: trainer.callback_metrics.pop(name) for name in names if name in trainer.callback_metrics}
