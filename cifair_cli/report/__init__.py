"""The page for a reviewer."""

from ._amounts import amount_lines, speaks_of_selection
from ._page import measure_lines, write_report
from ._rates import rate_tables
from ._sources import signed, sources_of

__all__ = [
    "amount_lines",
    "measure_lines",
    "rate_tables",
    "signed",
    "sources_of",
    "speaks_of_selection",
    "write_report",
]
