"""The page for a reviewer."""

from ._amounts import amount_lines, is_about_amounts, reports_selection_rates
from ._page import measure_lines, write_report
from ._rates import rate_tables
from ._sources import signed, sources_of
