"""Runs the paper's experiments and writes their tables and plots. A stopped run goes on where it was."""

import argparse
import os
from pathlib import Path

from .experiments.catalogue import EXPERIMENTS
from .experiments.results import load
from .experiments.running import run
from .experiments.settings import PROTOCOLS
from .experiments.summaries import SUMMARIES
from .experiments.tables import write_page


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("experiments", nargs="+", choices=["all", *EXPERIMENTS])
    parser.add_argument("--protocol", choices=PROTOCOLS, default="short", help="full: 1,000 epochs and 20 seeds")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--raw", type=Path, default=Path("benchmarks/raw"), help="where each result is kept")
    parser.add_argument("--pages", type=Path, default=Path("docs/results"))
    parser.add_argument("--tables-only", action="store_true", help="train nothing")
    options = parser.parse_args(arguments)
    names = list(EXPERIMENTS) if "all" in options.experiments else options.experiments
    if not options.tables_only:
        run([EXPERIMENTS[name] for name in names], options.raw, options.protocol, options.seeds, options.workers)
    for name in names:
        if len(results := load(EXPERIMENTS[name], options.raw, options.protocol, options.seeds)):
            write_page(name, results, options.pages)
            for summary in SUMMARIES.get(name, ()):
                print(summary(results), end="\n\n")


if __name__ == "__main__":
    main()
