"""The steps of CLOC (Anand et al., 2025), which learns a cluster CPDAG from independence tests.

1. The skeleton, which says which clusters are adjacent, is found by PC-stable (Colombo and Maathuis, 2014).

2. Each unshielded triple X - Z - Y, in which X and Y are not adjacent, may get an independence arc: "cond" if Z is a
collider, and "marg" if Z is not. The default rules rest on two facts:

- If Z is not a collider, Z is a parent of an end whose parents separate X and Y. So a Z that is in no separating subset
  of either end's neighbours is a collider.
- A smallest separating set holds only ancestors of X or Y. So a Z that is in all such sets is not a collider.

Any other triple stays open. The published rule judges by one separating set, and can call a non-collider "cond".

3. CLOC's rules R0 to R5 turn arcs into arrows. Each round proposes all the arrows that the rules give, and then applies
them together, so the rules' order cannot matter. An edge that is proposed both ways, or lies on a cycle, is evidence of
a failed test or assumption, and stays undirected for good.

4. The default method then restores lost edges. PC drops an edge as soon as one of many tests fails to see it, say given
an effect that holds nearly the same information, and a lost parent leaves no valid adjustment set. So each absent edge
is tested again: two clusters that are not adjacent must be independent given the parents of both. With perfect tests
this restores nothing.

Where many clusters are known to come before the intervened ones, the edges among them are left out, and every test is
given all of them but the pair's own. Its conditioning sets are then drawn from the other clusters alone. That can add
an edge between two ancestors of the earlier clusters, and loses none (selection variables; Spirtes et al., 1995).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import networkx as nx
from tqdm.auto import tqdm

from cifair_reg.diagnostics import joined

from ._clusters import Edge, LimitExceeded, edges_on_cycles, ordered, refuse_cycle
from ._cpdag import Triple, triple
from ._independence import Given, Test
from ._knowledge import EdgeConstraints

_MAX_CANDIDATES = 14  # beyond this many possible parents, a collider is not worth proving, and the triple stays open
_MAX_MARKED_PATH = 6  # clusters on the longest path that can get a separation mark

Marks = dict[Triple, frozenset[str]]

_MAX_SIBLINGS = 10  # every subset of a pair's undirected neighbours is tested, so a pair with more is skipped


class SkeletonSearch:
    """Finds the skeleton by PC-stable, and caches the tests for the later steps.

    No result depends on the order of the clusters.

    Attributes:
        graph: the skeleton.
        separators: for each pair whose edge a test removed, the first set that made the two independent.
    """

    def __init__(
        self, names: Iterable[str], test: Test, alpha: float, constraints: EdgeConstraints, max_tests: int
    ) -> None:
        self.names = ordered(names)
        self.constraints = constraints
        self.graph = nx.complete_graph(self.names)
        self.separators: dict[Edge, Given] = {}
        self._test = test
        self._alpha = alpha
        self._max_tests = max_tests
        self._results: dict[tuple[str, str, Given], float] = {}
        forbidden = constraints.forbidden
        self.graph.remove_edges_from([(a, b) for a, b in forbidden if (b, a) in forbidden])
        self.graph.remove_edges_from(itertools.combinations(constraints.unsearched, 2))
        self.graph.add_edges_from(constraints.required)
        self._remove_separated_pairs()

    @property
    def tests_left(self) -> int:
        return self._max_tests - len(self._results)

    @property
    def is_dense(self) -> bool:
        """Whether most pairs are adjacent.

        The few independences are then likelier to be weak effects than structure, so arrows drawn from them are unsafe.
        """
        return 2 * self.graph.number_of_edges() > _count_pairs(len(self.names), self.constraints)

    def separated(self, x: str, y: str, given: Given, n_comparisons: int = 1) -> bool:
        """Whether the test finds independence, with a Bonferroni correction for `n_comparisons`."""
        key = (x, y, given)
        if key not in self._results:
            self._results[key] = self._test(x, y, given | self.constraints.unsearched - {x, y})
        return self._results[key] > self._alpha / n_comparisons

    def pairs(self) -> Iterator[Edge]:
        return itertools.filterfalse(self.constraints.unsearched.issuperset, itertools.combinations(self.names, 2))

    def neighbours(self, name: str) -> list[str]:
        """The adjacent clusters, without those that every test is given anyway."""
        return [z for z in self.graph[name] if z not in self.constraints.unsearched]

    def possible_parents(self, x: str, y: str) -> list[list[str]]:
        """The possible parents of `x`, and those of `y`.

        If `x` and `y` are not adjacent, the parents of one of them separate the two.
        """
        forbidden = self.constraints.forbidden
        return [[z for z in self.neighbours(end) if z not in (x, y) and (z, end) not in forbidden] for end in (x, y)]

    def _remove_separated_pairs(self) -> None:
        required = self.constraints.required
        for size in itertools.count():
            pools: dict[Edge, list[list[str]]] = {
                (x, y): self.possible_parents(x, y) if size else [[], []]
                for x, y in self.pairs()
                if self.graph.has_edge(x, y) and not {(x, y), (y, x)} & required
            }
            planned = sum(_count_subsets(pair, size) for pair in pools.values())
            if planned == 0:
                return
            if planned > self.tests_left:
                busiest = sorted(self.names, key=lambda name: -self.graph.degree(name))[:5]
                reason = f"The graph is too dense to learn, above all around {joined(busiest)}"
                raise _too_many_tests(reason, len(self._results) + planned, self._max_tests, self.constraints)
            for (x, y), pair in progress(pools.items(), f"Testing pairs of clusters given {size} others"):
                for given in subsets(pair, size):
                    if self.separated(x, y, given):
                        self.graph.remove_edge(x, y)
                        self.separators[x, y] = given
                        break


def _count_pairs(n_clusters: int, constraints: EdgeConstraints) -> int:
    return math.comb(n_clusters, 2) - math.comb(len(constraints.unsearched), 2)


def check_pairs(n_clusters: int, constraints: EdgeConstraints, max_tests: int) -> None:
    """Raises `LimitExceeded`, before any work on the rows, if one test for each open pair is already too many."""
    ruled_out = sum((b, a) in constraints.forbidden for a, b in constraints.forbidden) // 2
    needed = _count_pairs(n_clusters, constraints) - ruled_out - len(constraints.required)
    if needed > max_tests:
        raise _too_many_tests(
            f"A graph of {n_clusters:,} clusters is too wide to learn", needed, max_tests, constraints
        )


def _too_many_tests(reason: str, needed: int, max_tests: int, constraints: EdgeConstraints) -> LimitExceeded:
    advice = ", or say what you know with `Knowledge(exogenous=...)` or `Knowledge(tiers=...)`"
    return LimitExceeded(
        f"{reason}: the next round could bring the tests to {needed:,}, and `max_tests` is {max_tests:,}. Put related "
        f"columns in one cluster with `clusters=`{'' if constraints.forbidden else advice}."
    )


def progress(items: Iterable, description: str) -> tqdm:
    """A bar that appears only on a terminal, and only when the work is slow."""
    return tqdm(items, description, delay=2, leave=False, disable=None)


def subsets(pools: list[list[str]], size: int) -> Iterator[Given]:
    """Yields every subset of `size` clusters of each pool in turn."""
    return (frozenset(subset) for pool in pools for subset in itertools.combinations(pool, size))


def _count_subsets(pools: list[list[str]], size: int) -> int:
    """The number of distinct sets that `subsets` yields for two pools."""
    first, second = pools
    return math.comb(len(first), size) + math.comb(len(second), size) - math.comb(len({*first} & {*second}), size)


class Arcs(NamedTuple):
    """What the tests say of each unshielded triple: its kind of arc and, for the published method, its marks."""

    kinds: dict[Triple, str]
    connection_marks: Marks
    separation_marks: Marks


def _unshielded(search: SkeletonSearch) -> list[tuple[str, str, list[str]]]:
    """Each pair of clusters that are not adjacent but have common neighbours, with those neighbours."""
    around = {name: set(search.neighbours(name)) for name in search.names}
    apart = [(x, y, ordered(around[x] & around[y])) for x, y in search.pairs() if not search.graph.has_edge(x, y)]
    return [(x, y, middles) for x, y, middles in apart if middles]


def sound_arcs(search: SkeletonSearch) -> Arcs:
    """Finds the arcs by the two default rules in the module's docstring. These rules need no marks."""
    kinds = {}
    pairs = _unshielded(search)
    # An equal share of the remaining tests for each pair keeps the result independent of their order.
    tests_per_pair = search.tests_left // max(len(pairs), 1)
    max_candidates = min(_MAX_CANDIDATES, tests_per_pair.bit_length() - 2)  # k at each of two ends: 2**(k + 1) subsets
    for x, y, middles in progress(pairs, "Looking for colliders"):
        pools = search.possible_parents(x, y)
        exhaustive = max(map(len, pools)) <= max_candidates
        smallest = _smallest_separators(search, x, y, pools, _MAX_CANDIDATES if exhaustive else 2)
        # Where knowledge alone removed the edge, the data may show no separating set. The triples stay open.
        if not smallest:
            continue
        for z in middles:
            if all(z in given for given in smallest):
                kinds[x, z, y] = "marg"
            elif exhaustive:
                # One false rejection would invent a collider, so alpha is divided among all pairs.
                with_z = _sets_with(z, smallest, pools)
                if not any(search.separated(x, y, given, n_comparisons=len(pairs)) for given in with_z):
                    kinds[x, z, y] = "cond"
    return Arcs(kinds, {}, {})


def _smallest_separators(search: SkeletonSearch, x: str, y: str, pools: list[list[str]], largest: int) -> set[Given]:
    """All the smallest subsets of a pool that separate `x` and `y`. Empty if none has at most `largest` clusters."""
    for size in range(largest + 1):
        found = {given for given in subsets(pools, size) if search.separated(x, y, given)}
        if found:
            return found
    return set()


def _sets_with(z: str, smallest: set[Given], pools: list[list[str]]) -> Iterator[Given]:
    """Yields every subset of a pool that holds `z`. The `smallest` separators plus `z` come first, as the likeliest."""
    yield from (given | {z} for given in smallest)
    rests = [[name for name in pool if name != z] for pool in pools if z in pool]
    for size in range(max(map(len, rests), default=-1) + 1):
        yield from (given | {z} for given in subsets(rests, size))


def published_arcs(search: SkeletonSearch) -> Arcs:
    """CLOC's arcs and marks (Anand et al., 2025), from the first separating set of each pair."""
    kinds, connections = {}, {}
    for x, y, middles in progress(_unshielded(search), "Finding arcs and marks"):
        given = search.separators.get((x, y))
        if given is None:
            continue
        for z in middles:
            if z in given:
                kinds[x, z, y] = "marg"
                continue
            kinds[x, z, y] = "never" if search.separated(x, y, given | {z}) else "cond"
            # A mark names a cluster that holds a child of the collider, so it is a neighbour of z.
            neighbours = set(search.graph[z]) - {x, y} - given
            marks = frozenset(w for w in neighbours if not search.separated(x, y, given | {w}))
            if marks:
                connections[x, z, y] = marks
    return Arcs(kinds, connections, _separation_marks(search, kinds))


def _separation_marks(search: SkeletonSearch, kinds: dict[Triple, str]) -> Marks:
    """Marks the shortest paths whose arcs all connect but whose ends are separated all the same."""
    marks: Marks = {}
    connecting = [key for key, kind in kinds.items() if kind != "never"]
    paths: set[tuple[str, ...]] = {path for key in connecting for path in (key, key[::-1])}
    for _ in range(4, _MAX_MARKED_PATH + 1):
        longer = {
            (*path, last)
            for path in paths
            for last in search.graph[path[-1]]
            if last not in path and (*path[1:], last) in paths
        }
        if len(longer) > search.tests_left:
            break
        paths = {path for path in longer if not _ends_are_separated(search, kinds, path)}
        for path in longer - paths:
            key = triple(*path[-3:])
            marks[key] = marks.get(key, frozenset()) | {path[0]}
    return marks


def _ends_are_separated(search: SkeletonSearch, kinds: dict[Triple, str], path: tuple[str, ...]) -> bool:
    """Whether the path's first and last cluster are independent given a set that leaves all its arcs open."""
    x, y = ordered((path[0], path[-1]))
    if (x, y) not in search.separators:
        return False
    colliders = {
        b for (a, b), (_, c) in itertools.pairwise(itertools.pairwise(path)) if kinds[triple(a, b, c)] == "cond"
    }
    return search.separated(x, y, search.separators[x, y] - set(path) | colliders)


def known_arrows(skeleton: nx.Graph, constraints: EdgeConstraints) -> set[Edge]:
    """The arrows that knowledge fixes: the required edges, and the skeleton's edges whose reverse is forbidden."""
    arrows = set(constraints.required) | {(b, a) for a, b in constraints.forbidden if skeleton.has_edge(a, b)}
    refuse_cycle(
        nx.DiGraph(list(arrows)), "The knowledge forces a cycle on the data's edges: {}. Remove one of its facts."
    )
    return arrows


def orient(
    skeleton: nx.Graph,
    known: set[Edge],
    arcs: Mapping[Triple, str],
    connection_marks: Mapping[Triple, frozenset[str]],
) -> tuple[set[Edge], set[Edge]]:
    """Applies the rules until nothing changes. Returns the arrows, and the edges left undirected by a conflict."""
    arrows = set(known)
    disputed: set[Edge] = set()
    proposed = {(end, z) for (x, z, y), kind in arcs.items() if kind == "cond" for end in (x, y)}  # R0
    while True:
        proposed = {(a, b) for a, b in proposed if (b, a) not in known}
        disputed |= {(a, b) for a, b in proposed if (b, a) in proposed}
        arrows |= proposed - disputed
        cyclic = edges_on_cycles(arrows) - known
        disputed |= cyclic | {(b, a) for a, b in cyclic}
        arrows -= cyclic
        settled = arrows | {(b, a) for a, b in arrows} | disputed
        proposed = set(_consequences(skeleton, arrows, arcs, connection_marks)) - settled
        if not proposed:
            return arrows, disputed


def _consequences(
    skeleton: nx.Graph,
    arrows: set[Edge],
    arcs: Mapping[Triple, str],
    connection_marks: Mapping[Triple, frozenset[str]],
) -> Iterator[Edge]:
    """Yields the arrows that the rules R1 to R5 derive from `arrows` in one round."""
    children = {node: {b for b in skeleton[node] if (node, b) in arrows} for node in skeleton}
    for x, z in arrows:  # R2
        yield from ((x, y) for y in children[z] if skeleton.has_edge(x, y))
    for (first, middle, last), kind in arcs.items():
        if kind != "marg":
            continue
        # The middle is a parent of one end, so it precedes whatever both ends precede.
        yield from ((middle, z) for z in children[first] & children[last] if skeleton.has_edge(middle, z))  # R3
        for x, y in ((first, last), (last, first)):
            if (x, middle) in arrows:  # R1
                yield middle, y
            if any(y in children[z] and skeleton.has_edge(middle, z) for z in children[x]):  # R4
                yield middle, y
    for (x, z, y), marks in connection_marks.items():  # R5
        apart = (w for w in marks if not skeleton.has_edge(w, x) and not skeleton.has_edge(w, y))
        yield from ((z, w) for w in apart if skeleton.has_edge(z, w))


def lost_edges(search: SkeletonSearch, arrows: set[Edge]) -> list[Edge]:
    """The pairs without an edge that are dependent given their parents, however their undirected edges point."""
    graph = search.graph
    pairs = [pair for pair in search.separators if not graph.has_edge(*pair)]
    affordable = min(_MAX_SIBLINGS, math.log2(max(search.tests_left, 1) / max(len(pairs), 1)))
    lost = []
    for x, y in progress(pairs, "Checking absent edges"):
        edges = [(z, end) for end in (x, y) for z in search.neighbours(end)]
        parents = frozenset(z for z, end in edges if (z, end) in arrows)
        siblings = ordered({z for z, end in edges if (end, z) not in arrows} - parents)
        if len(siblings) > affordable:
            continue
        choices = (parents | extra for size in range(len(siblings) + 1) for extra in subsets([siblings], size))
        if not any(search.separated(x, y, given) for given in choices):
            lost.append((x, y))
    return lost
