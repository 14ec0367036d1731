"""Which clusters are adjacent: PC-stable over clusters (Colombo and Maathuis, 2014)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator

import networkx as nx
from tqdm.auto import tqdm

from cifair_reg.diagnostics import joined

from ._clusters import Edge, ordered
from ._errors import LimitExceeded
from ._independence import Given, Test
from ._knowledge import EdgeConstraints


class SkeletonSearch:
    """The skeleton, and the tests that found it. No result depends on the order of the clusters."""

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
        self._remove_separated_pairs()

    @property
    def tests_left(self) -> int:
        return self._max_tests - len(self._results)

    @property
    def is_dense(self) -> bool:
        """Whether most pairs are adjacent.

        The few independences are then likelier weak effects than structure, so arrows drawn from them are unsafe.
        """
        return nx.density(self.graph) > 0.5

    def separated(self, x: str, y: str, given: Given, n_comparisons: int = 1) -> bool:
        """Whether the test finds independence, with a Bonferroni correction for `n_comparisons`."""
        key = (x, y, given)
        if key not in self._results:
            self._results[key] = self._test(x, y, given)
        return self._results[key] > self._alpha / n_comparisons

    def pairs(self) -> Iterator[Edge]:
        return itertools.combinations(self.names, 2)

    def possible_parents(self, x: str, y: str) -> list[list[str]]:
        """Each end's possible parents. If the ends are not adjacent, the parents of one of them separate the two."""
        forbidden = self.constraints.forbidden
        return [[z for z in self.graph[end] if z not in (x, y) and (z, end) not in forbidden] for end in (x, y)]

    def _remove_separated_pairs(self) -> None:
        required = self.constraints.required
        for size in itertools.count():
            pools = {
                (x, y): self.possible_parents(x, y)
                for x, y in self.pairs()
                if self.graph.has_edge(x, y) and not {(x, y), (y, x)} & required
            }
            planned = sum(_count_subsets(pair, size) for pair in pools.values())
            if planned == 0:
                return
            if planned > self.tests_left:
                raise LimitExceeded(self._too_many_tests_message(planned))
            for (x, y), pair in progress(pools.items(), f"Testing pairs of clusters given {size} others"):
                for given in subsets(pair, size):
                    if self.separated(x, y, given):
                        self.graph.remove_edge(x, y)
                        self.separators[x, y] = given
                        break

    def _too_many_tests_message(self, planned: int) -> str:
        busiest = sorted(self.names, key=lambda name: -self.graph.degree(name))[:5]
        return (
            f"The graph is too dense to learn: the next round needs up to {planned:,} tests, and `max_tests` is "
            f"{self._max_tests:,}. The most connected clusters are {joined(busiest)}. Put related columns in one "
            "cluster with `clusters=`, or say what you know with `Knowledge(exogenous=...)` or `Knowledge(tiers=...)`."
        )


def progress(items: Iterable, description: str) -> tqdm:
    """A bar that appears only on a terminal, and only when the work is slow."""
    return tqdm(items, description, delay=2, leave=False, disable=None)


def subsets(pools: list[list[str]], size: int) -> Iterator[Given]:
    return (frozenset(subset) for pool in pools for subset in itertools.combinations(pool, size))


def _count_subsets(pools: list[list[str]], size: int) -> int:
    first, second = pools
    return math.comb(len(first), size) + math.comb(len(second), size) - math.comb(len({*first} & {*second}), size)
