"""How often the listed adjustment sets hold a valid one, with perfect tests and from data, and how often real
tables yield a false cause."""

import argparse
import itertools
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import networkx as nx
import numpy as np

import graphs
from datamodules import SCM

from .experiments.settings import PUBLIC
from .experiments.tables import markdown
from .truth import categorical_network, cluster_edges, is_valid, random_clustered_dag


def with_perfect_tests(seeds: Iterable[int], degree: float, method: str, within_clusters: bool = False) -> Counter[str]:
    """Queries every cluster of each graph, alone and with one other cluster as admissible."""
    counts: Counter[str] = Counter()
    for seed in seeds:
        dag, clusters = random_clustered_dag(seed, degree)
        cpdag = graphs.cpdag_of(dag, clusters, method=method, within_clusters=within_clusters)
        counts.update(wrong=int(not cpdag.directed <= cluster_edges(dag, clusters)))
        names = sorted(clusters)
        for index, sensitive in enumerate(names):
            for kind, admissible in (("alone", []), ("admissible", [names[index - 1]])):
                try:
                    sets = graphs.adjustment_sets(cpdag, sensitive, admissible, max_sets=10_000)
                except graphs.Unidentifiable:
                    counts.update({"queries": kind == "alone", f"unidentifiable {kind}": 1})
                    continue
                missed = not any(is_valid(dag, one) for one in sets)
                counts.update({"queries": kind == "alone", f"missed {kind}": missed, f"sets {kind}": len(sets)})
    return counts


def _quality(found: Iterable[tuple[nx.DiGraph, list[Any]]]) -> tuple[float, float]:
    """The share of queries with a valid set, and the mean number of sets."""
    valid, sizes = zip(*((any(is_valid(dag, one) for one in sets), len(sets)) for dag, sets in found), strict=True)
    return float(np.mean(valid)), float(np.mean(sizes))


def from_scm(
    seeds: Iterable[int], functions: str, test: str, hidden: bool = False, **options: Any
) -> tuple[float, float]:
    """4,000 rows of 15 clusters. With `hidden`, each cluster's columns share a cause that the table lacks."""

    def query(seed: int) -> tuple[nx.DiGraph, list[Any]]:
        source = scm = SCM.random(15, functions=functions, seed=seed)
        if hidden:
            causes = [(f"hidden {name}", column) for name, members in scm.clusters.items() for column in members]
            source = SCM(nx.compose(scm.dag, nx.DiGraph(causes)), scm.clusters, functions=functions, seed=seed)
        frame = source.sample(4000, seed=seed)[list(scm.dag)]
        return scm.dag, graphs.identify(
            frame, scm.clusters, "A", test=test, max_sets=10_000, check_causes=False, **options
        )[1]

    return _quality(map(query, seeds))


def from_categories(seeds: Iterable[int], **options: Any) -> tuple[float, float]:
    """All clusters of categorical networks, from 20,000 rows."""
    networks = (categorical_network(seed, 20_000) for seed in seeds)
    learned = ((dag, graphs.discover(frame, clusters, **options)) for frame, dag, clusters in networks)
    return _quality(
        (dag, graphs.adjustment_sets(cpdag, name, max_sets=10_000)) for dag, cpdag in learned for name in cpdag.clusters
    )


def false_causes(name: str, rows: int, clustered: bool) -> tuple[int, int]:
    """Of 20 samples of a public table: how many claim a cause of the sensitive columns, and how many then lack the
    right, empty set."""
    data = PUBLIC[name]()
    sensitive, clusters = data.roles.sensitive_cluster, data.roles.clusters
    samples = (data.features.sample(rows, random_state=seed) for seed in range(20))
    given = clusters if clustered else {sensitive: clusters[sensitive]}
    found = [graphs.identify(sample, given, sensitive, max_sets=1024, check_causes=False) for sample in samples]
    right = {tuple(clusters[sensitive]): ()}
    return sum(bool(cpdag.parents(sensitive)) for cpdag, _ in found), sum(right not in sets for _, sets in found)


def _perfect_lines() -> Iterator[list[object]]:
    for method, within in (("sound", False), ("sound", True), ("paper", False)):
        for degree, seeds in ((2, range(500)), (4, range(500, 1000))):
            n = with_perfect_tests(seeds, degree, method, within)
            counts = [
                n[key] for key in ("wrong", "queries", "unidentifiable alone", "missed alone", "missed admissible")
            ]
            sets = n["sets alone"] / (n["queries"] - n["unidentifiable alone"])
            yield [method + ", within clusters" * within, degree, *counts, f"{sets:.1f}"]


def _data_lines() -> Iterator[list[object]]:
    sources = {
        (f"{functions} SCM", test): partial(from_scm, range(200), functions, test)
        for functions, test in itertools.product(("linear", "nonlinear"), repeat=2)
    }
    sources["linear SCM, a hidden cause in each cluster", "linear"] = partial(
        from_scm, range(200), "linear", "linear", True
    )
    sources["categorical", "linear"] = partial(from_categories, range(40))
    for names, measure in sources.items():
        yield [*names, *("{:.0%} ({:.1f} sets)".format(*measure(within_clusters=within)) for within in (False, True))]


def _public_lines() -> Iterator[list[object]]:
    for name, rows in (("adult", 2000), ("adult", 8000), ("adult", 30_000), ("german", 800), ("oulad", 20_000)):
        for clustered in (True, False)[: 1 + (name == "adult")]:
            counts = false_causes(name, rows, clustered)
            yield [name, rows, "the paper's" if clustered else "only the sensitive one", *counts]


_PARTS = {
    "perfect": (
        [
            "Method",
            "Degree",
            "With a wrong arrow",
            "Queries",
            "Unidentifiable",
            "Missed",
            "Missed, admissible",
            "Sets a query",
        ],
        _perfect_lines,
    ),
    "data": (["Data", "Test", "Whole clusters", "Within clusters"], _data_lines),
    "public": (["Data", "Rows", "Clusters", "Claim a cause", "Lack the right set"], _public_lines),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=_PARTS)
    warnings.simplefilter("ignore")
    header, lines = _PARTS[parser.parse_args().part]
    print(markdown(header, lines()))


if __name__ == "__main__":
    main()
