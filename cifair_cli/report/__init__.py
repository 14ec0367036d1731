"""The page for a reviewer."""

from ._amounts import amount_lines, reports_selection_rates
from ._page import measure_lines, write_report
from ._rates import rate_tables
from ._sources import signed, sources_of

__all__ = [
    "amount_lines",
    "measure_lines",
    "rate_tables",
    "reports_selection_rates",
    "signed",
    "sources_of",
    "write_report",
]
