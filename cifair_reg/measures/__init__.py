"""What a model's scores show: the gap with its interval and verdict, unfairness, and accuracy."""

from ._allowance import best_by_excess, by_chance, check_budget, excess_over, measurable, sure_excess, unmeasurable_note
from ._coarse import coarse_gaps
from ._gap import decision_gap
from ._hidden import HiddenConfounding, hidden_confounding
from ._measured import Measured, whole_split_unfairness
from ._outputs import centred, mean_auc, probabilities, weighted_mean
from ._proof import Provable, provable_budget
from ._rates import check_cut_off, selection_rates
from ._skill import accuracy_on, aligned, beats_a_constant
from ._verdict import (
    UNDECIDED,
    DecisionGap,
    GroupPair,
    among_large_groups,
    pair_in_words,
    points,
    small_groups_note,
)

__all__ = [
    "UNDECIDED",
    "DecisionGap",
    "GroupPair",
    "HiddenConfounding",
    "Measured",
    "Provable",
    "accuracy_on",
    "aligned",
    "among_large_groups",
    "beats_a_constant",
    "best_by_excess",
    "by_chance",
    "centred",
    "check_budget",
    "check_cut_off",
    "coarse_gaps",
    "decision_gap",
    "excess_over",
    "hidden_confounding",
    "mean_auc",
    "measurable",
    "pair_in_words",
    "points",
    "probabilities",
    "provable_budget",
    "selection_rates",
    "small_groups_note",
    "sure_excess",
    "unmeasurable_note",
    "weighted_mean",
    "whole_split_unfairness",
]
