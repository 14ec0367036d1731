"""The table of weights, fitting its propensities, and balancing it."""

from ._balancing import MIN_ROWS_TO_TEST, balance_weights
from ._calibration import Calibration, Features
from ._checks import (
    Rows,
    as_matrix,
    as_positions,
    as_tensor,
    check_positions_not_labels,
    check_weights,
    checked_batch,
    checked_positions,
    checked_sample_weight,
    latest_of_each,
    on_host,
    person_numbers,
    taken,
)
from ._fitting import fit_weights, sample_weights_in
from ._pooling import of_the_groups, pools
from ._prognosis import corrected_table
from ._slices import segments_of
from ._table import PropensityWeights, cell_columns, check_table, sliced_table, without_columns
from ._unknown import notify_of_hiding

__all__ = [
    "MIN_ROWS_TO_TEST",
    "Calibration",
    "Features",
    "PropensityWeights",
    "Rows",
    "as_matrix",
    "as_positions",
    "as_tensor",
    "balance_weights",
    "cell_columns",
    "check_positions_not_labels",
    "check_table",
    "check_weights",
    "checked_batch",
    "checked_positions",
    "checked_sample_weight",
    "corrected_table",
    "fit_weights",
    "latest_of_each",
    "notify_of_hiding",
    "of_the_groups",
    "on_host",
    "person_numbers",
    "pools",
    "sample_weights_in",
    "segments_of",
    "sliced_table",
    "taken",
    "without_columns",
]
