"""A budget on the decision gap, as a term of the loss: a penalty times a weight that steers itself.

Read in this order:

1. `_budget.py`: the interface, `FairnessBudget`.
2. `_steering.py`: the rule that moves the penalty weight, as formulas.
3. `_controller.py`: what a training call does, and when the rule is applied.
4. `_histograms.py` and `_draws.py`: what is kept of the training batches.
5. `_penalty.py`: the penalty and its gradient, from the fast histogram.
6. `_gaps.py`: the gap, from the slow histogram and from held-out rows.

`_notices.py` warns of a budget that cannot be kept, and `_state.py` saves and loads.
"""

from ..diagnostics import BudgetWarning
from ._budget import FairnessBudget, notify_of_last_model, scores_for
from ._gaps import HeldOut
