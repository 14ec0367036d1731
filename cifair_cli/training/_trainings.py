"""A run's trainings: which to try, and how each is judged. The test rows judge none of them.

First comes a model without the penalty, which settles the weight decay. If that is beyond the budget, monotone maps of
its scores are tried, and then a training under the budget. The published method searches over fixed penalty weights
instead. Each training has a folder with its checkpoint and result, so that a stopped run goes on where it was.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cifair_reg import Budget, Provable
from cifair_reg.diagnostics import Diagnostic, held_back
from cifair_reg.measures import disparity_of, selection_of, target_for_proof, weighted_mean, whole_split_unfairness
from cifair_reg.repair import (
    Candidate,
    Repaired,
    best_of,
    fitted_maps,
    for_standardised,
    judged_candidate,
    maps_margin,
    tried_in_turn,
)
from cifair_reg.weights import cell_columns

from .._console import is_first_rank, say
from .._inputs import Terms, suits_published_method
from .._preparing import PreparedStudy, provable_on
from .._siblings import datamodules
from ..runs import Backbone, Mapped, outputs_for, read_json, write_json
from ._trainer import CHECKPOINT, Module, Ranks, Resolved, module_for, train

_STEERED = "budget"  # begins the name of a candidate under a budget
MAPPED = "+maps"  # ends the name of a candidate whose scores get monotone maps
PUBLISHED_GRID = range(2, 21, 2)
_FIRST_WEIGHT = 8.0  # about the middle of the published grid
_BRACKET_FACTOR = 4  # multiplying the weight by this about halves the gap
_MAX_TRAININGS = 5
_CLOSE_ENOUGH = 0.9  # an excess from this to 1 ends the search
# A model overfits, and is worth another training, if val_loss - train_loss > max(share * train_loss, least).
_OVERFITTING_SHARE = 0.05
_LEAST_OVERFITTING = 0.01
_SOME_SKILL = 0.2  # an AUC of 0.6; below it, validation rows often cannot tell a model from chance


@dataclass
class Trainings:
    """Trains and judges a run's candidates.

    Every rank runs this. Rank 0 alone measures a model, and all read its result, so all take the same next step.

    Attributes:
        folder: holds a folder for each training.
        budget: what the candidates are judged by. For a run without a budget it is the default one.
        proves: whether to aim so far under the budget that the test rows should show "met".
        candidates: those judged so far, the unpenalised one first.
    """

    study: datamodules.Study
    resolved: Resolved
    backbone: Backbone | None
    folder: Path
    budget: Budget
    proves: bool
    trainer_options: dict[str, Any]
    candidates: list[Candidate] = field(default_factory=list)
    _prior: float | None = None

    @functools.cached_property
    def provable(self) -> Provable:
        """What the test rows could prove, given the scores of the first training."""
        _, scores = self.points_and_scores(self.restored("weight_0"), "test")
        return provable_on(self.study, self._prepared.terms, scores)

    @functools.cached_property
    def aim(self) -> Budget:
        """The budget to train with. To prove a budget, it is tighter than that."""
        return target_for_proof(self.provable, self.budget) if self.proves else self.budget

    @functools.cached_property
    def simulation(self) -> Any:
        """The study's `Simulation` if the penalty also trains on its rows, and otherwise None."""
        is_wanted = self.resolved.settings.module["simulate"] and suits_published_method(self.budget)
        return self.study.encoded.simulation if is_wanted else None

    @functools.cached_property
    def _prepared(self) -> PreparedStudy:
        return PreparedStudy.of_target(self.study, Terms(self.budget, selection_of(self.budget)))

    def unpenalised(self) -> Candidate:
        """Trains without the penalty. That settles the weight decay, which the penalised models then share."""
        tried: dict[float | None, Candidate] = {}

        def losses_at(prior: float | None) -> tuple[float, float]:
            candidate = tried[prior] = self._trained(0, prior)
            return candidate.train_loss, candidate.val_loss

        self._prior = chosen_prior(self.resolved.settings.priors, losses_at)
        self.candidates.append(tried[self._prior])
        return self.candidates[-1]

    def penalised(self, weight: float | None = None) -> Candidate:
        """Trains at this penalty weight, or without one under the budget."""
        self.candidates.append(self._trained(weight, self._prior))
        return self.candidates[-1]

    @property
    def can_map(self) -> bool:
        """Whether maps may follow the network.

        They need the groups as inputs. A user's backbone stays the whole model, and class probabilities must add up.
        """
        encoded = self.study.encoded
        reads_groups = encoded.reads(cell_columns(self.study.table))
        return reads_groups and self.backbone is None and encoded.target.kind != "multiclass"

    def best_within_budget(self, unpenalised: Candidate) -> Candidate:
        """Tries the cheap ways first. The published method has no budget, so it searches over fixed weights."""
        if not self.resolved.settings.steers:
            return within_budget(unpenalised, self.penalised)
        tried_in_turn(
            unpenalised, self._mapped if self.can_map else None, self.penalised, self.study.table, self.budget
        )
        return best_of(self.candidates)

    def restored(self, name: str) -> Module:
        """Loads a candidate's model. Any maps are fitted anew, since they always come out the same."""
        module = module_for(self.study, self.resolved.settings, backbone=self.backbone)
        trained = name.removesuffix(MAPPED)
        checkpoint = torch.load(self.folder / trained / CHECKPOINT, map_location="cpu", weights_only=True)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        if trained != name:
            module.backbone = self._with_maps(module, self.aim)
        return module

    def _with_maps(self, module: Module, budget: Budget) -> Mapped:
        """Fits maps for this budget on the training rows, and returns the network with them as its last layer."""
        study, encoded, rows = self.study, self.study.encoded, self.study.splits["train"]
        _, scores = self.points_and_scores(module, "train")
        margin = maps_margin(budget, study.table)
        maps = fitted_maps(scores, study.fit_table, budget, rows, margin, self._prepared.outcomes_of(rows))
        if encoded.task == "regression":  # the network predicts the standardised target
            maps = for_standardised(maps, encoded.target.mean, encoded.target.scale)
        last = Repaired().with_maps(maps, study.table, encoded.encoder, encoded.inputs)
        return Mapped(*module.backbone.children(), last, gives_logits=encoded.task != "regression")

    def mapped_test_scores(self, module: Module, budgets: list[Budget]) -> list[Tensor]:
        """Returns the test rows' scores under maps for each of these budgets."""
        inputs = self.study.encoded.inputs[self.study.splits["test"]]
        with held_back():
            return [self._scores(module, outputs_for(self._with_maps(module, one), inputs)) for one in budgets]

    def scores(self, module: Module) -> Tensor:
        """Returns the model's (rows, outputs) scores for all rows of the study."""
        return self._scores(module, outputs_for(module, self.study.encoded.inputs))

    def _scores(self, module: Module, outputs: Tensor) -> Tensor:
        """Converts raw outputs to probabilities, or to values in the target's units."""
        target = self.study.encoded.target
        if target.kind != "regression":
            return module.scores_of(outputs)
        return outputs * outputs.new_tensor(target.scale) + outputs.new_tensor(target.mean)

    def points_and_scores(self, module: Module, split: str) -> tuple[Tensor, Tensor]:
        """Runs the model on a split. Returns what the penalty sees and what a user acts on, each (rows, outputs)."""
        outputs = outputs_for(module, self.study.encoded.inputs[self.study.splits[split]])
        return module.points_of(outputs), self._scores(module, outputs)

    def _trained(self, weight: float | None, prior: float | None) -> Candidate:
        """Trains one model at this penalty weight, or with None under the budget, and judges it."""
        settings = self.resolved.settings
        more_decay = prior != settings.priors[0]
        name = (_STEERED if weight is None else f"weight_{weight:g}") + (f"_prior_{prior:g}" if more_decay else "")

        def trained() -> float:
            schedule = self.resolved.unpenalised if weight == 0 else self.resolved.penalised
            budget = self.aim if weight is None else None
            module = module_for(self.study, settings, weight or 0, schedule.steps, prior, self.backbone, budget)
            logged = train(module, self.study, schedule, self.trainer_options, self.folder / name).callback_metrics
            if module.fairness_budget is None:
                return weight or 0
            return float(f"{module.fairness_budget.penalty_weight + logged.get('budget/simulated_weight', 0):.3g}")

        remark = " (more weight decay)" if more_decay else ""
        return self._trial_once(name, self.folder / name / "result.json", trained, remark)

    def _mapped(self, candidate: Candidate) -> Candidate:
        result = self.folder / candidate.name / "maps.json"
        self.candidates.append(self._trial_once(candidate.name + MAPPED, result, lambda: candidate.penalty_weight, ""))
        return self.candidates[-1]

    def _trial_once(self, name: str, result: Path, work: Callable[[], float], remarks: str) -> Candidate:
        """Returns the candidate that is stored in `result`, and prints its line.

        If there is none yet, `work` makes the model and returns its penalty weight, and rank 0 judges and stores it.
        """
        is_done = result.exists()
        Ranks.wait_for_all()  # so that all have looked before rank 0 writes
        if not is_done:
            weight = work()
            if is_first_rank():
                write_json(result, {"trial": self._judged(name, weight).figures()})
            Ranks.wait_for_all()
        candidate = Candidate(**read_json(result)["trial"])
        accuracy = _accuracy_in_words(candidate, self.study.encoded.task == "regression")
        if is_done:
            remarks += " (finished earlier)"
        reached = disparity_of(self.budget).distance_in_words(candidate.gap)
        say(f"{label_of(candidate) + ':':<20} validation {accuracy}, {reached}{remarks}")
        return candidate

    def _judged(self, name: str, weight: float) -> Candidate:
        """Measures a saved model on the training and validation rows, and on any simulated ones."""
        with held_back():  # the chosen model is restored again, and its findings are emitted then
            module, splits, encoded = self.restored(name), self.study.splits, self.study.encoded
        seen = np.concatenate([splits["train"], splits["val"]])
        outputs = outputs_for(module, encoded.inputs)
        if not outputs[seen].isfinite().all():
            raise ValueError(f"Training diverged at penalty weight {weight:g}. Try a smaller one, or full precision.")
        losses = module.losses_of(outputs[seen], encoded.labels[seen])
        train_losses, val_losses = losses.tensor_split([len(splits["train"])])
        simulated = []
        if self.simulation is not None:
            # Noisy weights widen what is allowed, so the simulated rows must pass too.
            simulated = list(self.simulation.gaps(lambda rows: module.scores_of(outputs_for(module, rows))))
        given = self._scores(module, outputs), encoded.truth, self._prepared.outcomes, self.study.fit_table
        found = judged_candidate(name, *given, self.aim, seen, splits["val"], simulated)
        val = torch.from_numpy(splits["val"])
        points = module.points_of(outputs[val])
        return dataclasses.replace(
            found,
            penalty_weight=float(weight),
            error=found.error if math.isfinite(found.error) else 0.5,  # one class only: AUC says nothing
            unfairness=float(whole_split_unfairness(points, self.study.fit_table, val).max()),
            train_loss=weighted_mean(train_losses, self.study.table.sample_weight_of(splits["train"])),
            val_loss=weighted_mean(val_losses, self.study.table.sample_weight_of(splits["val"])),
        )


def chosen_prior(
    priors: Sequence[float | None], losses_at: Callable[[float | None], tuple[float, float]]
) -> float | None:
    """Tries the next prior while the unpenalised model overfits and its validation loss has not risen.

    `losses_at` gives a prior's training and validation loss. The prior with the least validation loss is returned.
    """
    tried: dict[float | None, float] = {}
    for prior in priors:
        train_loss, val_loss = losses_at(prior)
        tried[prior] = val_loss
        overfits = val_loss - train_loss > max(_OVERFITTING_SHARE * train_loss, _LEAST_OVERFITTING)
        if not overfits or val_loss > min(tried.values()):
            break
    return min(tried, key=tried.__getitem__)


def within_budget(unpenalised: Candidate, train: Callable[[float], Candidate]) -> Candidate:
    """Brackets the least fixed weight that keeps the budget, and bisects the bracket on a logarithmic scale."""
    if unpenalised.excess <= 1:
        return unpenalised
    candidates, weight = [unpenalised], _FIRST_WEIGHT
    too_small, enough = 0.0, math.inf
    for _ in range(_MAX_TRAININGS):
        candidates.append(train(weight))
        if _CLOSE_ENOUGH <= candidates[-1].excess <= 1:
            break
        if candidates[-1].excess > 1:
            too_small = weight
        else:
            enough = weight
        weight = float(f"{_between(too_small, enough):.3g}")
    return best_of(candidates)


def _between(too_small: float, enough: float) -> float:
    if enough == math.inf:
        return too_small * _BRACKET_FACTOR
    if too_small == 0:
        return enough / _BRACKET_FACTOR
    return math.sqrt(too_small * enough)


def from_published_grid(unpenalised: Candidate, train: Callable[[float], Candidate]) -> Candidate:
    """Takes the least sum of validation error and unfairness, since the paper gives the grid but no rule."""
    return min(
        [unpenalised, *map(train, PUBLISHED_GRID)], key=lambda candidate: candidate.error + (candidate.unfairness or 0)
    )


def lost_skill(chosen: Candidate, candidates: Sequence[Candidate], regression: bool) -> Diagnostic | None:
    """Returns a finding if the chosen model keeps under a third of the skill of the unpenalised `candidates[0]`.

    A constant meets every budget, so the user must hear if the model is most of the way to one. The advice names the
    fairest model without maps that keeps half the skill.
    """

    def skill(candidate: Candidate) -> float:
        """0 for a constant and 1 if perfect: 2 * AUC - 1, or sqrt(1 - MSE) on a standardised target."""
        return math.sqrt(max(1 - candidate.val_loss, 0)) if regression else 1 - 2 * candidate.error

    if skill(candidates[0]) < _SOME_SKILL or skill(chosen) >= skill(candidates[0]) / 3:
        return None
    other = min(
        (
            candidate
            for candidate in candidates
            if skill(candidate) >= skill(candidates[0]) / 2 and not candidate.is_mapped
        ),
        key=lambda candidate: candidate.excess,
    )
    advice = Diagnostic("smaller-weight")
    if other.penalty_weight:
        figures = {"weight": other.penalty_weight, "accuracy": _accuracy_in_words(other, regression), "gap": other.gap}
        advice = Diagnostic("other-weight", **figures)
    accuracy, unpenalised = (_accuracy_in_words(one, regression) for one in (chosen, candidates[0]))
    return Diagnostic("model-predicts-poorly", accuracy=accuracy, unpenalised=unpenalised, advice=advice)


def label_of(candidate: Candidate) -> str:
    if candidate.name.startswith(_STEERED):
        return "Budgeted training and maps" if candidate.is_mapped else "Budgeted training"
    return "Maps" if candidate.is_mapped else f"Penalty weight {candidate.penalty_weight:g}"


def _accuracy_in_words(candidate: Candidate, regression: bool) -> str:
    return f"RMSE {candidate.error:.4g}" if regression else f"AUC {1 - candidate.error:.3f}"
