"""Columns as a network's inputs. This folder imports only numpy and pandas, because exported models carry a copy."""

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
    padding_matters,
    plain,
    text_key,
    without,
)
from ._encoder import MAX_DEVIATIONS, Encoder
from ._far import far_codes

__all__ = [
    "MAX_DEVIATIONS",
    "YES_NO",
    "Encoder",
    "as_numbers",
    "as_scores",
    "binned",
    "exact_integers",
    "far_codes",
    "find_column",
    "is_numeric",
    "is_padded",
    "level_keys",
    "padding_matters",
    "plain",
    "text_key",
    "without",
]
