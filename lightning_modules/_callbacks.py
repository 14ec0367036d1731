"""Callbacks for a module that knows nothing of fairness.

`FairnessCallback` trains it within a budget. To add a term to the loss it wraps the module's steps, and records the
scores that they compute: that is `_Interception`. `FairnessMonitor` only measures, and calls the module itself.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from cifair_reg import Budget, FairnessBudget, PropensityModel, PropensityWeights
from cifair_reg.budget import scores_for
from cifair_reg.diagnostics import listing, notify
from cifair_reg.measures import accuracy_of_any, any_budget_of, centred, probabilities
from cifair_reg.weights import Weights, reader_of

from ._calling import as_outputs, group_of, in_eval_mode, outputs_of, unpacked, without_keys
from ._logging import averaged, log_graph
from ._tracking import Tracker

FORMAT_VERSION = 1


class FairnessCallback(lightning.Callback):
    """Trains any module within a budget, and logs what `FairClassifier` logs. The module is not edited.

    It adds the budget's term to what `training_step` returns, and observes the first validation loader. Give
    `val/objective` to `ModelCheckpoint`; `trainer.test` prints the verdict. Its state is kept in the checkpoint.

    Args:
        propensity: a fitted `PropensityModel`, or the path of a saved one. `PropensityWeights` serve batches that have
            positions, and are by default the data module's `table`.
        max_gap, budget, multiclass, keep_share: as in `FairnessBudget`. The budget may also be a dict of its fields.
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
        keep_share: bool = True,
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
        self._options = {"multiclass": multiclass, "keep_share": keep_share}
        self._interception: _Interception | None = None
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
        self._tracker.set_up(pl_module, {**self._options, "process_group": group_of(pl_module)})
        step, epoch_end = (functools.partial(hook, pl_module) for hook in (self._step, self._epoch_end))
        hooks = dict.fromkeys(("training_step", "validation_step", "test_step"), step)
        hooks |= dict.fromkeys(("on_validation_epoch_end", "on_test_epoch_end"), epoch_end)
        self._interception = _Interception(pl_module, hooks, self._output)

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
        """Runs one of the module's steps, and records its scores.

        In training it adds the budget's term to the loss. In a validation or a test it collects the scores.
        """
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

    def _scores_among(self, module: lightning.LightningModule, calls: list[_Call]) -> Tensor:
        source = "its forward" if self._output is None else repr(self._output)
        if not calls:
            names = listing(repr(name) for name, _ in module.named_children())
            raise ValueError(
                f"The module's step did not call {source}. Name the source of the scores with output=, from {names}."
            )
        return as_outputs(calls[0].result if self._scores is None else self._scores(calls[0].result))

    def _epoch_end(self, module: lightning.LightningModule, hook: Callable[[], None]) -> None:
        """Measures and logs each split. The module's hook runs first, since that may be where the loss is logged."""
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
        """Finds the loss that the module logged for this loader, averaged over the ranks. A fit must have one."""
        logged = trainer.callback_metrics
        name = re.sub("val(id(ation)?)?", "test", self._loss, count=1) if trainer.testing else self._loss
        loss = logged.get(name + suffix, logged.get(name))
        if loss is not None:
            return {"loss": float(averaged(trainer, loss))}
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


def _check_step(module: nn.Module, batch: Any, calls: list[_Call], scores: Tensor, loss: Tensor | None) -> None:
    """Checks, on a step's first batch, that the recorded scores are the model's final ones and in the batch's order."""
    if calls[0].reorders(batch):
        raise ValueError(_by_hand("reorders the rows of its batch, so that they would meet other rows' weights"))
    if loss is None:
        return
    if len(calls) > 1:
        notify("several-forward-calls")
    apart = _parameters_behind(loss) - _parameters_behind(scores)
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


class FairnessMonitor(lightning.Callback):
    """Logs `val/unfairness` and `val/gap` after each validation, and their `test/` twins, without changing training.

    Args:
        table: as in `FairClassifier`, like the batches. By default the data module's `table`.
        val_batches: batches with rows, measured in place of the trainer's validation batches. With them
            the module's own batches need no rows, and a trainer that never validates is measured after each epoch.
            `test_batches` does the same for testing.
        predict: `predict(module, batch)` gives the predictions. By default the module is called on the batch's inputs.
        multiclass: the predictions are one logit per class.
        budget: also log what this `Budget` limits. Its threshold is put on the predictions, or with `multiclass` on
            their softmax. For equal opportunity or odds, the target must be 1 for the favourable outcome.
    """

    def __init__(
        self,
        table: Weights | None = None,
        *,
        val_batches: Iterable[Any] | None = None,
        test_batches: Iterable[Any] | None = None,
        predict: Callable[[lightning.LightningModule, Any], Tensor] | None = None,
        multiclass: bool = False,
        budget: Budget | None = None,
    ) -> None:
        self._tracker = Tracker(table, budget)
        self._predict, self._multiclass = predict, multiclass
        given = {"val": val_batches, "test": test_batches}
        # An iterator would be spent after the first pass.
        self._given_batches = {stage: list(one) if isinstance(one, Iterator) else one for stage, one in given.items()}

    def setup(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule, stage: str) -> None:
        if stage != "predict":
            self._tracker.set_up(pl_module)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        log_graph(trainer)
        if not _validates(trainer) and self._given_batches["val"] is None:
            notify("nothing-to-monitor")

    def on_train_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if not _validates(trainer) and self._given_batches["val"] is not None:
            with torch.no_grad(), in_eval_mode(pl_module):
                self._measure(trainer, pl_module, "val", steps_ago=1)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> None:
        if self._given_batches["test" if trainer.testing else "val"] is None:
            with isolate_rng():
                self._update(pl_module, dataloader_idx, batch)

    on_test_batch_end = on_validation_batch_end

    def on_validation_epoch_end(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        self._measure(trainer, pl_module, "test" if trainer.testing else "val")

    on_test_epoch_end = on_validation_epoch_end

    def _measure(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, stage: str, steps_ago: int = 0
    ) -> None:
        """Logs each split's measures, after predicting any batches that replace the trainer's."""
        batches = self._given_batches[stage]
        if batches is not None:
            with isolate_rng():  # even a loader that does not shuffle draws a seed
                for batch in _batches_of_rank(batches, trainer.global_rank, trainer.world_size):
                    batch = trainer.strategy.batch_to_device(trainer.precision_plugin.convert_input(batch))
                    self._update(module, 0, batch)
        for split in self._tracker.collector.take(trainer, None if batches is None else 1):
            outputs = split.outputs
            views = (centred(outputs), probabilities(outputs)) if self._multiclass else (outputs, outputs)
            self._tracker.log_split(module, split, (*views, split.target), {}, steps_ago=steps_ago)

    def _update(self, module: lightning.LightningModule, loader: int, batch: Any) -> None:
        by_outcome = self._tracker.budget is not None and self._tracker.budget.equal != "selection"
        # In a batch of (inputs, target), class labels would pass for positions.
        needs_target = by_outcome or not (self._predict or isinstance(batch, Mapping))
        inputs, target, keys = unpacked(batch, needs_target=needs_target)
        with module.trainer.precision_plugin.forward_context():
            predictions = self._predict(module, batch) if self._predict else outputs_of(module, inputs)
        self._tracker.collector.update(loader, predictions, keys, target if by_outcome else None)


def _validates(trainer: lightning.Trainer) -> bool:
    return trainer.enable_validation and any(trainer.num_val_batches)


def _batches_of_rank(batches: Iterable[Any], rank: int, size: int) -> Iterator[Any]:
    """Yields this rank's share of batches that every rank holds.

    A sharded model needs all ranks in each pass, so a rank that the last round does not reach repeats a batch.
    """
    index = -1
    for index, batch in enumerate(batches):
        if index % size == rank:
            yield batch
    if index < 0:
        raise ValueError("FairnessMonitor's batches are empty. Give a loader or list that can be read many times.")
    if index % size < rank:
        yield batch


class _Call(NamedTuple):
    """One call of the submodule that gives the scores."""

    arguments: Any
    result: Any

    def reorders(self, batch: Any) -> bool:
        """Whether one of the arguments holds the rows of a tensor in the batch, but in another order."""
        originals = _row_sums(dict(batch) if isinstance(batch, Mapping) else batch)
        passed = [sums for sums in _row_sums(self.arguments) if not any(map(sums.equal, originals))]
        return any(sums.sort().values.equal(other.sort().values) for sums in passed for other in originals)


def _row_sums(nested: Any) -> list[Tensor]:
    """Returns each row's sum for every dense tensor within. The sums identify rows well enough to see their order."""
    tensors = (part for part in tree_leaves(nested) if isinstance(part, Tensor) and part.ndim and part.numel())
    return [part.detach().cpu().reshape(len(part), -1).double().nansum(1) for part in tensors if not part.is_sparse]


def _parameters_behind(tensor: Tensor) -> set[Tensor]:
    """Returns the leaves of the autograd graph that computed the tensor."""
    waiting: list[Any] = [tensor.grad_fn]
    seen: set[Any] = {None}
    while waiting:
        node = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")}


class _Interception(contextlib.ExitStack):
    """Runs code around a module's methods, and sees its scores, without changing its class.

    Until it is closed, each method named in `hooks` is called through its hook, as `hook(method, *arguments)`. `output`
    names the submodule whose calls `recorded` returns. The default is the module itself.
    """

    def __init__(self, module: nn.Module, hooks: Mapping[str, Callable[..., Any]], output: str | None) -> None:
        super().__init__()
        self._module, self._output = module, output
        self._is_in_hook = False
        self._calls: list[_Call] = []
        self._takes_whole_batch: dict[Any, bool] = {}
        for name, hook in hooks.items():
            self.enter_context(_replaced(module, name, self._wrapped(getattr(module, name), hook)))

    def _wrapped(self, method: Callable[..., Any], hook: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(getattr(method, "__wrapped__", method))  # Lightning reads the signature
        def wrapper(*arguments: Any, **named: Any) -> Any:
            if self._is_in_hook:  # one of the module's steps calls another
                return method(*arguments, **named)
            self._is_in_hook = True
            try:
                return hook(method, *arguments)
            finally:
                self._is_in_hook = False

        return wrapper

    @functools.cached_property
    def _recording(self) -> tuple[nn.Module, Callable[..., Any]]:
        """The source of the scores, and a `forward` that records its calls. A new one per step would be recompiled."""
        source, calls = self._module.get_submodule(self._output or ""), self._calls
        forward = source.forward

        def recording(*arguments: Any, **named: Any) -> Any:
            result = forward(*arguments, **named)
            calls.append(_Call((arguments, named), result))
            return result

        return source, recording

    def recorded(self, step: Callable[..., Any], bare: Any, whole: Any, *rest: Any) -> tuple[Any, list[_Call]]:
        """Runs a step, and returns its result with the calls of the scores' source within it.

        The step gets the `bare` batch that it was written for, or the `whole` if its first call cannot unpack that.
        """
        source, recording = self._recording
        with _replaced(source, "forward", recording):
            try:
                result = step(whole if self._takes_whole_batch.get(step) else bare, *rest)
                self._takes_whole_batch.setdefault(step, False)
            except (ValueError, LookupError, AttributeError) as error:
                if step in self._takes_whole_batch:
                    raise
                self._calls.clear()
                try:
                    result, self._takes_whole_batch[step] = step(whole, *rest), True
                except Exception as second:
                    raise error from second
        calls, self._calls[:] = list(self._calls), []
        return result, calls


@contextlib.contextmanager
def _replaced(owner: Any, name: str, function: Callable[..., Any]) -> Iterator[None]:
    """Replaces a method of one object. Unlike a hook, that also sees a direct call of `forward`."""
    before = vars(owner).get(name)
    vars(owner)[name] = function
    try:
        yield
    finally:
        del vars(owner)[name]
        if before is not None:
            vars(owner)[name] = before
