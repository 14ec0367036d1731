"""Any backbone plus the fairness penalty, as a Lightning callback or module.

Start with `_module.py`, whose modules do the training themselves. `_callbacks.py` does the same for a user's module, or
only measures it. Both hold a tracker from `_tracking.py`, which keeps the penalty, has `_splits.py` collect a
validation's predictions, and writes through `_logging.py`. `_calling.py` reads batches and calls networks, and
`_simulation.py` is all of `simulate=True`.
"""

from ._callbacks import FairnessCallback, FairnessMonitor
from ._module import FairClassifier, FairRegressor
from ._splits import OrderedPredictions

__all__ = ["FairClassifier", "FairRegressor", "FairnessCallback", "FairnessMonitor", "OrderedPredictions"]
