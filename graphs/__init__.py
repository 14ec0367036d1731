"""Causal graphs over clusters of columns, and the adjustment sets that they allow.

Read in this order:

- `_clusters`, `_knowledge` and `_cpdag`: the nodes, what the user knows of the edges, and the graph;
- `_adjustment`: from a graph to its adjustment sets;
- `_features` and `_independence`: from a table to independence tests;
- `_cloc`: from tests to edges and arrows;
- `_missed`: checks for causes that those tests cannot see;
- `_discover`: the public functions that run all these steps;
- `_drawing`: the picture.

Names imported `as` themselves are for the sibling packages, not for users.
"""

from cifair_reg.diagnostics import GraphWarning

from ._adjustment import MAX_SETS as MAX_SETS
from ._adjustment import adjustment_sets, d_separated
from ._clusters import LimitExceeded, Unidentifiable
from ._clusters import cluster_by_column as cluster_by_column
from ._cpdag import ClusterCPDAG
from ._discover import MAX_TESTS as MAX_TESTS
from ._discover import cpdag_of, discover, identify
from ._drawing import draw
from ._knowledge import Knowledge
from ._knowledge import constraints_of as constraints_of
from ._knowledge import with_knowledge as with_knowledge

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
