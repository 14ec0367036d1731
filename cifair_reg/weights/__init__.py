"""Inverse propensity weights: the model that learns them, the object that holds them, and how training reads them.

Read in this order:

1. The interface. `_model.py` has `PropensityModel`, and `_table.py` has the `PropensityWeights` that it gives.
2. What is weighed: adjustment sets (`_sets.py`), groups and strata (`_cells.py`), and rows (`_roster.py`).
3. How. `_weigher.py` learns all models and has the formula of a weight. `_weighing.py` applies that formula to any
   rows, and checks the result.
4. The models: `_propensity.py` chooses among `_classifiers.py`, and `_pooling.py` holds admissible columns fixed
   without strata. Both build on `_features.py`, `_calibration.py` and `_balance_check.py`.
5. Training: `_balancing.py` removes chance differences, and `_readers.py` gives each batch its weights.
6. Input and output: `_checks.py`, `_alignment.py`, `_files.py` and `_host.py`.
"""

from ._alignment import check_same_index, frame_of_table, with_columns
from ._balancing import MIN_ROWS_TO_TEST, balance_weights
from ._calibration import Calibration, effective_size
from ._cells import Cells, pools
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
    on_host,
    person_numbers,
    take_rows,
    without_padding,
)
from ._classifiers import fit_logistic, logistic_probabilities
from ._features import Features, joint_blocks
from ._files import as_loadable
from ._host import ignoring_default_device
from ._model import PropensityModel, Weights, fit_weights, fitted_table, read_rows_with, reader_of
from ._pooling import level_slices, segments_of
from ._readers import Array, Reader, carried_cells, checksum_of
from ._sets import causes_in, group_factors
from ._table import (
    PropensityWeights,
    cell_columns,
    check_table,
    clustered_by_row,
    columns_by_set,
    imbalances_of,
    lacks_columns,
    observed_sizes,
    replaced,
    sample_of,
    slice_sets,
    sliced_table,
    without_columns,
)
from ._weighing import MAX_CORRECTABLE
