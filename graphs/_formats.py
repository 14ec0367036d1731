"""A cluster CPDAG as JSON, lines of edges, networkx, causal-learn and DOT."""

from __future__ import annotations

import codecs
import itertools
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import networkx as nx

from ._clusters import ClusterSpec, as_names, ordered, owners_of, partition
from ._errors import joined, notify
from ._orientation import edges_on_cycles

if TYPE_CHECKING:
    from ._cpdag import ClusterCPDAG

FORMAT_VERSION = 1
_MARKS = ("connection_marks", "separation_marks")


def read_text(path: Path) -> str:
    raw = path.read_bytes()
    try:
        return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _undirected(cpdag: ClusterCPDAG) -> list[list[str]]:
    return sorted((ordered(edge) for edge in cpdag.undirected), key=str)


def to_json(cpdag: ClusterCPDAG) -> str:
    # Mappings are written as pairs, since a column's name need not be text.
    stored = {
        "format_version": FORMAT_VERSION,
        "method": cpdag.method,
        "clusters": list(cpdag.clusters.items()),
        "directed": sorted(cpdag.directed, key=str),
        "undirected": _undirected(cpdag),
        "arcs": sorted(cpdag.arcs.items(), key=str),
        **{kind: sorted(((k, ordered(v)) for k, v in getattr(cpdag, kind).items()), key=str) for kind in _MARKS},
        "merged": list(cpdag._merged.items()),
        "guests": list(cpdag._guests.items()),
        "inferred": sorted(cpdag._inferred, key=str),
        "dense": cpdag._dense,
    }
    lines = [f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in stored.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_json(cls: type[ClusterCPDAG], text: str, source: str) -> ClusterCPDAG:
    try:
        stored = json.loads(text)
        if stored.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"Expected {source} to have format_version {FORMAT_VERSION}, but got {stored.get('format_version')}. "
                "If a newer cifair-reg wrote it, upgrade."
            )
        by_triple: Any = {
            kind: {tuple(key): value for key, value in stored.get(kind, [])} for kind in ("arcs", *_MARKS)
        }
        edges = stored.get("directed", []), stored.get("undirected", [])
        cpdag = cls(dict(stored["clusters"]), *edges, method=stored.get("method", "sound"), **by_triple)
        cpdag._merged = {name: tuple(columns) for name, columns in stored.get("merged", [])}
        cpdag._guests = {name: tuple(columns) for name, columns in stored.get("guests", [])}
        cpdag._inferred = frozenset((cause, effect) for cause, effect in stored.get("inferred", []))
        cpdag._dense = bool(stored.get("dense", False))
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{source} is not a saved graph ({type(error).__name__}: {error}). Save it again.") from None
    return cpdag


def from_edge_lines(text: str, source: str) -> nx.DiGraph:
    graph = nx.DiGraph()
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        parts = [part.strip() for part in re.split(r"(->|--)", line)]
        if len(parts) < 3 or not all(parts):
            raise ValueError(f"Expected `cause -> effect` or `one -- other` on line {number} of {source}: {line!r}.")
        for left, arrow, right in zip(parts[::2], parts[1::2], parts[2::2], strict=False):
            graph.add_edges_from([(left, right)] if arrow == "->" else [(left, right), (right, left)])
    return graph


def to_networkx(cpdag: ClusterCPDAG) -> nx.DiGraph:
    graph = nx.DiGraph(method=cpdag.method, **{kind: dict(getattr(cpdag, kind)) for kind in ("arcs", *_MARKS)})
    graph.add_nodes_from((name, {"columns": columns}) for name, columns in cpdag.clusters.items())
    graph.add_edges_from(sorted(cpdag.directed, key=str))
    graph.add_edges_from(pair for edge in _undirected(cpdag) for pair in itertools.permutations(edge))
    return graph


def from_networkx(cls: type[ClusterCPDAG], graph: nx.DiGraph, clusters: ClusterSpec | None) -> ClusterCPDAG:
    named = {node: tuple(columns) for node, columns in graph.nodes(data="columns") if columns}
    named |= {name: as_names(columns) for name, columns in (clusters or {}).items()}
    columns = {column for members in named.values() for column in members}
    found = partition(columns | (set(graph) - set(named)), named)
    owners = owners_of(found)

    graph = graph.to_directed(as_view=True) if not graph.is_directed() else graph
    between = [(a, b) for a, b in graph.edges() if owners[a] != owners[b]]
    arrows = {(owners[a], owners[b]) for a, b in between if not graph.has_edge(b, a)}
    if cyclic := edges_on_cycles(arrows):
        names = ordered({node for edge in cyclic for node in edge})
        notify(f"The clusters {joined(names)} lie on a cycle, so its edges are left undirected. Split one to break it.")
    directed = arrows - cyclic
    undirected = {frozenset((owners[a], owners[b])) for a, b in between} - {frozenset(edge) for edge in directed}
    same_nodes = set(graph) == set(found)
    extras = {key: graph.graph[key] for key in ("method", "arcs", *_MARKS) if same_nodes and key in graph.graph}
    return cls(found, directed, undirected, **extras)


def to_causallearn(cpdag: ClusterCPDAG) -> Any:
    from causallearn.graph.Edge import Edge
    from causallearn.graph.Endpoint import Endpoint
    from causallearn.graph.GeneralGraph import GeneralGraph
    from causallearn.graph.GraphNode import GraphNode

    nodes = {name: GraphNode(str(name)) for name in cpdag.clusters}
    graph = GeneralGraph(list(nodes.values()))
    for edges, head in ((sorted(cpdag.directed, key=str), Endpoint.ARROW), (_undirected(cpdag), Endpoint.TAIL)):
        for a, b in edges:
            graph.add_edge(Edge(nodes[a], nodes[b], Endpoint.TAIL, head))
    return graph


def from_causallearn(cls: type[ClusterCPDAG], graph: Any, clusters: ClusterSpec | None) -> ClusterCPDAG:
    general = getattr(graph, "G", graph)
    names, ends = general.get_node_names(), general.graph
    edges = nx.DiGraph()
    edges.add_nodes_from(names)
    # ends[i, j] is the mark at i: -1 a tail, 1 an arrowhead. Anything but a plain arrow leaves the direction open.
    edges.add_edges_from(
        (names[i], names[j]) for i, j in zip(*ends.nonzero(), strict=True) if (ends[i, j], ends[j, i]) != (1, -1)
    )
    if not clusters:
        # In a CPDAG over single columns, every unshielded collider is drawn, so the other triples are not colliders.
        skeleton = edges.to_undirected()
        edges.graph["arcs"] = {
            (a, middle, b): "marg" if edges.has_edge(middle, a) or edges.has_edge(middle, b) else "cond"
            for middle in skeleton
            for a, b in itertools.combinations(skeleton[middle], 2)
            if not skeleton.has_edge(a, b)
        }
    return from_networkx(cls, edges, clusters)


def to_dot(cpdag: ClusterCPDAG) -> str:
    def quoted(text: object) -> str:
        return '"' + str(text).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

    lines = []
    for name, columns in cpdag.clusters.items():
        label = name if columns == (name,) else f"{name}\n({joined(columns)})"
        lines.append(f"{quoted(name)} [label={quoted(label)}]")
    lines += [f"{quoted(a)} -> {quoted(b)}" for a, b in sorted(cpdag.directed, key=str)]
    lines += [f"{quoted(a)} -> {quoted(b)} [dir=none]" for a, b in _undirected(cpdag)]
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
