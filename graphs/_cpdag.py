"""The cluster CPDAG."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import networkx as nx

from cifair_reg.columns import as_names, atomic_write, encoding_of

from . import _formats
from ._clusters import ClusterSpec, Edge, as_clusters, ordered, owners_of, partition
from ._knowledge import refuse_cycle
from ._parts import GraphFields, Triple, node_of, triple


class ClusterCPDAG(GraphFields):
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
        guests: for each of those, the columns merged in beside it that may be its causes.
        inferred: the arrows that rest on data alone.
        dense: those arrows come from so dense a graph that `adjustment_sets` doubts them.

    Equal graphs give equal adjustment sets.
    """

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
        inferred: Iterable[Iterable[str]] = (),
        dense: bool = False,
    ) -> None:
        check_method(method)
        arrows = frozenset(_pair(edge) for edge in directed)
        lines = frozenset(frozenset(_pair(edge)) for edge in undirected)
        named = as_clusters(clusters)
        columns = {column for members in named.values() for column in members}
        nodes = {node for edge in (*arrows, *lines) for node in edge} - set(named)
        inside = ordered(nodes & columns)
        if inside:
            raise ValueError(
                f"An edge names the column {inside[0]!r}. Name its cluster, {owners_of(named)[inside[0]]!r}."
            )
        found = partition(columns | nodes, named)
        refuse_cycle(nx.DiGraph(list(arrows)), "The directed edges form a cycle: {}. Make one undirected.")
        for edge in arrows:
            if frozenset(edge) in lines:
                raise ValueError(f"The edge {edge} is both directed and undirected. Keep one.")
        merged, guests = as_clusters(merged), as_clusters(guests)
        for name, members in (*merged.items(), *guests.items()):
            unknown = set(members) - columns
            if unknown:
                raise ValueError(f"The merged cluster {name!r} names {unknown.pop()!r}, which is in no cluster.")

        from_data = frozenset(_pair(edge) for edge in inferred) & arrows
        super().__init__(found, arrows, lines, {}, {}, {}, method, merged, guests, from_data, bool(dense))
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
        return cls.from_networkx(_formats.from_edge_lines(text, str(path)), clusters)

    def to_json(self) -> str:
        """The graph as versioned JSON, as `save` writes it."""
        return _formats.to_json(self)

    @classmethod
    def from_json(cls, text: str, source: str = "The text") -> ClusterCPDAG:
        """Reads what `to_json` wrote. `source` names the text in errors."""
        try:
            return cls(**_formats.from_json(text, source))
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            problem = f"{type(error).__name__}: {error}"
            raise ValueError(f"{source} is not a saved graph ({problem}). Save it again.") from None

    def to_networkx(self) -> nx.DiGraph:
        """The graph as a DiGraph, in which an undirected edge becomes two opposed ones.

        Nodes carry `columns`, and `from_networkx` restores everything.
        """
        return _formats.to_networkx(self)

    @classmethod
    def from_networkx(cls, graph: nx.DiGraph, clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """Converts a networkx graph over columns or clusters. Two opposed arrows are an undirected edge.

        An arrow is taken as known, unless `to_networkx` marked it `inferred`.
        """
        return cls(**_formats.from_networkx(graph, clusters))

    def to_causallearn(self) -> Any:
        """A causal-learn `GeneralGraph` over the clusters' names. It cannot hold arcs or marks."""
        return _formats.to_causallearn(self)

    @classmethod
    def from_causallearn(cls, graph: Any, clusters: ClusterSpec | None = None) -> ClusterCPDAG:
        """Converts causal-learn's CPDAG: a `GeneralGraph`, or the result of `pc`."""
        return cls.from_networkx(_formats.from_causallearn(graph, with_arcs=not clusters), clusters)

    def to_dot(self) -> str:
        return _formats.to_dot(self)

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


def check_method(method: str) -> None:
    if method not in ("sound", "paper"):
        raise ValueError(f"Expected method to be 'sound' or 'paper', but got {method!r}.")


def _pair(edge: Iterable[str]) -> Edge:
    names = as_names(edge)
    if len(names) != 2 or names[0] == names[1]:
        raise ValueError(f"Expected each edge to join two different clusters, but got {edge!r}.")
    return names[0], names[1]
