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
from ._copies import copies_in
from ._dependence import wilks_test
from ._frames import Frame, as_frame, is_usable, notify_of_codes
from ._notices import FairnessWarning, listing, notify
from .encoding import (
    MAX_DEVIATIONS,
    YES_NO,
    Encoder,
    as_numbers,
    binned,
    find_column,
    is_numeric,
    is_padded,
    level_keys,
    padding_matters,
    text_key,
    without,
)

__all__ = [
    "MAX_DEVIATIONS",
    "MAX_NUMERIC_VALUES",
    "YES_NO",
    "Encoder",
    "FairnessWarning",
    "Frame",
    "as_frame",
    "as_names",
    "as_numbers",
    "binned",
    "check_columns",
    "check_discrete",
    "check_usable",
    "column_names",
    "copies_in",
    "find_column",
    "is_discrete",
    "is_numeric",
    "is_padded",
    "is_usable",
    "joint_values",
    "level_keys",
    "listing",
    "nearest_name",
    "no_such_column",
    "notify",
    "notify_of_codes",
    "padding_matters",
    "text_key",
    "wilks_test",
    "without",
]
