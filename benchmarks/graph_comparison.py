"""CLOC beside PC-then-cluster on the linear SCMs, and how the number of adjustment sets grows with density."""

import itertools
import time
import warnings
from collections.abc import Iterable
from typing import Any

import pandas as pd
from causallearn.search.ConstraintBased.PC import pc

import graphs
from datamodules import SCM

from .truth import cluster_edges

_CLOC: dict[str, dict[str, Any]] = {
    "published CLOC": {"method": "paper"},
    "whole clusters": {"within_clusters": False},
    "within clusters": {"within_clusters": True},
}


def hamming_distance(cpdag: graphs.ClusterCPDAG, truth: set[tuple[str, str]]) -> int:
    """Pairs of clusters with a missing, extra, reversed or undirected edge."""
    return len({frozenset(edge) for edge in cpdag.directed ^ truth} | cpdag.undirected)


def compare(sizes: Iterable[int], seeds: Iterable[int], rows: int) -> pd.DataFrame:
    lines = []
    for size, seed in itertools.product(sizes, seeds):
        scm = SCM.random(size, seed=seed)
        frame, truth = scm.sample(rows).drop(columns="y"), cluster_edges(scm.dag, scm.clusters)
        for method in (*_CLOC, "PC-then-cluster"):
            start = time.perf_counter()
            if method in _CLOC:
                cpdag = graphs.discover(frame, scm.clusters, **_CLOC[method])
            else:
                found = pc(frame.to_numpy(dtype=float), 0.01, show_progress=False, node_names=list(frame))
                cpdag = graphs.ClusterCPDAG.from_causallearn(found, scm.clusters)
            wrong = sum((b, a) in truth for a, b in cpdag.directed)
            lines.append((size, method, hamming_distance(cpdag, truth), wrong, time.perf_counter() - start))
    frame = pd.DataFrame(lines, columns=["clusters", "method", "distance", "reversed", "seconds"])
    return frame.groupby(["clusters", "method"], sort=False).agg(["mean", "std"]).round(3)


def set_counts(degrees: Iterable[int], seeds: Iterable[int], rows: int) -> pd.DataFrame:
    """On 10 clusters, after the published method's refinement."""
    lines = []
    for degree, seed in itertools.product(degrees, seeds):
        scm = SCM.random(10, degree=degree, seed=seed)
        frame = scm.sample(rows).drop(columns="y")
        for method, options in _CLOC.items():
            sets = graphs.identify(frame, scm.clusters, "A", max_sets=4096, check_causes=False, **options)[1]
            lines.append((degree, method, len(sets)))
    counts = pd.DataFrame(lines, columns=["degree", "method", "sets"]).groupby(["degree", "method"], sort=False)
    return counts["sets"].agg(["median", "mean", "max"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(compare((5, 10, 15), range(20), 4000).to_string())
    print(set_counts((2, 3, 4), range(20), 4000).to_string())
