"""Any backbone plus the fairness penalty, as Lightning modules."""

from ._monitor import FairnessMonitor
from ._ordering import OrderedPredictions
from ._tasks import FairClassifier, FairRegressor

__all__ = ["FairClassifier", "FairRegressor", "FairnessMonitor", "OrderedPredictions"]
