"""A budget on the decision gap, as a term of the loss.

`_budget.py` is the interface, and `_training.py` has the steps of a training call. That adds its batch to
`_histograms.py`. From those, `_term.py` takes the penalty and its gradient, with the `_features.py` of this kind of
budget. Every few calls `_comparisons.py` measures the gap in them, and `_steering.py` moves the weight. `_held_out.py`
corrects the aim and ranks models. The other files serve these, and can be read when needed.
"""

from ._budget import FairnessBudget, notify_of_last_model, scores_for
from ._held_out import HeldOut
