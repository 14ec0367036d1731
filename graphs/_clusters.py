"""The vocabulary of the package: clusters of columns, edges and cycles between them, and the errors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import networkx as nx

from cifair_reg.columns import as_names, no_such_column
from cifair_reg.diagnostics import joined

Clusters = dict[str, tuple[str, ...]]
ClusterSpec = Mapping[str, Iterable[str]]
Edge = tuple[str, str]


class LimitExceeded(ValueError):
    """The graph needs more tests, or allows more adjustment sets, than the limit."""


class Unidentifiable(ValueError):
    """The published completion algorithm cannot certify a parent set. `identify` then refines the clusters."""


def as_clusters(clusters: ClusterSpec | None) -> Clusters:
    """Each cluster's columns as a tuple, from one name or several."""
    return {name: tuple(as_names(members)) for name, members in (clusters or {}).items()}


def ordered(names: Iterable[str]) -> list[str]:
    """Sorts names in the one order used throughout, so that results do not depend on the order of the input."""
    return sorted(names, key=lambda name: (str(name).casefold(), str(name)))


def partition(columns: Iterable[str], clusters: ClusterSpec | None) -> Clusters:
    """Partitions the columns: the named clusters, and every other column as a cluster with that column's name."""
    columns = list(columns)
    known = set(columns)
    if len(known) < len(columns):
        twice = next(column for column in columns if columns.count(column) > 1)
        raise ValueError(f"Several columns are named {twice!r}. Rename or drop all but one.")
    found = as_clusters(clusters)
    owners: dict[str, str] = {}
    for name, members in found.items():
        if not members:
            raise ValueError(f"Cluster {name!r} is empty. Give it a column, or leave it out.")
        for column in members:
            if column not in known:
                raise no_such_column(column, columns, f"column of cluster {name}")
            if column in owners:
                raise ValueError(f"Column {column!r} is in clusters {owners[column]!r} and {name!r}. Keep it in one.")
            owners[column] = name
    for column in columns:
        if column not in owners:
            if column in found:
                raise ValueError(f"Cluster {column!r} has the name of a column that it does not hold. Rename it.")
            found[column] = (column,)
    return {name: found[name] for name in ordered(found)}


def cluster_by_column(clusters: ClusterSpec) -> dict[str, str]:
    return {column: name for name, members in clusters.items() for column in members}


def owners_of(clusters: Clusters) -> dict[str, str]:
    """Maps the name of each cluster or column to its cluster. If a name is both, it means the cluster."""
    return cluster_by_column(clusters) | {name: name for name in clusters}


def refuse_cycle(graph: nx.DiGraph, message: str) -> None:
    """If the graph has a cycle, raises `ValueError` with `message`, in which the cycle replaces the braces."""
    if not nx.is_directed_acyclic_graph(graph):
        cycle = [edge[0] for edge in nx.find_cycle(graph)]
        raise ValueError(message.format(joined([*cycle, cycle[0]], " -> ")))


def edges_on_cycles(arrows: Iterable[Edge]) -> set[Edge]:
    graph = nx.DiGraph(list(arrows))
    component = {node: index for index, nodes in enumerate(nx.strongly_connected_components(graph)) for node in nodes}
    return {(a, b) for a, b in graph.edges if component[a] == component[b]}
