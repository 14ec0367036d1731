"""From recent scores to the weight: all that a budget knows between two checks, and how it is saved."""

from __future__ import annotations

import math

import numpy as np

from ..measures import SLICE_MARGIN, TRAINING_MARGIN, Budget, are_probabilities, flattery
from ._cut_off import Pull
from ._steering import Steering
from ._view import Chunk, Standing, Tally, View

UNKNOWN = -1.0  # not NaN, so that equal states compare equal
_FIRST_WEIGHT, _FIRST_MULTIPLIER = 0.5, 0.03  # those of a level of 1, for a task loss near 1
_VIEW_SHARE, _VIEW_ROWS = 1 / 6, 16_384  # the tally holds this share of all checks, up to so many rows
_BY_HEART = (20, 100)  # epochs, over which a model comes to learn the accidents of its rows
_BITTEN = 0.7  # of the widest distance
_SAVED_VALUES, _SAVED_OUTPUTS = 2**16, 32
_OTHER_KIND = (
    "This state was saved for another kind of budget, or for other groups or adjustment sets. Use the same, or begin "
    "without the state."
)


class Helm:
    def __init__(self, view: View, outputs: int) -> None:
        self.view, self.outputs = view, outputs
        self.tally, self.pull = view.empty(outputs), Pull.none(view, outputs * self.budget.has_cut_off)
        cells, n_sets = view.table.cells, view.weights.shape[1]
        if self.budget.has_cut_off:
            self.steering = Steering.at_rest((2, view.pairs.shape[1], n_sets, outputs))
            # Many multipliers pull on one group, and often the same way.
            self._first = _FIRST_MULTIPLIER / math.sqrt(n_sets * max(cells.n_groups - 1, 1) * cells.n_strata)
        else:
            self.steering = Steering.at_rest((1,))
            self._first = _FIRST_WEIGHT / cells.n_strata  # the penalty is a sum over them, and the task's loss a mean
        self.checks, self.distance, self.widest, self.weight = 0, UNKNOWN, 0.0, 0.0
        self._people, self._draws = 0, 0.0

    @property
    def budget(self) -> Budget:
        return self.view.budget

    def check(self, chunk: Chunk, people: int, draws: float) -> tuple[Standing, Tally]:
        """Takes the rows since the last check, how many distinct ones have come in all, and how often each has.

        Returns where the groups stand in view, and the tally of these rows alone.
        """
        self.checks += 1
        self._people, self._draws = people, draws
        thresholds = self.view.thresholds(chunk)
        fresh = self.view.tally(chunk, thresholds)
        span = min(1 + _VIEW_SHARE * self.checks, max(_VIEW_ROWS / len(chunk.rows), 2))
        self.tally = self.tally.faded(1 - 1 / span, fresh)
        # A fading tally is as precise as twice its rows, unless those are the same people again.
        standing = self.view.standing(self.tally, min(2, people / self.tally.all_rows))
        self.distance = standing.largest
        self.widest = max(self.widest, self.distance)
        bites = self.distance < _BITTEN * self.widest
        self.steering.check(self._excesses(standing), spread_of(chunk.scores) ** 2, self.checks, bites)
        self._set_weight()
        if self.budget.has_cut_off:
            self.pull = Pull.of(self.view, self.tally, chunk, thresholds[0], self.steering.weights)
        return standing, fresh

    def hear(self, chunk: Chunk, overrules: bool) -> None:
        """Takes held-out rows, and whether they overrule the training rows."""
        standing = self.view.standing(self.view.tally(chunk, self.view.thresholds(chunk)))
        over = self._by_level(standing, standing.distances) > self.budget.limit
        self.steering.variance = self.steering.variance or spread_of(chunk.scores) ** 2
        self.steering.overrule(over & overrules, over)
        self._set_weight()

    def standing_at_best(self, everyone: bool) -> Standing:
        """With the standard errors of a full tally: of the people who have come so far, or of all in the table."""
        outcomes = 2 if self.budget.equal == "odds" else 1
        people = self.view.is_weighed.sum() / outcomes if everyone else self._people
        return self.view.standing(self.tally, min(2 * _VIEW_ROWS, people) / self.tally.all_rows)

    def aims(self, standing: Standing) -> np.ndarray:
        aims = np.ones_like(standing.errors)
        pushed = min(max(self.widest / self.budget.limit - 1, 0), 1)  # 0 for a model that keeps the budget by itself
        repeated = float(np.interp(self._draws, _BY_HEART, (0, 1)))
        whole = TRAINING_MARGIN + pushed * repeated * flattery(self.budget, standing.errors[standing.is_whole])
        for own, margin in (
            (standing.is_whole, whole),
            (standing.has_say & ~standing.is_whole, SLICE_MARGIN),
        ):
            aims[own] = self.budget.aim(standing.errors[own], margin=margin)
        return aims

    def worst_sets(self, count: int) -> np.ndarray:
        """Those that are furthest apart in the tally, allowing for their noise."""
        standing = self.view.standing(self.tally)
        excesses = (standing.distances / (self.budget.limit + standing.errors) * standing.has_say).max(
            (0, 2), initial=0
        )
        return np.sort(np.argsort(-excesses, kind="stable")[:count])

    def _excesses(self, standing: Standing) -> np.ndarray:
        aims = self.aims(standing)
        if not self.budget.has_cut_off:  # a gap falls about as one over the weight
            return np.log(self._by_level(standing, standing.distances / aims).clip(1e-9))
        # A multiplier takes off a distance in proportion to itself, so the widest one sets the scale.
        return (self._by_level(standing, standing.distances) - aims) / max(self.widest, self.budget.limit)

    def _by_level(self, standing: Standing, values: np.ndarray) -> np.ndarray:
        """Those with a say, as each level sees them: the largest; or at a cut-off, each in either direction."""
        values = values * standing.has_say
        return np.stack([values, -values]) if self.budget.has_cut_off else np.array([values.max(initial=0)])

    def _set_weight(self) -> None:
        self.weight = float(np.float32(self._first * self.steering.weights.sum()))

    def with_outputs(self, outputs: int) -> Helm:
        """Once the first batch has told how many there are. Any weight that it was loaded with stays."""
        helm = Helm(self.view, outputs)
        if not self.budget.has_cut_off:
            helm.steering, helm.checks, helm.distance, helm.weight = (
                self.steering,
                self.checks,
                self.distance,
                self.weight,
            )
        return helm

    @classmethod
    def from_version_1(cls, view: View, state: np.ndarray) -> Helm:
        """Its weight goes on, at the pace of a training that is well under way."""
        if not view.budget.is_plain:
            raise ValueError(_OTHER_KIND)
        level, _, variance, _, _, _, _, distance, _ = state.tolist()
        helm = cls(view, outputs=0)
        helm.steering.levels[:], helm.steering.variance = level / _FIRST_WEIGHT, variance
        helm.distance, helm.checks = distance, 20 * (level > 0)
        helm._set_weight()
        return helm

    def state(self) -> np.ndarray:
        """Padded to the size that it will have after training, as some formats load into a new module's state."""
        numbers = [self.outputs, self.checks, self.distance, self.widest, self.steering.variance]
        state = np.concatenate([numbers, *(part.ravel() for part in self._arrays())])
        sizes = [sum(part.size for part in Helm(self.view, outputs)._arrays()) for outputs in (0, 1)]  # noqa: SLF001
        an_output = sizes[1] - sizes[0]
        room = max(min(_SAVED_VALUES // an_output, _SAVED_OUTPUTS), 1, self.outputs)
        return np.pad(state, (0, (room - self.outputs) * an_output))

    @classmethod
    def from_state(cls, view: View, state: np.ndarray) -> Helm:
        helm = cls(view, int(state[0]))
        if len(state) != len(helm.state()):
            raise ValueError(_OTHER_KIND)
        helm.checks = int(state[1])
        helm.distance, helm.widest, helm.steering.variance = state[2:5].tolist()
        start = 5
        for part in helm._arrays():
            part[...] = state[start : start + part.size].reshape(part.shape)
            start += part.size
        helm._set_weight()
        return helm

    def _arrays(self) -> list[np.ndarray]:
        return [self.steering.levels, self.steering.excesses, self.steering.floors, *self.tally, *self.pull]


def spread_of(scores: np.ndarray) -> float:
    """Over all outputs, and of probabilities as logits. It goes by the bulk, so that a long tail cannot raise it."""
    scores = np.sort(scores, 0).astype(float)
    if are_probabilities(scores[[0, -1]]):
        inner = scores.clip(1e-7, 1 - 1e-7)
        scores = np.log(inner / (1 - inner))
    lower, middle, upper = scores[np.arange(1, 4) * len(scores) // 4]
    spreads = np.where(upper > lower, (upper - lower) / 1.349, np.abs(scores - middle).mean(0))
    return math.sqrt(np.square(spreads).mean())
