"""`audit --like`: an earlier run's options and graph on new rows, and what has changed since that run."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

import graphs
from cifair_reg.columns import as_frame, find_column, text_key
from cifair_reg.diagnostics import amount_in_words, listing, notify
from cifair_reg.measures import (
    LIMITS,
    Difference,
    disparity_of,
    independent_difference,
    measure_alike,
    mix_and_treatment,
    moved_parts,
)

from ._inputs import FILE_FORMAT, KNOWLEDGE, TERMS, columns_in, file_format, names_in, with_lists
from ._review import Review, records
from ._siblings import datamodules
from .report import terms_in
from .runs import Run, read_json

# If one of these is given anew, the graph is learned anew.
_OF_THE_GRAPH = (
    *("sensitive", "admissible", "admissible_first", "cluster", "clusters", "bin", "bins", "categorical", "knowledge"),
    *("test", "alpha", "whole_clusters", "within_clusters", *KNOWLEDGE),
)
_KEPT = {
    *("prediction", "compare", "target", "drop", "id", "ids", "split_by", "weight", "missing", "positive", "na_values"),
    *("pooled", "max_tests", "max_sets", "clip", "separately", *_OF_THE_GRAPH, *FILE_FORMAT, *TERMS),
} - {"knowledge", "budget"}  # a run stores these as single options
# The earlier options that a new one takes the place of, beside its namesake.
_REPLACED = {
    "budget": TERMS,
    "max_gap": LIMITS,
    "min_ratio": (*LIMITS, "only_at_cut_off"),
    "max_mean_gap": (*LIMITS, "only_at_cut_off", "equal"),
    "threshold": ["top"],
    "top": ["threshold"],
    "sensitive": ["reference"],
    "knowledge": KNOWLEDGE,
    "file_format": FILE_FORMAT,
    **{one: [other] for pair in (("bin", "bins"), ("cluster", "clusters")) for one, other in (pair, pair[::-1])},
}


class Earlier:
    """The folder of an audit, a fit or a repair."""

    def __init__(self, path: str | os.PathLike[str] | Run) -> None:
        self.path = path.path if isinstance(path, Run) else Path(path).expanduser()
        for name, way_out in (
            ("summary.json", "Give the folder that an audit, a fit or a repair wrote."),
            ("options.yaml", "An earlier release did not keep an audit's options, so run that audit again first."),
        ):
            if not (self.path / name).is_file():
                raise FileNotFoundError(f"`like=` needs a run, but {self.path} has no {name}. {way_out}")
        self.summary = read_json(self.path / "summary.json")
        self._stored = with_lists(yaml.safe_load((self.path / "options.yaml").read_bytes()))

    def applied(self, source: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Returns the rows to audit, and this run's options where none are `given`.

        Unless `prediction` is given, a fit's or a repair's model scores the rows.
        """
        given = {name: value for name, value in given.items() if value is not None}
        old = {name: self.summary[name] for name in ("sensitive", "target") if self.summary.get(name)}  # if built in
        old |= {name: value for name, value in self._stored.items() if name in _KEPT and value is not None}
        changed = [name for name, value in with_lists(given).items() if value != old.get(name)]
        replaced = {name for one in changed for name in _REPLACED.get(one, ())}
        options = {name: value for name, value in old.items() if name not in replaced} | given
        if "estimator" in self._stored and "estimator" not in given:
            notify("like-lacks-estimator")

        columns = columns_in(source, options)
        for name in ("drop", "id", "ids", "compare"):  # the new rows need not have these
            kept = [one for one in names_in(old.get(name)) if find_column(one, columns) is not None]
            options[name] = [*kept, *names_in(given.get(name))] if name == "drop" else given.get(name, kept)
        if "method" in self.summary and "prediction" not in given:
            source, options = self._scored(source, options, columns)
        if "graph" not in given:
            options |= self._graph_for(options, columns, [name for name in changed if name in _OF_THE_GRAPH])
        return source, options

    def _scored(self, source: Any, options: dict[str, Any], columns: list[Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Adds the run's own predictions to the rows, as columns whose names the rows do not have."""
        if isinstance(source, (str, os.PathLike)):
            as_text = [*names_in(options["id"]), *names_in(options["ids"])]
            reading = {"as_text": as_text, "categorical": names_in(options.get("categorical"))}
            source = datamodules.read_table(source, file_format(options), **reading)
        frame = as_frame(source)
        found = Run.load(self.path).predict(frame, ids=())
        found = found.filter(regex="^probability_" if self.summary.get("task") == "multiclass" else "^prediction")
        found = found.rename(columns=lambda name: f"{name} of the run" if name in columns else name)
        return frame.assign(**{name: one.to_numpy() for name, one in found.items()}), options | {
            "prediction": list(found)
        }

    def _graph_for(self, options: dict[str, Any], columns: list[Any], changed: list[str]) -> dict[str, Any]:
        """Returns the options that give the run's graph, and that leave out the columns which it did not have."""
        graph = graphs.ClusterCPDAG.load(self.path / "graph.json")
        known = list(graphs.cluster_by_column(graph.clusters))
        roles = ("prediction", "compare", "target", "drop", "id", "ids", "split_by", "weight")
        named = [name for role in roles for name in names_in(options.get(role))]
        changed += [role for role in roles if any(find_column(one, known) for one in names_in(options.get(role)))]
        if changed:
            notify("like-graph-relearned", options=[f"`{name}`" for name in changed])
            scores = [name for name in self.summary.get("prediction", ()) if find_column(name, columns) is not None]
            return {"drop": [*options["drop"], *(name for name in scores if find_column(name, named) is None)]}
        others = [name for name in columns if find_column(name, [*known, *named]) is None]
        if new := [name for name in others if find_column(name, self.summary.get("prediction", ())) is None]:
            notify("like-columns-dropped", columns=new)
        return {"graph": graph, "drop": [*options["drop"], *others]}

    def change(self, review: Review, summary: Mapping[str, Any]) -> dict[str, Any] | None:
        """Returns the new figure minus this run's, with what moved in each group. None if they are not comparable."""
        then, budget = self.summary.get("test", self.summary), terms_in(summary)
        disparity, keys = disparity_of(budget), [disparity_of(budget).name + end for end in ("", "_low", "_high")]
        are_alike = measure_alike(terms_in(self.summary), budget) and all(
            {*map(text_key, self.summary.get(role, ()))} == {*map(text_key, summary[role])}
            for role in ("sensitive", "admissible")
        )
        if not are_alike or not all(one.get("has_large_groups", True) and keys[2] in one for one in (then, summary)):
            notify("like-not-comparable", cause="has too few rows" if are_alike else "measures something else")
            return None
        old, new = (Difference(*(one[key] for key in keys)) for one in (then, summary))
        change = independent_difference(old, new)
        shown = [
            f"{disparity.scale * one:{sign}.{disparity.digits}f}"
            for one, sign in ((old[0], ""), (new[0], ""), *((one, "+") for one in change))
        ]
        is_sure = change.low > 0 or change.high < 0
        way = "fairer" if disparity.distance_of(new.value) < disparity.distance_of(old.value) else "less fair"
        unit = " percentage points" if disparity.unit == "%" else disparity.unit
        words = (
            f"Since the earlier run, the {disparity.noun} went from {shown[0]} to {shown[1]}{disparity.unit}, a change "
            f"of {shown[2]}{unit} (95% interval {shown[3]} to {shown[4]}). "
            + (f"The scores have become {way}." if is_sure else "Chance could explain that.")
        )
        if then.get("between", summary["between"]) != summary["between"]:
            words += f" It was between {then['between']}, and is now between {summary['between']}."
        groups = self._by_group(review, summary)
        moved, about_groups = _what_moved(groups, review.prepared.terms.is_of_amounts)
        found = {**change._asdict(), "then": old.value, "now": new.value, "run": self.path.name}
        return found | {"groups": records(groups), "moved": moved, "in_words": words + about_groups}

    def _by_group(self, review: Review, summary: Mapping[str, Any]) -> pd.DataFrame:
        """Returns `mix_and_treatment`. It is empty if the run kept no profile, or one of another cut-off or columns."""
        cut_offs = [
            [one.get("cut_off", {}).get(key) for key in ("threshold", "top", "favourable")]
            for one in (self.summary, summary)
        ]
        if (self.path / "profile.json").is_file() and cut_offs[0] == cut_offs[1]:
            profile, (frame, values, table) = read_json(self.path / "profile.json"), review.rows_for_profile()
            names = [column["name"] for column in profile["encoder"]]
            if all(find_column(name, list(frame)) is not None for name in names):
                return mix_and_treatment(profile, datamodules.reading.columns_named(frame, names), values, table)
        notify("like-without-groups")
        return pd.DataFrame()


def _what_moved(groups: pd.DataFrame, are_amounts: bool) -> tuple[list[str], str]:
    """Names the parts, "mix" and "treatment", that moved significantly in some group, with a sentence on each."""
    moved, words = {} if groups.empty else moved_parts(groups), ""
    for part, values in moved.items():
        subject = "The mix of people" if part == "mix" else "The treatment of like people"
        shown = values.map(lambda one: amount_in_words(one, sign="+") if are_amounts else f"{100 * one:+.1f} points")
        each = listing((f"{value} for [{group}]" for group, value in shown.items()), 4)
        what = "mean" if are_amounts else "selection rate"
        words += f" {subject} moved the {what} by {each}." if each else f" {subject} has not moved significantly."
    return [part for part, values in moved.items() if len(values)], words
