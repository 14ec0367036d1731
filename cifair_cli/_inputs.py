"""Reading a caller's options: into a `Study` of the data, and the `Terms` that it is measured by.

Options come under the flags' names, such as `exogenous` and `min_ratio`, both from the command line and from Python.
`study_options` and `study_of` take those about the data, and `Terms.taken_from` those that state a budget.
"""

from __future__ import annotations

import csv
import dataclasses
import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cifair_reg import Budget
from cifair_reg.columns import Classes, as_frame, as_names, column_names
from cifair_reg.diagnostics import notify
from cifair_reg.measures import (
    LIMITS,
    Default,
    Measured,
    Selection,
    budget_of,
    disparity_of,
    plain_reference,
    with_classes,
)

from ._siblings import datamodules

FILE_FORMAT = [field.name for field in dataclasses.fields(datamodules.FileFormat)]
_OPPOSITES = {"hide_sensitive": "sensitive_inputs", "whole_clusters": "within_clusters"}
_COMMAND_ONLY = {
    "config": "config is for the command line. From Python, pass its options as keywords.",
    "strict": "strict sets the command's exit status. From Python, check that the result's 'verdict' is 'met'.",
}
_BUILT_IN = {"loans": "Loans", "synthetic": "Synthetic", "adult": "Adult", "german": "German", "oulad": "OULAD"}
TERMS = (*LIMITS, "only_at_cut_off", "equal", "threshold", "top", "favourable", "reference", "budget")
KNOWLEDGE = {"exogenous": "exogenous", "tier": "tiers", "require": "required", "forbid": "forbidden"}  # flag: field
_LISTS = {
    "target",
    "sensitive",
    "prediction",
    "compare",
    "read",
    "drop",
    "id",
    "exogenous",
    "admissible",
    "categorical",
}
COMMAND_DEFAULT_GAP = Default(0.1)  # the budget of a fit or a repair for which none is stated
Wording = Callable[[str], str]  # puts a message in its reader's terms: Python arguments or flags


def is_built_in(source: object) -> bool:
    """Whether the source names a built-in data set. A user's file called "loans" takes precedence."""
    return isinstance(source, str) and source in _BUILT_IN and not (source == "loans" and Path(source).is_file())


def check_has_scores(source: object, verb: str) -> None:
    if is_built_in(source):
        raise ValueError(f"The built-in {source} data has no scores. {verb} a file that holds features and scores.")


def name_of(source: object) -> str:
    return Path(source).name if isinstance(source, (str, Path)) else "table"


def study_of(source: Any, options: dict[str, Any]) -> datamodules.Study:
    """Makes the study of a built-in data set, a file or a frame, from options under `Study`'s names."""
    if is_built_in(source):
        study: datamodules.Study = getattr(datamodules.builtin, _BUILT_IN[source])(**options)
        return study
    # With no names, the study's error lists the columns to choose from.
    return datamodules.Study(source, **{"target": [], "sensitive": [], **options})


def with_lists(options: Mapping[str, Any]) -> dict[str, Any]:
    """Converts repeated flags, with their names between commas, to the lists that a Python caller gives."""
    found = dict(options)
    is_by_column = isinstance(options.get("na_values"), dict)  # a config file can give that
    for key in options.keys() & (_LISTS if is_by_column else {*_LISTS, "na_values"}):
        groups = [[str(name).strip() for name in group if str(name).strip()] for group in groups_in(options[key])]
        found[key] = groups if key == "admissible" else [name for group in groups for name in group]
    if "positive" in options:
        found["positive"] = [str(use) for use in as_names(options["positive"])]
    if isinstance(options.get("reference"), list):
        found["reference"] = _by_column(options["reference"])
    return {key: value for key, value in found.items() if not isinstance(value, list) or value}


def _by_column(uses: list[Any]) -> Any:
    """Converts uses of COL=VALUE, which may have commas between them, to a dict. Bare values stay as they are."""
    listed = [part for use in uses for part in str(use).split(",")]
    uses = listed if all("=" in part for part in listed) else uses
    parts = [str(use).partition("=") for use in uses]
    by_column = {name.strip(): value.strip() for name, equals, value in parts if equals}
    return by_column if len(by_column) == len(uses) else uses


def columns_in(data: Any, options: Mapping[str, Any]) -> list[Any]:
    """Returns the names of the columns of a file or a frame."""
    if isinstance(data, (str, os.PathLike)):
        data = datamodules.reading.read_columns(data, file_format(options), datamodules.reading.ColumnKinds(only=()))
    return list(file_format(options).columns or as_frame(data).columns)


def study_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Translates options under the flags' names to those of `Study`. What is given under both names is combined.

    The result holds only what the user gave, so that a built-in study keeps its defaults.
    """
    for name in _COMMAND_ONLY.keys() & options.keys():
        raise TypeError(_COMMAND_ONLY[name])
    found = {key: value for key, value in options.items() if key not in FILE_FORMAT}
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


def file_format(options: Mapping[str, Any]) -> datamodules.FileFormat:
    """Returns the `file_format` option, updated by any flags for its fields, such as `separator`."""
    stated = {key: options[key] for key in FILE_FORMAT if options.get(key) is not None}
    if "columns" in stated:
        stated["columns"] = names_in(stated["columns"])
    return dataclasses.replace(options.get("file_format") or datamodules.FileFormat(), **stated)


def pop_ids(options: dict[str, Any]) -> list[Any]:
    """Pops the id columns from `options`, and adds them to its `drop`, so that no model or graph reads them."""
    ids = options.pop("id", [])
    options["drop"] = [*as_names(options.get("drop", ())), *ids]
    return ids


def storable(options: dict[str, Any]) -> dict[str, Any]:
    """Converts a Python caller's options to the plain values of `options.yaml`. Any other object becomes its repr."""
    return json.loads(json.dumps(options, default=_plain))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def to_keep(as_given: Mapping[str, Any], options: Mapping[str, Any], terms: Terms) -> dict[str, Any]:
    """Returns the content of options.yaml. Any knowledge and file format of the study's `options` go in as flags."""
    found = {name: value for name, value in as_given.items() if name not in ("knowledge", "file_format", "budget")}
    if knowledge := options.get("knowledge"):
        found |= {flag: getattr(knowledge, field) for flag, field in KNOWLEDGE.items() if getattr(knowledge, field)}
    if form := options.get("file_format"):
        found |= {name: value for name, value in vars(form).items() if value is not None}
    return {name: value for name, value in storable(found | terms.as_options()).items() if value != []}


def names_in(value: Any) -> list[Any]:
    """Returns column names from a list, or from a flag's text: between commas, and quoted as in CSV."""
    if not isinstance(value, str):
        return [] if value is None else column_names(value, "column")
    return [part.strip() for part in next(csv.reader([value], skipinitialspace=True), []) if part.strip()]


def groups_in(value: Any) -> list[list[Any]]:
    """Returns the names in each use of a repeatable option. A single use may be given without a list."""
    return [names_in(use) for use in _uses(value)]


def _uses(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, Mapping) else as_names(value)


def _edges_in(value: Any) -> list[list[Any]]:
    """Returns [cause, effect] pairs. A flat list of two names is one pair."""
    groups = groups_in(value)
    is_one_pair = len(groups) == 2 and all(len(group) == 1 for group in groups)
    return [groups[0] + groups[1]] if is_one_pair else groups


def _assignments(value: Any, example: str) -> dict[Any, list[Any]]:
    """Returns lists of values by name, from mappings or from a flag's NAME=VALUE,VALUE."""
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


@dataclass(frozen=True)
class Terms:
    """What a run is measured by.

    Attributes:
        budget: the limit that the verdict is about, if there is one.
        selection: the cut-off and the favourable end, for the report's selection rates.
        reference: the group that those rates are compared with. By default it is the one with the highest rate.

    A budget's cut-off and reference take precedence over those that are given beside it.
    """

    budget: Budget | None
    selection: Selection
    reference: Any = None

    @classmethod
    def taken_from(cls, options: dict[str, Any], default_gap: float | None = None) -> Terms:
        """Pops the options that state a budget or a cut-off. If none is a limit, `max_gap` is any `default_gap`."""
        stated = {key: options.pop(key, None) for key in TERMS}
        selection = Selection(stated["threshold"], stated["top"], stated["favourable"])
        reference = plain_reference(stated["reference"])
        if stated["budget"] is None:
            return cls(_budget_from(stated, default_gap), selection, reference)
        budget = _checked_budget(stated)
        if budget.has_cut_off:
            selection = Selection(budget.threshold, budget.top)
        return cls(budget, dataclasses.replace(selection, favourable=budget.favourable), budget.reference)

    @property
    def is_of_amounts(self) -> bool:
        return disparity_of(self.budget).takes_amounts

    def with_classes(self, classes: Classes | None) -> Terms:
        """Returns the terms for scores that are decisions in these `classes`, or with None for ordinary scores."""
        if classes is not None and self.is_of_amounts:
            raise ValueError("`max_mean_gap` compares amounts, but the predictions are decisions. Use `max_gap`.")
        return dataclasses.replace(self, selection=with_classes(self.selection, classes))

    def with_means(self, measured: Measured) -> Measured:
        """Adds the mean gap to these measures, if the scores are amounts such as pay."""
        return measured.with_means(self.reference, self.selection.favourable)

    def as_options(self) -> dict[str, Any]:
        """Returns the options from which `taken_from` would make these terms again."""
        found: dict[str, Any] = {} if self.budget is None else dataclasses.asdict(self.budget)
        if self.budget is not None and self.budget.has_cut_off and self.budget.max_gap is not None:
            found["only_at_cut_off"] = True
        found |= {name: getattr(self.selection, name) for name in ("threshold", "top", "favourable")}
        found["reference"] = list(self.reference) if isinstance(self.reference, tuple) else self.reference
        return {key: value for key, value in found.items() if value not in (None, "selection")}


def suits_published_method(budget: Budget | None) -> bool:
    """Whether the budget is kept by the paper's penalty. Only that has a preset, and trains on simulated rows."""
    return disparity_of(budget).uses_published_penalty


def _checked_budget(stated: dict[str, Any]) -> Budget:
    """Returns the `Budget` that was given whole. `favourable` and `reference` may fill in what it leaves open."""
    budget = budget_of(stated["max_gap"], stated["budget"])
    cut_off = stated["threshold"], stated["top"]
    differs = cut_off != (None, None) and budget.has_cut_off and cut_off != (budget.threshold, budget.top)
    has_more = any(stated[name] is not None for name in (*LIMITS, "equal") if name != "max_gap")
    if has_more or stated["only_at_cut_off"] or differs:
        raise ValueError("A Budget holds its own ratio, mean gap, cut-off and `equal`. Give them there, not beside it.")
    for name in ("favourable", "reference"):
        if stated[name] is not None and getattr(budget, name) not in (None, plain_reference(stated[name])):
            raise ValueError(f"The Budget holds its own {name}, and another is given beside it. Give it once.")
        if stated[name] is not None:
            budget = dataclasses.replace(budget, **{name: stated[name]})
    return budget


def _budget_from(stated: dict[str, Any], default_gap: float | None) -> Budget | None:
    """Makes a budget from separate options, or returns None if there is no limit.

    The cut-off is part of it only for a ratio, or with `only_at_cut_off`. Otherwise it serves just the report.
    """
    limits = {name: stated[name] for name in LIMITS}
    only_at_cut_off = stated["only_at_cut_off"]
    if only_at_cut_off and stated["threshold"] is None and stated["top"] is None:
        raise ValueError("`only_at_cut_off=True` needs a cut-off. Add `threshold` or `top`.")
    if limits["max_gap"] is None or isinstance(limits["max_gap"], Default):
        limits["max_gap"] = default_gap if all(limits[name] is None for name in LIMITS if name != "max_gap") else None
    if all(limit is None for limit in limits.values()):
        if only_at_cut_off or stated["equal"] not in (None, "selection"):
            raise ValueError("`only_at_cut_off` and `equal` shape a budget. Give its `max_gap` or `min_ratio`.")
        return None
    kept = ["favourable", "reference"]
    if only_at_cut_off or limits["min_ratio"] is not None:
        kept += ["threshold", "top"]
    others = {name: stated[name] for name in kept}
    return Budget(**limits, equal=stated["equal"] or "selection", **others)
