"""Columns as a network's inputs. This folder imports only numpy and pandas, because exported models carry a copy.

Read `_cells` (what a cell means, whatever its type), and then `_encoder`.
"""

from ._cells import (
    YES_NO,
    as_numbers,
    as_scores,
    binned,
    exact_integers,
    find_column,
    is_numeric,
    is_padded,
    level_keys,
    mask_na_values,
    padding_matters,
    plain,
    text_key,
)
from ._encoder import MAX_DEVIATIONS, MIN_LEVEL_ROWS, Encoder, sentinel_values
