"""`FairnessBudget`, the torch module that users call. It checks their input, and collects their held-out rows."""

from __future__ import annotations

import dataclasses
import math
import zlib
from typing import Any

import torch
from torch import Tensor, nn

from ..diagnostics import Diagnostic
from ..measures import (
    Budget,
    DecisionGap,
    Default,
    budget_of,
    checked_outcomes,
    decision_gap,
    disparity_of,
    measure_alike,
)
from ..penalty import Setup, as_points, check_temperature, checked_memory, is_training_call, to_device
from ..ranks import rows_of_all_ranks
from ..weights import Rows, Weights, as_matrix, checksum_of, ignoring_default_device, reader_of, without_padding
from ._controller import Controller, ScoredRows
from ._gaps import HeldOut
from ._notices import Notices, cause_of_miss
from ._state import FORMAT_VERSION, HEADER_KEY, AnyKey, Header

_USUAL_GAP = Default(0.1)


@ignoring_default_device
class FairnessBudget(nn.Module):
    """The term to add to a loss so that a model stays within a budget. Its weight steers itself.

    Calls in eval mode or without gradients change nothing. Under DDP every rank must make each call, `observe` too,
    and all then hold the same state.

    Args:
        table: a fitted `PropensityModel`, whose `transform` gives each batch's `rows`; or `PropensityWeights`, in
            which `rows` are positions. The weights are capped here, for training.
        max_gap: the budget; 0.05 is 5 points between groups' selection rates, at any threshold.
        budget: in place of `max_gap`, a `Budget`. Its `threshold` is put on the predictions as you pass them: give
            probabilities for a threshold of 0.5, or logits for one of 0. For a mean gap, give amounts in their own
            units, as in `out * std + mean`.
        multiclass: whether several outputs are one logit per class. By default they are made fair both that way and
            each by itself, which is safe for any task. Saying which is quicker, and can keep more accuracy. A
            cut-off is put on each output by itself, unless this says that they are logits.
        memory: how many rows back the groups' mean features reach. By default 2,048 and 64 more a group, but at most
            half the fitted rows. At a cut-off they reach half as far.
        keep_share: whether the penalty leaves it to the task how many are selected. With False, which needs a budget
            with a `threshold`, the model may also select fewer or more people to keep it. That costs less accuracy.
        options: those of `InterventionalFairnessLoss`, such as `process_group`. The bandwidth is always "robust".

    Examples:
        >>> from cifair_reg import PropensityWeights
        >>> table = PropensityWeights(torch.ones(9000), torch.arange(9000) % 2)
        >>> fairness, out = FairnessBudget(table, max_gap=0.1), (torch.randn(9000) + table.group).requires_grad_()
        >>> for rows in torch.randperm(8000).split(50):
        ...     loss = out[rows].square().mean() + fairness(out[rows], rows)
        >>> fairness.observe(out[8000:], range(8000, 9000))
        >>> fairness.penalty_weight > 0, fairness.scalars()["val/over_budget"] > 0, fairness.objective(0.5) > 1000
        (True, True, True)
    """

    _training = AnyKey()  # where the keys of the state dict lead

    def __init__(
        self,
        table: Weights,
        max_gap: float = _USUAL_GAP,
        *,
        budget: Budget | None = None,
        multiclass: bool | None = None,
        memory: int | None = None,
        keep_share: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        self._reader = reader_of(table)
        budget = budget_of(max_gap, budget)
        if not keep_share and budget.threshold is None:
            raise ValueError(
                "keep_share=False is about how many a threshold selects. Give a Budget with a `threshold`."
            )
        self.table, self.multiclass = table, multiclass
        memory = None if memory is None else checked_memory(memory)
        smoothing = options.pop("temperature", 10.0), options.pop("relative_temperature", True)
        check_temperature(smoothing[0])
        cells = self._reader.layout.cells
        self._setup = Setup(
            cells.n_strata, cells.n_groups, **{"bandwidth": "robust", **options}, keeps_share=keep_share
        )
        self._setup.check()
        self._notices = Notices()
        if self._setup.bandwidth != "robust":
            self._notices.once("bandwidth-ignored")
        self._controller = Controller(self._reader, budget, self._setup, memory, smoothing, self._notices)
        self._observed: list[ScoredRows] = []
        self._is_measured = True  # whether `state.held_out` covers all of those
        # Checksums of the rows last measured, and of those that ranked the best model of a state that was loaded.
        self._held_out_checksum = self._loaded_checksum = 0

    @property
    def budget(self) -> Budget:
        """The `Budget` to keep. Setting it moves the limit in mid-training, and forgets what was observed."""
        return self._controller.budget

    @budget.setter
    def budget(self, value: Budget) -> None:
        if not measure_alike(value, self.budget):
            raise ValueError(f"Only the limit of {self.budget} can change in training. For {value}, make a new term.")
        self._controller.state.budget = value
        self._controller.state.forget_observations()
        self._observed, self._is_measured = [], True

    @property
    def max_gap(self) -> float | None:
        """The budget's `max_gap`. It can be set too."""
        return self.budget.max_gap

    @max_gap.setter
    def max_gap(self, value: float) -> None:
        self.budget = dataclasses.replace(self.budget, max_gap=value)

    @property
    def penalty_weight(self) -> float:
        """The weight of the next call. It is 0 while the model stays a little under the budget by itself."""
        return self._controller.penalty_weight

    @property
    def gap(self) -> float:
        """The gap in the rows last observed, among groups large enough to measure. For a ratio, 1 minus the ratio.

        If none were observed, it is that of recent training batches, with a notice that this is not the model's gap.
        It is NaN before those. For a verdict, call `decision_gap` on rows that played no part.
        """
        held_out = self._held_out()
        if held_out.rows:
            return abs(held_out.signed)
        gap = self._controller.signed_gap
        if gap is None:
            return math.nan
        self._notices.once("gap-of-training-rows")
        return abs(gap)

    def scalars(self) -> dict[str, float]:
        """The weight, the limit and the gaps, for any logger, under the tags that the Lightning modules use.

        Those under `train/` and `budget/` are of recent training batches. Only those under `val/`, which appear once
        rows were observed, are the model's.
        """
        found = self._training_scalars()
        held_out = self._held_out()
        if held_out.rows:
            found |= {f"val/{name}": value for name, value in held_out.scalars(self.budget).items()}
        if math.isfinite(held_out.objective):
            found["val/objective"] = held_out.objective
        return found

    def extra_repr(self) -> str:
        return f"{self.budget}, penalty_weight={self.penalty_weight:.3g}"

    def forward(self, predictions: Tensor, rows: Rows, target: Rows | None = None) -> Tensor:
        """The weighted penalty of logits or other outputs, (batch,) or (batch, outputs).

        `rows` are the batch's lines from `PropensityModel.transform`, or its positions in the table.

        Equal opportunity and equal odds also need the batch's `target`: 1 for the favourable outcome, or else 0.
        """
        if torch.compiler.is_compiling():  # each new weight would mean a new graph
            return torch.compiler.disable(self.forward)(predictions, rows, target)
        return self._penalty(predictions, rows, target, self.penalty_weight)

    def weight_and_penalty(self, predictions: Tensor, rows: Rows, target: Rows | None = None) -> tuple[float, Tensor]:
        """Does what `forward` does, but returns the two factors of its result, to log them apart."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self.weight_and_penalty)(predictions, rows, target)
        return self.penalty_weight, self._penalty(predictions, rows, target, 1.0)

    @ignoring_default_device
    def _penalty(self, predictions: Tensor, rows: Rows, target: Rows | None, weight: float) -> Tensor:
        controller = self._controller
        if as_matrix(predictions).is_cuda and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "A budget cannot be captured in a CUDA graph, since its weight would never move. Capture the model "
                "alone, as torch.cuda.make_graphed_callables does, and call the budget on its outputs."
            )
        # A rank without rows may have skipped the model, and must still make the call that the others make.
        is_idle = len(predictions) == 0 and self.training and torch.is_grad_enabled()
        if not (is_idle or is_training_call(self, predictions)):
            penalty = controller.penalty_alone(self._scored(predictions, rows, target, reads=False), weight)
            if penalty.requires_grad:
                penalty.register_hook(lambda _: self._notices.once("eval-mode"))
            elif self.training and torch.is_grad_enabled() and controller.state.progress.outputs == 0:
                self._notices.call_without_gradient()
            return penalty
        if controller.state.progress.is_observed:
            controller.correct_target(self._held_out())
            self._observed = []
        batch = self._scored(controller.with_hooks(predictions), rows, target, controller.may_read)
        return controller.train_on(batch, weight)

    def observe(self, predictions: Tensor, rows: Rows, target: Rows | None = None) -> None:
        """Takes predictions for rows that the model has not trained on: a whole split, or batch by batch.

        Give it those of the model that would ship: in eval mode, and with averaged weights if you use them. Where they
        show a wider gap than the training batches do, the target gap is lowered. They then influence the model, so
        keep other rows for the verdict. Several scores for one row all count, and a sampler's padding does not.
        """
        given = self._scored(predictions, rows, target, reads=True)[:3]
        batch = ScoredRows(
            *(rows_of_all_ranks(self._setup.ranks(), part).cpu().clone() for part in given if part is not None)
        )
        if len(batch.keys):
            self._controller.check_held_out(batch.keys)
            self._observed.append(batch)
            self._controller.state.progress.is_observed = True
            self._is_measured = False

    def objective(self, val_loss: float | Tensor) -> float:
        """After `observe`: a number to minimise over epochs. Any model within the budget ranks before any beyond it.

        Groups that the observed rows lack count by their gap in the training batches, with a notice.
        Within the budget it is the asinh of the loss, which is about the loss if that is small. Beyond it, it is
        1,000 more, and grows with the gap.
        """
        state = self._controller.state
        if not state.progress.is_observed:
            raise ValueError("The objective ranks a model by its held-out rows. Give those to observe() first.")
        state.held_out = self._held_out().ranked(float(val_loss))
        self._observed = []  # the next rows are of another model, or another split
        if self._loaded_checksum not in (0, self._held_out_checksum):  # models that other rows ranked are no rivals
            state.best = HeldOut()
        self._loaded_checksum = 0
        if state.held_out.objective < state.best.objective:
            state.best = state.held_out
        return state.held_out.objective

    def notify_if_unmet(self) -> None:
        """Call it when training ends. If the model is beyond the budget, a notice says how far and why.

        The model is the one that `objective` ranked first, or else the last.
        """
        best = self._controller.state.best
        if best.rows:
            self._notify_of_chosen_model(Diagnostic("first-ranked-model"), best, self._cause_of_miss())
        else:
            self._notify_of_last_model(self._cause_of_miss())

    def _notify_of_chosen_model(self, subject: Diagnostic, chosen: HeldOut, advice: Diagnostic) -> None:
        self._controller.notify_of_selection()
        self._notices.about_model(subject, self.budget, chosen, advice)
        self._notices.about_narrow_miss(subject, self.budget, chosen, self._held_out(), advice)
        self._notices.about_early_choice(subject, chosen, self._held_out(), self._cause_of_miss())

    def _notify_of_last_model(self, advice: Diagnostic) -> None:
        self._controller.notify_of_selection()
        self._notices.about_model(Diagnostic("last-model"), self.budget, self._held_out(), advice)
        if not self._controller.state.progress.is_observed:
            self._controller.notify_of_last_batches()

    def _cause_of_miss(self) -> Diagnostic:
        return cause_of_miss(self.budget, self._controller.state.steering)

    def _scored(self, predictions: Tensor, rows: Rows, target: Rows | None, reads: bool) -> ScoredRows:
        """Checks a batch, and makes the scores of its predictions. `reads` allows checks that wait for the device."""
        outputs = as_matrix(predictions)
        keys = self._reader.checked(rows, len(outputs), reads)
        scores = self._controller.scores_of(as_points(outputs), self.multiclass)
        keys, outcomes, is_invalid = to_device(keys, scores.device, keys.dtype), None, None
        if not scores.is_cpu:
            keys, is_invalid = self._reader.screened(keys)
        if self.budget.equal != "selection":
            outcomes = checked_outcomes(self.budget, target, len(keys), allows_missing=False, reads=reads)
            outcomes = to_device(outcomes, scores.device, outcomes.dtype)
            if is_invalid is not None and isinstance(target, Tensor) and not target.is_cpu:
                is_invalid = is_invalid | (outcomes != target.flatten())
        return ScoredRows(scores, keys, outcomes, is_invalid)

    def _held_out(self) -> HeldOut:
        """Measures the observed rows on demand, since measuring after each batch would take quadratic time."""
        if not self._is_measured:
            fields = zip(*self._observed, strict=True)
            scores, keys, outcomes, _ = ScoredRows(*(torch.cat(parts) for parts in fields if parts[0] is not None))
            table, rows = self._reader.located(keys)
            kept = without_padding(scores, rows)
            scores, rows, target = scores[kept], rows[kept], None if outcomes is None else outcomes[kept]
            identities = torch.stack([self._reader.ids(keys[kept]).long(), table.cells.codes[rows].long()])
            self._held_out_checksum = zlib.crc32(identities.numpy().tobytes()) >> 1
            gap = None
            if scores.isfinite().all():
                gap = decision_gap(scores, table, rows, budget=self.budget, target=target)
            self._observe_gap(gap, len(rows))
        return self._controller.state.held_out

    def _observe_gap(self, gap: DecisionGap | None, rows: int) -> None:
        """Keeps a held-out gap. None means that the model has diverged, and stopping that is left to the caller."""
        state = self._controller.state
        held_out = HeldOut.diverged(rows) if gap is None else self._controller.judged(gap)
        state.held_out = dataclasses.replace(held_out, is_penalised=self.penalty_weight > 0)
        if gap is not None and gap.worst is None:
            self._notices.once("one-held-out-group")
        state.progress.is_observed = True
        self._is_measured = True

    def _training_scalars(self) -> dict[str, float]:
        disparity, signed = disparity_of(self.budget), self._controller.signed_gap
        limit = getattr(self.budget, disparity.option)
        found = {"budget/penalty_weight": self.penalty_weight, f"budget/{disparity.option}": limit}
        if signed is not None:
            figure = disparity.figure(abs(signed))
            found |= {f"train/{disparity.name}": figure, "train/signed_gap": signed, f"budget/{disparity.noun}": figure}
            found["budget/aim"] = disparity.figure(self._controller.state.steering.target_gap)
            if self.budget.threshold is not None:
                found["train/share_selected"] = self._controller.state.histograms.selected_share
        return found

    def get_extra_state(self) -> dict[str, Tensor]:
        self._held_out()
        self._controller.read_totals()
        header = Header(FORMAT_VERSION, self._groups_checksum, self._loaded_checksum or self._held_out_checksum)
        return {HEADER_KEY: header.packed(), **self._controller.state.as_tensors(is_alone=self._setup.ranks() is None)}

    @property
    def _groups_checksum(self) -> int:
        return checksum_of(list(self._reader.layout.group_names.values()), self.budget.equal == "selection") % 2**24

    def set_extra_state(self, state: dict[str, Tensor] | Tensor) -> None:
        saved = {HEADER_KEY: state} if isinstance(state, Tensor) else state
        header = Header.checked(saved, self._groups_checksum)
        self._controller.load(saved, header)
        self._observed, self._is_measured, self._loaded_checksum = [], True, header.held_out

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Gives each tensor a key, since some formats hold nothing but tensors."""
        destination.update({prefix + name: tensor for name, tensor in self.get_extra_state().items()})

    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        state, prefix, _, _, missing_keys = arguments[:5]
        saved = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        if HEADER_KEY in saved:
            self.set_extra_state(saved)
        else:
            missing_keys.append(prefix + HEADER_KEY)


def scores_for(fairness: FairnessBudget, outputs: Tensor) -> Tensor:
    """The (rows, scores) that a budget makes fair, from a model's outputs."""
    return disparity_of(fairness.budget).scores_of(as_points(outputs), fairness.multiclass)


def notify_of_last_model(fairness: FairnessBudget, advice: str) -> None:
    """Like `notify_if_unmet`, where the last model ships although models were ranked. `advice` is a clause's code."""
    fairness._notify_of_last_model(Diagnostic(advice, cause=fairness._cause_of_miss()))  # noqa: SLF001
