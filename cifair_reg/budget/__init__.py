"""A budget on the decision gap, as a term of the loss."""

from ._budget import FairnessBudget

__all__ = ["FairnessBudget"]
