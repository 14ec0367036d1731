"""A built-in data set's own options, giving way to the user's."""

from __future__ import annotations

import dataclasses
from typing import Any

from cifair_reg.columns import as_names, text_key


def overridden(defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """A column that the user gives a role leaves its default cluster. Knowledge adds up; None clears it."""
    merged = defaults | options
    if "target" in options and "positive" not in options:
        merged.pop("positive", None)

    unused = {text_key(name) for key in ("target", "drop") for name in as_names(merged.get(key, ()))}
    own = options.get("clusters") or {}
    groups = [merged["sensitive"], *as_names(merged.get("admissible", ())), *own.values()]
    claimed = [{text_key(name) for name in as_names(group)} for group in groups]
    kept = {}
    for name, members in defaults.get("clusters", {}).items():
        keys = {text_key(member) for member in members}
        taken = unused.union(*(group for group in claimed if group != keys))
        rest = [m for m in members if text_key(m) not in taken]
        if rest and keys not in claimed[len(groups) - len(own) :]:
            kept[name] = rest
    merged["clusters"] = kept | dict(own)

    if defaults.get("knowledge") and merged["knowledge"]:
        roots = [name for name in defaults["knowledge"].exogenous if text_key(name) not in unused]
        given = options.get("knowledge")
        exogenous = [*roots, *(given.exogenous if given else ())]
        merged["knowledge"] = dataclasses.replace(merged["knowledge"], exogenous=exogenous)
    return merged
