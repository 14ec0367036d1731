"""What is known about the graph before the data is seen."""

from __future__ import annotations

import dataclasses
import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx

from cifair_reg.columns import as_names, no_such_column
from cifair_reg.diagnostics import joined

from ._clusters import Clusters, Edge, ordered, owners_of, refuse_cycle
from ._cpdag import ClusterCPDAG

_MAX_SEARCHED_EARLIER = 12  # k related clusters take up to k**2 * 2**k / 8 tests, which doubles with each one more


@dataclass(frozen=True, kw_only=True)
class Knowledge:
    """Facts that discovery never violates. Names are clusters or columns.

    Attributes:
        exogenous: nothing outside their cluster causes these.
        tiers: groups in causal order; nothing causes a member of an earlier tier. Others are unconstrained.
            A sensitive or admissible cluster is adjusted for all earlier tiers, but for `forbidden` causes.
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


@dataclass(frozen=True, kw_only=True)
class _Focused(Knowledge):
    """Knowledge for a search that need only find the parents of the `intervened` clusters, the sensitive one first."""

    intervened: Sequence[str]


def focused_on(intervened: Sequence[str], knowledge: Knowledge | None) -> Knowledge | None:
    return _Focused(**vars(knowledge), intervened=intervened) if isinstance(knowledge, Knowledge) else knowledge


class EdgeConstraints(NamedTuple):
    """`Knowledge` as (cause, effect) edges between clusters.

    Attributes:
        required, forbidden: the edges that must exist, and those that must not.
        presumed: the edges from an earlier tier to a later one that are not forbidden. They are adjusted for whether
            or not a test finds them: an earlier cluster is never an effect, so adjusting for it adds no bias.
        unsearched: many clusters that come before the intervened ones. The edges among them are not looked for.
    """

    required: frozenset[Edge]
    forbidden: frozenset[Edge]
    presumed: frozenset[Edge] = frozenset()
    unsearched: frozenset[str] = frozenset()

    def open_causes(self, effect: str, clusters: Clusters) -> list[str]:
        """The clusters for which only a test can tell whether `effect` must be adjusted for them."""
        decided = (self.required, self.forbidden, self.presumed)
        return [name for name in clusters if name != effect and not any((name, effect) in edges for edges in decided)]

    def earlier_columns(self, clusters: Clusters) -> Clusters:
        """The columns of each cluster's `presumed` causes, for the clusters that have any."""
        return {
            effect: tuple(column for name in clusters if (name, effect) in self.presumed for column in clusters[name])
            for effect in ordered({effect for _, effect in self.presumed})
        }

    def exogenous_among(self, clusters: Clusters) -> Clusters:
        """The clusters that no other may cause, with their columns."""
        causes = Counter(effect for cause, effect in self.forbidden if cause in clusters)
        return {name: columns for name, columns in clusters.items() if 0 < causes[name] == len(clusters) - 1}

    def renamed(self, names: dict[str, str]) -> EdgeConstraints:
        """The constraints between merged clusters. Copies are one variable, so what is known of one holds for all."""

        def mapped(edges: frozenset[Edge]) -> frozenset[Edge]:
            return frozenset((names[a], names[b]) for a, b in edges if names[a] != names[b])

        unsearched = self.unsearched - {kept for name, kept in names.items() if name not in self.unsearched}
        merged = EdgeConstraints(mapped(self.required), mapped(self.forbidden), mapped(self.presumed))
        return _checked(merged._replace(unsearched=unsearched & set(names.values())), [])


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
    must, must_not = (frozenset((a, b) for a, b in edges if a != b) for edges in (required, forbidden))
    earliest = _before_all(knowledge.intervened, tiers) if isinstance(knowledge, _Focused) else frozenset()
    unsearched = earliest if len(earliest) > _MAX_SEARCHED_EARLIER else frozenset()
    return _checked(EdgeConstraints(must, must_not, frozenset(order) - must_not, unsearched), order)


def with_knowledge(cpdag: ClusterCPDAG, knowledge: Knowledge) -> ClusterCPDAG:
    """Returns the graph with the directions, edges and earlier tiers that the knowledge adds.

    Raises a ValueError if the knowledge rules out one of the graph's arrows, or names what the graph lacks.
    """
    known, owners = constraints_of(knowledge, cpdag.clusters), owners_of(cpdag.clusters)
    for cause, effect in sorted(cpdag.directed & known.forbidden, key=str):
        raise ValueError(f"The graph has {cause} -> {effect}, which the knowledge rules out.")
    ways = {edge: {(a, b) for a, b in itertools.permutations(edge)} - known.forbidden for edge in cpdag.undirected}
    arrows = known.required.union(*(one for one in ways.values() if len(one) == 1))

    def allowed(causes: Clusters) -> Clusters:
        kept = {name: tuple(c for c in one if (owners[c], name) not in known.forbidden) for name, one in causes.items()}
        return {name: columns for name, columns in kept.items() if columns}

    return dataclasses.replace(
        cpdag,
        directed=cpdag.directed | arrows,
        undirected=frozenset(edge for edge, one in ways.items() if len(one) == 2 and not one & arrows),
        inferred=cpdag.inferred - known.required - {edge[::-1] for edge in known.forbidden},
        guests=allowed(cpdag.guests),
        earlier=allowed(cpdag.earlier) | (known.earlier_columns(cpdag.clusters) if cpdag.method == "sound" else {}),
        exogenous=cpdag.exogenous | known.exogenous_among(cpdag.clusters),
    )


def _before_all(intervened: Sequence[str], tiers: list[list[str]]) -> frozenset[str]:
    """The clusters of the tiers before any of `intervened`. Empty if the first of those is in no tier."""
    if not any(intervened[0] in tier for tier in tiers):
        return frozenset()
    return frozenset().union(*itertools.takewhile(set(intervened).isdisjoint, tiers))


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
