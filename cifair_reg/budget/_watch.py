"""What a budget says when it cannot be kept, and why. Each thing is said once."""

from __future__ import annotations

import numpy as np

from ..columns import notify
from ..measures import are_probabilities, distance_in_words, limit_in_words, noise_of
from ._helm import Helm
from ._view import Chunk, Standing, Tally

_IDLE_CALLS = 10
_BEGUN, _SETTLED = 3, 40  # checks; by the second, the level has had time to reach any size
_RECENT, _OFTEN = 20, 0.3  # checks, and a share of them
_FAR = 1.5  # times the budget
_COLLAPSED = 0.05  # of the largest variance that the scores have had
_ORDER_CHECKS = 20


class Watch:
    def __init__(self) -> None:
        self.said: set[str] = set()
        self._idle_calls, self._far_share, self._largest_variance = 0, 0.0, 0.0
        self._latest: Standing | None = None

    def say(self, topic: str, message: str | None) -> None:
        if message and topic not in self.said:
            self.said.add(topic)
            notify(message)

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

    def checked(self, helm: Helm, chunk: Chunk, batches: np.ndarray, standing: Standing, fresh: Tally) -> None:
        """After a check. `batches` has a number for the batch of each of the chunk's rows."""
        self._latest = standing
        if helm.checks <= _ORDER_CHECKS:
            self._about_order(helm, chunk, batches)
        if helm.checks in (_BEGUN, _SETTLED):
            self._about_units(helm, chunk)
        # How many a threshold selects is not known until the model has learned its task.
        if helm.checks == _SETTLED or (helm.checks == _BEGUN and helm.budget.threshold is None):
            self._about_noise(helm, helm.standing_at_best(everyone=helm.checks == _BEGUN))
        if helm.weight > 0:
            self._about_collapse(helm)
            self._about_swings(helm, fresh)
        self._largest_variance = max(self._largest_variance, helm.steering.variance)
        self.say_if_stuck(helm, helm.distance)

    def say_if_stuck(self, helm: Helm, distance: float) -> None:
        if helm.steering.is_stuck:
            self.say(
                "over",
                f"The penalty weight is at its limit, {helm.weight:.3g}, and the rows still {_still(helm, distance)} "
                "More would flatten the model. Check that the task's loss is a mean near 1. Try larger batches, more "
                "rows, or a wider budget.",
            )

    def at_the_end(self, helm: Helm) -> None:
        if self._latest is not None and _is_surely_over(helm, self._latest):
            self.say(
                "over",
                f"Training has ended, and its last batches still {_still(helm, helm.distance)} Train for longer, so "
                "that the weight has time to rise.",
            )

    def _about_order(self, helm: Helm, chunk: Chunk, batches: np.ndarray) -> None:
        """Compares how often two rows of a batch share a group with how often two rows of the table do."""
        view, cells = helm.view, helm.view.table.cells
        rows = chunk.rows[view.is_weighed[chunk.rows]]
        which = np.unique(batches[view.is_weighed[chunk.rows]], return_inverse=True)[1]
        counts = np.unique(which * cells.n_groups + cells.group.numpy()[rows], return_counts=True)[1]
        alike, pairs = (float((sizes * (sizes - 1)).sum()) for sizes in (counts, np.bincount(which)))
        unlike = 1 - np.square(view.group_shares).sum()
        if unlike * min(len(rows), pairs) >= 40 and 1 - alike / pairs < unlike / 5:
            self.say(
                "order",
                "The batches hold one group at a time, so the rows seem to be in order of group. The budget cannot "
                "compare groups that way, and layers such as BatchNorm hide their differences. Shuffle the rows.",
            )

    def _about_units(self, helm: Helm, chunk: Chunk) -> None:
        threshold = helm.budget.threshold
        if threshold is not None and 0 < threshold < 1 and not are_probabilities(chunk.scores):
            self.say(
                "units",
                f"The threshold of {threshold:g} is put on the scores as they are given, and those are no "
                "probabilities. If they are logits and you mean a probability, give the budget their sigmoid.",
            )

    def _about_noise(self, helm: Helm, standing: Standing) -> None:
        errors = standing.errors[standing.is_whole]
        chance = min(noise_of(helm.budget).largest_of(len(errors)) * errors.max(), 1) if len(errors) else 1
        if chance > helm.budget.limit and "order" not in self.said:
            self.say(
                "noise",
                f"A budget of {limit_in_words(helm.budget)} is under what these rows can measure: between the noisiest "
                f"groups, even a fair model would show {distance_in_words(helm.budget, chance)} by chance. The "
                "weight does not chase what chance explains, so those groups may exceed the budget. More rows, or "
                "fewer groups, would tighten this.",
            )

    def _about_collapse(self, helm: Helm) -> None:
        if helm.steering.variance < _COLLAPSED * min(self._largest_variance, 1):
            self.say(
                "collapse",
                "Under the penalty the scores have collapsed to nearly a constant, which meets every budget. Check "
                "the model's accuracy. A wider budget, a lower learning rate or larger batches may keep more of it.",
            )

    def _about_swings(self, helm: Helm, fresh: Tally) -> None:
        """Goes by single checks, since a gap that swings from side to side cancels in the tally."""
        if helm.checks <= _SETTLED:
            return
        latest = helm.view.standing(fresh)
        self._far_share += (_is_surely_over(helm, latest, _FAR) - self._far_share) / _RECENT
        if self._far_share > _OFTEN:
            self.say(
                "over",
                f"Recent batches are often far over the budget: they {_still(helm, latest.largest)} A model that keeps "
                "moving cannot hold a budget. Let the learning rate fall before you stop, or use larger batches.",
            )


def _is_surely_over(helm: Helm, standing: Standing, times: float = 1) -> bool:
    distances, errors = np.abs(standing.distances[standing.has_say]), standing.errors[standing.has_say]
    surely = distances - noise_of(helm.budget).exceeded(0.05 / max(len(errors), 1)) * errors
    return bool((surely > times * helm.budget.limit).any())


def _still(helm: Helm, distance: float) -> str:
    return f"show {distance_in_words(helm.budget, distance)}, against a budget of {limit_in_words(helm.budget)}."
