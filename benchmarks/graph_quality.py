"""How often the listed adjustment sets hold a valid one, with perfect tests and from data."""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterable

import numpy as np

import graphs
from datamodules import SCM

from .truth import categorical_network, cluster_edges, is_valid, random_clustered_dag


def with_perfect_tests(seeds: Iterable[int], degree: float, method: str) -> Counter[str]:
    """Queries every cluster of each graph, alone and with one other cluster as admissible."""
    counts: Counter[str] = Counter()
    for seed in seeds:
        dag, clusters = random_clustered_dag(seed, degree)
        cpdag = graphs.cpdag_of(dag, clusters, method=method)
        counts.update(graphs=1, wrong=int(not cpdag.directed <= cluster_edges(dag, clusters)))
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


def from_scm(seeds: Iterable[int], functions: str, test: str) -> tuple[float, float]:
    """The share of runs with a valid set, and the median number of sets: 4,000 rows of 15 clusters."""
    valid, sizes = [], []
    for seed in seeds:
        scm = SCM.random(15, functions=functions, seed=seed)
        frame = scm.sample(4000, seed=seed).drop(columns=scm.targets)
        sets = graphs.identify(frame, scm.clusters, "A", test=test, max_sets=10_000)[1]
        valid.append(any(is_valid(scm.dag, one) for one in sets))
        sizes.append(len(sets))
    return float(np.mean(valid)), float(np.median(sizes))


def from_categories(seeds: Iterable[int]) -> tuple[float, float]:
    """The same over all clusters of categorical networks, from 20,000 rows."""
    valid, sizes = [], []
    for seed in seeds:
        frame, dag, clusters = categorical_network(seed, 20_000)
        cpdag = graphs.discover(frame, clusters)
        for name in clusters:
            sets = graphs.adjustment_sets(cpdag, name, max_sets=10_000)
            valid.append(any(is_valid(dag, one) for one in sets))
            sizes.append(len(sets))
    return float(np.mean(valid)), float(np.median(sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["perfect", "data"])
    warnings.simplefilter("ignore")
    if parser.parse_args().part == "perfect":
        print(
            "| Method | Degree | Graphs | With a wrong arrow | Queries | Unidentifiable | Missed | Missed, "
            "admissible | Sets a query |"
        )
        print("|---" * 9 + "|")
        for method in ("sound", "paper"):
            for degree, seeds in ((2, range(500)), (4, range(500, 1000))):
                n = with_perfect_tests(seeds, degree, method)
                unidentifiable = n["unidentifiable alone"]
                print(
                    f"| {method} | {degree} | {n['graphs']} | {n['wrong']} | {n['queries']} | {unidentifiable} "
                    f"| {n['missed alone']} | {n['missed admissible']} "
                    f"| {n['sets alone'] / (n['queries'] - unidentifiable):.1f} |",
                    flush=True,
                )
        return
    print("| Data | Test | Valid set | Median sets |\n" + "|---" * 4 + "|")
    for functions in ("linear", "nonlinear"):
        for test in ("linear", "nonlinear"):
            share, sets = from_scm(range(200), functions, test)
            print(f"| {functions} SCM, 200 runs | {test} | {share:.0%} | {sets:g} |", flush=True)
    share, sets = from_categories(range(40))
    print(f"| categorical, 40 networks | linear | {share:.0%} | {sets:g} |")


if __name__ == "__main__":
    main()
