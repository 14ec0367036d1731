"""A table with its roles, splits, graph and weights."""

from ._encoded import Encoded
from ._graph import is_exogenous
from ._splits import RowsBySplit
from ._study import Study
from ._target import TaskName
