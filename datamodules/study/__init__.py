"""A table with its roles, splits, graph and weights.

Start with `_study`, whose `Study` runs the other files as steps: `_roles` (the part that each column plays),
`_data_checks` (mistakes in the table), `_splits`, `_graph` (the causal graph), `_sharing` (among ranks), `_target`
(what is predicted), `_encoded` (a network's inputs and labels) and `_simulation` (rows redrawn under interventions).
"""

from ._encoded import Encoded
from ._simulation import Simulation
from ._splits import RowsBySplit
from ._study import Study
from ._target import TaskName
