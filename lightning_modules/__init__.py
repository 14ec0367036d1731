"""Any backbone plus the fairness penalty, as a Lightning callback or module."""

from ._callbacks import FairnessCallback, FairnessMonitor
from ._module import FairClassifier, FairRegressor
from ._splits import OrderedPredictions

__all__ = ["FairClassifier", "FairRegressor", "FairnessCallback", "FairnessMonitor", "OrderedPredictions"]
