"""The table of weights, fitting its propensities, and balancing it."""

from ._balancing import MIN_ROWS_TO_TEST, balance_weights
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
from ._table import PropensityWeights, check_table

__all__ = [
    "MIN_ROWS_TO_TEST",
    "PropensityWeights",
    "Rows",
    "as_matrix",
    "as_positions",
    "as_tensor",
    "balance_weights",
    "check_positions_not_labels",
    "check_table",
    "check_weights",
    "checked_batch",
    "checked_positions",
    "checked_sample_weight",
    "fit_weights",
    "latest_of_each",
    "on_host",
    "person_numbers",
    "sample_weights_in",
    "taken",
]
