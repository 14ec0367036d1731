"""A correction of frozen scores from the features: a `GroupShift`, or a small network trained with the budget."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm.auto import tqdm

from ..budget import FairnessBudget
from ..diagnostics import notify
from ..measures import (
    Budget,
    are_classes,
    are_indicators,
    are_probabilities,
    beats_a_constant,
    budget_of,
    centred,
    compared_rows,
    decision_gap,
    disparity_of,
    is_coarse,
    is_surely_over,
    large_groups_of,
    notify_of_cuts,
    selection_of,
)
from ..weights import PropensityWeights, Rows, as_matrix, as_tensor, check_table, ignoring_default_device
from ._fitting import USUAL_GAP, check_level_up, finite_scores
from ._shift import GroupShift, fitted_shift
from ._stored import Stored, cast_like, returned_like

_VALUES, _PROBABILITIES, _CLASSES = range(3)  # what the scores are, as `Correction.kind` stores it
_HIDDEN = 64
_STEPS = 1200
_BATCH = 1024
_LEARNING_RATE = 1e-2
_PRIOR = 10  # the strength of an L2 penalty on the summed loss
_FINE_SCALES = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)  # the kernel's scales where a gap can hide among tied scores
_NEAREST_TO_SURE = 1e-7  # probabilities are clipped this far from 0 and 1 before their logits are taken


class _OneWay(Stored):
    """The last layer of a network whose shifts must all have one `sign`: it returns sign * |shift|.

    A rectifier would lose its gradient at the start, when the penalty weight is 0 and the loss holds all shifts at 0.
    """

    sign: Tensor

    def __init__(self, sign: int = 0) -> None:
        super().__init__(["sign"])
        self.sign = torch.tensor(sign)

    def forward(self, shifts: Tensor) -> Tensor:
        return self.sign.to(shifts.device) * torch.where(shifts < 0, -shifts, shifts)


@ignoring_default_device
class Correction(Stored):
    """What `fit_correction` returns. Call it as `correction(scores, inputs)`, for scores in their own shape and units.

    `Correction()` is empty, for `load_state_dict`.
    """

    _FORMAT_VERSION = 2  # in version 1, `network` is always the three layers

    kind: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__(["kind"], ["mean", "scale"])
        self.network = nn.Sequential()

    @classmethod
    def untrained(cls, scores: Tensor, n_features: int) -> Correction:
        correction = cls()
        kind = _PROBABILITIES if are_probabilities(scores) else _VALUES
        correction.kind = torch.tensor(_CLASSES if are_classes(scores) else kind)
        linked = correction._linked(scores)
        correction.mean, spread = linked.mean(0), linked.std(0, correction=0)
        correction.scale = torch.where(spread > 0, spread, 1)
        correction._build(n_features + scores.shape[1], scores.shape[1])
        return correction

    def _build(self, width: int, outputs: int) -> None:
        last = nn.Linear(_HIDDEN, outputs)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(nn.Linear(width, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.SiLU(), last)

    @ignoring_default_device
    def _load_from_state_dict(self, *arguments: Any, **named: Any) -> None:
        state, prefix = arguments[:2]
        first = state.get(f"{prefix}network.0.weight")
        if first is not None:
            with torch.random.fork_rng(devices=[]):
                self._build(first.shape[1], len(state[f"{prefix}mean"]))
        if any(key.startswith(prefix) and key.endswith(".sign") for key in state):
            self.network.append(_OneWay())
        if f"{prefix}network.0.knots" in state:
            self.network = nn.Sequential(GroupShift())
        super()._load_from_state_dict(*arguments, **named)

    def _linked(self, scores: Tensor) -> Tensor:
        """Returns probabilities as logits, and other scores as they are."""
        inner = scores.clamp(_NEAREST_TO_SURE, 1 - _NEAREST_TO_SURE)
        logits = torch.where(self.kind == _CLASSES, centred(inner.log()), inner.logit())
        return torch.where(self.kind == _VALUES, scores, logits)

    def standardised(self, scores: Tensor) -> Tensor:
        return (self._linked(scores) - self.mean) / self.scale

    def shift(self, standardised: Tensor, inputs: Tensor) -> Tensor:
        weight = next(self.network.parameters())
        both = [part.to(weight.dtype).to(weight.device) for part in (inputs, standardised.clamp(-12, 12))]
        return self.network(torch.cat(both, 1)).to(standardised.device)

    def forward(self, scores: Rows, inputs: Rows) -> Tensor:
        given = as_tensor(scores)
        values = cast_like(as_matrix(given), self.mean)
        if isinstance(self.network[0], GroupShift):
            return returned_like(self.network[0](values, as_tensor(inputs)), given)
        start = self.standardised(values)
        linked = (start + self.shift(start, as_tensor(inputs))) * self.scale + self.mean
        shares = torch.where(self.kind == _CLASSES, linked.softmax(1), linked.sigmoid())
        corrected = torch.where(self.kind == _VALUES, linked, shares)
        if isinstance(self.network[-1], _OneWay):  # or rounding could take a score the other way
            corrected = torch.where((corrected - values) * self.network[-1].sign < 0, values, corrected)
        return returned_like(corrected, given)


@ignoring_default_device
def fit_correction(
    scores: Rows,
    inputs: Rows,
    table: PropensityWeights,
    max_gap: float = USUAL_GAP,
    *,
    target: Rows | None = None,
    rows: Rows | None = None,
    seed: int = 0,
    budget: Budget | None = None,
    level_up: bool = False,
) -> Correction:
    """Corrects scores from `inputs`, for where maps may not be used or cannot do the job.

    It needs no group at prediction time, and can tell apart tied scores. Unlike maps, it can reorder a group. At a
    cut-off or for a mean gap, it shifts each score by the row's probability of each group. Otherwise, and for class
    probabilities, it is a network that aims at the budget as `FairnessBudget` does, on the CPU.

    Args:
        scores: (n,) or (n, outputs) numbers or probabilities. Their model should not have trained on these rows.
        inputs: (n, features), standardised, such as a study's `encoded.inputs`.
        target: integer class indices, or numbers, for a network to stay accurate for. Otherwise the correction stays
            close to `scores`.
        rows: (n,) positions in the table; by default all of it, in order.
        budget: in place of `max_gap`. Equal opportunity and equal odds need the `target`.
        level_up: nobody's score gets worse.

    Examples:
        >>> from cifair_reg import PropensityWeights, decision_gap
        >>> group, merit = torch.arange(2000) % 2, torch.linspace(-2, 2, 2000)
        >>> scores, table = merit + group, PropensityWeights(torch.ones(2000), group)
        >>> correction = fit_correction(scores, merit[:, None], table, max_gap=0.1)
        >>> decision_gap(correction(scores, merit[:, None]), table).value < 0.1
        True
    """
    check_table(table)
    values, rows = finite_scores(scores, table, rows, inputs=inputs, target=target)
    budget = budget_of(max_gap, budget)
    correction = fitted_correction(
        values, inputs, table, rows, budget, target, level_up, seed, can_shift(budget, values)
    )
    corrected = correction(values, inputs)
    outcomes = None if budget.equal == "selection" else target
    gap = decision_gap(corrected, table, rows, budget=budget, target=outcomes)
    if is_surely_over(gap):
        notify("correction-over-budget", budget=disparity_of(budget), gap=large_groups_of(gap).value)
    if disparity_of(budget).takes_amounts:
        notify_of_cuts(values, corrected, budget.favourable)
    return correction


def can_shift(budget: Budget, scores: Tensor) -> bool:
    """Whether a `GroupShift` can serve: the budget limits one figure a group, and the scores are not classes'."""
    return not disparity_of(budget).is_rank_based and not are_classes(scores)


def fitted_correction(
    scores: Tensor,
    inputs: Rows,
    table: PropensityWeights,
    rows: Tensor,
    budget: Budget,
    target: Rows | None,
    level_up: bool,
    seed: int,
    shifts: bool,
) -> Correction:
    """`fit_correction` for checked scores: by the groups' probabilities if it `shifts`, and otherwise by a network."""
    compared_rows(budget, target, len(scores))  # for its check of the target
    if level_up:
        check_level_up(selection_of(budget), scores)
    features = as_tensor(inputs).detach().cpu().float()
    if features.ndim != 2 or len(features) != len(scores) or not features.isfinite().all():
        raise ValueError(f"Expected finite inputs of shape ({len(scores)}, features), but got {tuple(features.shape)}.")
    if shifts:
        correction = Correction()
        correction.network.append(fitted_shift(scores, features, table, rows, budget, target, level_up, seed))
        return correction.eval()

    disparity_of(budget).check_scores(scores, table, rows)
    if level_up and are_classes(scores):
        raise ValueError("`level_up=True` needs the favourable class's probability alone. Leave out the other column.")
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        correction = Correction.untrained(scores, features.shape[1])
        if level_up:
            correction.network.append(_OneWay(selection_of(budget).oriented(1)))
        _train(correction, scores, features, table, rows, budget, None if target is None else as_tensor(target), seed)
    return correction.eval().requires_grad_(False)


def _train(
    correction: Correction,
    scores: Tensor,
    inputs: Tensor,
    table: PropensityWeights,
    rows: Tensor,
    budget: Budget,
    target: Tensor | None,
    seed: int,
) -> None:
    """Trains the network by Adam, on the readout's loss plus a `FairnessBudget`'s term for these rows."""
    start = correction.standardised(scores).float()
    readout = _readout_for(correction, scores, start, target)
    scale, offset, budget = _units_for_budget(correction, readout, budget)
    needs_sigmoid = disparity_of(budget).takes_amounts and bool(correction.kind == _PROBABILITIES)
    table = table.reweighted(torch.zeros_like(table.weights).index_copy_(0, rows, table.weights[rows]))
    options: dict[str, Any] = {"scales": _FINE_SCALES} if is_coarse(scores.numpy()) else {}
    fairness = FairnessBudget(table, budget=budget, multiclass=bool(correction.kind == _CLASSES), seed=seed, **options)
    sample_weight = table.sample_weight_of(rows)

    rng, size = np.random.default_rng(seed), min(_BATCH, len(start))
    steps = min(_STEPS, max(len(start) // 4, 100))
    optimizer = torch.optim.Adam(correction.parameters(), _LEARNING_RATE, weight_decay=_PRIOR / max(len(start), 1000))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: math.cos(math.pi / 2 * step / steps) ** 2)
    for _ in tqdm(range(steps), "Correcting network", delay=2, leave=False, disable=None):
        batch = torch.from_numpy(rng.choice(len(start), size, replace=False))
        outputs = start[batch] + correction.shift(start[batch], inputs[batch])
        losses = readout.losses(outputs, batch) * (1 if sample_weight is None else sample_weight[batch].float())
        optimizer.zero_grad()
        in_units, outcomes = outputs * scale + offset, None if target is None else target[batch]
        (losses.mean() + fairness(in_units.sigmoid() if needs_sigmoid else in_units, rows[batch], outcomes)).backward()
        optimizer.step()
        schedule.step()


def _readout_for(correction: Correction, scores: Tensor, start: Tensor, target: Tensor | None) -> ReadoutLoss:
    """Returns the loss for the target; or, if the scores say nothing of one, a loss for staying near the scores."""
    readout = None if target is None else ReadoutLoss.for_target(start, target)
    if readout is not None:
        return readout
    if correction.kind == _VALUES:
        return ReadoutLoss(torch.eye(start.shape[1]), torch.zeros(start.shape[1]), start, "values")
    kind = "classes" if correction.kind == _CLASSES else "labels"
    return ReadoutLoss(correction.scale.diag().float(), correction.mean.float(), scores.float(), kind)


def _units_for_budget(correction: Correction, readout: ReadoutLoss, budget: Budget) -> tuple[Tensor, Tensor, Budget]:
    """Returns the scale and offset from standardised outputs to what the budget sees, and the budget in those units.

    A mean gap is a share, so it needs the scores' units, and classes need their logits. Other outputs get the readout's
    units, since the budget reads the size of the loss from their spread. Any threshold is then moved to 0.
    """
    if disparity_of(budget).takes_amounts or correction.kind == _CLASSES:
        return correction.scale.float(), correction.mean.float(), budget
    scale = readout.slopes.norm(dim=1).clamp(0.3, 4)
    if budget.threshold is None:
        return scale, torch.zeros_like(scale), budget
    cut = correction.standardised(torch.full_like(correction.mean, budget.threshold)[None])[0]
    return scale, -cut.float() * scale, dataclasses.replace(budget, threshold=0)


@dataclass(frozen=True)
class ReadoutLoss:
    """What corrected scores must stay good at: the loss of a frozen linear readout, scores @ slopes + intercepts.

    Scores come in any units, and may even run against the target, so the readout is fitted once to the given scores.

    Attributes:
        target: (rows, outputs).
        kind: "values" for the squared error, "labels" for a logistic loss on each, or "classes" for the cross entropy.
    """

    slopes: Tensor
    intercepts: Tensor
    target: Tensor
    kind: str

    @classmethod
    def for_target(cls, scores: Tensor, target: Tensor) -> ReadoutLoss | None:
        """Fits the readout to standardised scores. Returns None if the scores say nothing of the target."""
        if len(target) != len(scores) or not target.isfinite().all():
            raise ValueError(f"Expected a finite target for each of {len(scores)} scores, but got {len(target)}.")
        values = as_matrix(target).double()
        if are_indicators(values):
            kind = "labels"
        elif target.is_floating_point() or values.shape[1] > 1:
            kind, values = "values", (values - values.mean(0)) / values.std(0).clamp_min(1e-300)
        else:
            kind, values = "classes", functional.one_hot(values[:, 0].unique(return_inverse=True)[1]).double()
        slopes, intercepts = torch.zeros(scores.shape[1], values.shape[1]), torch.zeros(values.shape[1])
        readout = cls(slopes.requires_grad_(), intercepts.requires_grad_(), values.float(), kind)
        optimiser = torch.optim.LBFGS([slopes, intercepts], max_iter=50, line_search_fn="strong_wolfe")

        def objective() -> Tensor:
            optimiser.zero_grad()
            loss = readout.losses(scores, slice(None)).mean() + 1e-5 * slopes.square().sum()
            loss.backward()
            return loss.detach()

        with torch.enable_grad():
            optimiser.step(objective)
        readout = replace(readout, slopes=slopes.detach(), intercepts=intercepts.detach())
        return readout if beats_a_constant(readout.reading(scores), values) else None

    def reading(self, scores: Tensor) -> Tensor:
        return scores.float() @ self.slopes + self.intercepts

    def losses(self, scores: Tensor, rows: Tensor | slice) -> Tensor:
        outputs, target = self.reading(scores), self.target[rows]
        if self.kind == "classes":
            return functional.cross_entropy(outputs, target, reduction="none")
        loss = functional.mse_loss if self.kind == "values" else functional.binary_cross_entropy_with_logits
        return loss(outputs, target, reduction="none").mean(1)
