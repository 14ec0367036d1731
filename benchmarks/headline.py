"""Measures every table of docs/benchmarks.md, and writes each between its markers: `make benchmarks`."""

import argparse
import inspect
import time
from pathlib import Path

from .tables import budgets, coverage, quietly, resources

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
PARTS = {
    name: function
    for module in (budgets, coverage, resources)
    for name, function in inspect.getmembers(module, inspect.isfunction)
    if function.__module__ == module.__name__
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all but estimators"
    )
    for name in parser.parse_args().parts or [name for name in PARTS if name != "estimators"]:
        start, table = time.perf_counter(), quietly(PARTS[name])
        before, marker, rest = PAGE.read_text(encoding="utf-8").partition(f"<!-- {name} -->")
        PAGE.write_text(f"{before}{marker}\n\n{table}\n\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")
        print(f"{table}\n{name}: {time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
