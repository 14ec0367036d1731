"""The page for a reviewer."""

from ._page import measure_lines, write_report
from ._rates import rate_tables
from ._sources import signed, sources_of

__all__ = ["measure_lines", "rate_tables", "signed", "sources_of", "write_report"]
