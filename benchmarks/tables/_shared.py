"""Running a table's jobs on two cores, and laying out their results."""

import contextlib
import io
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd
import torch
from joblib import Parallel, delayed

Jobs = Mapping[str, tuple[Callable[..., Any], dict[str, Any], Iterable[int]]]  # a line's function, options and seeds


def quietly(function: Callable[..., Any], **options: Any) -> Any:
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        return function(**options)


def measured(jobs: Jobs) -> dict[str, pd.DataFrame]:
    calls = [
        (label, function, options | {"seed": seed})
        for label, (function, options, seeds) in jobs.items()
        for seed in seeds
    ]
    results = Parallel(2, batch_size=1)(delayed(quietly)(function, **options) for _, function, options in calls)
    found: dict[str, list[Any]] = {label: [] for label in jobs}
    for (label, *_), result in zip(calls, results, strict=True):
        found[label] += result if isinstance(result, list) else [result]
    return {label: pd.DataFrame(lines) for label, lines in found.items()}


def markdown(first: str, lines: Mapping[str, Mapping[str, str]]) -> str:
    names = list(next(iter(lines.values())))
    rows = [[first, *names], ["---"] * (len(names) + 1), *([label, *line.values()] for label, line in lines.items())]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def mean_and_worst(shares: pd.Series) -> str:
    return f"{100 * shares.mean():.1f}" + f" (worst {100 * shares.max():.1f})" * (len(shares) > 1)


def table_of_means(first: str, results: Mapping[str, pd.DataFrame]) -> str:
    """Gaps and differences are in points, with the worst run beside the mean."""

    def cell(name: str, values: pd.Series) -> str:
        if values.isna().all():
            return "-"
        if name == "Ratio":
            return f"{values.mean():.2f} (worst {values.min():.2f})"
        if not re.search("gap|difference", name.lower()):
            return f"{values.mean():.3f}"
        return mean_and_worst(values)

    return markdown(
        first,
        {
            label: {name[0].upper() + name[1:]: cell(name, own) for name, own in runs.items() if name != "weight"}
            for label, runs in results.items()
        },
    )
