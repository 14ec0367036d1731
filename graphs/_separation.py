"""Cluster d-separation, and the published completion of parent sets (Chikahara, 2026, Definition 3.4, Algorithm 1)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator

import networkx as nx

from cifair_reg.columns import as_names
from cifair_reg.diagnostics import joined

from ._clusters import ordered
from ._cpdag import ClusterCPDAG, node_of, skeleton_of, triple
from ._errors import Unidentifiable

_NO_MARKS: frozenset[str] = frozenset()


def _with_possible_descendants(cpdag: ClusterCPDAG) -> dict[str, set[str]]:
    graph = cpdag.to_networkx()
    return {name: {name} | nx.descendants(graph, name) for name in graph}


def d_separated(cpdag: ClusterCPDAG, first: str, second: str, given: Iterable[str] = ()) -> bool:
    """Whether the arcs and marks block every path between two clusters, given others.

    Possible descendants stand in for the true ones, which a CPDAG does not fix. A triple without an arc is read from
    its arrows, and blocks nothing while they leave it open. The time grows with the number of open paths.
    """
    first, second = node_of(cpdag, first), node_of(cpdag, second)
    known = {node_of(cpdag, name) for name in as_names(given)}
    if first == second or {first, second} & known:
        raise ValueError(
            f"Expected two different clusters outside {joined(ordered(known))}, but got {first}, {second}."
        )
    skeleton, below = skeleton_of(cpdag), _with_possible_descendants(cpdag)

    def blocks(x: str, z: str, y: str) -> bool:
        key = triple(x, z, y)
        kind = cpdag.arcs.get(key)
        if kind is None and {(x, z), (y, z)} <= cpdag.directed:
            kind = "cond"
        if kind == "marg" or (kind is None and {(z, x), (z, y)} & cpdag.directed):
            return z in known
        if cpdag.connection_marks.get(key, _NO_MARKS) & known:
            return False
        return kind == "never" or (kind == "cond" and not below[z] & known)

    def open_paths(path: list[str]) -> Iterator[list[str]]:
        if path[-1] == second:
            yield path
            return
        for step in skeleton[path[-1]]:
            if step not in path and not (len(path) > 1 and blocks(path[-2], path[-1], step)):
                yield from open_paths([*path, step])

    def marked_apart(path: list[str]) -> bool:
        keys = (triple(*path[i : i + 3]) for i in range(len(path) - 2))
        return any(cpdag.separation_marks.get(key, _NO_MARKS) & set(path) for key in keys)

    return all(marked_apart(path) for path in open_paths([first]))


def completed(cpdag: ClusterCPDAG, intervened: str, parents: Iterable[str]) -> set[str]:
    """Completes a parent set with the clusters that connection marks call for (Algorithm 1)."""
    adjusted = _propagate(cpdag, intervened, set(parents), grow=True)
    return _propagate(cpdag, intervened, adjusted, grow=False)  # FinalCert


def _propagate(cpdag: ClusterCPDAG, intervened: str, adjusted: set[str], grow: bool) -> set[str]:
    marked = ordered(adjusted & {name for marks in cpdag.connection_marks.values() for name in marks})
    if not marked:
        return adjusted
    skeleton, below = skeleton_of(cpdag), _with_possible_descendants(cpdag)
    queue = deque((p, q) for p in marked for q in ordered(skeleton[p]) if q != intervened)
    visited = set()
    while queue:
        p, q = queue.popleft()
        if (p, q) in visited:
            continue
        visited.add((p, q))
        for r in ordered(set(skeleton[q]) - {p}):
            key = triple(p, q, r)
            kind = cpdag.arcs.get(key)
            if grow and kind in ("marg", "never"):
                adjusted = adjusted | {q}
            if kind == "never" and cpdag.connection_marks.get(key, _NO_MARKS) & adjusted:
                queue.append((q, r))
            if kind == "cond" and below[q] & adjusted and not cpdag.separation_marks.get(key, _NO_MARKS) & adjusted:
                raise Unidentifiable(
                    f"Adjusting {intervened!r} for {joined(ordered(adjusted))} may open the collider {p} -> {q} "
                    f"<- {r}. Call graphs.identify, which splits the marked clusters, or use method='sound'."
                )
    return adjusted
