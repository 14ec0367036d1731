"""`FairClassifier` and `FairRegressor`: modules that train any backbone on loss + weight * penalty.

Their base, `FairModule`, has the penalised step, the evaluation, the optimiser and the checkpoints. A task adds its
loss, its accuracy, and two views of the backbone's outputs: the *points* that the penalty compares between groups, and
the *scores* that a user acts on.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, Self

import lightning
import torch
from torch import Tensor, nn
from torch.nn import functional

from cifair_reg import Budget, FairnessBudget
from cifair_reg.diagnostics import held_back, notify
from cifair_reg.measures import (
    Default,
    any_budget_of,
    centred,
    classifier_accuracy,
    disparity_of,
    probabilities,
    weighted_mean,
)
from cifair_reg.ranks import rank_and_size, running_group, sum_over_ranks
from cifair_reg.weights import Weights, as_loadable, as_matrix, reader_of

from ._calling import accepted_by, float_outputs_of, from_datamodule, outputs_of, unpacked
from ._simulation import SimulatedTerm
from ._tracking import Tracker

FORMAT_VERSION = 1
_DEFAULT_PENALTY_WEIGHT = Default(10.0)


class FairModule(lightning.LightningModule):
    """Minimises a task loss plus the weighted fairness penalty, on batches `(inputs, target, rows)`.

    `FairClassifier` describes the options.
    """

    _ACCURACY: ClassVar[str]  # "auc" or "rmse": the tag of the headline accuracy

    def __init__(
        self,
        backbone: nn.Module,
        table: Weights | None = None,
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
        loss_weights: Tensor | Callable[[Tensor], Tensor] | None = None,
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
            notify("penalty-weight-ignored", weight=penalty_weight)
        if isinstance(penalty_weight, Default):  # a checkpoint holds plain values only
            penalty_weight = float(penalty_weight)
        self.save_hyperparameters(
            ignore=["backbone", "table", "loss_weights", "penalty_options", "budget"], logger=False
        )
        self.backbone = backbone
        self._tracker, self._given_loss_weights = Tracker(table, self.budget), loss_weights
        self._penalty_options = dict(penalty_options or {})
        # Checkpoints must hold plain values to load safely, and a process group does not outlive its run.
        self.hparams["penalty_options"] = as_loadable(
            {k: v for k, v in self._penalty_options.items() if k != "process_group"}
        )
        if budget is not None and self.budget is not None:
            self.hparams["budget"] = dataclasses.asdict(self.budget)
        self.hparams.update(as_loadable(dict(self.hparams)))
        self.fairness_process_group = self._penalty_options.get("process_group")
        self.shares_penalty = self._penalty_options.get("sync", True)  # with the other ranks
        self._batch_target: Tensor | None = None

    @classmethod
    def load_from_checkpoint(cls, *arguments: Any, **options: Any) -> Self:
        """Loads the module as Lightning does. Pass the `backbone` again."""
        # A checkpoint records the default weight, which nobody asked for.
        with held_back(None if "penalty_weight" in options else "penalty-weight-ignored"):
            return super().load_from_checkpoint(*arguments, **options)

    @property
    def fairness_budget(self) -> FairnessBudget | None:
        """With a budget, once training has been set up: its `scalars()` say where it stands."""
        return self._tracker.steered

    def setup(self, stage: str) -> None:
        if stage == "predict":
            return
        simulated = None
        if self.hparams["simulate"] and disparity_of(self.budget).uses_published_penalty:
            simulated = SimulatedTerm(self.trainer, self.budget if stage == "fit" else None, self._penalty_options)
        self._tracker.set_up(self, self._penalty_options, simulated)
        self._reader = reader_of(self._tracker.collector.weights)
        given = self._given_loss_weights
        self._loss_weights = from_datamodule(self.trainer, "loss_weights") if given is None else given
        if isinstance(self._loss_weights, Tensor) and self._reader.key_shape:
            raise ValueError("A tensor of loss_weights goes by positions. Pass the sampler's loss_weights_of instead.")

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        """Returns each row's task loss, as (rows,). Here and below, `outputs` are the backbone's (rows, outputs)."""
        raise NotImplementedError

    def accuracy_of(self, outputs: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
        """Returns the task's measures by name, for outputs on the CPU and any sample `weights`."""
        raise NotImplementedError

    def points_of(self, outputs: Tensor) -> Tensor:
        """Returns the values whose distributions the penalty compares: a classifier's logits, or the outputs."""
        return outputs

    def scores_of(self, outputs: Tensor) -> Tensor:
        """Returns what a user acts on: a classifier's probabilities, or the outputs."""
        return outputs

    def forward(self, inputs: Any) -> Tensor:
        return outputs_of(self.backbone, inputs)

    def _budgeted_scores(self, outputs: Tensor) -> Tensor:
        """Returns the scores that the budget is on. A mean gap is a share, so it needs the target unstandardised."""
        scores = self.scores_of(outputs)
        coding = from_datamodule(self.trainer, "target_coding") if disparity_of(self.budget).takes_amounts else None
        if coding is None or not coding.scale:
            return scores
        columns = zip(scores.T, coding.scale, coding.mean, strict=True)  # as tensors, they would be copied to a device
        return torch.stack([column * scale + mean for column, scale, mean in columns], 1)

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
        """Returns the learning rate's factor, cos(pi / 2 * step / steps) ** 2."""
        # Asked for any earlier, the step count makes Lightning start the loader before restoring its position.
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise ValueError("A cosine schedule needs an end. Give the trainer max_epochs or max_steps.")
        return math.cos(math.pi / 2 * step / steps) ** 2

    def on_train_start(self) -> None:
        if isinstance(self._loss_weights, Tensor):
            self._loss_weights = self._loss_weights.to(self.device)
        self._tracker.log_start(self, {}, [self._ACCURACY])

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        inputs, target, rows = unpacked(batch)
        return self._objective(float_outputs_of(self, inputs), target, rows)

    @torch.compiler.disable  # it reads the step and the weight, and each new value would mean a new graph
    def _objective(self, outputs: Tensor, target: Tensor, rows: Tensor) -> Tensor:
        """Returns the batch's mean task loss plus weight * penalty, and logs the step."""
        losses, rows = self.losses_of(outputs, target), self._reader.checked(rows, len(outputs))
        if self._loss_weights is not None:
            losses = losses * (self._loss_weights(rows) if callable(self._loss_weights) else self._loss_weights[rows])
        sample_weights = self._reader.sample_weights(rows)
        losses = losses if sample_weights is None else losses * sample_weights
        # DDP averages over ranks. Scaled like this, that is the mean over the global batch, however it was divided.
        group = self.fairness_process_group
        (count,) = sum_over_ranks(running_group(True, group), losses.new_full((), len(losses)))
        loss = losses.sum() * (rank_and_size(group)[1] / count.clamp_min(1))

        weight = self._current_weight()
        has_memory = self.fairness_budget is not None or self._penalty_options.get("memory")
        self._batch_target = self._tracker.outcomes(target)  # a subclass's `penalty_of` takes none
        penalty = self.penalty_of(outputs if weight or has_memory else outputs.detach(), rows)
        self._tracker.log_step(self, loss, penalty, weight)
        if self._tracker.extra_term is not None:
            loss = self._tracker.extra_term.added_to(loss, self, outputs, self._is_multiclass())
        return loss + weight * penalty

    def penalty_of(self, outputs: Tensor, rows: Tensor) -> Tensor:
        """Returns a training batch's penalty, before its weight.

        At a fixed weight this includes the half from any simulated rows, so an override replaces both halves.
        """
        tracker = self._tracker
        if tracker.steered is not None:
            is_rank_based = disparity_of(tracker.steered.budget).is_rank_based
            tracker.steered.multiclass = is_rank_based and self._is_multiclass()
            scores = self.points_of(outputs) if is_rank_based else self._deciding_scores(outputs)
            return tracker.steered.weight_and_penalty(scores, rows, self._batch_target)[1]
        assert tracker.penalty is not None
        penalty = tracker.penalty(self.points_of(outputs), rows)
        if tracker.extra_term is not None and self._current_weight():
            return tracker.extra_term.averaged_with(penalty, self, outputs)
        return penalty

    def _deciding_scores(self, outputs: Tensor) -> Tensor:
        """Returns what a cut-off is put on, or a mean taken of. Of two classes' probabilities, that is the second."""
        scores = self._budgeted_scores(outputs)
        return scores[:, 1:] if self._is_multiclass() and outputs.shape[1] == 2 else scores

    def _is_multiclass(self) -> bool:
        return False

    def _current_weight(self) -> float:
        """Returns the budget's penalty weight, or else the fixed one times min(step / warmup_steps, 1)."""
        if self.fairness_budget is not None:
            return self.fairness_budget.penalty_weight
        warmup = self.hparams["warmup_steps"]
        share = min(self.global_step / warmup, 1.0) if warmup else 1.0
        return self.hparams["penalty_weight"] * share

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._tracker.end_batch(self)

    def on_train_epoch_end(self) -> None:
        self._tracker.end_epoch(self)

    def on_train_end(self) -> None:
        self._tracker.end_training(self.trainer)

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        inputs, target, rows = unpacked(batch)
        self._collect(dataloader_idx, float_outputs_of(self, inputs), target, rows)

    @torch.compiler.disable
    def _collect(self, loader: int, outputs: Tensor, target: Tensor, rows: Tensor) -> None:
        self.losses_of(outputs, target)  # for its check of the shapes
        self._tracker.collector.update(loader, outputs, rows, target)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        # As in Lightning, a subclass's step may leave out the batch's index, and that of a sole loader.
        arguments = batch, batch_idx, dataloader_idx
        self.validation_step(*(arguments if dataloader_idx else accepted_by(self.validation_step, arguments)))

    def on_validation_epoch_end(self) -> None:
        for split in self._tracker.collector.take(self.trainer):
            outputs, target, weights = split.outputs, split.target, self._reader.sample_weights(split.keys)
            assert target is not None
            task = {"loss": weighted_mean(self.losses_of(outputs, target), weights)}
            task |= self.accuracy_of(outputs, target, weights)
            views = self.points_of(outputs), self._budgeted_scores(outputs), self._tracker.outcomes(target)
            self._tracker.log_split(self, split, views, task, self.hparams["penalty_weight"])

    on_test_epoch_end = on_validation_epoch_end

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Probabilities for a classifier, and the outputs for a regressor: (rows,) or (rows, outputs)."""
        inputs = batch[0] if isinstance(batch, (tuple, list)) else batch
        if isinstance(batch, Mapping) and "fairness" in batch:
            inputs, _, _ = unpacked(batch, needs_target=False)
        return self.scores_of(float_outputs_of(self, inputs)).squeeze(1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cifair_format_version"] = FORMAT_VERSION
        state = self._tracker.state()
        if state is not None:
            checkpoint["cifair_penalty"] = state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("cifair_format_version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise ValueError(f"Expected a checkpoint of format version {FORMAT_VERSION}, but got {version}. Upgrade.")
        self._tracker.restore(checkpoint.get("cifair_penalty"))


def _shaped_like(target: Tensor, shape: tuple[int, ...]) -> Tensor:
    if as_matrix(target).shape != shape:
        raise ValueError(f"Expected a target of shape {shape} for these outputs, but got {tuple(target.shape)}.")
    return as_matrix(target)


class FairClassifier(FairModule):
    """Trains a backbone on cross-entropy plus the weighted fairness penalty.

    The backbone gives one logit for two classes, or a logit per class, and targets are class indices. A target with a 0
    or 1 for each of several logits makes each logit a separate label.

    Batches are `(inputs, target, rows)`. A dict batch has the rows under "fairness", the target under "y", "target",
    "label" or "labels", and nothing else but the inputs.

    Args:
        backbone: maps inputs (a tensor, tuple or dict) to (rows,) or (rows, outputs).
        table: a fitted `PropensityModel`, whose `transform` gives the `rows`; or `PropensityWeights`, in which they are
            positions. By default the data module's `table`, and for the penalty its `fit_table` if it has one.
        max_gap: a budget on the decision gap. The weight then steers itself, as in `FairnessBudget`, which observes the
            first validation loader.
        budget: in place of `max_gap`, a `Budget`, or its fields as a dict. A threshold is put on the probabilities, or
            on a regressor's outputs. A mean gap is of the same, but in the target's own units if one of this library's
            data modules has standardised it.
        penalty_weight: a fixed weight, by default 10, in place of a budget.
        warmup_steps: the penalty weight rises from 0 over this many steps.
        learning_rate: of AdamW, like `weight_decay`. Override `configure_optimizers` for another optimiser.
        decoupled_weight_decay: False makes the decay an L2 term of the loss, whose strength does not drift with the
            size of the penalty's gradients.
        schedule: "cosine" takes the learning rate to 0 at the trainer's last step.
        penalty_options: for `InterventionalFairnessLoss`, or with a budget for `FairnessBudget`, such as `keep_share`.
        loss_weights: factors for the task loss: a `GroupBalancedBatchSampler`'s `loss_weights` for positions, or else
            its `loss_weights_of`. By default the data module's, if it has any. Any sample weights multiply them.
        simulate: take half the penalty from the data module's `simulation`, where it has one. The backbone must then
            accept that module's encoded inputs. It does not apply at a cut-off or by outcome.

    Examples:
        >>> import lightning, torch
        >>> from datamodules import TabularDataModule, loans
        >>> data = TabularDataModule(loans(1000), target="repaid", sensitive="married")
        >>> module = FairClassifier(torch.nn.Linear(data.n_features, 1), max_gap=0.1)
        >>> trainer = lightning.Trainer(max_epochs=1, devices=1, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(module, data)
        >>> "val/gap" in trainer.callback_metrics
        True
    """

    _ACCURACY = "auc"
    _multilabel = False  # set by the shape of the first target

    def points_of(self, outputs: Tensor) -> Tensor:
        return outputs if self._multilabel else centred(outputs)

    def scores_of(self, outputs: Tensor) -> Tensor:
        return outputs.sigmoid() if self._multilabel else probabilities(outputs)

    def _is_multiclass(self) -> bool:
        return not self._multilabel

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        if outputs.shape[1] > 1 and target.shape == outputs.shape and not self._multilabel:
            self._multilabel = True
            if len(target) >= 16 and bool((target.float().sum(1) - 1).abs().max() < 1e-3):
                notify("one-hot-target")
        if outputs.shape[1] > 1 and not self._multilabel:
            classes = _shaped_like(target, (len(outputs), 1))[:, 0].long()
            return functional.cross_entropy(outputs, classes, reduction="none")
        labels = _shaped_like(target, tuple(outputs.shape)).to(outputs.dtype)
        return functional.binary_cross_entropy_with_logits(outputs, labels, reduction="none").mean(1)

    def accuracy_of(self, outputs: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
        """AUC and accuracy. For several labels, their means over the labels in which both answers occur."""
        return classifier_accuracy(outputs, target, weights)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["cifair_multilabel"] = self._multilabel

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._multilabel = checkpoint.get("cifair_multilabel", False)


class FairRegressor(FairModule):
    """The backbone gives one or more outputs, trained by mean squared error. Standardise the targets first.

    The options are those of `FairClassifier`.
    """

    _ACCURACY = "rmse"

    def losses_of(self, outputs: Tensor, target: Tensor) -> Tensor:
        return (outputs - _shaped_like(target, tuple(outputs.shape))).square().mean(1)

    def accuracy_of(self, outputs: Tensor, target: Tensor, weights: Tensor | None = None) -> dict[str, float]:
        return {"rmse": math.sqrt(weighted_mean(self.losses_of(outputs, target), weights))}
