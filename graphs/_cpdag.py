"""The cluster CPDAG, and its conversion to and from JSON, lines of edges, networkx, causal-learn and DOT.

A CPDAG (completed partially directed acyclic graph) stands for all the DAGs that the data cannot tell apart.
"""

from __future__ import annotations

import itertools
import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx

from cifair_reg.columns import as_names, atomic_write, encoding_of, no_such_column
from cifair_reg.diagnostics import joined, notify

from ._clusters import (
    Clusters,
    ClusterSpec,
    Edge,
    as_clusters,
    cluster_by_column,
    edges_on_cycles,
    ordered,
    owners_of,
    partition,
    refuse_cycle,
)

Triple = tuple[str, str, str]

FORMAT_VERSION = 1
_MARKS = ("connection_marks", "separation_marks")
_COLUMN_LISTS = ("merged", "guests", "earlier", "exogenous")
_OTHER_ARROWS = re.compile(r"<-+(?![\d.])|\so-+[>o]?\s|\s-+o\s")  # reversed, or from a graph with hidden causes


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
        merged: the columns of clusters that were merged into others as copies. Their names still work.
        guests: by cluster, columns that may be its causes although no edge says so: those that it was merged with, and
            those that predict it only jointly. Each adjustment set is listed with all of them and with none.
        earlier: by cluster, the columns that knowledge puts before it. Every adjustment set has them.
        exogenous: the clusters that knowledge says nothing causes, with their columns.
        inferred: the arrows that rest on data alone.
        dense: the `inferred` arrows come from so dense a graph that `adjustment_sets` also tries them reversed.

    Equal graphs give equal adjustment sets.
    """

    clusters: Clusters
    directed: frozenset[Edge]
    undirected: frozenset[frozenset[str]]
    arcs: dict[Triple, str]
    connection_marks: dict[Triple, frozenset[str]]
    separation_marks: dict[Triple, frozenset[str]]
    method: str
    merged: Clusters = field(repr=False)
    guests: Clusters = field(repr=False)
    earlier: Clusters = field(repr=False)
    exogenous: Clusters = field(repr=False, compare=False)
    inferred: frozenset[Edge] = field(repr=False, compare=False)  # compared only through `doubted`
    dense: bool = field(repr=False, compare=False)
    doubted: frozenset[Edge] = field(repr=False, init=False)  # the inferred arrows of a dense graph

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
        merged: ClusterSpec | None = None,
        guests: ClusterSpec | None = None,
        earlier: ClusterSpec | None = None,
        exogenous: ClusterSpec | None = None,
        inferred: Iterable[Iterable[str]] = (),
        dense: bool = False,
    ) -> None:
        check_method(method)
        self.method = method
        self.directed = frozenset(_pair(edge) for edge in directed)
        self.undirected = frozenset(frozenset(_pair(edge)) for edge in undirected)
        named = as_clusters(clusters)
        owners = cluster_by_column(named)
        nodes = {node for edge in (*self.directed, *self.undirected) for node in edge} - set(named)
        inside = ordered(nodes & set(owners))
        if inside:
            raise ValueError(f"An edge names the column {inside[0]!r}. Name its cluster, {owners[inside[0]]!r}.")
        self.clusters = partition({*owners, *nodes}, named)
        refuse_cycle(nx.DiGraph(list(self.directed)), "The directed edges form a cycle: {}. Make one undirected.")
        for edge in self.directed:
            if frozenset(edge) in self.undirected:
                raise ValueError(f"The edge {edge} is both directed and undirected. Keep one.")
        self.merged = as_clusters(merged)
        self.guests = as_clusters(guests)
        self.earlier = as_clusters(earlier)
        self.exogenous = as_clusters(exogenous)
        columns = set(cluster_by_column(self.clusters))
        for kind in _COLUMN_LISTS:
            for name, members in getattr(self, kind).items():
                if unknown := set(members) - columns:
                    raise ValueError(f"For {name!r}, {kind} names {unknown.pop()!r}, which is in no cluster.")

        self.inferred = frozenset(_pair(edge) for edge in inferred) & self.directed
        self.dense = bool(dense)
        self.doubted = self.inferred if dense else frozenset()
        self.arcs = {self._triple(key): kind for key, kind in (arcs or {}).items()}
        wrong = set(self.arcs.values()) - {"marg", "cond", "never"}
        if wrong:
            raise ValueError(f"Expected each arc to be 'marg', 'cond' or 'never', but got {wrong.pop()!r}.")
        self.connection_marks = self._marks(connection_marks)
        self.separation_marks = self._marks(separation_marks)

    def parents(self, cluster: str) -> list[str]:
        """The clusters with an arrow into `cluster`."""
        node = node_of(self, cluster)
        return ordered(cause for cause, effect in self.directed if effect == node)

    def siblings(self, cluster: str) -> list[str]:
        """The clusters that an undirected edge joins to `cluster`: its possible parents."""
        node = node_of(self, cluster)
        return ordered(other for edge in self.undirected if node in edge for other in edge - {node})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes versioned JSON."""
        with atomic_write(path) as stream:
            stream.write(self.to_json().encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str], clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """Reads what `save` wrote, or lines of `cause -> effect` and `one -- other`, which `clusters` then groups."""
        raw = Path(path).read_bytes()
        text = raw.decode(encoding_of(raw) or "utf-8", "replace").removeprefix("\ufeff")
        if text.lstrip().startswith("{"):
            return cls.from_json(text, str(path))
        return cls.from_networkx(_parse_edge_lines(text, str(path)), clusters)

    def to_json(self) -> str:
        """The graph as versioned JSON, as `save` writes it."""
        # Mappings are written as pairs, since a column's name need not be text.
        stored = {
            "format_version": FORMAT_VERSION,
            "method": self.method,
            "clusters": list(self.clusters.items()),
            "directed": sorted(self.directed, key=str),
            "undirected": _sorted_undirected(self),
            "arcs": sorted(self.arcs.items(), key=str),
            **{kind: sorted(((k, ordered(v)) for k, v in getattr(self, kind).items()), key=str) for kind in _MARKS},
            **{kind: list(getattr(self, kind).items()) for kind in _COLUMN_LISTS},
            "inferred": sorted(self.inferred, key=str),
            "dense": self.dense,
        }
        lines = [f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in stored.items()]
        return "{\n" + ",\n".join(lines) + "\n}\n"

    @classmethod
    def from_json(cls, text: str, source: str = "The text") -> ClusterCPDAG:
        """Reads what `to_json` wrote. `source` names the text in errors."""
        try:
            return cls(**_arguments_in_json(text, source))
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            problem = f"{type(error).__name__}: {error}"
            raise ValueError(f"{source} is not a saved graph ({problem}). Save it again.") from None

    def to_networkx(self) -> nx.DiGraph:
        """The graph as a DiGraph, in which an undirected edge becomes two opposed ones.

        Nodes carry `columns`, and `from_networkx` restores everything.
        """
        graph = nx.DiGraph(method=self.method, dense=self.dense)
        graph.graph.update({kind: dict(getattr(self, kind)) for kind in ("arcs", *_MARKS, *_COLUMN_LISTS)})
        graph.add_nodes_from((name, {"columns": columns}) for name, columns in self.clusters.items())
        graph.add_edges_from(sorted(self.directed, key=str))
        nx.set_edge_attributes(graph, dict.fromkeys(self.inferred, True), "inferred")
        graph.add_edges_from(pair for edge in _sorted_undirected(self) for pair in itertools.permutations(edge))
        return graph

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph, clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """Converts a networkx graph over columns or clusters. Two opposed arrows are an undirected edge.

        An arrow is taken as known, unless `to_networkx` marked it `inferred`.
        """
        named = {node: tuple(columns) for node, columns in graph.nodes(data="columns") if columns}
        named |= as_clusters(clusters)
        columns = {column for members in named.values() for column in members}
        found = partition(columns | (set(graph) - set(named)), named)
        owners = owners_of(found)

        graph = graph.to_directed(as_view=True) if not graph.is_directed() else graph
        between = [(a, b) for a, b in graph.edges() if owners[a] != owners[b]]
        arrows = {(owners[a], owners[b]) for a, b in between if not graph.has_edge(b, a)}
        cyclic = edges_on_cycles(arrows)
        if cyclic:
            notify("cluster-cycle", clusters=ordered({node for edge in cyclic for node in edge}))
        directed = arrows - cyclic
        undirected = {frozenset((owners[a], owners[b])) for a, b in between} - {frozenset(edge) for edge in directed}
        certain = (
            (a, b) for a, b, inferred in graph.edges(data="inferred") if not inferred and not graph.has_edge(b, a)
        )
        known = {(owners[a], owners[b]) for a, b in certain}
        kept = ["dense"]
        if set(graph) == set(found):  # otherwise the stored arcs and marks would name nodes that are gone
            kept += ["method", "arcs", *_MARKS]
        if dict(graph.nodes(data="columns")) == found:
            kept += _COLUMN_LISTS
        extras = {key: graph.graph[key] for key in kept if key in graph.graph}
        return cls(found, directed, undirected, inferred=directed - known, **extras)

    def to_causallearn(self) -> Any:
        """A causal-learn `GeneralGraph` over the clusters' names. It cannot hold arcs or marks."""
        from causallearn.graph.Edge import Edge as GraphEdge
        from causallearn.graph.Endpoint import Endpoint
        from causallearn.graph.GeneralGraph import GeneralGraph
        from causallearn.graph.GraphNode import GraphNode

        nodes = {name: GraphNode(str(name)) for name in self.clusters}
        graph = GeneralGraph(list(nodes.values()))
        for edges, head in (
            (sorted(self.directed, key=str), Endpoint.ARROW),
            (_sorted_undirected(self), Endpoint.TAIL),
        ):
            for a, b in edges:
                graph.add_edge(GraphEdge(nodes[a], nodes[b], Endpoint.TAIL, head))
        return graph

    @classmethod
    def from_causallearn(cls, graph: Any, clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """Converts causal-learn's CPDAG: a `GeneralGraph`, or the result of `pc`."""
        general = getattr(graph, "G", graph)
        names, ends = general.get_node_names(), general.graph
        edges = nx.DiGraph()
        edges.add_nodes_from(names)
        # ends[i, j] is the mark at i: -1 a tail, 1 an arrowhead. Anything but a plain arrow leaves the direction open.
        edges.add_edges_from(
            (names[i], names[j]) for i, j in zip(*ends.nonzero(), strict=True) if (ends[i, j], ends[j, i]) != (1, -1)
        )
        if not clusters:
            # A CPDAG over single columns draws every unshielded collider, so the other triples are not colliders.
            skeleton = edges.to_undirected()
            edges.graph["arcs"] = {
                (a, middle, b): "marg" if edges.has_edge(middle, a) or edges.has_edge(middle, b) else "cond"
                for middle in skeleton
                for a, b in itertools.combinations(skeleton[middle], 2)
                if not skeleton.has_edge(a, b)
            }
        return cls.from_networkx(edges, clusters)

    def to_dot(self) -> str:
        def quoted(text: object) -> str:
            return '"' + str(text).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

        lines = []
        for name, columns in self.clusters.items():
            label = name if columns == (name,) else f"{name}\n({joined(columns)})"
            lines.append(f"{quoted(name)} [label={quoted(label)}]")
        lines += [f"{quoted(a)} -> {quoted(b)}" for a, b in sorted(self.directed, key=str)]
        lines += [f"{quoted(a)} -> {quoted(b)} [dir=none]" for a, b in _sorted_undirected(self)]
        return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"

    def _marks(self, marks: Mapping[Triple, Iterable[str]] | None) -> dict[Triple, frozenset[str]]:
        return {
            self._triple(key): frozenset(node_of(self, name) for name in as_names(names))
            for key, names in (marks or {}).items()
        }

    def _triple(self, key: Triple) -> Triple:
        end, middle, other_end = key
        for one in (end, other_end):
            if not ({(one, middle), (middle, one)} & self.directed or frozenset((one, middle)) in self.undirected):
                raise ValueError(f"The triple {key} needs an edge between {one!r} and {middle!r}, and there is none.")
        return triple(end, middle, other_end)


def triple(end: str, middle: str, other_end: str) -> Triple:
    """A triple with its ends in sorted order, so that it is the same key from either end."""
    first, last = ordered((end, other_end))
    return first, middle, last


def node_of(cpdag: ClusterCPDAG, name: str) -> str:
    """The cluster of this name, or the one it was merged into."""
    if name in cpdag.clusters:
        return name
    owners = cluster_by_column(cpdag.clusters)
    if name in cpdag.merged:
        return owners[cpdag.merged[name][0]]
    if name in owners:
        raise ValueError(f"{name!r} is a column of cluster {owners[name]!r}. Name the cluster.")
    raise no_such_column(name, cpdag.clusters, "cluster", place="graph", kind="clusters")


def skeleton_of(cpdag: ClusterCPDAG) -> nx.Graph:
    """The graph with every edge undirected."""
    skeleton = nx.Graph()
    skeleton.add_nodes_from(cpdag.clusters)
    skeleton.add_edges_from(sorted((tuple(ordered(edge)) for edge in (*cpdag.directed, *cpdag.undirected)), key=str))
    return skeleton


def arrows_of(cpdag: ClusterCPDAG) -> nx.DiGraph:
    """All clusters, with only the directed edges."""
    dag = nx.DiGraph(list(cpdag.directed))
    dag.add_nodes_from(cpdag.clusters)
    return dag


def columns_of(cpdag: ClusterCPDAG, name: str) -> tuple[str, ...]:
    """The columns that the user put in this cluster, without any that were merged into it as copies."""
    return cpdag.merged.get(name) or cpdag.clusters[name]


def check_method(method: str) -> None:
    if method not in ("sound", "paper"):
        raise ValueError(f"Expected method to be 'sound' or 'paper', but got {method!r}.")


def _pair(edge: Iterable[str]) -> Edge:
    names = as_names(edge)
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"Expected each edge to join two different clusters, but got {edge!r}.")
    return names[0], names[1]


def _sorted_undirected(cpdag: ClusterCPDAG) -> list[list[str]]:
    return sorted((ordered(edge) for edge in cpdag.undirected), key=str)


def _arguments_in_json(text: str, source: str) -> dict[str, Any]:
    """The arguments of `ClusterCPDAG` that `to_json` stored."""
    stored = json.loads(text)
    version = dict(stored).get("format_version")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"Expected {source} to have format_version {FORMAT_VERSION}, but got {version}. "
            "If a newer cifair-reg wrote it, upgrade."
        )
    return {
        "clusters": dict(stored["clusters"]),
        **{key: stored[key] for key in ("directed", "undirected", "method", "inferred", "dense") if key in stored},
        **{kind: dict(stored.get(kind, [])) for kind in _COLUMN_LISTS},
        **{kind: {tuple(key): value for key, value in stored.get(kind, [])} for kind in ("arcs", *_MARKS)},
    }


def _parse_edge_lines(text: str, source: str) -> nx.DiGraph:
    graph = nx.DiGraph()
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        parts = [part.strip() for part in re.split(r"(-+>|--+)", line)]
        if len(parts) < 3 or not all(parts) or _OTHER_ARROWS.search(line):
            raise ValueError(f"Expected `cause -> effect` or `one -- other` on line {number} of {source}: {line!r}.")
        for left, arrow, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            graph.add_edge(left, right)
            if not arrow.endswith(">"):
                graph.add_edge(right, left)
    return graph
