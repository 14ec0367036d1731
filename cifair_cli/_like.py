"""`audit --like`: an earlier run's options and graph on new rows, and what has changed since that run."""

from __future__ import annotations

import dataclasses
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

from ._inputs import FILE_FORMAT, KNOWLEDGE, TERMS, columns_in, file_format, groups_in, names_in, with_lists
from ._review import Review, records
from ._siblings import datamodules
from .report import terms_in
from .runs import Run, read_json, read_spec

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
_ROLES = ("prediction", "compare", "target", "drop", "id", "ids", "split_by", "weight", "sensitive")


class Earlier:
    """The folder of an audit, a fit or a repair.

    Attributes:
        model: the run whose model scores the new rows, once `applied` has chosen that.
    """

    def __init__(self, path: str | os.PathLike[str] | Run) -> None:
        if not isinstance(path, (str, os.PathLike, Run)):
            raise TypeError("Expected `like` to be a run's folder. To keep an audit in one, pass `out=`.")
        self.path = path.path if isinstance(path, Run) else Path(path).expanduser()
        for name, way_out in (
            ("summary.json", "Give the folder that an audit, a fit or a repair wrote."),
            ("options.yaml", "An earlier release did not keep an audit's options, so run that audit again first."),
        ):
            if not (self.path / name).is_file():
                raise FileNotFoundError(f"`like=` needs a run, but {self.path} has no {name}. {way_out}")
        self.summary = read_json(self.path / "summary.json")
        self._stored = with_lists(yaml.safe_load((self.path / "options.yaml").read_bytes()))
        self._budget = terms_in(self.summary)
        self.model: Path | None = None

    def applied(self, source: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Returns the rows to audit, and this run's options where none are `given`."""
        given = {name: value for name, value in given.items() if value is not None}
        old = {name: self.summary[name] for name in ("sensitive", "target") if self.summary.get(name)}  # if built in
        old |= {name: value for name, value in self._stored.items() if name in _KEPT and value is not None}
        if "prediction" not in given:
            old = self._with_model(old)
        changed = [name for name, value in with_lists(given).items() if value != old.get(name)]
        replaced = {name for one in changed for name in _REPLACED.get(one, ())}
        options = {name: value for name, value in old.items() if name not in replaced} | given
        if "estimator" in self._stored and "estimator" not in given:
            notify("like-lacks-estimator")

        # A column leaves its earlier role if it gets another now, or if the new rows lack it and can do without.
        columns, taken = columns_in(source, options), _named_in(given)
        for role in ("drop", "id", "ids", "compare"):
            kept = [name for name in names_in(old.get(role)) if find_column(name, taken) is None]
            if role == "compare" and role not in given and (gone := _not_among(kept, columns)):
                notify("like-model-missing", columns=gone)
            kept = [name for name in kept if find_column(name, columns) is not None]
            options[role] = [*kept, *names_in(given.get(role))] if role == "drop" else given.get(role, kept)
        if self.model is not None:
            source, options["prediction"] = self._scored(self.model, source, options)
        if "graph" not in given:
            options |= self._graph_for(options, columns, [name for name in changed if name in _OF_THE_GRAPH])
        return source, options

    def _with_model(self, options: dict[str, Any]) -> dict[str, Any]:
        """Chooses any model to score the new rows, and returns the options for judging its decisions.

        That is a fit's or a repair's, or the one that scored an audit's rows. A payroll's raises are paid once, so
        the new amounts are audited as they stand.
        """
        is_for_new_rows = "method" in self.summary and self.summary["split_rows"]["test"] > 0
        self.model = self.path if is_for_new_rows else Path(self._stored["like"]) if "like" in self._stored else None
        if self.model is None:
            return options
        options = {name: value for name, value in options.items() if name != "prediction"}
        thresholds = read_spec(self.model)["target"].get("thresholds", ())
        if self._budget.top is not None and len(thresholds) == 1:  # it decides there, whatever share that selects
            self._budget = dataclasses.replace(self._budget, top=None, threshold=thresholds[0])
            options = {name: value for name, value in options.items() if name != "top"} | {"threshold": thresholds[0]}
        return options

    def _scored(self, model: Path, source: Any, options: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
        """Returns the rows with the model's predictions as further columns, and the names of those."""
        if isinstance(source, (str, os.PathLike)):
            as_text, codes = [*names_in(options["id"]), *names_in(options["ids"])], names_in(options.get("categorical"))
            source = datamodules.read_table(source, file_format(options), as_text=as_text, categorical=codes)
        frame, run = as_frame(source), Run.load(model)
        found = run.predict(frame, ids=())
        found = found.filter(regex="^probability_" if run.summary.get("task") == "multiclass" else "^prediction")
        found = found.add_suffix(f" of {model.name}")
        return frame.assign(**{name: one.to_numpy() for name, one in found.items()}), list(found)

    def _graph_for(self, options: dict[str, Any], columns: list[Any], changed: list[str]) -> dict[str, Any]:
        """Returns the options that leave out the columns which are new, and that give the graph unless it `changed`."""
        graph = graphs.ClusterCPDAG.load(self.path / "graph.json")
        known = list(graphs.cluster_by_column(graph.clusters))
        others = _not_among(columns, [*known, *_named_in(options)])
        scores = [*self.summary.get("prediction", ()), *names_in(self._stored.get("compare"))]
        if new := _not_among(
            others, [*scores, *(Run.load(self.model).summary.get("prediction", ()) if self.model else ())]
        ):
            notify("like-columns-dropped", columns=new)
        causes = [f"`{name}` differs" for name in changed]
        causes += [f"the rows lack {name}" for name in _not_among(known, columns)]
        elsewhere = _named_in({role: names for role, names in options.items() if role not in _OF_THE_GRAPH})
        causes += [f"{name} is no feature now" for name in known if find_column(name, elsewhere) is not None]
        if causes:
            notify("like-graph-relearned", causes=causes)
        return {"drop": [*options["drop"], *others]} | ({} if causes else {"graph": graph})

    def change(self, review: Review, summary: Mapping[str, Any]) -> dict[str, Any] | None:
        """Returns the new figure minus this run's, with what moved in each group. None if they are not comparable."""
        then, disparity = self.summary.get("test", self.summary), disparity_of(terms_in(summary))
        keys = [disparity.name + end for end in ("", "_low", "_high")]
        if cause := self._why_not_comparable(summary, keys[-1] in then and then.get("has_large_groups", True)):
            notify("like-not-comparable", cause=cause)
            return None
        old, new = (Difference(*(one[key] for key in keys)) for one in (then, summary))
        change, unit = independent_difference(old, new), disparity.unit.replace("%", " percentage points")
        before, after = (f"{disparity.scale * one.value:.{disparity.digits}f}" for one in (old, new))
        value, low, high = (f"{disparity.scale * one:+.{disparity.digits}f}" for one in change)
        way = "fairer" if disparity.distance_of(new.value) < disparity.distance_of(old.value) else "less fair"
        words = (
            f"Since the earlier run, the {disparity.noun} went from {before} to {after}{disparity.unit}, a change of "
            f"{value}{unit} (95% interval {low} to {high}). "
            + (f"That is significantly {way}." if change.low > 0 or change.high < 0 else "Chance could explain that.")
        )
        if then.get("between", summary["between"]) != summary["between"]:
            words += f" It was between {then['between']}, and is now between {summary['between']}."
        if self.model is None and self.summary.get("prediction") != summary["prediction"]:
            words += f" The scores are from another column now, {listing(summary['prediction'])}."
        groups = self._by_group(review)
        moved, about_groups = _what_moved(groups, review.prepared.terms.is_of_amounts)
        found = {**change._asdict(), "then": old.value, "now": new.value, "run": self.path.name}
        return found | {"groups": records(groups), "moved": moved, "in_words": words + about_groups}

    def _why_not_comparable(self, summary: Mapping[str, Any], had_rows: bool) -> str | None:
        if not measure_alike(self._budget, terms_in(summary)):
            then, now = (
                one.in_words() if own.get("budget") else "no budget"
                for one, own in ((self._budget, self.summary), (terms_in(summary), summary))
            )
            return f"the earlier run was judged by {then}, and this one by {now}"
        for role in ("sensitive", "admissible"):
            if {*map(text_key, self.summary.get(role, ()))} != {*map(text_key, summary[role])}:
                return f"the {role} columns differ"
        if self.summary.get("weighted", False) != summary["weighted"]:
            return "only one of the runs has sample weights"
        return None if had_rows and summary["has_large_groups"] else "one of the runs has too few rows"

    def _by_group(self, review: Review) -> pd.DataFrame:
        """Returns `mix_and_treatment` at the earlier threshold, with what a moved `cut_off` adds to each change.

        It is empty, with a notice, if the run kept no profile that fits these rows.
        """
        found, (frame, now, table) = pd.DataFrame(), review.rows_for_profile()
        if (self.path / "profile.json").is_file():
            profile = read_json(self.path / "profile.json")
            names = [column["name"] for column in profile["encoder"]]
            if not _not_among(names, list(frame)):
                values = review.rows_for_profile(profile["threshold"])[1]
                found = mix_and_treatment(profile, datamodules.reading.columns_named(frame, names), values, table, now)
        if found.empty:
            notify("like-without-groups")
        return found


def _named_in(options: Mapping[str, Any]) -> list[Any]:
    """Lists the columns to which these options give a role."""
    admissible = [name for cluster in groups_in(options.get("admissible")) for name in cluster]
    return [*(name for role in _ROLES for name in names_in(options.get(role))), *admissible]


def _not_among(names: list[Any], columns: list[Any]) -> list[Any]:
    return [name for name in names if find_column(name, list(dict.fromkeys(columns))) is None]


def _what_moved(groups: pd.DataFrame, are_amounts: bool) -> tuple[list[str], str]:
    """Names the parts of the change that are significant in some group, with a sentence on each."""
    moved, words = {} if groups.empty else moved_parts(groups), ""
    what = "the mean" if are_amounts else "the selection rate"
    sentences = {
        "mix": ("Changes in the mix of people moved {} by {}.", "Changes in the mix of people had no clear effect."),
        "treatment": (
            "Among people with the same details, {} changed by {}.",
            "People with the same details show no clear change.",
        ),
        "cut_off": ("The threshold that selects this share has moved, which changed {} by {}.", ""),
    }
    for part, values in moved.items():
        shown = values.map(lambda one: amount_in_words(one, sign="+") if are_amounts else f"{100 * one:+.1f} points")
        each = listing((f"{value} for [{group}]" for group, value in shown.items()), 4)
        words = f"{words} {sentences[part][not each].format(what, each)}".rstrip()
    return [part for part, values in moved.items() if len(values)], words
