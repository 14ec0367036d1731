"""CLOC beside PC-then-cluster on the linear SCMs: edges that differ from the true cluster DAG, and time."""

import itertools
import time
import warnings
from collections.abc import Iterable

import pandas as pd
from causallearn.search.ConstraintBased.PC import pc

import graphs
from datamodules import SCM

from .truth import cluster_edges


def hamming_distance(cpdag: graphs.ClusterCPDAG, truth: set[tuple[str, str]]) -> int:
    """Pairs of clusters with a missing, extra, reversed or undirected edge."""
    return len({frozenset(edge) for edge in cpdag.directed ^ truth} | cpdag.undirected)


def compare(sizes: Iterable[int], seeds: Iterable[int], rows: int) -> pd.DataFrame:
    lines = []
    for size, seed in itertools.product(sizes, seeds):
        scm = SCM.random(size, seed=seed)
        frame, truth = scm.sample(rows).drop(columns="y"), cluster_edges(scm.dag, scm.clusters)
        for method in ("sound", "paper", "PC-then-cluster"):
            start = time.perf_counter()
            if method == "PC-then-cluster":
                found = pc(frame.to_numpy(dtype=float), 0.01, show_progress=False, node_names=list(frame))
                cpdag = graphs.ClusterCPDAG.from_causallearn(found, scm.clusters)
            else:
                cpdag = graphs.discover(frame, scm.clusters, method=method)
            wrong = sum((b, a) in truth for a, b in cpdag.directed)
            lines.append((size, method, hamming_distance(cpdag, truth), wrong, time.perf_counter() - start))
    frame = pd.DataFrame(lines, columns=["clusters", "method", "distance", "reversed", "seconds"])
    return frame.groupby(["clusters", "method"], sort=False).agg(["mean", "std"]).round(2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(compare((5, 10, 15), range(10), 4000))
