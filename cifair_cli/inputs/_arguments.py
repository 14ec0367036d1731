"""From options under the flags' names, such as `exogenous`, to those of `Study`, such as `knowledge`."""

from __future__ import annotations

import csv
import dataclasses
import json
from collections.abc import Iterable, Mapping
from typing import Any

from cifair_reg.columns import as_names, column_names
from cifair_reg.diagnostics import notify

from .._siblings import datamodules

_FILE_FORMAT = [field.name for field in dataclasses.fields(datamodules.FileFormat)]
_OPPOSITES = {"hide_sensitive": "sensitive_inputs", "whole_clusters": "within_clusters"}
_COMMAND_ONLY = {
    "config": "config is for the command line. From Python, pass its options as keywords.",
    "strict": "strict sets the command's exit status. From Python, check that the result's 'verdict' is 'met'.",
}


def names_in(value: Any) -> list[Any]:
    """A list of names as it is, or a flag's text: names between commas, quoted as in CSV if they hold one."""
    if not isinstance(value, str):
        return [] if value is None else column_names(value, "column")
    return [part.strip() for part in next(csv.reader([value], skipinitialspace=True), []) if part.strip()]


def groups_in(value: Any) -> list[list[Any]]:
    """The names in each use of a repeatable option. A single use may be given bare."""
    return [names_in(use) for use in _uses(value)]


def _uses(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, Mapping) else as_names(value)


def _edges_in(value: Any) -> list[list[Any]]:
    groups = groups_in(value)
    is_one_pair = len(groups) == 2 and all(len(group) == 1 for group in groups)
    return [groups[0] + groups[1]] if is_one_pair else groups


def _assignments(value: Any, example: str) -> dict[Any, list[Any]]:
    """Values by name, from mappings or from a flag's NAME=VALUE,VALUE."""
    found: dict[Any, list[Any]] = {}
    for use in _uses(value):
        name, _, rest = str(use).partition("=")
        pairs = use.items() if isinstance(use, Mapping) else [(name.strip(), rest)]
        for key, members in pairs:
            values = names_in(members if isinstance(members, str) or members is None else as_names(members))
            if key == "" or not values:
                raise ValueError(f"Expected the form {example}, but got {use!r}.")
            found[key] = found.get(key, []) + values
    return found


def _numbers(edges: Iterable[Any]) -> list[float]:
    try:
        return [float(edge) for edge in edges]
    except (TypeError, ValueError):
        raise ValueError(f"Expected numbers as bin edges, as in `bin={{'age': [25, 60]}}`, but got {edges}.") from None


def file_format(options: Mapping[str, Any]) -> datamodules.FileFormat:
    stated = {key: options[key] for key in _FILE_FORMAT if options.get(key) is not None}
    if "columns" in stated:
        stated["columns"] = names_in(stated["columns"])
    return dataclasses.replace(options.get("file_format") or datamodules.FileFormat(), **stated)


def study_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options under `Study`'s names. What is given under both a flag's name and `Study`'s adds up.

    They hold only what the user gave, so that a built-in study keeps its own defaults.
    """
    for name in _COMMAND_ONLY.keys() & options.keys():
        raise TypeError(_COMMAND_ONLY[name])
    found = {key: value for key, value in options.items() if key not in _FILE_FORMAT}
    if len(found) < len(options):
        found["file_format"] = file_format(options)
    for flag, opposite in _OPPOSITES.items():
        if found.pop(flag, False):
            if found.get(opposite):
                notify("contradictory-options", option=flag, other=opposite)
            found[opposite] = False

    edges = _assignments(found.pop("bin", None), "`bin={'COL': [EDGE, EDGE]}`")
    mappings = {
        "bins": {name: _numbers(values) for name, values in edges.items()},
        "clusters": _assignments(found.pop("cluster", None), "`cluster={'NAME': [COL, COL]}`"),
    }
    for key, more in mappings.items():
        earlier = found.get(key) or {}
        for name in (name for name in more if name in earlier and list(as_names(earlier[name])) != more[name]):
            notify("option-given-twice", name=name, option=key[:-1], other=key)
    found |= {key: {**(found.get(key) or {}), **more} for key, more in mappings.items() if more}

    facts: dict[str, Any] = {
        "exogenous": names_in(found.pop("exogenous", None)),
        "tiers": groups_in(found.pop("tier", None)),
        "required": _edges_in(found.pop("require", None)),
        "forbidden": _edges_in(found.pop("forbid", None)),
    }
    if any(facts.values()):
        import graphs

        known = found.get("knowledge") or graphs.Knowledge()
        if known.tiers and facts["tiers"]:
            raise ValueError("Tiers are one order, so give them as `tier=` or within the knowledge, not both.")
        found["knowledge"] = graphs.Knowledge(**{kind: [*getattr(known, kind), *more] for kind, more in facts.items()})
    return found


def pop_ids(options: dict[str, Any]) -> list[Any]:
    """Pops the id columns from `options`, and adds them to its `drop`, so that no model or graph reads them."""
    ids = options.pop("id", [])
    options["drop"] = [*as_names(options.get("drop", ())), *ids]
    return ids


def storable(options: dict[str, Any]) -> dict[str, Any]:
    """Converts a Python caller's options to the plain values of `options.yaml`. Any other object becomes its repr."""
    return json.loads(json.dumps(options, default=repr))
