"""Edges that the skeleton search lost.

PC drops an edge as soon as one of many tests fails to see it, say given an effect that holds nearly the same
information. A lost parent leaves no valid adjustment set, so each absent edge is tested again once arrows are known:
two clusters that are not adjacent must be independent given the parents of both. With perfect tests this restores
nothing.
"""

from __future__ import annotations

import math

from ._clusters import Edge
from ._skeleton import SkeletonSearch, progress, subsets

_MAX_SIBLINGS = 10  # every subset of a pair's undirected neighbours is tested, so a pair with more is skipped


def lost_edges(search: SkeletonSearch, arrows: set[Edge]) -> list[Edge]:
    """The separated pairs that no choice of their parents separates."""
    graph = search.graph
    pairs = [pair for pair in search.separators if not graph.has_edge(*pair)]
    affordable = min(_MAX_SIBLINGS, math.log2(max(search.tests_left, 1) / max(len(pairs), 1)))
    lost = []
    for x, y in progress(pairs, "Checking absent edges"):
        parents = frozenset(z for end in (x, y) for z in graph[end] if (z, end) in arrows)
        siblings = [
            z
            for z in search.names
            if z not in parents and any(z in graph[end] and (end, z) not in arrows for end in (x, y))
        ]
        if len(siblings) > affordable:
            continue
        choices = (parents | extra for size in range(len(siblings) + 1) for extra in subsets([siblings], size))
        if not any(search.separated(x, y, given) for given in choices):
            lost.append((x, y))
    return lost
