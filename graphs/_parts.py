"""The fields of a cluster CPDAG. They stand apart so that `_cpdag` and `_formats` need not import each other."""

from __future__ import annotations

from dataclasses import dataclass, field

import networkx as nx

from cifair_reg.columns import no_such_column

from ._clusters import Clusters, Edge, cluster_by_column, ordered, owners_of

Triple = tuple[str, str, str]


def triple(end: str, middle: str, other_end: str) -> Triple:
    """A triple with its ends in sorted order, so that it is the same key from either end."""
    first, last = ordered((end, other_end))
    return first, middle, last


@dataclass
class GraphFields:
    """The fields of a `ClusterCPDAG`, which documents them. Equality covers all that `adjustment_sets` reads."""

    clusters: Clusters
    directed: frozenset[Edge]
    undirected: frozenset[frozenset[str]]
    arcs: dict[Triple, str]
    connection_marks: dict[Triple, frozenset[str]]
    separation_marks: dict[Triple, frozenset[str]]
    method: str
    merged: Clusters = field(repr=False)
    guests: Clusters = field(repr=False)
    inferred: frozenset[Edge] = field(repr=False, compare=False)  # these two change the sets only together
    dense: bool = field(repr=False, compare=False)
    doubted: frozenset[Edge] = field(repr=False, init=False)  # the inferred arrows of a dense graph

    def __post_init__(self) -> None:
        self.doubted = self.inferred if self.dense else frozenset()


def node_of(graph: GraphFields, name: str) -> str:
    """The cluster of this name, or the one it was merged into."""
    if name in graph.clusters:
        return name
    owners = owners_of(graph.clusters)
    if name in graph.merged:
        return cluster_by_column(graph.clusters)[graph.merged[name][0]]
    if name in owners:
        raise ValueError(f"{name!r} is a column of cluster {owners[name]!r}. Name the cluster.")
    raise no_such_column(name, graph.clusters, "cluster", place="graph", kind="clusters")


def skeleton_of(graph: GraphFields) -> nx.Graph:
    skeleton = nx.Graph()
    skeleton.add_nodes_from(graph.clusters)
    skeleton.add_edges_from(sorted((tuple(ordered(edge)) for edge in (*graph.directed, *graph.undirected)), key=str))
    return skeleton
