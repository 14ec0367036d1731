"""Files as people save them, read into typed frames.

Start with `_table`, which holds `read_table`. A file then passes through `_sources` (bytes to rows of text), `_layout`
(finding the table among those rows) and `_cells` (text to numbers, dates and levels). `_typed_formats` replaces the
middle steps for the formats that declare their columns.
"""

from ._layout import check_width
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
