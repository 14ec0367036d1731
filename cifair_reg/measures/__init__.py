"""What a budget means, and what a model's scores show: the gap with its interval and verdict, and accuracy."""

from ._budget import (
    TOO_SMALL,
    UNDECIDED,
    Budget,
    Equal,
    any_budget_of,
    budget_of,
    check_cut_off,
    cut_off_in_words,
    distance_in_words,
    limit_in_words,
    noise_of,
    points,
    with_a_say,
)
from ._cut_off import are_classes, are_probabilities, at_or_above, cut_for, deciding_outputs, thresholds_for
from ._explaining import explain_gap
from ._gap import decision_gap, with_ratio_remark
from ._hidden import HiddenConfounding, hidden_confounding
from ._judging import SLICE_MARGIN, TRAINING_MARGIN, excess_over, is_surely_over, surely_at_least
from ._measured import Measured, whole_split_unfairness
from ._outcomes import checked_outcomes, compared_outcomes, compared_rows
from ._outputs import centred, mean_auc, probabilities, weighted_mean
from ._predictions import is_ordered, notify_of_no_order, ranks_of
from ._proof import Provable, aim_to_prove, is_close_call, provable_budget
from ._rates import NO_GROUP, selection_rates
from ._skill import accuracy_on, aligned, beats_a_constant
from ._verdict import (
    ANY_GAP,
    DecisionGap,
    GroupPair,
    axis_label,
    budgeted_figures,
    failing_slices,
    figure_in_words,
    interval_in_words,
    large_groups_of,
    on_an_axis,
    pair_in_words,
    small_groups_note,
)

__all__ = [
    "ANY_GAP",
    "NO_GROUP",
    "SLICE_MARGIN",
    "TOO_SMALL",
    "TRAINING_MARGIN",
    "UNDECIDED",
    "Budget",
    "DecisionGap",
    "Equal",
    "GroupPair",
    "HiddenConfounding",
    "Measured",
    "Provable",
    "accuracy_on",
    "aim_to_prove",
    "aligned",
    "any_budget_of",
    "are_classes",
    "are_probabilities",
    "at_or_above",
    "axis_label",
    "beats_a_constant",
    "budget_of",
    "budgeted_figures",
    "centred",
    "check_cut_off",
    "checked_outcomes",
    "compared_outcomes",
    "compared_rows",
    "cut_for",
    "cut_off_in_words",
    "deciding_outputs",
    "decision_gap",
    "distance_in_words",
    "excess_over",
    "explain_gap",
    "failing_slices",
    "figure_in_words",
    "hidden_confounding",
    "interval_in_words",
    "is_close_call",
    "is_ordered",
    "is_surely_over",
    "large_groups_of",
    "limit_in_words",
    "mean_auc",
    "noise_of",
    "notify_of_no_order",
    "on_an_axis",
    "pair_in_words",
    "points",
    "probabilities",
    "provable_budget",
    "ranks_of",
    "selection_rates",
    "small_groups_note",
    "surely_at_least",
    "thresholds_for",
    "weighted_mean",
    "whole_split_unfairness",
    "with_a_say",
    "with_ratio_remark",
]
