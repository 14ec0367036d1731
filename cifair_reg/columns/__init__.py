"""The columns of a table: converting, finding, checking, sampling and encoding them. This folder imports no torch.

Read in this order:

- `encoding`: cells as numbers or levels, and columns as a network's inputs;
- `_frames`: any table as a pandas DataFrame, and its columns by name;
- `_discrete`: the columns that make groups, strata and classes;
- `_sampling`: subsamples and folds that keep a person's rows together;
- `_shards`: Parquet files as one table, read in chunks;
- `_wilks`: the test of dependence between blocks of features;
- `_system`: free memory, text encodings and atomic writes.
"""

from ._discrete import (
    MAX_CLASSES,
    MAX_NUMERIC_VALUES,
    Classes,
    Recoding,
    check_discrete,
    class_indices,
    classes_among,
    classes_of,
    is_discrete,
    joint_values,
)
from ._frames import (
    Frame,
    as_frame,
    as_names,
    check_columns,
    check_usable,
    column_names,
    is_usable,
    nearest_name,
    no_such_column,
    notify_of_codes,
)
from ._sampling import SAMPLE_ROWS, assign_folds, chunk_slices, duplicate_ids, subsample, uniform_hash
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
    MIN_LEVEL_ROWS,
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
    plain,
    text_key,
)
