"""What is known about the graph before the data is seen."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx

from cifair_reg.columns import as_names, no_such_column
from cifair_reg.diagnostics import joined

from ._clusters import Clusters, Edge, ordered, owners_of, refuse_cycle


@dataclass(frozen=True, kw_only=True)
class Knowledge:
    """Facts that discovery never violates. Names are clusters or columns.

    Attributes:
        exogenous: nothing outside their cluster causes these.
        tiers: groups in causal order; nothing causes a member of an earlier tier. Others are unconstrained.
        required: (cause, effect) edges that exist.
        forbidden: (cause, effect) edges that do not. The reverse edge stays possible.
    """

    exogenous: Sequence[str] = ()
    tiers: Sequence[Sequence[str]] = ()
    required: Sequence[Sequence[str]] = ()
    forbidden: Sequence[Sequence[str]] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "exogenous", tuple(as_names(self.exogenous)))
        for field in ("tiers", "required", "forbidden"):
            object.__setattr__(self, field, tuple(tuple(as_names(item)) for item in as_names(getattr(self, field))))
        for edge in (*self.required, *self.forbidden):
            if len(edge) != 2:
                raise ValueError(f"Expected each required or forbidden edge as (cause, effect), but got {edge}.")


class EdgeConstraints(NamedTuple):
    """`Knowledge` as the (cause, effect) edges between clusters that must exist, and those that must not."""

    required: frozenset[Edge]
    forbidden: frozenset[Edge]

    def renamed(self, names: dict[str, str]) -> EdgeConstraints:
        """The constraints between merged clusters. Copies are one variable, so what is known of one holds for all."""

        def mapped(edges: frozenset[Edge]) -> frozenset[Edge]:
            return frozenset((names[a], names[b]) for a, b in edges if names[a] != names[b])

        return _checked(EdgeConstraints(mapped(self.required), mapped(self.forbidden)), [])


def constraints_of(knowledge: Knowledge | None, clusters: Clusters) -> EdgeConstraints:
    """Translates knowledge about columns or clusters into edges between clusters, and refuses contradictions."""
    knowledge = Knowledge() if knowledge is None else knowledge
    if not isinstance(knowledge, Knowledge):
        raise TypeError(f"Expected knowledge as graphs.Knowledge, but got {type(knowledge).__name__}.")
    owners = owners_of(clusters)

    def cluster_of(name: str) -> str:
        if name not in owners:
            raise no_such_column(name, owners, "knowledge's name", place="graph", kind="clusters and columns")
        return owners[name]

    def whole_clusters(names: Sequence[str], fact: str) -> list[str]:
        found = ordered({cluster_of(name) for name in names})
        for cluster in found:
            rest = [column for column in clusters[cluster] if column not in names]
            if cluster not in names and rest:
                raise ValueError(
                    f"Only part of cluster {cluster!r} is {fact}, and knowledge holds for whole clusters. "
                    f"Name {joined(rest)} too, or split the cluster."
                )
        return found

    required = {(cluster_of(cause), cluster_of(effect)) for cause, effect in knowledge.required}
    for cause, effect in knowledge.required:
        if cause == effect:
            raise ValueError(f"The knowledge forms a cycle: {cause} -> {effect}. Remove that edge.")
    forbidden = {
        (whole_clusters([cause], "a forbidden cause")[0], whole_clusters([effect], "a forbidden effect")[0])
        for cause, effect in knowledge.forbidden
    }
    forbidden |= set(itertools.product(clusters, whole_clusters(knowledge.exogenous, "exogenous")))
    tiers = [whole_clusters(tier, "in one tier") for tier in knowledge.tiers]
    order = [pair for early, late in itertools.combinations(tiers, 2) for pair in itertools.product(early, late)]
    twice = [early for early, late in order if early == late]
    if twice:
        raise ValueError(f"The knowledge forms a cycle: {twice[0]!r} is in two tiers. Keep it in one.")
    forbidden |= {(late, early) for early, late in order}
    between = (frozenset((a, b) for a, b in edges if a != b) for edges in (required, forbidden))
    return _checked(EdgeConstraints(*between), order)


def _checked(constraints: EdgeConstraints, order: list[Edge]) -> EdgeConstraints:
    """Returns the constraints, or raises if they contradict one another or the tiers' (earlier, later) `order`."""
    refuse_cycle(
        nx.DiGraph([*constraints.required, *order]), "The knowledge forms a cycle: {}. Remove one of its facts."
    )
    for cause, effect in sorted(constraints.required & constraints.forbidden, key=str):
        raise ValueError(
            f"The knowledge both requires and rules out {cause} -> {effect}. "
            "Check the required edges against the forbidden ones, the tiers and the exogenous clusters."
        )
    return constraints
