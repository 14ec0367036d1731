"""Arrows between clusters that only their single columns reveal.

Clusters are acyclic, so all edges between two of them point the same way, and one directed edge between their columns
directs the pair. Columns have colliders that whole clusters hide: in a -> b1 <- b2, nothing tells A -> B from B -> A
until B = {b1, b2} is taken apart. The search over columns only directs edges; it never adds or removes one.

A wrong arrow spreads, and one into the sensitive cluster hides unfairness. So the columns are believed only where they
look like a sparse DAG: if most pairs stay joined, or any two arrows conflict, none of their arrows is used.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping

import networkx as nx

from ._arcs import sound_arcs
from ._clusters import Clusters, Edge, cluster_by_column, edges_on_cycles, ordered
from ._cpdag import Triple
from ._errors import LimitExceeded
from ._independence import Test
from ._knowledge import EdgeConstraints
from ._orientation import orient
from ._skeleton import SkeletonSearch

_MAX_TESTS = 100_000  # the cluster graph is valid without this step, which therefore must not hold up the work


class ColumnSearch:
    """The search for arrows among the single columns of clusters.

    Args:
        test_of: makes an independence test between any pieces of clusters.
        whole: the clusters that are not taken apart.
    """

    def __init__(self, clusters: Clusters, test_of: Callable[[Clusters], Test], whole: Collection[str] = ()) -> None:
        self._test_of = test_of
        self._pieces: Clusters = {}  # each has the name of its first column
        for name, members in clusters.items():
            for piece in [members] if name in whole else [(column,) for column in members]:
                self._pieces[ordered(piece)[0]] = piece
        self._owner = cluster_by_column(clusters)
        self._n_clusters = len(clusters)

    def search(self, skeleton: nx.Graph, arrows: set[Edge], alpha: float, max_tests: int) -> SkeletonSearch | None:
        """The skeleton over columns. None if there is nothing to take apart, or it needs too many tests."""
        pieces, owner = self._pieces, self._owner
        max_tests = min(max_tests, _MAX_TESTS)
        if len(pieces) == self._n_clusters or math.comb(len(pieces), 2) > max_tests:
            return None
        forbidden = frozenset(
            (a, b)
            for a, b in itertools.permutations(pieces, 2)
            if owner[a] != owner[b] and (not skeleton.has_edge(owner[a], owner[b]) or (owner[b], owner[a]) in arrows)
        )
        try:
            return SkeletonSearch(
                pieces, self._test_of(pieces), alpha, EdgeConstraints(frozenset(), forbidden), max_tests
            )
        except LimitExceeded:
            return None

    def more_arrows(
        self,
        search: SkeletonSearch,
        skeleton: nx.Graph,
        arrows: set[Edge],
        arcs: Mapping[Triple, str],
        disputed: set[Edge],
    ) -> set[Edge]:
        """`arrows`, and those that the columns add. The `disputed` edges stay undirected."""
        if len(arrows) == skeleton.number_of_edges() or search.is_dense:
            return arrows
        owner = self._owner
        column_arcs = sound_arcs(search).kinds
        non_colliders = {key: kind for key, kind in arcs.items() if kind == "marg"}

        grown = arrows
        while True:  # each level's new arrows can direct more edges of the other
            known = {(a, b) for a, b in search.graph.to_directed().edges if (owner[a], owner[b]) in grown}
            found, conflicts = orient(search.graph, known, column_arcs, {})
            proposed = grown | {(owner[a], owner[b]) for a, b in found if owner[a] != owner[b]} - disputed
            if conflicts or edges_on_cycles(proposed):
                return arrows
            implied = orient(skeleton, proposed, non_colliders, {})[0] - disputed
            if implied == grown:
                return grown
            grown = implied
