"""What a budget means, and what a model's scores show: the gap with its confidence interval and verdict, and accuracy.

Words. A *cell* is a group within a stratum. The weights (`table`) have a column for each adjustment set, and a cell's
weighted scores estimate the scores under an intervention on the group. A *pair* is two cells of one stratum, under one
adjustment set, on one output. `tail` is (1 - confidence) / 2, and z(tail) is the normal quantile with that probability
above it.

The way from `decision_gap` to a verdict:

1. `checked_predictions` turns the predictions into (rows, outputs) scores, and `disparity_of` turns the `Budget` into
   one of four kinds of `Disparity`: `KSDistance`, `RateDifference`, `RateRatio` or `MeanDifference`.
2. `Measurement` fits an outcome model to the scores, and its `Estimator` gives each cell's mean or selection rate with
   their covariance, by augmented inverse propensity weighting.
3. `Disparity.estimate` gives each pair its distance and confidence bounds. The lower bound has Bonferroni's correction,
   since the largest of many estimates runs high. The upper bound has none, since it must hold only for the pair whose
   true distance is the largest.
4. `_gap.py` does the same in each slice, and gives a pair without overlap the interval from 0 to 1.
5. `extremes_of` takes the largest distance, the largest lower bound and the largest upper bound over all pairs. Those
   are the `value`, `low` and `high` of the `DecisionGap`.
6. `DecisionGap.verdict` is "met" if high <= limit, "not met" if low > limit, and otherwise undecided. Any of the
   `reasons_to_withhold` turns "met" into undecided. If the favourable end of the scores is in doubt, the verdict is
   "not met" only if that holds for both ends.

Read in this order:

- What is asked: `_selection`, `_budget`, `_predictions`, `_pairs`, and the interface `_disparity`.
- How it is estimated: `_estimate`, `_basis` and `_outcome_model`; the formulas in `_intervals`; then the kinds, in
  `_rate_disparities`, `_ks_distance` and `_mean_difference`; then `_gap`.
- What follows: `_verdict`, and its sentences in `_wording` and its charts in `_display`;
  the power analysis in `_power` and `_proof`.
- What is built on those, in any order: `_accuracy`, `_measured`, `_selection_rates`, `_explaining`, `_hidden`,
  `_changes`, `_comparing` and `_drift`.
"""

from ._accuracy import (
    accuracy_of_any,
    accuracy_on,
    accuracy_where_known,
    are_rivals,
    as_predicted,
    beats_a_constant,
    classifier_accuracy,
    matched_target,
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
from ._comparing import Difference, independent_difference, paired_accuracy_difference, paired_gap_difference
from ._disparity import Disparity
from ._display import COLOURS, pairs_figure, summary_html
from ._drift import Profile, mix_and_treatment, moved_parts, profile_of
from ._explaining import explain_gap, explained_by_column, sources_under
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
    apply_selection,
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
from ._proof import Provable, is_close_call, provable_budget, target_for_proof
from ._selection import Selection, lowest_of_top
from ._selection_rates import NO_GROUP, rates_under, selection_rates
from ._verdict import VERDICT_SIGNS, DecisionGap, failing_slices, large_groups_of, reasons_to_withhold
from ._wording import (
    at_limit_in_words,
    mean_gap_remark,
    pair_in_words,
    question_in_words,
    shown_verdict,
    small_cells_in_words,
)
