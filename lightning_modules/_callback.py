"""A budget for a module that knows nothing of it."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

import lightning
from torch import Tensor, nn

from cifair_reg import Budget, FairnessBudget, PropensityModel, PropensityWeights
from cifair_reg.budget import scores_for
from cifair_reg.diagnostics import listing, notify
from cifair_reg.measures import accuracy_of_any, any_budget_of, centred
from cifair_reg.weights import reader_of

from ._calling import as_outputs, group_of, unpacked, without_keys
from ._intercepting import Call, Interception, parameters_behind
from ._tracking import Tracker

FORMAT_VERSION = 1


class FairnessCallback(lightning.Callback):
    """Trains any module within a budget, and logs what `FairClassifier` logs. The module is not edited.

    It adds the budget's term to what `training_step` returns, and observes the first validation loader. Give
    `val/objective` to `ModelCheckpoint`; `trainer.test` prints the verdict. Its state is kept in the checkpoint.

    Args:
        propensity: a fitted `PropensityModel`, or the path of a saved one. `PropensityWeights` serve batches that have
            positions, and are by default the data module's `table`.
        max_gap, budget, multiclass: as in `FairnessBudget`. The budget may also be a dict of its fields.
        key: where a dict batch has the lines from `propensity.transform`. In a tuple they come last. The module's steps
            get the batch without them, unless they need it whole.
        output: the name of the submodule that gives the scores, if the steps do not call the module's `forward`.
        scores: a function from that output to the scores that the budget is on, such as `torch.sigmoid`.
        loss: the name under which the module logs its validation loss. Any metric to be minimised will do.
        target: where a dict batch has the true outcomes, for the logged accuracy and for equal opportunity or odds. By
            default "y", "target", "label" or "labels". In a tuple they come second.
    """

    def __init__(
        self,
        propensity: PropensityModel | PropensityWeights | str | os.PathLike[str] | None = None,
        max_gap: float | None = None,
        *,
        budget: Budget | dict[str, Any] | None = None,
        multiclass: bool | None = None,
        key: str = "fairness",
        output: str | None = None,
        scores: Callable[[Any], Tensor] | None = None,
        loss: str = "val_loss",
        target: str | None = None,
    ) -> None:
        weights = PropensityModel.load(propensity) if isinstance(propensity, (str, os.PathLike)) else propensity
        budget = any_budget_of(max_gap, Budget(**budget) if isinstance(budget, dict) else budget)
        self._tracker = Tracker(weights, budget or Budget(max_gap=0.1), knows_units=False)
        self._multiclass, self._key, self._output, self._scores = multiclass, key, output, scores
        self._loss, self._target = loss, target
        self._interception: Interception | None = None
        self._checked_steps: set[Any] = set()

    @property
    def fairness_budget(self) -> FairnessBudget | None:
        """Once the trainer has set it up: its `scalars()` say where it stands."""
        return self._tracker.steered

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        self.teardown()
        if stage == "predict":
            return
        if stage == "fit" and not pl_module.automatic_optimization:
            raise ValueError(_by_hand("optimises manually, so there is no loss to add the term to"))
        self._tracker.set_up(pl_module, {"multiclass": self._multiclass, "process_group": group_of(pl_module)})
        step, epoch_end = (functools.partial(hook, pl_module) for hook in (self._step, self._epoch_end))
        hooks = dict.fromkeys(("training_step", "validation_step", "test_step"), step)
        hooks |= dict.fromkeys(("on_validation_epoch_end", "on_test_epoch_end"), epoch_end)
        self._interception = Interception(pl_module, hooks, self._output)

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._interception is not None:
            self._interception.close()
        self._interception = None

    on_exception = teardown

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._tracker.log_start(pl_module, {"budget": self._tracker.budget}, ["auc", "rmse"])

    def on_train_batch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, *_: Any) -> None:
        self._tracker.end_batch(pl_module)

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._tracker.end_epoch(pl_module)

    def on_train_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._tracker.end_training(trainer)

    def _step(self, module: lightning.LightningModule, step: Callable[..., Any], batch: Any, *rest: Any) -> Any:
        assert self._tracker.steered is not None and self._interception is not None
        if isinstance(batch, Iterator):
            raise ValueError(_by_hand("takes a dataloader_iter, so its batches cannot be seen"))
        _, target, keys = unpacked(batch, self._key, self._target, needs_target=False)
        result, calls = self._interception.recorded(step, without_keys(batch, self._key), batch, *rest)
        if module.trainer.training and result is None:  # the module skips this batch
            return None
        scores = self._scores_among(module, calls)
        loss = None if not module.trainer.training else result if isinstance(result, Tensor) else result["loss"]
        if module.trainer.state.stage not in self._checked_steps:
            self._checked_steps.add(module.trainer.state.stage)
            _check_step(module, batch, calls, scores, loss)
        if loss is None:
            is_usable = isinstance(target, Tensor) and target.ndim in (1, 2) and len(target) == len(scores)
            self._tracker.collector.update(rest[1] if len(rest) > 1 else 0, scores, keys, target if is_usable else None)
            return result
        weight, penalty = self._tracker.steered.weight_and_penalty(scores, keys, self._tracker.outcomes(target))
        self._tracker.log_step(module, loss.reshape(()), penalty, weight)
        loss = loss + weight * penalty
        return loss if isinstance(result, Tensor) else {**result, "loss": loss}

    def _scores_among(self, module: lightning.LightningModule, calls: list[Call]) -> Tensor:
        source = "its forward" if self._output is None else repr(self._output)
        if not calls:
            names = listing(repr(name) for name, _ in module.named_children())
            raise ValueError(
                f"The module's step did not call {source}. Name the source of the scores with output=, from {names}."
            )
        return as_outputs(calls[0].result if self._scores is None else self._scores(calls[0].result))

    def _epoch_end(self, module: lightning.LightningModule, hook: Callable[[], None]) -> None:
        """It follows the module's own hook, which may be where the loss is logged."""
        assert self._tracker.steered is not None
        hook()
        for split in self._tracker.collector.take(module.trainer):
            weights = reader_of(self._tracker.collector.weights).sample_weights(split.keys)
            task = self._logged_loss(module.trainer, split.suffix)
            task |= accuracy_of_any(split.outputs, split.target, weights)
            points = centred(split.outputs) if self._multiclass else split.outputs
            scores = scores_for(self._tracker.steered, split.outputs)
            self._tracker.log_split(module, split, (points, scores, self._tracker.outcomes(split.target)), task)

    def _logged_loss(self, trainer: lightning.Trainer, suffix: str) -> dict[str, float]:
        logged = trainer.callback_metrics
        name = re.sub("val(id(ation)?)?", "test", self._loss, count=1) if trainer.testing else self._loss
        loss = logged.get(name + suffix, logged.get(name))
        if loss is not None:
            return {"loss": float(trainer.strategy.reduce(loss.to(trainer.strategy.root_device, copy=True)))}
        if trainer.state.fn != "fit" or (suffix and trainer.sanity_checking):  # Lightning then keeps no such metrics
            return {}
        raise ValueError(
            f"Checkpoints are ranked by a validation loss, but the module logs no {name!r}. Name one that it does log "
            f"with loss=: {listing(map(repr, logged), 12) or 'it logs nothing'}."
        )

    def state_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "penalty": self._tracker.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Takes `checkpoint["callbacks"]["FairnessCallback"]`. The weight goes on, also with new rows."""
        if state_dict["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"Expected format version {FORMAT_VERSION}, but got {state_dict['format_version']}. Upgrade."
            )
        self._tracker.restore(state_dict["penalty"])


def _check_step(module: nn.Module, batch: Any, calls: list[Call], scores: Tensor, loss: Tensor | None) -> None:
    """Checks, on a step's first batch, that the recorded scores are the model's final ones and in the batch's order."""
    if calls[0].reorders(batch):
        raise ValueError(_by_hand("reorders the rows of its batch, so that they would meet other rows' weights"))
    if loss is None:
        return
    if len(calls) > 1:
        notify("several-forward-calls")
    apart = parameters_behind(loss) - parameters_behind(scores)
    names = [name for name, parameter in module.named_parameters() if parameter in apart]
    if names:
        notify("loss-bypasses-scores", parameters=names)


def _by_hand(cause: str) -> str:
    return (
        f"FairnessCallback cannot serve this module, which {cause}. Write these two lines instead, and use "
        "FairnessMonitor for the logs:\n"
        "    self.fairness = cifair_reg.FairnessBudget(propensity, max_gap=0.05)  # in __init__\n"
        '    loss = loss + self.fairness(scores, batch["fairness"])  # before the backward pass'
    )
