"""A cluster CPDAG as JSON, lines of edges, networkx, causal-learn and DOT.

Writers take its fields. Readers give a networkx graph, or the arguments of its constructor.
"""

from __future__ import annotations

import itertools
import json
import re
from typing import Any

import networkx as nx

from cifair_reg.diagnostics import joined, notify

from ._clusters import ClusterSpec, as_clusters, ordered, owners_of, partition
from ._orientation import edges_on_cycles
from ._parts import GraphFields

FORMAT_VERSION = 1
_MARKS = ("connection_marks", "separation_marks")
_COPIES = ("merged", "guests")
_OTHER_ARROWS = re.compile(r"<-+(?![\d.])|\so-+[>o]?\s|\s-+o\s")  # reversed, or from a graph with hidden causes


def _undirected(cpdag: GraphFields) -> list[list[str]]:
    return sorted((ordered(edge) for edge in cpdag.undirected), key=str)


def to_json(cpdag: GraphFields) -> str:
    # Mappings are written as pairs, since a column's name need not be text.
    stored = {
        "format_version": FORMAT_VERSION,
        "method": cpdag.method,
        "clusters": list(cpdag.clusters.items()),
        "directed": sorted(cpdag.directed, key=str),
        "undirected": _undirected(cpdag),
        "arcs": sorted(cpdag.arcs.items(), key=str),
        **{kind: sorted(((k, ordered(v)) for k, v in getattr(cpdag, kind).items()), key=str) for kind in _MARKS},
        "merged": list(cpdag.merged.items()),
        "guests": list(cpdag.guests.items()),
        "inferred": sorted(cpdag.inferred, key=str),
        "dense": cpdag.dense,
    }
    lines = [f"  {json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in stored.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def from_json(text: str, source: str) -> dict[str, Any]:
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
        **{kind: dict(stored.get(kind, [])) for kind in _COPIES},
        **{kind: {tuple(key): value for key, value in stored.get(kind, [])} for kind in ("arcs", *_MARKS)},
    }


def from_edge_lines(text: str, source: str) -> nx.DiGraph:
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


def to_networkx(cpdag: GraphFields) -> nx.DiGraph:
    graph = nx.DiGraph(method=cpdag.method, dense=cpdag.dense)
    graph.graph.update({kind: dict(getattr(cpdag, kind)) for kind in ("arcs", *_MARKS, *_COPIES)})
    graph.add_nodes_from((name, {"columns": columns}) for name, columns in cpdag.clusters.items())
    graph.add_edges_from(sorted(cpdag.directed, key=str))
    nx.set_edge_attributes(graph, dict.fromkeys(cpdag.inferred, True), "inferred")
    graph.add_edges_from(pair for edge in _undirected(cpdag) for pair in itertools.permutations(edge))
    return graph


def from_networkx(graph: nx.DiGraph, clusters: ClusterSpec | None) -> dict[str, Any]:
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
        names = ordered({node for edge in cyclic for node in edge})
        notify("cluster-cycle", clusters=names)
    directed = arrows - cyclic
    undirected = {frozenset((owners[a], owners[b])) for a, b in between} - {frozenset(edge) for edge in directed}
    certain = ((a, b) for a, b, inferred in graph.edges(data="inferred") if not inferred and not graph.has_edge(b, a))
    known = {(owners[a], owners[b]) for a, b in certain}
    kept = ["dense"]
    if set(graph) == set(found):  # otherwise these would name other nodes
        kept += ["method", "arcs", *_MARKS]
    if dict(graph.nodes(data="columns")) == found:
        kept += _COPIES
    extras = {key: graph.graph[key] for key in kept if key in graph.graph}
    return {"clusters": found, "directed": directed, "undirected": undirected, "inferred": directed - known, **extras}


def to_causallearn(cpdag: GraphFields) -> Any:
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


def from_causallearn(graph: Any, with_arcs: bool) -> nx.DiGraph:
    general = getattr(graph, "G", graph)
    names, ends = general.get_node_names(), general.graph
    edges = nx.DiGraph()
    edges.add_nodes_from(names)
    # ends[i, j] is the mark at i: -1 a tail, 1 an arrowhead. Anything but a plain arrow leaves the direction open.
    edges.add_edges_from(
        (names[i], names[j]) for i, j in zip(*ends.nonzero(), strict=True) if (ends[i, j], ends[j, i]) != (1, -1)
    )
    if with_arcs:
        # In a CPDAG over single columns, every unshielded collider is drawn, so the other triples are not colliders.
        skeleton = edges.to_undirected()
        edges.graph["arcs"] = {
            (a, middle, b): "marg" if edges.has_edge(middle, a) or edges.has_edge(middle, b) else "cond"
            for middle in skeleton
            for a, b in itertools.combinations(skeleton[middle], 2)
            if not skeleton.has_edge(a, b)
        }
    return edges


def to_dot(cpdag: GraphFields) -> str:
    def quoted(text: object) -> str:
        return '"' + str(text).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'

    lines = []
    for name, columns in cpdag.clusters.items():
        label = name if columns == (name,) else f"{name}\n({joined(columns)})"
        lines.append(f"{quoted(name)} [label={quoted(label)}]")
    lines += [f"{quoted(a)} -> {quoted(b)}" for a, b in sorted(cpdag.directed, key=str)]
    lines += [f"{quoted(a)} -> {quoted(b)} [dir=none]" for a, b in _undirected(cpdag)]
    return "digraph {\n" + "".join(f"  {line};\n" for line in lines) + "}\n"
