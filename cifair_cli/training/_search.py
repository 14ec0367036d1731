"""A fit's own searches: for the weight decay, and under the published method for a fixed weight that keeps a budget.

The excess over the budget falls about as the square root of the penalty weight, which lets a few secant steps in
log-log space find where it is 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cifair_reg.measures import points
from cifair_reg.repair import best_of

STEERED, MAPPED = "budget", "+maps"  # in the names of trials
PUBLISHED_GRID = range(2, 21, 2)
_FIRST, _SMALLEST, _LARGEST = 8.0, 0.01, 200.0
_MAX_TRAININGS = 5
_CLOSE_ENOUGH = 0.9
_SOME_SKILL = 0.2  # an AUC of 0.6; below it, validation rows often cannot tell a model from chance


@dataclass(frozen=True)
class Trial:
    """One training, judged without the test split. `error` is the validation RMSE, or 1 - AUC."""

    name: str
    penalty_weight: float
    error: float
    excess: float
    gap: float
    unfairness: float
    train_loss: float
    val_loss: float

    @property
    def is_mapped(self) -> bool:
        return self.name.endswith(MAPPED)

    @property
    def is_trained_for_fairness(self) -> bool:
        return self.penalty_weight > 0 or self.name.startswith(STEERED)

    @property
    def label(self) -> str:
        if self.name.startswith(STEERED):
            return "Budgeted training and maps" if self.is_mapped else "Budgeted training"
        return "Maps" if self.is_mapped else f"Penalty weight {self.penalty_weight:g}"


def chosen_prior(
    priors: Sequence[float | None], losses_at: Callable[[float | None], tuple[float, float]]
) -> float | None:
    """Tries the next prior while the unpenalised model overfits. `losses_at` gives its training and validation loss."""
    tried: dict[float | None, float] = {}
    for prior in priors:
        train_loss, val_loss = losses_at(prior)
        tried[prior] = val_loss
        overfits = val_loss - train_loss > max(0.05 * train_loss, 0.01)
        if not overfits or val_loss > min(tried.values()):
            break
    # A stronger prior can flatten a penalised model, so it must earn its place.
    return next(prior for prior, val_loss in tried.items() if val_loss <= 1.03 * min(tried.values()))


def within_budget(unpenalised: Trial, train: Callable[[float], Trial]) -> Trial:
    trials = [unpenalised]
    while len(trials) <= _MAX_TRAININGS and (weight := _next_weight(trials)) is not None:
        trials.append(train(weight))
    return best_of(trials)


def _next_weight(trials: Sequence[Trial]) -> float | None:
    fair = min((t for t in trials if t.excess <= 1), key=lambda t: t.penalty_weight, default=None)
    if fair is not None and (fair.penalty_weight == 0 or fair.excess >= _CLOSE_ENOUGH):
        return None
    penalised = sorted((t for t in trials if t.penalty_weight > 0), key=lambda t: t.penalty_weight)
    if not penalised:
        return _FIRST
    aim = (1 + _CLOSE_ENOUGH) / 2
    if fair is None:
        last = penalised[-1]
        if len(penalised) > 2 and last.excess > 0.97 * min(t.excess for t in penalised[:-1]):
            return None
        weight = min(last.penalty_weight * min(max((last.excess / aim) ** 2.5, 1.6), 4), _LARGEST)
    elif fair is penalised[0]:
        weight = max(fair.penalty_weight * min(max((fair.excess / aim) ** 2, 0.1), 0.6), _SMALLEST)
    else:
        unfair = penalised[penalised.index(fair) - 1]
        if fair.penalty_weight < 1.3 * unfair.penalty_weight:
            return None
        share = math.log(unfair.excess / aim) / math.log(unfair.excess / max(fair.excess, 1e-3))
        weight = unfair.penalty_weight * (fair.penalty_weight / unfair.penalty_weight) ** min(max(share, 0.25), 0.75)
    weight = float(f"{weight:.3g}")
    return None if any(t.penalty_weight == weight for t in trials) else weight


def lost_skill_note(chosen: Trial, trials: Sequence[Trial], regression: bool) -> str | None:
    """A constant meets every budget, so say if the model is most of the way to one. `trials[0]` is unpenalised."""

    def skill(trial: Trial) -> float:
        """0 for a constant and 1 for a perfect model. The loss of a regression is on standardised targets."""
        return math.sqrt(max(1 - trial.val_loss, 0)) if regression else 1 - 2 * trial.error

    if skill(trials[0]) < _SOME_SKILL or skill(chosen) >= skill(trials[0]) / 3:
        return None
    other = min(
        (trial for trial in trials if skill(trial) >= skill(trials[0]) / 2 and not trial.is_mapped),
        key=lambda trial: trial.excess,
    )
    way_out = (
        f"`penalty_weight={other.penalty_weight:g}` gave {accuracy_of(other, regression)} at a gap of "
        f"{points(other.gap)} points"
        if other.penalty_weight
        else "Try a smaller `penalty_weight`"
    )
    return (
        f"The chosen model predicts poorly: validation {accuracy_of(chosen, regression)}, against "
        f"{accuracy_of(trials[0], regression)} without the penalty. {way_out}. With many adjustment sets, "
        "background knowledge such as `exogenous=` can help."
    )


def accuracy_of(trial: Trial, regression: bool) -> str:
    return f"RMSE {trial.error:.4g}" if regression else f"AUC {1 - trial.error:.3f}"


def from_published_grid(unpenalised: Trial, train: Callable[[float], Trial]) -> Trial:
    """The paper gives the grid but no rule, so this takes the smallest sum of validation error and unfairness."""
    return min([unpenalised, *map(train, PUBLISHED_GRID)], key=lambda trial: trial.error + trial.unfairness)
