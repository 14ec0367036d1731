"""Causal graphs over clusters of columns, and the adjustment sets that they allow."""

from ._adjustment import adjustment_sets
from ._cpdag import ClusterCPDAG
from ._discover import cpdag_of, discover, identify
from ._drawing import draw
from ._errors import GraphWarning, LimitExceeded, Unidentifiable
from ._knowledge import Knowledge
from ._separation import d_separated

__all__ = [
    "ClusterCPDAG",
    "GraphWarning",
    "Knowledge",
    "LimitExceeded",
    "Unidentifiable",
    "adjustment_sets",
    "cpdag_of",
    "d_separated",
    "discover",
    "draw",
    "identify",
]
