"""What a budget means, and what a model's scores show: the gap with its interval and verdict, and accuracy."""

from ._budget import (
    ANY_GAP,
    ANY_MEAN_GAP,
    DISPARITIES,
    LIMITS,
    UNDECIDED,
    Budget,
    Default,
    any_budget_of,
    budget_of,
    disparity_of,
    measure_alike,
    selection_of,
)
from ._changes import Changes, notify_of_cuts, notify_of_large_loss, who_gains
from ._cut_off import (
    applied,
    are_classes,
    are_probabilities,
    cut_off_in_words,
    deciding_outputs,
    is_coarse,
    misses_its_share,
    sample_weights,
    selected_in_words,
)
from ._disparity import Disparity
from ._doubts import runs_against, weighs_probable_groups
from ._explaining import explain_gap
from ._gap import corrected_for, decision_gap, gap_under, with_ratio_remark
from ._hidden import HiddenConfounding, hidden_causes_in_brief, hidden_confounding
from ._judging import SLICE_MARGIN, TRAINING_MARGIN, excess_over, is_surely_over, surely_at_least
from ._mean_difference import NoShareError
from ._measured import Measured, whole_split_unfairness
from ._outcomes import checked_outcomes, compared_outcomes, compared_rows
from ._outputs import centred, logits_of, mean_auc, probabilities, weighted_mean
from ._pairs import (
    MIN_EFFECTIVE_ROWS,
    Amounts,
    GroupPair,
    are_measurable,
    cell_in_words,
    compared_pairs,
    plain_reference,
    reference_in,
    small_groups,
    values_of,
)
from ._power import AT_A_CUT_OFF
from ._predictions import are_indicators, decisions_as_scores, is_ordered, ranks_of, with_classes
from ._proof import Provable, aim_to_prove, is_close_call, provable_budget
from ._rates import NO_GROUP, rates_under, selection_rates
from ._selection import Selection, lowest_of_top
from ._skill import accuracy_of_any, accuracy_on, as_predicted, beats_a_constant, classifier_accuracy, matched
from ._verdict import VERDICT_SIGNS, DecisionGap, failing_slices, large_groups_of, reasons_to_withhold
from ._wording import mean_gap_remark, pair_in_words, question_in_words, small_cells_in_words
