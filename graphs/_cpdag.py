"""The cluster CPDAG."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx

from . import _formats
from ._clusters import Clusters, ClusterSpec, Edge, as_names, ordered, owners_of, partition
from ._errors import unknown_name
from ._knowledge import refuse_cycle

Triple = tuple[str, str, str]


def triple(end: str, middle: str, other_end: str) -> Triple:
    """The one spelling of a triple that reads the same from both ends."""
    first, last = ordered((end, other_end))
    return first, middle, last


@dataclass(init=False)
class ClusterCPDAG:
    """The cluster DAGs that fit what is known: arrows that all share, and edges on which they differ.

    Args:
        clusters: columns by cluster name. Any other name in an edge is a cluster of that one column.
        directed: (cause, effect) pairs, without a cycle.
        undirected: pairs whose direction is open.
        arcs: "marg", "cond" or "never" by (end, middle, end). "marg" rules out a collider, and "cond" is one.
            A triple without an arc is open.
        connection_marks, separation_marks: clusters by triple, as in CLOC (Anand et al., 2025).
        method: "paper" makes `adjustment_sets` follow the published algorithm.
    """

    clusters: Clusters
    directed: frozenset[Edge]
    undirected: frozenset[frozenset[str]]
    arcs: dict[Triple, str]
    connection_marks: dict[Triple, frozenset[str]]
    separation_marks: dict[Triple, frozenset[str]]
    method: str
    _merged: Clusters = field(repr=False)  # the original clusters that were merged as copies
    _guests: Clusters = field(repr=False)  # for each of those, the columns merged in that may be its causes
    _inferred: frozenset[Edge] = field(repr=False, compare=False)  # the arrows that rest on data alone
    _dense: bool = field(repr=False, compare=False)  # those arrows come from so dense a graph that they are in doubt

    def __init__(
        self,
        clusters: ClusterSpec | None = None,
        directed: Iterable[Iterable[str]] = (),
        undirected: Iterable[Iterable[str]] = (),
        *,
        arcs: Mapping[Triple, str] | None = None,
        connection_marks: Mapping[Triple, Iterable[str]] | None = None,
        separation_marks: Mapping[Triple, Iterable[str]] | None = None,
        method: str = "sound",
    ) -> None:
        check_method(method)
        self.method = method
        self.directed = frozenset(_pair(edge) for edge in directed)
        self.undirected = frozenset(frozenset(_pair(edge)) for edge in undirected)
        named = {name: as_names(members) for name, members in (clusters or {}).items()}
        columns = {column for members in named.values() for column in members}
        nodes = {node for edge in (*self.directed, *self.undirected) for node in edge} - set(named)
        if inside := ordered(nodes & columns):
            raise ValueError(
                f"An edge names the column {inside[0]!r}. Name its cluster, {owners_of(named)[inside[0]]!r}."
            )
        self.clusters = partition(columns | nodes, named)
        refuse_cycle(nx.DiGraph(list(self.directed)), "The directed edges form a cycle: {}. Make one undirected.")
        for edge in self.directed:
            if frozenset(edge) in self.undirected:
                raise ValueError(f"The edge {edge} is both directed and undirected. Keep one.")

        self._merged, self._guests, self._inferred, self._dense = {}, {}, frozenset(), False
        self.arcs = {self._triple(key): kind for key, kind in (arcs or {}).items()}
        if wrong := set(self.arcs.values()) - {"marg", "cond", "never"}:
            raise ValueError(f"Expected each arc to be 'marg', 'cond' or 'never', but got {wrong.pop()!r}.")
        self.connection_marks, self.separation_marks = (
            {self._triple(key): frozenset(map(self._node, as_names(names))) for key, names in (marks or {}).items()}
            for marks in (connection_marks, separation_marks)
        )

    def parents(self, cluster: str) -> list[str]:
        """The clusters with an arrow into `cluster`."""
        node = self._node(cluster)
        return ordered(cause for cause, effect in self.directed if effect == node)

    def siblings(self, cluster: str) -> list[str]:
        """The clusters that an undirected edge joins to `cluster`: its possible parents."""
        node = self._node(cluster)
        return ordered(other for edge in self.undirected if node in edge for other in edge - {node})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes versioned JSON."""
        Path(path).write_text(_formats.to_json(self), encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str], clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """Reads what `save` wrote, or lines of `cause -> effect` and `one -- other`, which `clusters` then groups."""
        text = _formats.read_text(Path(path))
        if text.lstrip().startswith("{"):
            return _formats.from_json(cls, text, str(path))
        return cls.from_networkx(_formats.from_edge_lines(text, str(path)), clusters)

    def to_networkx(self) -> nx.DiGraph:
        """An undirected edge becomes two opposed ones. Nodes carry `columns`, and the graph its arcs and marks."""
        return _formats.to_networkx(self)

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph, clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """From a graph over columns or clusters. Every arrow is taken as known, and two opposed ones as undirected."""
        return _formats.from_networkx(cls, graph, clusters)

    def to_causallearn(self) -> Any:
        """A causal-learn `GeneralGraph` over the clusters' names. It cannot hold arcs or marks."""
        return _formats.to_causallearn(self)

    @classmethod
    def from_causallearn(cls, graph: Any, clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """From a CPDAG as a `GeneralGraph`, or the result of `pc`."""
        return _formats.from_causallearn(cls, graph, clusters)

    def to_dot(self) -> str:
        return _formats.to_dot(self)

    def _node(self, name: str) -> str:
        """The cluster of this name, or the one it was merged into."""
        if name in self.clusters:
            return name
        if name in self._merged:
            return next(node for node, columns in self.clusters.items() if self._merged[name][0] in columns)
        if name in (owners := owners_of(self.clusters)):
            raise ValueError(f"{name!r} is a column of cluster {owners[name]!r}. Name the cluster.")
        raise unknown_name("A cluster name", name, self.clusters)

    def _skeleton(self) -> nx.Graph:
        graph = nx.Graph()
        graph.add_nodes_from(self.clusters)
        graph.add_edges_from(sorted((tuple(ordered(edge)) for edge in (*self.directed, *self.undirected)), key=str))
        return graph

    def _triple(self, key: Triple) -> Triple:
        end, middle, other_end = key
        for one in (end, other_end):
            if not ({(one, middle), (middle, one)} & self.directed or frozenset((one, middle)) in self.undirected):
                raise ValueError(f"The triple {key} needs an edge between {one!r} and {middle!r}, and there is none.")
        return triple(end, middle, other_end)


def check_method(method: str) -> None:
    if method not in ("sound", "paper"):
        raise ValueError(f"Expected method to be 'sound' or 'paper', but got {method!r}.")


def _pair(edge: Iterable[str]) -> Edge:
    names = as_names(edge)
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"Expected each edge to join two different clusters, but got {edge!r}.")
    return names[0], names[1]
