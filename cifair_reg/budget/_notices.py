"""What a budget says when it cannot be kept, and why. Each thing is said once."""

from __future__ import annotations

import warnings

import numpy as np

from ..columns import FairnessWarning, listing
from ..measures import Budget, distance_in_words, limit_in_words, noise_of
from ._comparisons import Distances
from ._held_out import HeldOut
from ._steering import Steering

_IDLE_CALLS = 10  # without a gradient
_MISSED_ROWS = 20  # a group is missing from the batches if so many of its rows were due,
_MISSED_SHARE = 0.1  # and under this share of those came
_TRAINED_VARIANCE = 0.25  # of the scores. No untrained model has as much.
_COLLAPSED = 0.05  # of the largest variance so far
_STUCK_CHECKS = 40  # at the weight's limit. With the epochs, that outlasts a learning rate's warm-up.
_STUCK_EPOCHS = 2
_HARDLY_ANY = 1e-4  # of the recent rows, which is under one of them
_MISSES = 3  # observations in a row

_AT_LIMIT = (
    "The penalty weight is at its limit. Check that the term is added to the loss, that the task's loss is a mean near "
    "1 and not a sum or in large units, and that the learning rate lets the model move."
)


class BudgetWarning(FairnessWarning):
    """A budget is missed, or cannot be measured. A caller that judges the model by itself can leave these out."""


class UnmeasurableBudgetWarning(BudgetWarning):
    """The training rows are too few to measure the budget."""


class Notices:
    def __init__(self) -> None:
        self.said: set[str] = set()
        self.is_silent = False
        self._idle_calls = 0
        self._largest_variance = 0.0
        self._misses = 0
        self._last_over = 0.0

    def mute(self, *topics: str) -> None:
        self.said.update(topics)

    def say(self, topic: str, message: str | None, category: type[Warning] = FairnessWarning) -> None:
        if message and topic not in self.said and not self.is_silent:
            self.said.add(topic)
            warnings.warn(message, category, stacklevel=3)

    def call_without_gradient(self) -> None:
        """Before any training call, in training mode and with gradients on."""
        self._idle_calls += 1
        if self._idle_calls >= _IDLE_CALLS:
            self.say(
                "no gradient",
                "The scores given to the budget have no gradient, so it does nothing. Pass the model's logits or "
                "probabilities, and not decisions or detached values. To only measure, call it under torch.no_grad().",
            )

    def backward_in_eval_mode(self, _: object) -> None:
        self.say(
            "eval mode",
            "The budget is in eval mode while the model trains, so its weight does not move and the budget is not "
            "kept. Call its train() method, as you do the model's.",
        )

    def gap_of_training_rows(self) -> None:
        self.say(
            "training gap",
            "This is the gap in recent training batches, and the model's gap on new rows can be far wider. Give "
            "held-out rows to observe(), or read scalars(), which names the two apart.",
        )

    def observed_training_rows(self) -> None:
        self.say(
            "trained",
            "Most of the observed rows are rows or positions that training has used. Give held-out rows. If they come "
            "from another file, let them carry their own weights from PropensityModel.transform.",
        )

    def nothing_to_compare(self) -> None:
        self.say(
            "one group",
            "The held-out rows hold no two groups to compare, so they cannot tell the model's gap, and models rank by "
            "their loss alone. Hold out rows of every group.",
        )

    def groups_left_out(self, names: list[str]) -> None:
        self.say(
            "left out",
            f"The held-out rows have too few of {listing(names, separator='; ')} to measure. For those groups, models "
            "rank by the gap in the training batches, which can understate it. Hold out more of their rows.",
            BudgetWarning,
        )

    def about_selection(self, budget: Budget, share: float) -> None:
        if share < _HARDLY_ANY or share > 1 - _HARDLY_ANY:
            self.say(
                "selection",
                f"The threshold of {budget.threshold:g} selects {'nobody' if share < 0.5 else 'everyone'} in the last "
                "batches, which meets every budget. Check that it is in the units of the scores that the budget gets.",
            )

    def about_narrow_miss(self, subject: str, budget: Budget, chosen: HeldOut, last: HeldOut, advice: str) -> None:
        """For a chosen model that did not rank as within the budget, although no test finds it beyond.

        The last model may be a standard error over. An earlier one may owe its place to having learned little.
        """
        if chosen.is_beyond or not chosen.over > (chosen.error if chosen == last else 0):
            return
        if abs(chosen.signed) > budget.limit:
            shown = f"{chosen.rows:,} held-out rows show {_against(budget, chosen.signed)}, which chance could explain"
        else:
            shown = "for the groups that the held-out rows lack, the training batches show "
            shown += _against(budget, budget.limit + chosen.over)
        self.say(subject, f"{subject} was not found within the budget: {shown}. {advice}", BudgetWarning)

    def about_early_choice(self, subject: str, chosen: HeldOut, last: HeldOut, cause: str) -> None:
        if last.over > 0 and not chosen.is_beyond and not chosen.is_penalised and last.is_penalised:
            self.say(
                "early",
                f"{subject} is from before the penalty began, and may have learned little. The last model is beyond "
                f"the budget. {cause}",
                BudgetWarning,
            )

    def about_order(self, shares: np.ndarray, due: np.ndarray, rows: float) -> None:
        """Takes each group's share of the recent `rows`, and of the table."""
        if ((due * rows >= _MISSED_ROWS) & (shares < _MISSED_SHARE * due)).any():
            self.say(
                "order",
                "A group is missing from many batches in a row, so the rows seem to be in order of group. The budget "
                "cannot compare groups that way. Shuffle the rows.",
            )

    def about_units(self, budget: Budget, are_probabilities: bool) -> None:
        if budget.threshold is not None and 0 < budget.threshold < 1 and not are_probabilities:
            self.say(
                "units",
                f"The threshold of {budget.threshold:g} is put on the scores as they are given, and those are no "
                "probabilities. If they are logits and you mean a probability, give the budget their sigmoid.",
            )

    def about_noise(self, budget: Budget, at_best: Distances) -> None:
        errors = at_best.errors[at_best.is_whole]
        chance = min(noise_of(budget).median_maximum(len(errors)) * errors.max(), 1) if len(errors) else 1
        if chance > budget.limit and "order" not in self.said:
            self.say(
                "noise",
                f"A budget of {limit_in_words(budget)} is under what these rows can measure: between the noisiest "
                f"groups, even a fair model would show {distance_in_words(budget, chance)} by chance. The weight does "
                "not chase what chance explains, so those groups may exceed the budget. More rows, or fewer groups, "
                "would tighten this.",
                UnmeasurableBudgetWarning,
            )

    def about_steering(self, budget: Budget, steering: Steering, epochs: float) -> None:
        self._largest_variance = max(self._largest_variance, steering.variance)
        has_shrunk = steering.variance < _COLLAPSED * min(self._largest_variance, 1)
        if has_shrunk and self._largest_variance > _TRAINED_VARIANCE and steering.weight > 0:
            self.say(
                "collapse",
                "Under the penalty the scores have collapsed to nearly a constant, which meets every budget. Check "
                "the model's accuracy. A wider budget, a lower learning rate or larger batches may keep more of it.",
            )
        if steering.checks_at_limit >= _STUCK_CHECKS and epochs >= _STUCK_EPOCHS and not steering.has_narrowed:
            still = _against(budget, steering.gap)
            self.say("stuck", f"The training batches still show {still}. {_AT_LIMIT}", BudgetWarning)

    def about_observations(self, budget: Budget, steering: Steering, held_out: HeldOut) -> None:
        """For a loop that ranks no models, and so will ship a late one."""
        is_improving = held_out.over < self._last_over - held_out.error
        self._misses = self._misses + 1 if held_out.is_surely_beyond and not is_improving else 0
        self._last_over = held_out.over
        if self._misses >= _MISSES and "observations" not in self.said:
            self.about_model("The last model", budget, held_out, cause_of_miss(budget, steering))

    def about_model(self, subject: str, budget: Budget, held_out: HeldOut, advice: str) -> None:
        if not held_out.is_beyond:
            return
        if held_out.low > budget.limit or not held_out.is_surely_beyond:
            shown = f"they show {_against(budget, held_out.signed)}"
        else:
            in_slice = _against(budget, budget.limit + held_out.over)
            shown = f"in a slice of the admissible columns, they show at best {in_slice}"
        how = "surely" if held_out.is_surely_beyond else "probably"
        message = f"{subject} is {how} beyond the budget on {held_out.rows:,} held-out rows: {shown}. {advice}"
        self.say(subject, message, BudgetWarning)

    def about_last_batches(self, budget: Budget, steering: Steering, tally: Distances, recent: Distances) -> None:
        """The tally is the more precise. But it lags, and a gap that swings cancels in it."""
        widest = np.abs(recent.signed).max(initial=0)
        if _is_surely_over(budget, recent) or (_is_surely_over(budget, tally) and widest > budget.limit):
            has_settled = steering.weight > 0 and not steering.checks_at_limit and not _is_surely_over(budget, tally)
            swings = "The gap swings. Let the learning rate fall before you stop, or use larger batches."
            self.say(
                "ended",
                f"Training has ended, and its last batches still show {_against(budget, widest)}. "
                + (swings if has_settled else cause_of_miss(budget, steering)),
                BudgetWarning,
            )


def cause_of_miss(budget: Budget, steering: Steering) -> str:
    if steering.checks_at_limit:
        return _AT_LIMIT
    if steering.checks == 0:
        return "The budget has had too few training calls to steer. Call it at each step, with a gradient."
    if not steering.has_gap or abs(steering.gap) > 1.25 * max(budget.limit, steering.aim):
        if steering.loss_scale > 1:
            return "The penalty weight was still rising to match a large task loss. Scale that to about 1."
        return "The penalty weight was still rising. Train for longer, or take more steps."
    return (
        f"Recent training batches show {distance_in_words(budget, abs(steering.gap))}. So the model has learned those "
        "rows by heart, or it differs from the one that they saw, as under dropout, averaged weights or a high "
        "learning rate. Regularise it more, let the learning rate fall, or validate more often to choose among more."
    )


def _against(budget: Budget, gap: float) -> str:
    return f"{distance_in_words(budget, abs(gap))}, against a budget of {limit_in_words(budget)}"


def _is_surely_over(budget: Budget, distances: Distances) -> bool:
    critical_z = noise_of(budget).critical_value(0.05 / max(len(distances.errors), 1))
    return bool((np.abs(distances.signed) - critical_z * distances.errors > budget.limit).any())
