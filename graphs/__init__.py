"""Causal graphs over clusters of columns, and the adjustment sets that they allow.

Names imported `as` themselves are for the sibling packages, not for users.
"""

from cifair_reg.diagnostics import GraphWarning

from ._adjustment import MAX_SETS as MAX_SETS
from ._adjustment import adjustment_sets
from ._clusters import cluster_by_column as cluster_by_column
from ._cpdag import ClusterCPDAG
from ._discover import MAX_TESTS as MAX_TESTS
from ._discover import cpdag_of, discover, identify
from ._drawing import draw
from ._errors import LimitExceeded, Unidentifiable
from ._knowledge import Knowledge
from ._knowledge import constraints_of as constraints_of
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
