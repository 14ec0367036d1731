"""The page for a reviewer."""

from ._page import measure_lines, write_report

__all__ = ["measure_lines", "write_report"]
