"""A fit's own searches: for the weight decay, and under the published method for a fixed weight that keeps a budget."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from cifair_reg.diagnostics import Diagnostic
from cifair_reg.repair import Candidate, best_of

STEERED = "budget"  # begins the name of a trial under a budget
MAPPED = "+maps"  # ends that of one with maps
PUBLISHED_GRID = range(2, 21, 2)
_FIRST_WEIGHT = 8.0  # about the middle of the published grid
_BRACKET_FACTOR = 4  # which about halves the gap
_MAX_TRAININGS = 5
_CLOSE_ENOUGH = 0.9  # of the budget
_OVERFITTING_SHARE = 0.05  # of the training loss, by which the validation loss must be higher,
_LEAST_OVERFITTING = 0.01  # and by at least this, to be worth another training
_SOME_SKILL = 0.2  # an AUC of 0.6; below it, validation rows often cannot tell a model from chance


def label_of(trial: Candidate) -> str:
    if trial.name.startswith(STEERED):
        return "Budgeted training and maps" if trial.is_mapped else "Budgeted training"
    return "Maps" if trial.is_mapped else f"Penalty weight {trial.penalty_weight:g}"


def chosen_prior(
    priors: Sequence[float | None], losses_at: Callable[[float | None], tuple[float, float]]
) -> float | None:
    """Tries the next prior while the unpenalised model overfits. `losses_at` gives its training and validation loss."""
    tried: dict[float | None, float] = {}
    for prior in priors:
        train_loss, val_loss = losses_at(prior)
        tried[prior] = val_loss
        overfits = val_loss - train_loss > max(_OVERFITTING_SHARE * train_loss, _LEAST_OVERFITTING)
        if not overfits or val_loss > min(tried.values()):
            break
    return min(tried, key=tried.__getitem__)


def within_budget(unpenalised: Candidate, train: Callable[[float], Candidate]) -> Candidate:
    """Brackets the least weight that keeps the budget, and then bisects the bracket on a logarithmic scale."""
    if unpenalised.excess <= 1:
        return unpenalised
    trials, weight = [unpenalised], _FIRST_WEIGHT
    too_small, enough = 0.0, math.inf
    for _ in range(_MAX_TRAININGS):
        trials.append(train(weight))
        if _CLOSE_ENOUGH <= trials[-1].excess <= 1:
            break
        if trials[-1].excess > 1:
            too_small = weight
        else:
            enough = weight
        weight = float(f"{_between(too_small, enough):.3g}")
    return best_of(trials)


def _between(too_small: float, enough: float) -> float:
    if enough == math.inf:
        return too_small * _BRACKET_FACTOR
    if too_small == 0:
        return enough / _BRACKET_FACTOR
    return math.sqrt(too_small * enough)


def lost_skill(chosen: Candidate, trials: Sequence[Candidate], regression: bool) -> Diagnostic | None:
    """A constant meets every budget, so say if the model is most of the way to one. `trials[0]` is unpenalised."""

    def skill(trial: Candidate) -> float:
        """0 for a constant and 1 for a perfect model. The loss of a regression is on standardised targets."""
        return math.sqrt(max(1 - trial.val_loss, 0)) if regression else 1 - 2 * trial.error

    if skill(trials[0]) < _SOME_SKILL or skill(chosen) >= skill(trials[0]) / 3:
        return None
    other = min(
        (trial for trial in trials if skill(trial) >= skill(trials[0]) / 2 and not trial.is_mapped),
        key=lambda trial: trial.excess,
    )
    advice = Diagnostic("smaller-weight")
    if other.penalty_weight:
        figures = {"weight": other.penalty_weight, "accuracy": accuracy_in_words(other, regression), "gap": other.gap}
        advice = Diagnostic("other-weight", **figures)
    accuracy, unpenalised = (accuracy_in_words(one, regression) for one in (chosen, trials[0]))
    return Diagnostic("model-predicts-poorly", accuracy=accuracy, unpenalised=unpenalised, advice=advice)


def accuracy_in_words(trial: Candidate, regression: bool) -> str:
    return f"RMSE {trial.error:.4g}" if regression else f"AUC {1 - trial.error:.3f}"


def from_published_grid(unpenalised: Candidate, train: Callable[[float], Candidate]) -> Candidate:
    """The paper gives the grid but no rule, so this takes the smallest sum of validation error and unfairness."""
    return min([unpenalised, *map(train, PUBLISHED_GRID)], key=lambda trial: trial.error + (trial.unfairness or 0))
