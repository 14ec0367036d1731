"""Hugging Face's `Trainer`, within a budget. Only this module needs `transformers` and `accelerate`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .budget import FairnessBudget, HeldOut, notify_of_last_model, scores_for
from .columns import atomic_write
from .diagnostics import listing, notify
from .measures import VERDICT_SIGNS, selection_of
from .metrics import InterventionalDecisionGap

try:
    from transformers import Trainer
    from transformers.trainer_utils import get_last_checkpoint
except ImportError as error:
    raise ImportError("FairTrainer needs transformers and accelerate. Install them with pip.") from error

__all__ = ["FairTrainer"]

STATE_FILE = "fairness.pt"


class FairTrainer(Trainer):
    """A `Trainer` that adds a budget's term to the loss, observes the evaluation rows, and chooses by the objective.

    `eval_objective` ranks every model within the budget before any beyond it. It replaces the loss as
    `metric_for_best_model`, so early stopping and `load_best_model_at_end` go by it. `predict` and `evaluate` after
    training give the verdict. Checkpoints and saved models hold the budget's state in `fairness.pt`.

    Args:
        fairness: the budget. For a logit per class, give it `multiclass=True`.
        key: the column with each row's line from `PropensityModel.transform`, or its position in the weights.
        scores: a function from the logits to the scores that the budget is on, such as amounts in their own units.
        arguments, options: those of `Trainer`. Of several evaluation sets, the first is observed.
    """

    def __init__(
        self,
        *arguments: Any,
        fairness: FairnessBudget,
        key: str = "fairness",
        scores: Callable[[Tensor], Tensor] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(*arguments, **options)
        self.fairness, self._key, self._scores = fairness, key, scores
        sets = self.eval_dataset
        self._observed_prefix = f"eval_{next(iter(sets))}" if isinstance(sets, dict) else "eval"
        self._objective = f"{self._observed_prefix}_objective"
        chosen_by = (self.args.metric_for_best_model or "loss").removeprefix("eval_")
        if self.args.eval_strategy != "no" and chosen_by in ("loss", "objective"):
            self.args.metric_for_best_model = self._objective
        if self.args.metric_for_best_model == self._objective:
            self.args.greater_is_better = False
        self._metric: InterventionalDecisionGap | None = None  # it collects the rows that are not observed

    def _set_signature_columns_if_needed(self) -> None:
        """Keeps the weights' column from being removed as unused."""
        super()._set_signature_columns_if_needed()
        columns: Any = self._signature_columns
        if self._key not in columns:
            columns.append(self._key)

    def _without_keys(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in inputs.items() if name != self._key}

    def _for_budget(self, logits: Tensor, inputs: Mapping[str, Any]) -> tuple[Tensor, Any, Tensor | None]:
        """Returns the batch's scores, its rows' keys into the weights, and any outcomes that the budget needs."""
        if self._key not in inputs:
            raise ValueError(
                f"Expected the rows' weights under {self._key!r}, but the batch has {listing(map(repr, inputs))}. Add "
                "the lines from PropensityModel.transform as that column, and let the data collator keep it."
            )
        budget, outcomes = self.fairness.budget, None
        if budget.equal != "selection" and "labels" in inputs:
            outcomes = selection_of(budget).favourable_outcomes(inputs["labels"])
        return logits if self._scores is None else self._scores(logits), inputs[self._key], outcomes

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        loss, outputs = super().compute_loss(model, self._without_keys(inputs), True, num_items_in_batch)
        if model.training:
            term = self.fairness(
                *self._for_budget(outputs["logits"] if isinstance(outputs, Mapping) else outputs[1], inputs)
            )
            # Trainer divides by the number of accumulated batches, unless the task's loss has done so itself.
            is_divided = getattr(self, "loss_is_scaled_for_ga", None)
            if is_divided is None:
                counts_items = self.model_accepts_loss_kwargs and num_items_in_batch is not None
                is_divided = counts_items or self.compute_loss_func is not None
            loss = loss + (term / self.current_gradient_accumulation_steps if is_divided else term)
        return (loss, outputs) if return_outputs else loss

    def prediction_step(self, model: Any, inputs: Any, prediction_loss_only: bool, ignore_keys: Any = None) -> Any:
        loss, outputs, labels = super().prediction_step(model, self._without_keys(inputs), False, ignore_keys)
        logits: Any = outputs[0] if isinstance(outputs, tuple) else outputs
        if self._metric is None:
            self.fairness.observe(*self._for_budget(logits, inputs))
        elif self._key in inputs:
            scores, keys, outcomes = self._for_budget(logits, inputs)
            self._metric.update(scores_for(self.fairness, scores), keys, outcomes)
        return (loss, None, None) if prediction_loss_only else (loss, outputs, labels)

    def evaluation_loop(self, *arguments: Any, metric_key_prefix: str = "eval", **options: Any) -> Any:
        fairness, budget = self.fairness, self.fairness.budget
        observes = self.is_in_train and metric_key_prefix == self._observed_prefix
        self._metric = (
            None if observes else InterventionalDecisionGap(fairness.table, budget=budget).to(self.args.device)
        )
        output = super().evaluation_loop(*arguments, metric_key_prefix=metric_key_prefix, **options)  # type: ignore[misc]
        metrics: Any = output.metrics
        if self._metric is None:
            if f"{metric_key_prefix}_loss" not in metrics:
                raise ValueError(
                    "Models are ranked by their evaluation loss, but there is none. Give those rows labels."
                )
            self._save_if_best(fairness.objective(metrics[f"{metric_key_prefix}_loss"]))
            figures = {
                tag.removeprefix("val/"): value for tag, value in fairness.scalars().items() if tag[:4] == "val/"
            }
        else:
            figures = self._judged(self._metric)
        metrics.update({f"{metric_key_prefix}_{name}": value for name, value in figures.items()})
        return output

    def _save_if_best(self, objective: float) -> None:
        """Asks for a checkpoint at a new best objective.

        Otherwise `Trainer` would count a model between two saves as the best, and then load an earlier one in its
        place.
        """
        best = math.inf if self.state.best_metric is None else self.state.best_metric
        if self._ships_by_objective and objective < best:
            self.control.should_save = True

    @property
    def _ships_by_objective(self) -> bool:
        return self.args.load_best_model_at_end and self.args.metric_for_best_model == self._objective

    def _judged(self, metric: InterventionalDecisionGap) -> dict[str, float]:
        """Returns the figures of any rows that carried weights. After training, it gives their verdict too."""
        if not metric.update_called:
            return {}
        gap = metric.details()
        figures = HeldOut.of(gap).scalars(self.fairness.budget)
        if self.is_in_train:
            return figures
        if self.is_world_process_zero() and gap.verdict() == "not met":
            notify("test-verdict-not-met", rows="these rows", verdict=gap.in_words())
        elif self.is_world_process_zero():
            print(gap.in_words())
        return figures | {"verdict": VERDICT_SIGNS[gap.verdict()]}

    def log(self, logs: dict[str, float], *arguments: Any, **options: Any) -> None:
        if "loss" in logs:  # Trainer's loggers put these under train/
            scalars = {tag: value for tag, value in self.fairness.scalars().items() if tag[:4] != "val/"}
            logs |= {tag.removeprefix("train/").replace("/", "_"): value for tag, value in scalars.items()}
        super().log(logs, *arguments, **options)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        super().save_model(output_dir, _internal_call)
        if self.args.should_save:
            with atomic_write(Path(output_dir or str(self.args.output_dir), STATE_FILE)) as stream:
                torch.save(self.fairness.state_dict(), stream)

    def train(self, resume_from_checkpoint: Any = None, *arguments: Any, **options: Any) -> Any:
        folder = get_last_checkpoint(self.args.output_dir) if resume_from_checkpoint is True else resume_from_checkpoint
        if folder and Path(folder, STATE_FILE).exists():
            self.fairness.load_state_dict(torch.load(Path(folder, STATE_FILE), weights_only=True))
        elif folder:
            notify("no-saved-budget", folder=folder, file=STATE_FILE)
        result = super().train(resume_from_checkpoint, *arguments, **options)
        if self.is_world_process_zero() and self._ships_by_objective:
            self.fairness.notify_if_unmet()
        elif self.is_world_process_zero() and not self.args.load_best_model_at_end:
            notify_of_last_model(self.fairness, "load-best-model")
        elif self.is_world_process_zero():
            notify("best-model-ignores-budget", metric=self.args.metric_for_best_model)
        return result
