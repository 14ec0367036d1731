"""What a budget means, and what a model's scores show: the gap with its interval and verdict, and accuracy."""

from ._accuracy import (
    accuracy_of_any,
    accuracy_on,
    as_predicted,
    beats_a_constant,
    classifier_accuracy,
    matched,
    mean_auc,
    runs_against,
    weighted_mean,
)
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
from ._disparity import Disparity
from ._explaining import explain_gap
from ._gap import corrected_for, decision_gap, gap_under, weighs_probable_groups, with_ratio_remark
from ._hidden import HiddenConfounding, hidden_causes_in_brief, hidden_confounding
from ._mean_difference import NoShareError
from ._measured import (
    SLICE_MARGIN,
    TRAINING_MARGIN,
    Measured,
    excess_over,
    is_surely_over,
    surely_at_least,
    whole_split_unfairness,
)
from ._pairs import (
    MIN_EFFECTIVE_ROWS,
    Amounts,
    GroupPair,
    are_measurable,
    cell_in_words,
    checked_outcomes,
    compared_outcomes,
    compared_pairs,
    compared_rows,
    plain_reference,
    reference_in,
    sample_weights,
    small_groups,
    values_of,
)
from ._power import AT_A_CUT_OFF
from ._predictions import (
    applied,
    are_classes,
    are_indicators,
    are_probabilities,
    centred,
    cut_off_in_words,
    deciding_outputs,
    decisions_as_scores,
    is_coarse,
    is_ordered,
    logits_of,
    misses_its_share,
    probabilities,
    ranks_of,
    selected_in_words,
    with_classes,
)
from ._proof import Provable, aim_to_prove, is_close_call, provable_budget
from ._selection import Selection, lowest_of_top
from ._selection_rates import NO_GROUP, rates_under, selection_rates
from ._verdict import VERDICT_SIGNS, DecisionGap, failing_slices, large_groups_of, reasons_to_withhold
from ._wording import mean_gap_remark, pair_in_words, question_in_words, small_cells_in_words
