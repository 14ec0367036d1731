"""The training that the classifier and the regressor share: the penalised step, the optimiser and checkpoints."""

from __future__ import annotations

import dataclasses
import math
import warnings
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from cifair_reg import Budget, FairnessBudget, FairnessWarning, InterventionalFairnessLoss, PropensityWeights
from cifair_reg.budget import HeldOut
from cifair_reg.measures import (
    Default,
    Measured,
    any_budget_of,
    at_every_threshold,
)
from cifair_reg.ranks import rank_and_size, running_group, sum_over_ranks

from ._budgets import ModuleBudget, SimulatedBudget
from ._calling import (
    from_datamodule,
    in_eval_mode,
    keep_eval_mode_in_backward,
    simulation_for,
    table_for,
    unpacked,
)
from ._evaluation import EvaluationModule
from ._logging import log_graph, log_settings, log_values
from ._splits import Splits
from ._state import HeldPenalty, plain

FORMAT_VERSION = 1
_DEFAULT_PENALTY_WEIGHT = Default(10.0)


class IgnoredWeightWarning(FairnessWarning):
    """A `penalty_weight` was given beside a budget, which chooses the weight itself."""


class FairModule(EvaluationModule):
    """Minimises a task loss plus the weighted fairness penalty, on batches `(inputs, target, rows)`.

    `FairClassifier` describes the options.
    """

    _ACCURACY: ClassVar[str]

    def __init__(
        self,
        backbone: nn.Module,
        table: PropensityWeights | None = None,
        *,
        max_gap: float | None = None,
        budget: Budget | dict[str, Any] | None = None,
        penalty_weight: float = _DEFAULT_PENALTY_WEIGHT,
        warmup_steps: int = 0,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.01,
        decoupled_weight_decay: bool = True,
        schedule: Literal["constant", "cosine"] = "constant",
        penalty_options: dict[str, Any] | None = None,
        loss_weights: Tensor | None = None,
        simulate: bool = False,
    ) -> None:
        super().__init__()
        if not 0 <= penalty_weight < math.inf or warmup_steps < 0 or schedule not in ("constant", "cosine"):
            raise ValueError(
                "Expected penalty_weight and warmup_steps of at least 0 and a 'constant' or 'cosine' schedule, "
                f"but got {penalty_weight}, {warmup_steps} and {schedule!r}."
            )
        self.budget = any_budget_of(max_gap, Budget(**budget) if isinstance(budget, dict) else budget)
        if self.budget is not None and self.budget.equal != "selection" and self._ACCURACY != "auc":
            raise ValueError(
                f"`equal={self.budget.equal!r}` needs an outcome of yes or no. For a regression, use "
                "`equal='selection'`."
            )
        if self.budget is not None and (penalty_weight != _DEFAULT_PENALTY_WEIGHT or warmup_steps):
            raise ValueError("A budget chooses the weight and its start. Give `max_gap` or `penalty_weight`, not both.")
        if self.budget is not None and not isinstance(penalty_weight, Default):
            warnings.warn(
                f"The budget chooses the penalty weight, so `penalty_weight={penalty_weight:g}` is ignored. "
                "Leave it out.",
                IgnoredWeightWarning,
                stacklevel=2,
            )
        if isinstance(penalty_weight, Default):  # a checkpoint holds plain values only
            penalty_weight = float(penalty_weight)
        self.save_hyperparameters(
            ignore=["backbone", "table", "loss_weights", "penalty_options", "budget"], logger=False
        )
        self.backbone = backbone
        self._given_table, self._given_loss_weights = table, loss_weights
        self._penalty_options = dict(penalty_options or {})
        # Checkpoints must hold plain values to load safely, and a process group does not outlive its run.
        self.hparams["penalty_options"] = plain(
            {k: v for k, v in self._penalty_options.items() if k != "process_group"}
        )
        if budget is not None and self.budget is not None:
            self.hparams["budget"] = dataclasses.asdict(self.budget)
        self.hparams.update(plain(dict(self.hparams)))
        self.fairness_process_group = self._penalty_options.get("process_group")
        self._epoch_totals: Tensor | float = 0.0
        self._penalty = HeldPenalty()
        self._batch_target: Tensor | None = None

    @classmethod
    def load_from_checkpoint(cls, *arguments: Any, **options: Any) -> Self:
        """Loads the module as Lightning does. Pass the `backbone` again."""
        with warnings.catch_warnings():
            if "penalty_weight" not in options:  # a checkpoint records the default, which nobody asked for
                warnings.simplefilter("ignore", IgnoredWeightWarning)
            return super().load_from_checkpoint(*arguments, **options)

    @property
    def fairness_budget(self) -> FairnessBudget | None:
        """With a budget, once training has been set up: its `scalars()` say where it stands."""
        return self._budget

    @property
    def _budget(self) -> ModuleBudget | None:
        return self._penalty.module if isinstance(self._penalty.module, ModuleBudget) else None

    def setup(self, stage: str) -> None:
        if stage == "predict":
            return
        table = table_for(self.trainer, self._given_table)
        self._splits = Splits(table, self.fairness_process_group)
        given = self._given_loss_weights
        self._loss_weights = from_datamodule(self.trainer, "loss_weights") if given is None else given
        if table.sample_weight is not None:
            factors = 1.0 if self._loss_weights is None else self._loss_weights.cpu()
            self._loss_weights = table.sample_weight.float() * factors
        fit_table = table
        if self._given_table is None:
            fit_table = from_datamodule(self.trainer, "fit_table") or table
        # A second `fit` on the same table goes on with the weight that the first reached.
        if self._penalty.module is None or (stage == "fit" and self._penalty.module.table is not fit_table):
            if self.budget is None:
                self._penalty.module = InterventionalFairnessLoss(fit_table, **self._penalty_options)
            else:
                self._penalty.module = ModuleBudget(fit_table, self.budget, **self._penalty_options)
            self._penalty.simulated = None
        if stage == "fit" and self.budget is not None and self._penalty.simulated is None:
            simulation = self._simulation()
            if simulation is not None:
                self._penalty.simulated = SimulatedBudget(simulation.table, self.budget, **self._penalty_options)
        self._penalty.restore()

    def configure_optimizers(self) -> Any:
        settings = self.hparams
        adam = torch.optim.AdamW if settings["decoupled_weight_decay"] else torch.optim.Adam
        # In true float16 the square of a gradient under 0.01 rounds to 0, and so would Adam's usual epsilon.
        trained = (parameter for parameter in self.parameters() if parameter.requires_grad)
        eps = 1e-2 if any(parameter.dtype == torch.float16 for parameter in trained) else 1e-8
        optimizer = adam(self.parameters(), settings["learning_rate"], eps=eps, weight_decay=settings["weight_decay"])
        if settings["schedule"] == "constant":
            return optimizer
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._cosine(step) if step else 1.0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _cosine(self, step: int) -> float:
        # Asked for any earlier, the step count makes Lightning start the loader before restoring its position.
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise ValueError("A cosine schedule needs an end. Give the trainer max_epochs or max_steps.")
        return math.cos(math.pi / 2 * step / steps) ** 2

    def on_train_start(self) -> None:
        if self._loss_weights is not None:
            self._loss_weights = self._loss_weights.to(self.device)
        settings = {name: value for name, value in self.hparams.items() if not name.startswith("_")}
        compared = [f"val/{name}" for name in (self._ACCURACY, "unfairness", "gap")]
        log_settings(self.trainer, settings, compared, self.budget)
        log_graph(self.trainer)

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        inputs, target, rows = unpacked(batch)
        return self._objective(self._outputs(inputs), target, rows)

    @torch.compiler.disable  # it reads the step and the weight, and each new value would mean a new graph
    def _objective(self, outputs: Tensor, target: Tensor, rows: Tensor) -> Tensor:
        losses = self.losses_of(outputs, target)
        if self._loss_weights is not None:
            losses = losses * self._loss_weights[rows]
        # DDP averages over ranks. Scaled like this, that is the mean over the global batch, however it was divided.
        group = self.fairness_process_group
        (count,) = sum_over_ranks(running_group(True, group), losses.new_full((), len(losses)))
        loss = losses.sum() * (rank_and_size(group)[1] / count.clamp_min(1))

        weight = self._current_weight()
        has_memory = self._budget is not None or self._penalty_options.get("memory")
        self._batch_target = self._outcomes(target)  # a subclass's `penalty_of` takes none
        penalty = self.penalty_of(outputs if weight or has_memory else outputs.detach(), rows)
        self._epoch_totals = self._epoch_totals + torch.stack([loss, penalty, torch.ones_like(loss)]).detach()
        # Lightning's own logging costs as much as a small model's step, so it is used only on steps that are written.
        every = getattr(self.trainer, "log_every_n_steps", 0)
        if every and (self.global_step + 1) % every == 0:
            values: dict[str, Any] = {"loss": loss.detach(), "penalty": penalty.detach(), "penalty_weight": weight}
            log_values(self, "train_step", values)
        simulated = self._penalty.simulated
        if simulated is not None:
            inputs, positions = self._simulation().batch(self.global_step)
            loss = loss + simulated(self._for_budget(simulated, self._simulated_outputs(inputs, outputs)), positions)
        return loss + weight * penalty

    def penalty_of(self, outputs: Tensor, rows: Tensor) -> Tensor:
        """A training batch's penalty, before its weight."""
        budget = self._budget
        if budget is not None:
            return budget.weight_and_penalty(self._for_budget(budget, outputs), rows, self._batch_target)[1]
        assert self._penalty.module is not None
        penalty = self._penalty.module(self.points_of(outputs), rows)
        simulation = self._simulation() if self._current_weight() else None
        if simulation is None:
            return penalty

        def simulated_points(inputs: Tensor) -> Tensor:
            return self.points_of(self._simulated_outputs(inputs, outputs))

        options = {key: value for key, value in self._penalty_options.items() if key != "memory"}
        return (penalty + simulation.penalty(simulated_points, self.global_step, **options)) / 2

    def _simulation(self) -> Any:
        """The simulation to train on, or None. Simulated rows have no outcomes, and no use at a cut-off."""
        simulates = self.hparams["simulate"] and (self.budget is None or self.budget.is_plain)
        return simulation_for(self.trainer) if simulates else None

    def _simulated_outputs(self, inputs: Tensor, batch_outputs: Tensor) -> Tensor:
        # Dropout would unpair the rows, and batch normalisation must not learn its statistics from them.
        with in_eval_mode(self.backbone):
            outputs = self._outputs(inputs.type(self.dtype).to(self.device))
        keep_eval_mode_in_backward(self.backbone, outputs, batch_outputs)
        return outputs

    def _for_budget(self, budget: FairnessBudget, outputs: Tensor) -> Tensor:
        if not at_every_threshold(budget.budget):
            budget.multiclass = False
            return self._deciding_scores(outputs)
        budget.multiclass = self._is_multiclass()
        return self.points_of(outputs)

    def _deciding_scores(self, outputs: Tensor) -> Tensor:
        """What a cut-off is put on, or a mean taken of. Of two classes' probabilities, that is the second."""
        scores = self._budgeted_scores(outputs)
        return scores[:, 1:] if self._is_multiclass() and outputs.shape[1] == 2 else scores

    def _is_multiclass(self) -> bool:
        return False

    def _current_weight(self) -> float:
        if self._budget is not None:
            return self._budget.penalty_weight
        warmup = self.hparams["warmup_steps"]
        share = min(self.global_step / warmup, 1.0) if warmup else 1.0
        return self.hparams["penalty_weight"] * share

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        every = getattr(self.trainer, "log_every_n_steps", 0)
        if every and self.global_step % every == 0:
            self._log_budget()

    def on_train_epoch_end(self) -> None:
        if isinstance(self._epoch_totals, Tensor):
            loss, penalty, steps = self._epoch_totals
            log_values(self, "train", {"loss": loss / steps, "penalty": penalty / steps})
            self._log_budget()
        self._epoch_totals = 0.0

    def _log_budget(self) -> None:
        values = {} if self._budget is None else self._budget.training_scalars()
        if self._penalty.simulated is not None:
            values["budget/simulated_weight"] = self._penalty.simulated.penalty_weight
        for tag, value in values.items():
            stage, name = tag.split("/")
            log_values(self, stage, {name: value})

    def on_train_end(self) -> None:
        if self._budget is not None and self.trainer.is_global_zero:
            self._budget.notify_of_shipped_model(self.trainer.checkpoint_callbacks)

    def _validation_objective(self, loss: float, measured: Measured) -> float:
        if self.budget is None:
            return loss + self.hparams["penalty_weight"] * measured.unfairness
        return HeldOut.of(measured.judged).ranked(loss).objective

    def _on_validated(self, measured: Measured | None, rows: Tensor) -> None:
        if self._budget is not None:
            gap = None if measured is None else measured.judged
            self._budget.validated(gap, rows, self.trainer.checkpoint_callbacks)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cifair_format_version"] = FORMAT_VERSION
        state = self._penalty.state()
        if state is not None:
            checkpoint["cifair_penalty"] = state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("cifair_format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise ValueError(f"Expected a checkpoint of format version {FORMAT_VERSION}, but got {version}. Upgrade.")
        self._penalty.saved = checkpoint.get("cifair_penalty")
        self._penalty.restore()
