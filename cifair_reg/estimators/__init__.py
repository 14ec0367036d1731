"""Repair as scikit-learn estimators. They stand apart because importing scikit-learn is slow.

Read in this order: `_tasks` has the two estimators, and `_base` their `fit`. That calls `_inner` to handle the user's
estimator, and `_scoring` to choose the scores that the repair is fitted to.
"""

from ._tasks import RepairedClassifier, RepairedRegressor
