"""From a table, or a known DAG, to a cluster CPDAG: CLOC over the clusters, and then over their single columns."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from cifair_reg.columns import Frame, as_frame, as_names, check_usable, is_usable
from cifair_reg.diagnostics import held_back, joined, listing, notify

from ._adjustment import MAX_SETS, AdjustmentMapping, adjustment_sets
from ._cloc import Arcs, SkeletonSearch, check_pairs, known_arrows, lost_edges, orient, published_arcs, sound_arcs
from ._clusters import (
    Clusters,
    ClusterSpec,
    Edge,
    LimitExceeded,
    Unidentifiable,
    as_clusters,
    cluster_by_column,
    edges_on_cycles,
    ordered,
    partition,
    refuse_cycle,
)
from ._cpdag import ClusterCPDAG, Triple, check_method
from ._features import Column, merge_copies, moments_of
from ._independence import BLOCK_TESTS, CAUSAL_LEARN_TESTS, BlockTest, Test, causal_learn_test, perfect_test
from ._knowledge import EdgeConstraints, Knowledge, constraints_of, focused_on
from ._missed import with_missed_causes

MAX_TESTS = 1_000_000
_MAX_TESTS_FOR_DRAWING = 50_000  # the limit where knowledge fixes the adjustment set, and the graph is only drawn
_MAX_SPARSE_DEGREE = 3  # up to this mean degree no graph is dense: a small one can have most edges and still be simple
_MAX_COLUMN_TESTS = 100_000  # the cluster graph is valid without this step, which therefore must not hold up the work


class _Method(NamedTuple):
    test: str
    arcs: Callable[[SkeletonSearch], Arcs]
    max_restorations: int  # rounds of restoring lost edges


_METHODS = {
    "sound": _Method(test="linear", arcs=sound_arcs, max_restorations=3),
    "paper": _Method(test="fisherz", arcs=published_arcs, max_restorations=0),
}


def discover(
    frame: Any,
    clusters: ClusterSpec | None = None,
    *,
    alpha: float = 0.01,
    knowledge: Knowledge | None = None,
    method: str = "sound",
    test: str | None = None,
    max_tests: int = MAX_TESTS,
    within_clusters: bool = False,
) -> ClusterCPDAG:
    """Learns the cluster CPDAG of a table's columns with CLOC.

    Args:
        frame: the features, of any types, without the target: a pandas or polars DataFrame, an Arrow table, or a 2-D
            array with positions for names. Missing cells are fine.
        clusters: columns by cluster name. Any other column is a cluster by itself, with the column's name.
        alpha: two clusters count as independent when the p-value is above it.
        method: "sound", or "paper" for the published rules.
        test: "linear" (the default) or "nonlinear" test whole clusters at once. causal-learn's "fisherz" (the paper's),
            "chisq", "gsq", "kci", "fastkci" and "rcit" test each pair of columns.
        max_tests: `LimitExceeded` is raised before a round of tests that could pass this many.
        within_clusters: also search among single columns, to direct more of the edges between clusters. It takes a few
            times as long, and assumes that the columns of a cluster have no cycle either. "paper" never does this.

    Examples:
        >>> from datamodules import loans
        >>> sorted(discover(loans(5000)[["age", "region", "married"]]).directed)
        [('age', 'married'), ('region', 'married')]
    """
    check_method(method)
    test = test or _METHODS[method].test
    if test not in BLOCK_TESTS + CAUSAL_LEARN_TESTS:
        raise ValueError(f"Expected `test` to be one of {joined(BLOCK_TESTS + CAUSAL_LEARN_TESTS)}, but got {test!r}.")
    frame = _testable_frame(frame, clusters)
    if not 0 < alpha < 1 or len(frame) < 5 or frame.shape[1] == 0:
        raise ValueError(
            f"Expected `alpha` between 0 and 1, a column and 5 rows, but got {alpha} and shape {frame.shape}."
        )
    original = partition(frame.columns, clusters)
    constraints = constraints_of(knowledge, original)
    check_pairs(len(original), constraints, max_tests)

    columns = {name: Column(frame[name]) for name in frame.columns}
    moments = moments_of(columns, original, len(frame), nonlinear=test == "nonlinear")
    block_test = BlockTest(moments, moments.of_cluster)  # refuses a cluster so wide that it would seem to copy others
    merger = merge_copies(moments, original)
    parts = {kept: [name for name in original if merger.names[name] == kept] for kept in merger.names.values()}
    merged = {kept: tuple(column for name in names for column in original[name]) for kept, names in parts.items()}
    if merger.copies:
        features = {kept: np.concatenate([moments.of_cluster[name] for name in names]) for kept, names in parts.items()}
        block_test = BlockTest(moments, features)

    p_value = block_test if test in BLOCK_TESTS else causal_learn_test(test, columns, merged)

    def test_of(pieces: Clusters) -> Test:
        if test in BLOCK_TESTS:
            return BlockTest(moments, {name: moments.of_columns(members) for name, members in pieces.items()})
        return causal_learn_test(test, columns, pieces)

    column_search = None
    if within_clusters:  # collinear columns would hide each other's edges
        blocks = {name: {column: moments.of_column[column] for column in members} for name, members in merged.items()}
        whole = [name for name in merged if moments.are_collinear(blocks[name])]
        column_search = ColumnSearch(merged, test_of, whole)
    cpdag = _run_cloc(merged, p_value, alpha, constraints.renamed(merger.names), method, max_tests, column_search)
    copied = {name: original[name] for names in parts.values() if len(names) > 1 for name in names}

    def guests_of(name: str) -> tuple[str, ...]:
        others = (part for part in parts[merger.names[name]] if part != name)
        allowed = (part for part in others if (part, name) not in constraints.forbidden)
        return tuple(column for part in allowed for column in original[part] if column not in merger.copies)

    guests = {name: guests_of(name) for name in copied}
    earlier, exogenous = _earlier(constraints, original, method), constraints.exogenous_among(original)
    return dataclasses.replace(cpdag, merged=copied, guests=guests, earlier=earlier, exogenous=exogenous)


def _earlier(constraints: EdgeConstraints, clusters: Clusters, method: str) -> Clusters:
    """The columns that each cluster is adjusted for without a test. The published method has none."""
    return constraints.earlier_columns(clusters) if method == "sound" else {}


def _testable_frame(data: Frame, clusters: ClusterSpec | None, needed: Sequence[str] = ()) -> pd.DataFrame:
    """The table in pandas, without its columns of lists or records. Raises if one is in a cluster, or is `needed`."""
    frame = as_frame(data)
    nested = [name for name, column in frame.items() if not is_usable(column)]
    if not nested:
        return frame
    named = {*needed, *cluster_by_column(as_clusters(clusters))}
    check_usable(frame, [name for name in nested if name in named])
    notify("nested-columns-untested", columns=nested)
    return frame.drop(columns=nested)


def cpdag_of(
    dag: nx.DiGraph,
    clusters: ClusterSpec | None = None,
    *,
    method: str = "sound",
    knowledge: Knowledge | None = None,
    allow_cycles: bool = False,
    within_clusters: bool = False,
) -> ClusterCPDAG:
    """What `discover` would find with perfect tests, by d-separation in a DAG over columns.

    To take the DAG's arrows as known instead, call `ClusterCPDAG.from_networkx`. Clusters that form a cycle are refused
    unless `allow_cycles`, and then no guarantee holds.
    """
    check_method(method)
    if not isinstance(dag, nx.DiGraph):
        raise TypeError(f"Expected a networkx DiGraph, but got {type(dag).__name__}.")
    refuse_cycle(dag, "Expected a DAG, but it has the cycle {}.")
    found = partition(dag.nodes, clusters)
    if not allow_cycles:
        owner = cluster_by_column(found)
        between = nx.DiGraph([(owner[a], owner[b]) for a, b in dag.edges if owner[a] != owner[b]])
        refuse_cycle(between, "The clusters form a cycle: {}. Merge or split them, or pass allow_cycles=True.")
    column_search = ColumnSearch(found, functools.partial(perfect_test, dag)) if within_clusters else None
    constraints = constraints_of(knowledge, found)
    cpdag = _run_cloc(found, perfect_test(dag, found), 0.5, constraints, method, MAX_TESTS, column_search)
    # Perfect tests leave no doubt.
    return dataclasses.replace(cpdag, inferred=frozenset(), dense=False, earlier=_earlier(constraints, found, method))


def _run_cloc(
    clusters: Clusters,
    test: Test,
    alpha: float,
    constraints: EdgeConstraints,
    method: str,
    max_tests: int,
    column_search: ColumnSearch | None,
) -> ClusterCPDAG:
    """Runs CLOC (Anand et al., 2025): the skeleton, then each triple's arc, then the arrows."""
    search = SkeletonSearch(clusters, test, alpha, constraints, max_tests)
    for restorations_left in range(_METHODS[method].max_restorations, -1, -1):
        arcs = _METHODS[method].arcs(search)
        known = known_arrows(search.graph, constraints)
        arrows, disputed = orient(search.graph, known, arcs.kinds, arcs.connection_marks)
        lost = lost_edges(search, arrows) if restorations_left else None
        if not lost:
            break
        search.graph.add_edges_from(lost)
    if disputed:
        notify("conflicting-arrows", edges=sorted({joined(ordered(edge), " - ") for edge in disputed}))
    if constraints.unsearched:
        notify("earlier-tiers-not-searched", clusters=ordered(constraints.unsearched))
    finest = search
    if column_search is not None and method == "sound":
        columns = column_search.search(search.graph, arrows, constraints.unsearched, alpha, max_tests)
        if columns:
            finest = columns
            arrows = column_search.more_arrows(columns, search.graph, arrows, arcs.kinds, disputed)
    mean_degree = 2 * finest.graph.number_of_edges() / max(len(finest.names), 1)
    return ClusterCPDAG(
        clusters,
        arrows,
        [(a, b) for a, b in search.graph.edges if (a, b) not in arrows and (b, a) not in arrows],
        arcs=arcs.kinds,
        connection_marks=arcs.connection_marks,
        separation_marks=arcs.separation_marks,
        method=method,
        inferred=arrows - known,
        dense=method == "sound" and finest.is_dense and mean_degree > _MAX_SPARSE_DEGREE,
    )


def identify(
    source: Any,
    clusters: ClusterSpec | None,
    sensitive: str,
    admissible: Sequence[str] = (),
    *,
    alpha: float = 0.01,
    knowledge: Knowledge | None = None,
    method: str = "sound",
    test: str | None = None,
    max_tests: int = MAX_TESTS,
    max_sets: int = MAX_SETS,
    within_clusters: bool = True,
    check_causes: bool = True,
    ids: Any = None,
) -> tuple[ClusterCPDAG, list[AdjustmentMapping]]:
    """The graph and its adjustment sets in one call, from a table or, with perfect tests, a DAG over columns.

    Unlike `discover`, it searches `within_clusters` by default, since each edge left undirected can double the sets.
    Where the published method finds a set `Unidentifiable`, the marked clusters are split into single columns and the
    graph is learned again. The default method never needs that.

    The edges among more than 12 clusters that `knowledge` puts before the sensitive one are not searched. Where the
    knowledge alone fixes the adjustment set, the graph is learned only if that is quick.

    Args:
        check_causes: on a table, also look for causes of the sensitive and admissible clusters that the independence
            tests miss: a U-shape, a column with hundreds of levels, or many weak causes. "paper" never does this.
        ids: a person's id for each row, if people have several. That check then holds out whole people.

    Examples:
        >>> from datamodules import loans
        >>> known = Knowledge(tiers=[["age", "region"], ["married"]])
        >>> cpdag, sets = identify(loans(10_000).drop(columns="repaid"), None, "married", knowledge=known)
        >>> sets
        [{('married',): ('age', 'region')}]
    """
    intervened = [sensitive, *as_names(admissible)]
    for name in intervened:
        if hasattr(name, "__array__") and np.ndim(name):
            raise ValueError(f"Expected the name of a column or cluster, but got {len(name)} values. Pass its name.")
    if not isinstance(source, nx.DiGraph):
        source = _testable_frame(source, clusters, [*as_names(sensitive), *as_names(admissible)])
    found = partition(source.nodes if isinstance(source, nx.DiGraph) else source.columns, clusters)
    knowledge = focused_on(intervened, knowledge) if method == "sound" else knowledge
    refined = False
    while True:
        shared: dict[str, Any] = {"method": method, "knowledge": knowledge, "within_clusters": within_clusters}
        if isinstance(source, nx.DiGraph):
            cpdag = cpdag_of(source, found, allow_cycles=refined, **shared)
        else:
            constraints = constraints_of(knowledge, found)
            learn = functools.partial(discover, source, found, alpha=alpha, test=test, **shared)
            cpdag = _learned_or_known(learn, found, intervened, constraints, method, max_tests)
            if check_causes and method == "sound":
                return _add_missed_causes(source, cpdag, intervened, constraints, max_sets, ids)
        try:
            return cpdag, adjustment_sets(cpdag, sensitive, admissible, max_sets=max_sets)
        except Unidentifiable:
            splittable = [name for name, members in found.items() if len(members) > 1 and name not in intervened]
            if not splittable:
                # Over single columns a parent set is valid as it stands, so the marks have nothing to add.
                cpdag = dataclasses.replace(cpdag, connection_marks={})
                return cpdag, adjustment_sets(cpdag, sensitive, admissible, max_sets=max_sets)
            marked = {name for marks in cpdag.connection_marks.values() for name in marks}
            split = [name for name in splittable if name in marked] or splittable
            notify("clusters-split", clusters=split)
            knowledge = knowledge and _in_columns(knowledge, found, split)
            unsplit = {name: members for name, members in found.items() if name not in split}
            found = partition(cluster_by_column(found), unsplit)
            refined = True


def _learned_or_known(
    learn: Callable[..., ClusterCPDAG],
    clusters: Clusters,
    intervened: list[str],
    constraints: EdgeConstraints,
    method: str,
    max_tests: int,
) -> ClusterCPDAG:
    """The graph from `learn`, or the known edges alone if those fix the adjustment set and learning would be slow."""
    if method != "sound":
        constraints = constraints._replace(presumed=frozenset())
    undecided = {name: causes for name in intervened if (causes := constraints.open_causes(name, clusters))}
    if not undecided:  # the graph is only a picture, and must not hold up the work
        max_tests = min(max_tests, 0 if constraints.unsearched else _MAX_TESTS_FOR_DRAWING)
    try:
        return learn(max_tests=max_tests)
    except LimitExceeded as error:
        if undecided and not constraints.forbidden:
            raise
        for effect, causes in undecided.items():
            raise LimitExceeded(
                f"{error} No search is needed once the knowledge says whether these come before {effect!r} or after "
                f"it: {listing(causes)}."
            ) from None
    notify("dense-graph-not-shown")
    arrows = constraints.required | {edge for edge in constraints.presumed if edge[1] in intervened}
    return ClusterCPDAG(clusters, arrows, method=method, earlier=constraints.earlier_columns(clusters))


def _add_missed_causes(
    frame: Any, cpdag: ClusterCPDAG, names: list[str], constraints: EdgeConstraints, max_sets: int, ids: Any
) -> tuple[ClusterCPDAG, list[AdjustmentMapping]]:
    """Adds the causes that the independence tests missed, and returns the graph with its adjustment sets.

    `names` are the sensitive cluster and then the admissible ones. Added sets do not count towards `max_sets`.
    """
    listed = adjustment_sets(cpdag, names[0], names[1:], max_sets=max_sets)

    def sets_of(graph: ClusterCPDAG) -> list[AdjustmentMapping]:
        if graph is cpdag:
            return listed
        doublings = len(graph.undirected - cpdag.undirected) + len(graph.guests.items() - cpdag.guests.items())
        with held_back():  # listing the first sets gave every notice
            return adjustment_sets(graph, names[0], names[1:], max_sets=max_sets * 2**doublings)

    graph = with_missed_causes(frame, cpdag, names, sets_of, constraints, ids)
    return graph, sets_of(graph)


def _in_columns(knowledge: Knowledge, clusters: Clusters, split: list[str]) -> Knowledge:
    """Restates the knowledge for a graph in which the clusters `split` have become single columns.

    An edge that is required of a split cluster is dropped, since it binds none of the columns by itself.
    """
    constraints = constraints_of(knowledge, clusters)
    pieces = {name: members if name in split else (name,) for name, members in clusters.items()}
    return Knowledge(
        required=[edge for edge in constraints.required if not set(edge) & set(split)],
        forbidden=[(a, b) for cause, effect in constraints.forbidden for a in pieces[cause] for b in pieces[effect]],
    )


class ColumnSearch:
    """The search for arrows between clusters that only their single columns reveal.

    Clusters are acyclic, so all edges between two of them point the same way, and one directed edge between their
    columns directs the pair. Columns have colliders that whole clusters hide: in a -> b1 <- b2, nothing tells A -> B
    from B -> A until B = {b1, b2} is taken apart. This search only directs edges between clusters, and never adds or
    removes one.

    A wrong arrow spreads, and one into the sensitive cluster hides unfairness. So the columns are believed only where
    they look like a sparse DAG: if most pairs stay adjacent, or any two arrows conflict, none of their arrows is used.

    Args:
        test_of: makes an independence test between pieces. A piece is a single column, or a cluster that stays whole.
        whole: the clusters that are not taken apart.
    """

    def __init__(self, clusters: Clusters, test_of: Callable[[Clusters], Test], whole: Collection[str] = ()) -> None:
        self._test_of = test_of
        self._pieces: Clusters = {}  # each has the name of its first column
        for name, members in clusters.items():
            for piece in [members] if name in whole else [(column,) for column in members]:
                self._pieces[ordered(piece)[0]] = piece
        self._owner = cluster_by_column(clusters)
        self._n_clusters = len(clusters)

    def search(
        self, skeleton: nx.Graph, arrows: set[Edge], unsearched: frozenset[str], alpha: float, max_tests: int
    ) -> SkeletonSearch | None:
        """Finds the skeleton over the pieces. None if no cluster is taken apart, or the search needs too many tests."""
        pieces, owner = self._pieces, self._owner
        max_tests = min(max_tests, _MAX_COLUMN_TESTS)
        if len(pieces) == self._n_clusters or math.comb(len(pieces), 2) > max_tests:
            return None
        forbidden = frozenset(
            (a, b)
            for a, b in itertools.permutations(pieces, 2)
            if owner[a] != owner[b] and (not skeleton.has_edge(owner[a], owner[b]) or (owner[b], owner[a]) in arrows)
        )
        earliest = frozenset(piece for piece in pieces if owner[piece] in unsearched)
        constraints = EdgeConstraints(frozenset(), forbidden, unsearched=earliest)
        try:
            return SkeletonSearch(pieces, self._test_of(pieces), alpha, constraints, max_tests)
        except LimitExceeded:
            return None

    def more_arrows(
        self,
        search: SkeletonSearch,
        skeleton: nx.Graph,
        arrows: set[Edge],
        arcs: Mapping[Triple, str],
        disputed: set[Edge],
    ) -> set[Edge]:
        """Returns `arrows` with those that the pieces' `search` adds. The `disputed` edges stay undirected."""
        if len(arrows) == skeleton.number_of_edges() or search.is_dense:
            return arrows
        owner = self._owner
        column_arcs = sound_arcs(search).kinds
        non_colliders = {key: kind for key, kind in arcs.items() if kind == "marg"}

        grown = arrows
        while True:  # new arrows between columns can direct more edges between clusters, and the reverse
            known = {(a, b) for a, b in search.graph.to_directed().edges if (owner[a], owner[b]) in grown}
            found, conflicts = orient(search.graph, known, column_arcs, {})
            proposed = grown | {(owner[a], owner[b]) for a, b in found if owner[a] != owner[b]} - disputed
            if conflicts or edges_on_cycles(proposed):
                return arrows
            implied = orient(skeleton, proposed, non_colliders, {})[0] - disputed
            if implied == grown:
                return grown
            grown = implied
