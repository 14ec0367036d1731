"""Discovery's time beside causal-learn's PC, and its time and memory on a million rows."""

import resource
import time
import warnings

import numpy as np
from causallearn.search.ConstraintBased.PC import pc

import graphs
from datamodules import SCM


def main() -> None:
    warnings.simplefilter("ignore")
    ours, theirs = [], []
    for seed in range(10):
        scm = SCM.random(15, seed=seed)
        frame = scm.sample(4000).drop(columns=scm.targets)
        start = time.perf_counter()
        graphs.discover(frame, scm.clusters)
        middle = time.perf_counter()
        pc(frame.to_numpy(dtype=float), alpha=0.01, indep_test="fisherz", show_progress=False)
        ours.append(middle - start)
        theirs.append(time.perf_counter() - middle)
    ratios = np.divide(theirs, ours)
    print(
        f"45 columns, 4,000 rows, median of 10 SCMs: {np.median(ours):.2f} s, PC {np.median(theirs):.2f} s; "
        f"{np.median(ratios):.1f} times as fast (from {ratios.min():.1f} to {ratios.max():.1f})"
    )

    scm = SCM.random(50, seed=0)
    frame = scm.sample(1_000_000)
    del frame["y"]
    start = time.perf_counter()
    graphs.discover(frame, scm.clusters)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"150 columns, 1,000,000 rows: {time.perf_counter() - start:.1f} s, {peak:.2f} GB at the process's peak")


if __name__ == "__main__":
    main()
