"""Files as people save them."""

from ._table import FileFormat, read_columns, read_table, resolved

__all__ = ["FileFormat", "read_columns", "read_table", "resolved"]
