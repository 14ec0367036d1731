"""The model of the propensities, the table of weights that it gives, and the weights that rows carry.

`_model.py` is the interface. `_fitting.py` learns a `_weigher.py`, and `_weighing.py` applies that to the rows of a
`_roster.py`. The result is a `_table.py`, or the lines of `_carried.py`. A penalty reads either through `_readers.py`.
"""

from ._alignment import check_same_index, frame_of_table
from ._balancing import MIN_ROWS_TO_TEST, balance_weights
from ._calibration import Calibration
from ._cells import pools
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
from ._features import Features
from ._files import plain
from ._model import PropensityModel, Weights, fit_weights, fitted_table, read_rows_with, reader_of
from ._pooling import segments_of
from ._prognosis import corrected_table
from ._readers import Array, Reader, carried_cells, checksum_of
from ._sets import group_factors
from ._table import (
    PropensityWeights,
    cell_columns,
    check_table,
    sample_of,
    slice_sets,
    sliced_table,
    with_repeats_as_people,
    without_columns,
)
