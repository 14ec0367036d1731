"""The adjustment sets that a cluster CPDAG allows.

Each way to direct the undirected edges at the intervened clusters gives each of them a parent set. A way is possible if
it closes no cycle and makes no collider of a "marg" triple (Chikahara, 2026, Theorem 3.5). The true parents are valid
as they stand: by the truncated factorisation, dividing the joint distribution by each intervened cluster's probability
given its parents leaves the interventional one.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import networkx as nx

from cifair_reg.columns import as_names
from cifair_reg.diagnostics import joined, notify

from ._clusters import ordered
from ._cpdag import ClusterCPDAG, arrows_of, columns_of, node_of, triple
from ._errors import LimitExceeded
from ._separation import completed

MAX_SETS = 256
_PARENT_SETS_PER_SET = 100  # many parent sets can give the same adjustment set, so their number is limited too
AdjustmentMapping = dict[
    tuple[str, ...], tuple[str, ...]
]  # an intervened cluster's columns -> those it is adjusted for
_Parents = dict[str, list[str]]


def adjustment_sets(
    cpdag: ClusterCPDAG | nx.DiGraph, sensitive: str, admissible: Sequence[str] = (), *, max_sets: int = MAX_SETS
) -> list[AdjustmentMapping]:
    """Every adjustment set that the graph allows, smallest first. If the graph is right, one of them is valid.

    The graph may be a networkx DAG over columns, whose arrows are taken as known. That gives one set, the parents.

    Each set maps an intervened cluster's columns to the columns that its propensity is conditioned on. A graph with
    `method="paper"` gives the published form: one joint propensity, on parents completed by Algorithm 1.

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

    It directs one edge at a time and abandons a choice as soon as it fails, so impossible subsets are never visited.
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
    """The parents if the sensitive cluster has only the causes that knowledge gives it, and causes the others."""
    known = [name for name in parents[sensitive] if (name, sensitive) in cpdag.directed - cpdag.doubted]
    reversed_causes = set(parents[sensitive]) - set(known)
    others = {node: ordered([*own, sensitive]) if node in reversed_causes else own for node, own in parents.items()}
    return others | {sensitive: known}


def _columns(cpdag: ClusterCPDAG, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(column for name in names for column in cpdag.clusters[name])


def _one_propensity_each(cpdag: ClusterCPDAG, names: list[str], parents: _Parents) -> Iterator[AdjustmentMapping]:
    options = []
    for name in names:
        own = columns_of(cpdag, name)
        causes = _columns(cpdag, parents[node_of(cpdag, name)])
        # Columns that came into this cluster beside a copy may be causes or effects of its own: try both.
        guests = cpdag.guests.get(name)
        options.append([(own, causes), (own, causes + guests)] if guests else [(own, causes)])
    return map(dict, itertools.product(*options))


def _joint_propensity(cpdag: ClusterCPDAG, names: list[str], parents: _Parents) -> Iterator[AdjustmentMapping]:
    adjusted = {name for node, own in parents.items() for name in completed(cpdag, node, own)} - set(parents)
    yield {tuple(column for name in names for column in columns_of(cpdag, name)): _columns(cpdag, ordered(adjusted))}


def _too_many_sets_message(cpdag: ClusterCPDAG, nodes: list[str], max_sets: int) -> str:
    node = max(nodes, key=lambda name: len(cpdag.siblings(name)))
    return (
        f"The graph allows more than `max_sets={max_sets}` adjustment sets, because the edges between {node!r} and "
        f"{joined(cpdag.siblings(node))} have no direction. Each one that knowledge directs can halve the count: "
        f"say that {node!r} is exogenous with `Knowledge(exogenous=...)`, or give `Knowledge(tiers=...)` or "
        "`Knowledge(forbidden=...)`."
    )
