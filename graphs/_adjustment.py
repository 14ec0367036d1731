"""What a cluster CPDAG implies: the adjustment sets that it allows, and which clusters are d-separated.

The intervened clusters are the sensitive and the admissible ones. Each way to direct their undirected edges gives each
of them a parent set. A way is possible if it closes no cycle and makes no collider of a "marg" triple (Chikahara, 2026,
Theorem 3.5). The true parents are a valid adjustment set as they stand, by the truncated factorisation:

    P(rest | do(A = a)) = P(rest, a) / product over intervened clusters i of P(a_i | parents of A_i).

Given its parents, a cluster is independent of all that it does not cause. So a valid set stays valid with the columns
that knowledge puts earlier, and those are always added: a test that finds no edge has not shown that there is none.

The published method also completes each parent set by its Algorithm 1, which rests on d-separation between clusters
(Definition 3.4).
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import networkx as nx

from cifair_reg.columns import as_names
from cifair_reg.diagnostics import joined, notify

from ._clusters import LimitExceeded, Unidentifiable, ordered
from ._cpdag import ClusterCPDAG, arrows_of, columns_of, node_of, skeleton_of, triple

MAX_SETS = 256
_PARENT_SETS_PER_SET = 100  # many parent sets can give the same adjustment set, so their number is limited too
AdjustmentMapping = dict[tuple[str, ...], tuple[str, ...]]  # an intervened cluster's columns -> its covariates
_Parents = dict[str, list[str]]
_NO_MARKS: frozenset[str] = frozenset()


def adjustment_sets(
    cpdag: ClusterCPDAG | nx.DiGraph, sensitive: str, admissible: Sequence[str] = (), *, max_sets: int = MAX_SETS
) -> list[AdjustmentMapping]:
    """Every adjustment set that the graph allows, smallest first. If the graph is right, one of them is valid.

    The graph may be a networkx DAG over columns, whose arrows are taken as known. That gives one set, the parents.

    Each set maps an intervened cluster's columns to the columns that its propensity is conditioned on: its parents,
    and the columns of any earlier tiers. A graph with `method="paper"` gives the published form: one joint propensity,
    on parents completed by Algorithm 1.

    Where a dense graph was learned from data, the causes that it gives the sensitive cluster are often false. The sets
    that take them as effects are then listed too, and do not count towards `max_sets`.

    Raises:
        LimitExceeded: if there are more than `max_sets`.
        Unidentifiable: only for the published method; see `identify`.

    Examples:
        >>> adjustment_sets(ClusterCPDAG(directed=[("age", "married")], undirected=[("married", "city")]), "married")
        [{('married',): ('age',)}, {('married',): ('age', 'city')}]
        >>> adjustment_sets(nx.DiGraph([("age", "married"), ("married", "income")]), "married")
        [{('married',): ('age',)}]
    """
    if isinstance(cpdag, nx.Graph):
        cpdag = ClusterCPDAG.from_networkx(cpdag)
    names = [sensitive, *as_names(admissible)]
    if isinstance(sensitive, (list, tuple, set)):
        raise TypeError(
            f"Expected the name of the sensitive cluster, but got {sensitive}. Put its columns in a cluster."
        )
    nodes = [node_of(cpdag, name) for name in names]
    if len(set(nodes)) < len(nodes):
        raise ValueError(
            f"Expected distinct sensitive and admissible clusters, but among {joined(names)} one is named twice or "
            "copies another. Leave one out."
        )
    inferred = [name for name in cpdag.parents(nodes[0]) if (name, nodes[0]) in cpdag.inferred]
    if inferred:
        code = "cause-inferred-in-dense-graph" if cpdag.dense else "cause-inferred"
        verb = "causes" if len(inferred) == 1 else "cause"
        notify(code, causes=inferred, verb=verb, columns=list(columns_of(cpdag, sensitive)))

    found: dict[tuple, AdjustmentMapping] = {}
    fallbacks: dict[tuple, AdjustmentMapping] = {}
    as_sets = _joint_propensity if cpdag.method == "paper" else _one_propensity_each
    # Failed tests can leave "marg" triples that no DAG satisfies. Then only cycles rule a parent set out.
    for respect_arcs in (True, False):
        for count, parents in enumerate(_parent_sets(cpdag, nodes, respect_arcs)):
            found |= {tuple(one.items()): one for one in as_sets(cpdag, names, parents)}
            if any(effect == nodes[0] for _, effect in cpdag.doubted):
                doubted = _as_effects(cpdag, parents, nodes[0])
                fallbacks |= {tuple(one.items()): one for one in as_sets(cpdag, names, doubted)}
            if len(found) > max_sets or count > _PARENT_SETS_PER_SET * max_sets:
                raise LimitExceeded(_too_many_sets_message(cpdag, nodes, max_sets))
        if found:
            break
    return sorted((found | fallbacks).values(), key=lambda one: (sum(map(len, one.values())), str(one).casefold()))


def _parent_sets(cpdag: ClusterCPDAG, nodes: list[str], respect_arcs: bool) -> Iterator[_Parents]:
    """Yields the parents of `nodes` under each possible orientation of their undirected edges.

    The search directs one edge at a time and backtracks as soon as a choice fails, so it never visits an impossible
    subset. Without `respect_arcs`, only a cycle rules an orientation out.
    """
    edges = sorted((tuple(ordered(edge)) for edge in cpdag.undirected if edge & set(nodes)), key=str)
    dag = arrows_of(cpdag)

    def possible(cause: str, effect: str) -> bool:
        if respect_arcs and effect in nodes:
            chosen = (other for other in dag.pred[effect] if (other, effect) not in cpdag.directed)
            if any(cpdag.arcs.get(triple(other, effect, cause)) == "marg" for other in chosen):
                return False
        return not nx.has_path(dag, effect, cause)

    def extend(rest: Sequence[tuple[str, ...]]) -> Iterator[_Parents]:
        if not rest:
            yield {node: ordered(dag.pred[node]) for node in nodes}
            return
        a, b = rest[0]
        for edge in ((a, b), (b, a)):
            if possible(*edge):
                dag.add_edge(*edge)
                yield from extend(rest[1:])
                dag.remove_edge(*edge)

    return extend(edges)


def _as_effects(cpdag: ClusterCPDAG, parents: _Parents, sensitive: str) -> _Parents:
    """The parent sets if the sensitive cluster causes all its parents but those that knowledge gives it."""
    known = [name for name in parents[sensitive] if (name, sensitive) in cpdag.directed - cpdag.doubted]
    reversed_causes = set(parents[sensitive]) - set(known)
    others = {
        node: ordered([*causes, sensitive]) if node in reversed_causes else causes for node, causes in parents.items()
    }
    return others | {sensitive: known}


def _columns(cpdag: ClusterCPDAG, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(column for name in names for column in cpdag.clusters[name])


def _one_propensity_each(cpdag: ClusterCPDAG, names: list[str], parents: _Parents) -> Iterator[AdjustmentMapping]:
    """The default form: each intervened cluster has a propensity given its parents."""
    every_column = _columns(cpdag, list(cpdag.clusters))
    options = []
    for name in names:
        columns = columns_of(cpdag, name)
        causes = {*_columns(cpdag, parents[node_of(cpdag, name)]), *cpdag.earlier.get(name, ())}
        # Guests may be this cluster's causes or its effects: try both.
        either = (causes, causes.union(cpdag.guests.get(name, ())))
        options.append({(columns, tuple(filter(one.__contains__, every_column))): None for one in either})
    return map(dict, itertools.product(*options))


def _joint_propensity(cpdag: ClusterCPDAG, names: list[str], parents: _Parents) -> Iterator[AdjustmentMapping]:
    """The published form: one propensity for all intervened clusters, given the union of their completed parents."""
    adjusted = {name for node, causes in parents.items() for name in _completed(cpdag, node, causes)} - set(parents)
    yield {tuple(column for name in names for column in columns_of(cpdag, name)): _columns(cpdag, ordered(adjusted))}


def _too_many_sets_message(cpdag: ClusterCPDAG, nodes: list[str], max_sets: int) -> str:
    node = max(nodes, key=lambda name: len(cpdag.siblings(name)))
    return (
        f"The graph allows more than `max_sets={max_sets}` adjustment sets, because the edges between {node!r} and "
        f"{joined(cpdag.siblings(node))} have no direction. Each one that knowledge directs can halve the count: "
        f"say that {node!r} is exogenous with `Knowledge(exogenous=...)`, or give `Knowledge(tiers=...)` or "
        "`Knowledge(forbidden=...)`."
    )


def _with_possible_descendants(cpdag: ClusterCPDAG) -> dict[str, set[str]]:
    """Maps each cluster to itself and all that it can reach along arrows and undirected edges."""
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


def _completed(cpdag: ClusterCPDAG, intervened: str, parents: Iterable[str]) -> set[str]:
    """Completes a parent set with the clusters that connection marks call for (Algorithm 1)."""
    adjusted = _propagate(cpdag, intervened, set(parents), grow=True)
    return _propagate(cpdag, intervened, adjusted, grow=False)  # FinalCert


def _propagate(cpdag: ClusterCPDAG, intervened: str, adjusted: set[str], grow: bool) -> set[str]:
    """One pass of Algorithm 1: a breadth-first search from the `adjusted` clusters that a connection mark names.

    With `grow`, the middle cluster of each "marg" or "never" triple on the way joins the set, which is returned. Raises
    `Unidentifiable` if adjusting for the set may open a collider.
    """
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
