"""The table of weights, fitting its propensities, and balancing it."""

from ._balancing import MIN_ROWS_TO_TEST, balance_weights
from ._calibration import Calibration
from ._checks import (
    MAX_LABEL,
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
    take_rows,
)
from ._features import Features
from ._fitting import fit_weights, sample_weights_in
from ._grouping import pools
from ._logistic import fit_logistic, logistic_probabilities
from ._lookup import Lookup
from ._nonresponse import notify_of_hiding
from ._parts import blocks_of, part_of
from ._pooling import group_factors
from ._prognosis import corrected_table
from ._slices import segments_of
from ._table import PropensityWeights, cell_columns, check_table, sample_of, slice_sets, sliced_table, without_columns

__all__ = [
    "MAX_LABEL",
    "MIN_ROWS_TO_TEST",
    "Calibration",
    "Features",
    "Lookup",
    "PropensityWeights",
    "Rows",
    "as_matrix",
    "as_positions",
    "as_tensor",
    "balance_weights",
    "blocks_of",
    "cell_columns",
    "check_positions_not_labels",
    "check_table",
    "check_weights",
    "checked_batch",
    "checked_positions",
    "checked_sample_weight",
    "corrected_table",
    "fit_logistic",
    "fit_weights",
    "group_factors",
    "latest_of_each",
    "logistic_probabilities",
    "notify_of_hiding",
    "on_host",
    "part_of",
    "person_numbers",
    "pools",
    "sample_of",
    "sample_weights_in",
    "segments_of",
    "slice_sets",
    "sliced_table",
    "take_rows",
    "without_columns",
]
