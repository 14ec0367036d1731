"""The graph for a table's roles: learned, or taken from the user."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
import pandas as pd

import graphs
from cifair_reg.columns import SAMPLE_ROWS, find_column, joint_values, no_such_column, subsample
from cifair_reg.diagnostics import listing, notify

from ._roles import Roles

GraphSource: TypeAlias = graphs.ClusterCPDAG | nx.DiGraph | str | os.PathLike
Sets = list[dict[tuple[str, ...], tuple[str, ...]]]
Identified = tuple[graphs.ClusterCPDAG, Sets]

_MAX_POOLED_SETS = 1024  # in place of the default limit: a pooled set needs no separate propensity model


def _all_clusters(roles: Roles) -> dict[str, tuple[str, ...]]:
    """The named clusters, and every other feature as a cluster by itself."""
    clustered = {column for members in roles.clusters.values() for column in members}
    singles = {column: (column,) for column in roles.features if column not in clustered}
    return {name: tuple(members) for name, members in roles.clusters.items()} | singles


def _spelled(name: str, roles: Roles, subject: str) -> str:
    known = list(dict.fromkeys([*roles.features, *roles.clusters]))
    found = find_column(name, known)
    if found is None:
        raise no_such_column(name, known, subject)
    return found


def _as_spelled(knowledge: graphs.Knowledge | None, roles: Roles) -> graphs.Knowledge:
    """The knowledge, with each name as the table spells it."""

    def spelled(names: Sequence[str]) -> list[str]:
        return [_spelled(name, roles, "feature named in the knowledge,") for name in names]

    knowledge = knowledge or graphs.Knowledge()
    return graphs.Knowledge(
        exogenous=spelled(knowledge.exogenous),
        **{kind: [spelled(names) for names in getattr(knowledge, kind)] for kind in ("tiers", "required", "forbidden")},
    )


def is_exogenous(graph: graphs.ClusterCPDAG, roles: Roles) -> bool:
    """Whether the knowledge that went into the graph rules out every cause of the sensitive cluster."""
    return any(set(columns) == set(roles.sensitive) for columns in graph.exogenous.values())


def unlinked_columns(identified: Identified, roles: Roles, knowledge: graphs.Knowledge | None) -> list[str]:
    """Lists the columns that may be causes of the groups for all that is known, but that no adjustment set holds.

    They are neither possible effects of the sensitive cluster in the graph, nor ruled out by knowledge.
    """
    graph, sets = identified
    owners, clusters = graphs.cluster_by_column(graph.clusters), _all_clusters(roles)
    if is_exogenous(graph, roles):
        return []
    forbidden = graphs.constraints_of(_as_spelled(knowledge, roles), clusters).forbidden
    effects = nx.descendants(graph.to_networkx(), owners[roles.sensitive[0]])
    taken = {*roles.sensitive, *roles.admissible, *(name for one in sets for causes in one.values() for name in causes)}
    allowed = (members for name, members in clusters.items() if (name, roles.sensitive_cluster) not in forbidden)
    return [
        name
        for members in allowed
        for name in members
        if name in owners and owners[name] not in effects and name not in taken
    ]


def sampled_rows(sensitive: pd.DataFrame, person_ids: np.ndarray | None, seed: int) -> np.ndarray:
    """Chooses the rows to learn the graph from: a uniform sample, plus a twentieth as many that favour small groups.

    Sampling equally many rows of each group would be selection on the group, which makes its causes dependent.
    """
    count = len(sensitive)
    groups = joint_values(sensitive, list(sensitive.columns))[0]
    everyone = subsample(count, SAMPLE_ROWS, person_ids=person_ids, seed=seed)
    by_group = subsample(count, SAMPLE_ROWS // 20, groups=groups, person_ids=person_ids, seed=seed)
    return np.union1d(everyone.rows, by_group.rows)


def learned(
    frame: pd.DataFrame, roles: Roles, knowledge: graphs.Knowledge | None, admissible_first: bool, **options: Any
) -> Identified:
    """Learns the graph from the rows, and returns it with its adjustment sets. `options` go to `graphs.identify`."""
    knowledge = _as_spelled(knowledge, roles)
    clusters = _all_clusters(roles)
    sensitive = roles.sensitive_cluster
    intervened = [sensitive, *roles.admissible_clusters]
    if admissible_first:
        required, forbidden, *_ = graphs.constraints_of(knowledge, clusters)
        later = [name for name in clusters if name not in intervened and (name, sensitive) in forbidden]
        more = itertools.product(later, roles.admissible_clusters)
        knowledge = dataclasses.replace(knowledge, forbidden=[*knowledge.forbidden, *more])
        graph, sets = graphs.identify(frame, roles.clusters, sensitive, knowledge=knowledge, **options)
        for cause, effect in sorted(required, key=str):
            if effect in roles.admissible_clusters and cause not in intervened:
                notify("admissible-first-overrides", cause=cause, effect=effect)
        return graph, _with_admissible_first(sets, roles)
    options["max_sets"] = _most_sets(roles, options["max_sets"])
    try:
        return graphs.identify(frame, roles.clusters, sensitive, intervened[1:], knowledge=knowledge, **options)
    except graphs.LimitExceeded as error:
        if not roles.admissible:
            raise
        way_out = "If only the groups and their causes come before the admissible columns: `admissible_first=True`."
        raise graphs.LimitExceeded(f"{error} {way_out}") from None


def _most_sets(roles: Roles, max_sets: int) -> int:
    return _MAX_POOLED_SETS if roles.pooled and max_sets == graphs.MAX_SETS else max_sets


def _with_admissible_first(sets: Sets, roles: Roles) -> Sets:
    """Extends the sensitive cluster's adjustment sets to the admissible columns, for `admissible_first`.

    Each set becomes one joint propensity of the sensitive and admissible columns, given the groups' causes.
    """
    columns = (*roles.sensitive, *roles.admissible)
    each = (tuple(name for causes in one.values() for name in causes if name not in columns) for one in sets)
    return [{columns: causes} for causes in dict.fromkeys(each)]


def given(
    source: GraphSource, roles: Roles, knowledge: graphs.Knowledge | None, admissible_first: bool, max_sets: int
) -> Identified:
    """Takes the user's graph with what any knowledge adds, and returns it with its adjustment sets.

    The graph may be over this table's clusters or columns, or be a saved graph with other clusters, as long as the
    sensitive and admissible clusters are among those.
    """
    graph = graphs.ClusterCPDAG.load(source) if isinstance(source, (str, os.PathLike)) else source
    exogenous = {name for columns in getattr(graph, "exogenous", {}).values() for name in columns}
    # The table's clusters group a graph's single columns, unless that would lose causes that have no edge.
    if isinstance(graph, graphs.ClusterCPDAG) and not (graph.earlier or graph.guests):
        graph = graph.to_networkx() if all(one == (name,) for name, one in graph.clusters.items()) else graph
    if not isinstance(graph, graphs.ClusterCPDAG):
        graph = _over_clusters(graph, roles)
        graph.exogenous = {name: members for name, members in graph.clusters.items() if set(members) <= exogenous}

    columns = {column for members in graph.clusters.values() for column in members}
    for column in columns - set(roles.features):
        raise no_such_column(column, roles.features, "feature named in the graph,")
    by_columns = {frozenset(members): name for name, members in (graph.clusters | graph.merged).items()}
    names = []
    for name in (roles.sensitive_cluster, *roles.admissible_clusters):
        if frozenset(roles.clusters[name]) not in by_columns:
            raise ValueError(f"The graph has no cluster of exactly {listing(roles.clusters[name])}. Give one that has.")
        names.append(by_columns[frozenset(roles.clusters[name])])
    _report_absent(set(roles.features) - columns)
    if knowledge is not None:
        try:
            graph = graphs.with_knowledge(graph, _as_spelled(knowledge, roles))
        except ValueError as error:
            notify("knowledge-unused", conflict=str(error))
    if admissible_first:
        return graph, _with_admissible_first(graphs.adjustment_sets(graph, names[0], max_sets=max_sets), roles)
    return graph, graphs.adjustment_sets(graph, names[0], names[1:], max_sets=_most_sets(roles, max_sets))


def _over_clusters(graph: nx.DiGraph, roles: Roles) -> graphs.ClusterCPDAG:
    """Converts a networkx graph over columns or clusters, in any spelling, to a CPDAG over the table's clusters."""
    # A user's DAG often includes the target. It is no feature, and may go as long as it causes none.
    targets = [node for node in graph if find_column(node, roles.target) is not None]
    causes = [node for node in targets if set(graph[node]) - set(targets)]
    if causes:
        raise ValueError(f"In the graph the target {causes[0]!r} causes a feature. Drop that feature, or the edge.")
    names = {node: _spelled(node, roles, "feature named in the graph,") for node in graph if node not in targets}
    features = nx.relabel_nodes(graph.subgraph(names), names)
    if any(node != name for node, name in names.items()) or targets:
        features.graph = {"dense": graph.graph.get("dense", False)}  # arcs and marks would name other nodes
    nx.set_node_attributes(features, None, "columns")
    clusters = _all_clusters(roles)
    _report_absent({name for name, members in clusters.items() if not {name, *members} & set(features)})
    return graphs.ClusterCPDAG.from_networkx(features, clusters)


def _report_absent(names: set[str]) -> None:
    if names:
        notify("columns-not-in-graph", columns=sorted(names, key=str))
