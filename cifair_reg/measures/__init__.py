"""What a model's scores show: the gap with its interval and verdict, unfairness, and accuracy."""

from ._allowance import check_budget, excess_over
from ._gap import decision_gap
from ._measured import Measured, whole_split_unfairness
from ._outputs import centred, mean_auc, probabilities
from ._verdict import UNDECIDED, DecisionGap, GroupPair, among_large_groups, pair_in_words, points, small_groups_note

__all__ = [
    "UNDECIDED",
    "DecisionGap",
    "GroupPair",
    "Measured",
    "among_large_groups",
    "centred",
    "check_budget",
    "decision_gap",
    "excess_over",
    "mean_auc",
    "pair_in_words",
    "points",
    "probabilities",
    "small_groups_note",
    "whole_split_unfairness",
]
