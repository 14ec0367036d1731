"""From the command's options to the arguments of `fit` and `audit`."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from typing import Any

import graphs

from ._siblings import datamodules

_SAME_NAME = ["task", "missing", "graph", "test", "alpha", "max_tests", "max_sets", "clip", "seed", "split_by"]
_SAME_NAME += ["val_fraction", "test_fraction", "batch_size", "balanced"]
_FILE_FORMAT = ("encoding", "separator", "decimal", "date_order", "sheet")


def _uses(value: Any) -> list[Any]:
    """Each use of a repeatable option. A config file may give a single one bare."""
    return [] if value is None else value if isinstance(value, list) else [value]


def _split(value: Any) -> list[str]:
    """Names separated by commas, quoted as in CSV if they hold one; or a config file's list."""
    parts = value if isinstance(value, list) else next(csv.reader([str(value)], skipinitialspace=True), [])
    return [str(part).strip() for part in parts if str(part).strip()]


def names(value: Any) -> list[str]:
    return [name for use in _uses(value) for name in _split(use)]


def _assignments(value: Any, form: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for use in _uses(value):
        name, _, rest = str(use).partition("=")
        for key, members in use.items() if isinstance(use, Mapping) else [(name.strip(), rest)]:
            if not key or not _split(members):
                raise ValueError(f"Expected {form}, but got {use!r}.")
            found[str(key)] = found.get(str(key), []) + _split(members)
    return found


def file_format(options: Mapping[str, Any]) -> datamodules.FileFormat:
    return datamodules.FileFormat(**{key: options[key] for key in _FILE_FORMAT if key in options})


def data_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """Only what the user gave, so that a built-in data set keeps its own defaults."""
    arguments = {key: options[key] for key in _SAME_NAME if key in options}
    edges = _assignments(options.get("bin"), "--bin COL=EDGE,EDGE")
    try:
        bins = {name: [float(edge) for edge in values] for name, values in edges.items()}
    except ValueError:
        raise ValueError(f"Expected numbers as bin edges, as in --bin age=25,60, but got {edges}.") from None
    facts: dict[str, Any] = {
        "exogenous": names(options.get("exogenous")),
        "tiers": [_split(use) for use in _uses(options.get("tier"))],
        "required": [_split(use) for use in _uses(options.get("require"))],
        "forbidden": [_split(use) for use in _uses(options.get("forbid"))],
    }
    given = {
        **{key: names(options.get(key)) for key in ("target", "sensitive", "drop")},
        "positive": [str(use) for use in _uses(options.get("positive"))],
        "admissible": [_split(use) for use in _uses(options.get("admissible"))],
        "clusters": _assignments(options.get("cluster"), "--cluster NAME=COL,COL"),
        "bins": bins,
        "knowledge": any(facts.values()) and graphs.Knowledge(**facts),
        "file_format": any(key in options for key in _FILE_FORMAT) and file_format(options),
    }
    if options.get("hide_sensitive"):
        arguments["sensitive_inputs"] = False
    if options.get("whole_clusters"):
        arguments["within_clusters"] = False
    return arguments | {key: value for key, value in given.items() if value}
