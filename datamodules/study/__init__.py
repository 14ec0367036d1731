"""A table with its roles, splits, graph and weights."""

from ._encoded import Encoded
from ._splits import Splits
from ._study import Study
from ._target import Target, Task

__all__ = ["Encoded", "Splits", "Study", "Target", "Task"]
