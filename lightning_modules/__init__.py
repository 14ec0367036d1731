"""Any backbone plus the fairness penalty, as a Lightning callback or module."""

from ._callback import FairnessCallback
from ._monitor import FairnessMonitor
from ._ordering import OrderedPredictions
from ._tasks import FairClassifier, FairRegressor

__all__ = ["FairClassifier", "FairRegressor", "FairnessCallback", "FairnessMonitor", "OrderedPredictions"]
