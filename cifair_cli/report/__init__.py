"""The page for a reviewer.

`_tables.py` turns summary.json into cells and sentences, which the terminal shows too. `_page.py` draws the charts, and
puts both into the template `report.html`.
"""

from ._page import write_report
from ._tables import (
    amount_lines,
    is_about_amounts,
    measure_lines,
    of_final_model,
    rate_tables,
    reports_selection_rates,
    signed,
    sources_of,
    terms_in,
)
