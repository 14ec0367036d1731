"""Repair as scikit-learn estimators. They stand apart because importing scikit-learn is slow."""

from ._tasks import RepairedClassifier, RepairedRegressor
