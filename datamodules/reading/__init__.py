"""Files as people save them."""

from ._table import (
    ColumnKinds,
    FileFormat,
    as_levels,
    columns_named,
    read_chunks,
    read_columns,
    read_table,
    resolved,
    retyped,
    without_values,
)
