"""A frame's columns: finding, checking and encoding them, and notices about what they hold."""

from ._checks import (
    MAX_NUMERIC_VALUES,
    as_names,
    check_columns,
    check_discrete,
    check_usable,
    column_names,
    is_discrete,
    joint_values,
    nearest_name,
    no_such_column,
)
from ._classes import MAX_CLASSES, Classes, class_indices, classes_among, classes_of
from ._duplicates import duplicate_ids
from ._frames import Frame, as_frame, is_usable, notify_of_codes
from ._recoding import Recoding
from ._sampling import CHUNK_ROWS, SAMPLE_ROWS, assign_folds, chunk_slices, subsample, uniform_hash
from ._shards import (
    Shards,
    Source,
    are_shards,
    as_source,
    chunks_of,
    distinct_rows,
    in_pandas,
    is_parquet,
    rows_of,
    within,
)
from ._system import atomic_write, check_memory, encoding_of, reporting_damage
from ._wilks import RANK_TOLERANCE, CachedWilksTest, whitener, wilks_test
from .encoding import (
    MAX_DEVIATIONS,
    YES_NO,
    Encoder,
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
    text_key,
)
