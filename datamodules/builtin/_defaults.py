"""Merging a built-in data set's default options with the user's."""

from __future__ import annotations

import dataclasses
from typing import Any

from cifair_reg.columns import as_names, text_key


def overridden(defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The defaults, overridden by the user's options.

    A column that the user gives a role leaves its default cluster. The user's knowledge is added to the default
    knowledge, and `knowledge=None` clears it.
    """
    merged = defaults | options
    if "target" in options and "positive" not in options:
        merged.pop("positive", None)

    unused = {text_key(name) for key in ("target", "drop") for name in as_names(merged.get(key, ()))}
    user_clusters = options.get("clusters") or {}
    user_keys = [_keys(members) for members in user_clusters.values()]
    role_keys = [_keys(members) for members in (merged["sensitive"], *as_names(merged.get("admissible", ())))]
    kept = {}
    for name, members in defaults.get("clusters", {}).items():
        keys = _keys(members)
        taken = unused.union(*(other for other in role_keys + user_keys if other != keys))
        rest = [member for member in members if text_key(member) not in taken]
        if rest and keys not in user_keys:
            kept[name] = rest
    merged["clusters"] = kept | dict(user_clusters)

    if defaults.get("knowledge") and merged["knowledge"]:
        roots = [name for name in defaults["knowledge"].exogenous if text_key(name) not in unused]
        given = options.get("knowledge")
        exogenous = [*roots, *(given.exogenous if given else ())]
        merged["knowledge"] = dataclasses.replace(merged["knowledge"], exogenous=exogenous)
    return merged


def _keys(names: Any) -> set[str]:
    return {text_key(name) for name in as_names(names)}
