"""A frame's columns: finding, checking and encoding them, and notices about what they hold."""

from ._checks import (
    MAX_NUMERIC_VALUES,
    as_names,
    check_columns,
    check_discrete,
    joint_values,
    nearest_name,
    no_such_column,
)
from ._dependence import wilks_test
from ._encoding import (
    MAX_DEVIATIONS,
    YES_NO,
    Encoder,
    as_numbers,
    binned,
    find_column,
    is_numeric,
    level_keys,
    text_key,
)
from ._notices import FairnessWarning, listing, notify

__all__ = [
    "MAX_DEVIATIONS",
    "MAX_NUMERIC_VALUES",
    "YES_NO",
    "Encoder",
    "FairnessWarning",
    "as_names",
    "as_numbers",
    "binned",
    "check_columns",
    "check_discrete",
    "find_column",
    "is_numeric",
    "joint_values",
    "level_keys",
    "listing",
    "nearest_name",
    "no_such_column",
    "notify",
    "text_key",
    "wilks_test",
]
