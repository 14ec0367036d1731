"""What the tests say of each unshielded triple: its independence arc and, for the published method, its marks.

The default rules rest on two facts about clusters X and Y that are not adjacent, with Z between them:

- If Z is not a collider, it is a parent of an end whose parents separate X and Y. So a Z that is in no separating
  subset of either end's neighbours is a collider ("cond").
- A smallest separating set holds only ancestors of X or Y. So a Z in those sets is not a collider ("marg").

Any other triple stays open. The published rule judges by one separating set, and can call a non-collider "cond".
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from ._clusters import ordered
from ._cpdag import Triple, triple
from ._independence import Given
from ._skeleton import SkeletonSearch, progress, subsets

_MAX_CANDIDATES = 14  # beyond this many possible parents, a collider is not worth proving, and the triple stays open
_MAX_MARKED_PATH = 6  # clusters on the longest path that can get a separation mark

Marks = dict[Triple, frozenset[str]]


class Arcs(NamedTuple):
    kinds: dict[Triple, str]
    connection_marks: Marks
    separation_marks: Marks


def _unshielded(search: SkeletonSearch) -> list[tuple[str, str, list[str]]]:
    """Pairs that are not adjacent, with the clusters between them."""
    graph = search.graph
    apart = [(x, y, ordered(set(graph[x]) & set(graph[y]))) for x, y in search.pairs() if not graph.has_edge(x, y)]
    return [(x, y, middles) for x, y, middles in apart if middles]


def sound_arcs(search: SkeletonSearch) -> Arcs:
    """The arcs by the two default rules above. They need no marks."""
    kinds = {}
    pairs = _unshielded(search)
    # An equal share of the remaining tests for each pair keeps the result independent of their order.
    tests_per_pair = search.tests_left // max(len(pairs), 1)
    max_candidates = min(_MAX_CANDIDATES, tests_per_pair.bit_length() - 2)  # k at each of two ends: 2**(k + 1) subsets
    for x, y, middles in progress(pairs, "Looking for colliders"):
        pools = search.possible_parents(x, y)
        exhaustive = max(map(len, pools)) <= max_candidates
        smallest = _smallest_separators(search, x, y, pools, _MAX_CANDIDATES if exhaustive else 2)
        # Where knowledge alone removed the edge, the data may know no separating set, and then says nothing.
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
    for size in range(largest + 1):
        found = {given for given in subsets(pools, size) if search.separated(x, y, given)}
        if found:
            return found
    return set()


def _sets_with(z: str, smallest: set[Given], pools: list[list[str]]) -> Iterator[Given]:
    """Every subset of a pool that holds z, after the likeliest separators."""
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
    """Whether the ends are independent given a set that leaves every arc of the path open."""
    x, y = ordered((path[0], path[-1]))
    if (x, y) not in search.separators:
        return False
    colliders = {
        b for (a, b), (_, c) in itertools.pairwise(itertools.pairwise(path)) if kinds[triple(a, b, c)] == "cond"
    }
    return search.separated(x, y, search.separators[x, y] - set(path) | colliders)
