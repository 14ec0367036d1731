"""What the modules and the callbacks share: a penalty that follows the trainer through its stages.

`Tracker` makes the penalty, carries its state through checkpoints, and logs each step and each split. Under a budget
the penalty is a `ModuleBudget`, which observes the validations and knows which checkpoint is the best.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import lightning
import torch
from torch import Tensor

from cifair_reg import Budget, DecisionGap, FairnessBudget, InterventionalFairnessLoss
from cifair_reg.budget import HeldOut
from cifair_reg.diagnostics import Diagnostic, notify
from cifair_reg.measures import Measured, beats_a_constant, disparity_of, selection_of
from cifair_reg.weights import Weights, ignoring_default_device, reader_of

from ._calling import from_datamodule, group_of, weights_for
from ._logging import averaged, is_written, log_fairness, log_graph, log_settings, log_values
from ._simulation import SimulatedTerm
from ._splits import Split, SplitCollector

_OBJECTIVE = "val/objective"


class Tracker:
    """Holds the penalty of a `FairModule` or a callback, saves its state, and logs how the model does under it.

    The penalty stays out of the module's tree: it exists only after `set_up`, so no `state_dict` may depend on it.

    Args:
        weights: the user's, or None for the data module's.
        knows_units: whether the scores that a threshold is put on are known to be in the threshold's units.

    Attributes:
        penalty: the published loss, or under a budget a `ModuleBudget`. A `FairnessMonitor` has none.
        steered: the penalty if it is a `ModuleBudget`, and otherwise None.
        extra_term: any further term of the loss. The tracker only logs its scalars and saves its state.
        collector: gathers the predictions of a validation or a test.
    """

    def __init__(self, weights: Weights | None, budget: Budget | None, knows_units: bool = True) -> None:
        self._weights, self.budget, self._knows_units = weights, budget, knows_units
        self.penalty: InterventionalFairnessLoss | ModuleBudget | None = None
        self.steered: ModuleBudget | None = None
        self.extra_term: SimulatedTerm | None = None
        self._saved: dict[str, Any] | None = None  # a checkpoint's state, until there is a penalty to take it
        self._epoch_totals: Tensor | float = 0.0  # the sums of the steps' losses and penalties, and their number
        self._logged_tags: set[str] = set()
        self._stale_metrics: dict[str, Tensor] | None = None  # see `_hidden_from_checkpoints`

    def set_up(
        self,
        module: lightning.LightningModule,
        options: Mapping[str, Any] | None = None,
        extra_term: SimulatedTerm | None = None,
    ) -> None:
        """Finds the weights, and makes the penalty if it is given that penalty's `options`.

        A later fit on other weights gets a new penalty and takes the new `extra_term`. Both load the earlier state.
        """
        trainer = module.trainer
        weights = weights_for(trainer, self._weights)
        self.collector = SplitCollector(weights, None if options is None else group_of(module))
        if options is None:
            return
        if self._weights is None:
            weights = from_datamodule(trainer, "fit_table") or weights
        if self.penalty is None or (trainer.state.fn == "fit" and self.penalty.table is not weights):
            self._saved, self.extra_term = self._saved or self.state(), None
            if self.budget is None:
                self.penalty = InterventionalFairnessLoss(weights, **options)
            else:
                self.penalty = self.steered = ModuleBudget(weights, self.budget, self._knows_units, **options)
        if self.extra_term is None or not self.extra_term.state():
            self.extra_term = extra_term
        self.restore(self._saved)

    def state(self) -> dict[str, Any] | None:
        """Returns what a checkpoint holds of the penalty, or None if the penalty remembers nothing."""
        state = {} if self.penalty is None else self.penalty.state_dict()
        if not state:
            return self._saved
        found = {"measure": disparity_of(self.budget).key, "state": dict(state)}
        if self.steered is not None:
            found["best_checkpoint"] = self.steered.best_checkpoint()
        return found if self.extra_term is None else found | self.extra_term.state()

    def restore(self, saved: dict[str, Any] | None) -> None:
        """Loads a state into the penalty, once there is one. A state of another kind of penalty is dropped."""
        self._saved = saved if self.penalty is None else None
        if self.penalty is None or saved is None or saved.get("measure") != disparity_of(self.budget).key:
            return
        if self.penalty.state_dict().keys().isdisjoint(saved["state"]):  # a loss's keys are not a budget's
            return
        try:
            self.penalty.load_state_dict(saved["state"])
            if self.extra_term is not None:
                self.extra_term.load_state(saved)
        except ValueError as error:
            notify("state-not-restored", error=error)
            return
        if self.steered is not None and "best_checkpoint" in saved:
            self.steered.load_best_checkpoint(saved["best_checkpoint"])

    def outcomes(self, target: Any) -> Any:
        """Returns the target as the budget needs it.

        For equal opportunity or odds that is 1 for the favourable outcome, which is label 0 if low scores are
        favourable.
        """
        if self.budget is None or self.budget.equal == "selection" or target is None:
            return target
        return selection_of(self.budget).favourable_outcomes(target)

    def log_start(self, module: lightning.LightningModule, settings: Mapping[str, Any], accuracy: list[str]) -> None:
        """Logs the module's hyperparameters with these `settings`, and the graph. `accuracy` names the task's tags."""
        settings = {name: value for name, value in {**module.hparams, **settings}.items() if not name.startswith("_")}
        log_settings(
            module.trainer, settings, [f"val/{name}" for name in (*accuracy, "unfairness", "gap")], self.budget
        )
        log_graph(module.trainer)

    def log_step(self, module: lightning.LightningModule, loss: Tensor, penalty: Tensor, weight: float) -> None:
        """Adds a training step to the epoch's totals, and logs it if the trainer writes this step."""
        if self._stale_metrics is None:
            self._stale_metrics = _hidden_from_checkpoints(module.trainer)
        step = torch.stack([loss, penalty, torch.ones_like(loss)]).detach()
        self._epoch_totals = self._epoch_totals + step
        # Lightning's logging costs as much as a small model's step, so it is used only on steps that are written.
        if is_written(module.trainer):
            loss, penalty, _ = averaged(module.trainer, step, group_of(module))
            log_values(module, "train_step", {"loss": loss, "penalty": penalty, "penalty_weight": weight})

    def end_batch(self, module: lightning.LightningModule) -> None:
        if is_written(module.trainer):
            self._log_budget(module)

    def end_epoch(self, module: lightning.LightningModule) -> None:
        """Logs the epoch's mean loss and penalty, and the state of any budget."""
        module.trainer.callback_metrics.update(self._stale_metrics or {})  # for early stopping and schedulers
        self._stale_metrics = None
        if isinstance(self._epoch_totals, Tensor):
            loss, penalty, steps = averaged(module.trainer, self._epoch_totals, group_of(module))
            self._log_unless_logged(module, "train", {"loss": loss / steps, "penalty": penalty / steps})
            self._log_budget(module)
        self._epoch_totals = 0.0

    def end_training(self, trainer: lightning.Trainer) -> None:
        if self.steered is not None and trainer.is_global_zero:
            self.steered.notify_of_shipped_model(trainer.checkpoint_callbacks)

    def _log_budget(self, module: lightning.LightningModule) -> None:
        values = {} if self.steered is None else self.steered.training_scalars()
        if self.extra_term is not None:
            values |= self.extra_term.scalars()
        for tag, value in values.items():
            stage, name = tag.split("/")
            log_values(module, stage, {name: value})

    def _log_unless_logged(self, module: Any, stage: str, values: Mapping[str, Any], suffix: str = "") -> None:
        """Logs the values, but leaves out the tags that a user's module logs itself."""
        logged_by_user = module.trainer.callback_metrics.keys() - self._logged_tags
        values = {name: value for name, value in values.items() if f"{stage}/{name}{suffix}" not in logged_by_user}
        self._logged_tags |= {f"{stage}/{name}{suffix}" for name in values}
        log_values(module, stage, values, suffix)

    @ignoring_default_device
    def log_split(
        self,
        module: lightning.LightningModule,
        split: Split,
        views: tuple[Tensor, Tensor, Tensor | None],
        task: Mapping[str, float],
        penalty_weight: float = 0.0,
        steps_ago: int = 0,
    ) -> None:
        """Measures and logs a whole split. In a fit, a budget also observes the first validation loader.

        Args:
            views: what the penalty sees and what a threshold is put on, each (rows, outputs); and any outcomes.
            task: the task's measures. With a "loss", the objective that ranks checkpoints is logged too. That is
                loss + penalty_weight * unfairness, or under a budget as in `FairnessBudget.objective`.
            steps_ago: how many steps the trainer has counted since the one that the figures belong to.
        """
        trainer, budget, (points, scores, outcomes) = module.trainer, self.budget, views
        stage, steered = "test" if trainer.testing else "val", self.steered
        table, rows = reader_of(self.collector.weights).located(split.keys)
        has_diverged = not points.isfinite().all()  # stopping for that is left to the trainer
        disparity = disparity_of(budget)
        gap, objective = None, math.nan
        if has_diverged or (trainer.sanity_checking and not disparity.can_measure(scores, table, rows)):
            names = ["unfairness", "gap", disparity.name]
            names += [] if budget is None or budget.threshold is None else ["share_selected"]
            log_values(module, stage, dict.fromkeys(names, math.nan), split.suffix)
        else:
            measured = Measured.of(table, rows, points, scores, budget=budget, target=outcomes)
            gap, loss = measured.judged, task.get("loss", math.nan)
            judge = steered.judged if steered is not None and not trainer.sanity_checking else HeldOut.of
            held_out = None if budget is None else judge(gap).ranked(loss)
            objective = loss + penalty_weight * measured.unfairness if held_out is None else held_out.objective
            log_fairness(module, stage, split.suffix, measured, held_out, steps_ago)
        ranking = {"objective": objective} if "loss" in task else {}
        self._log_unless_logged(module, stage, {**task, **ranking}, split.suffix)

        has_task = trainer.testing and trainer.is_global_zero and bool(task.keys() - {"loss"})
        if has_task and split.target is not None and not beats_a_constant(split.outputs, split.target):
            notify("no-better-than-constant")
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._stale_metrics = None
            if split.loader == 0 and steered is not None:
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


class ModuleBudget(FairnessBudget):
    """A `FairnessBudget` that takes the gap of each validation as measured, and reports on the best checkpoint.

    Lightning chooses the best checkpoint, and this keeps the validation gap that belongs to it.
    """

    def __init__(self, table: Weights, budget: Budget, knows_units: bool, **options: Any) -> None:
        super().__init__(table, budget=budget, **options)
        self._notices.knows_units = knows_units
        self._notices.is_last_model_shipped = False  # the trainer knows which model ships
        self._best_key: list[Any] = ["", None]
        self._best = HeldOut()

    def training_scalars(self) -> dict[str, float]:
        return self._training_scalars()

    def judged(self, gap: DecisionGap) -> HeldOut:
        return self._controller.judged(gap)

    def validated(self, gap: DecisionGap | None, keys: Tensor, callbacks: Sequence[Any]) -> None:
        """Observes the gap of a validation pass, or None if the model has diverged.

        `keys` identify the validation rows, and `callbacks` are the trainer's checkpoint callbacks.
        """
        self._track_best(_monitoring_callback(callbacks))
        self._controller.check_held_out(keys)
        self._observe_gap(gap, len(keys))

    def notify_of_shipped_model(self, callbacks: Sequence[Any]) -> None:
        """Gives a notice if the best checkpoint, or without one the last model, is beyond the budget."""
        callback = _monitoring_callback(callbacks)
        self._track_best(callback)
        monitor = getattr(callback, "monitor", None)
        if monitor is None or not self._best.rows:
            self._notify_of_last_model(Diagnostic("monitor-objective", cause=self._cause_of_miss()))
            return
        advice = Diagnostic("monitor-objective", cause=None)
        if monitor.startswith(_OBJECTIVE) and callback.mode == "min":
            advice = Diagnostic("no-better-checkpoint", cause=self._cause_of_miss())
        self._notify_of_chosen_model(Diagnostic("best-checkpoint", monitor=monitor), self._best, advice)

    def best_checkpoint(self) -> dict[str, Any]:
        return {"key": self._best_key, "limit": self.budget.limit, "held_out": dataclasses.asdict(self._best)}

    def load_best_checkpoint(self, saved: dict[str, Any]) -> None:
        self._best_key, self._best = saved["key"], HeldOut(**saved["held_out"])
        if saved["limit"] != self.budget.limit:  # Lightning keeps its best checkpoint all the same
            self._best = self._best.under(self.budget.limit)

    def _track_best(self, callback: Any) -> None:
        """If the best checkpoint has changed since the last validation, keeps that validation's measures for it."""
        score = getattr(callback, "best_model_score", None)
        key = [getattr(callback, "best_model_path", ""), None if score is None else float(score)]
        if key != self._best_key:
            self._best_key, self._best = key, self._held_out()


def _monitoring_callback(callbacks: Sequence[Any]) -> Any:
    """Returns the first checkpoint callback that monitors a metric, or None. The others keep only the latest."""
    return next((callback for callback in callbacks if getattr(callback, "monitor", None)), None)
