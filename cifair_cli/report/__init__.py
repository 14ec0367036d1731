"""The page for a reviewer.

`_tables.py` turns summary.json into lines of cells, which the terminal shows too. `_charts.py` draws it, and `_page.py`
puts both into the template `report.html`.
"""

from . import _tables as tables
from ._charts import comparison_figure
from ._page import write_report
from ._tables import reports_selection_rates, terms_in
