"""`audit`: measuring the scores of any model, on all rows of a table. Nothing is trained, so no rows are held out."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from cifair_reg import Budget, PropensityWeights
from cifair_reg.columns import Frame, as_names, column_names, find_column, is_usable
from cifair_reg.diagnostics import listing, notify, recorded
from cifair_reg.measures import are_classes, weighs_probable_groups
from cifair_reg.repair import Result

from . import _results, runs
from ._comparison import comparison_summary
from ._inputs import (
    Terms,
    Wording,
    check_has_scores,
    columns_in,
    is_built_in,
    name_of,
    names_in,
    pop_ids,
    study_of,
    study_options,
    to_keep,
)
from ._like import Earlier
from ._preparing import PreparedStudy, notify_of_rows
from ._review import Review, reference_for
from ._siblings import datamodules
from ._summary import Summary


@recorded()
def audit(
    data: Frame,
    *,
    prediction: str | Sequence[str] | None = None,
    compare: str | Sequence[str] | None = None,
    like: str | os.PathLike[str] | runs.Run | None = None,
    max_gap: float | None = None,
    budget: Budget | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> Summary:
    """Measures a table's column of scores, and returns what `summary.json` holds. With `out`, also writes the report.

    The result is a dict. It also shows in a notebook, and has `to_frame()` and `plot()`.

    Args:
        compare: columns of other models' scores, to set beside those of `prediction` on the same rows.
        like: the folder of an earlier audit, fit or repair. Its options and graph are used, except where you give
            others, and the result has the `change` since then. Without `prediction`, a fit's or a repair's own model
            scores the rows, except after the repair of a payroll.
        data_options: the command's other flags, such as `sensitive`, `min_ratio` and `separately`, and the options of
            `datamodules.Study`. All other columns take part in the graph, so name any true outcome as `target`.

    Examples:
        >>> from datamodules import loans
        >>> table = loans(3000).drop(columns="repaid")
        >>> audit(table, prediction="household_income", sensitive="married", max_gap=0.1)["verdict"]
        'not met'
    """
    if prediction is None and like is None:
        raise TypeError("Name the column of scores with `prediction=`, or an earlier run with `like=`.")
    given = data_options | {"prediction": prediction, "compare": compare, "like": like, "max_gap": max_gap}
    given = {name: value for name, value in (given | {"budget": budget}).items() if value is not None}
    if like is None and not is_built_in(data):
        given = _with_present_targets(data, given)
    return run_audit(data, given | {"out": out, "overwrite": overwrite}, str)


def _with_present_targets(data: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Keeps the named targets that the data has, other than the columns of scores.

    One set of options may serve a fit and its audit, and new rows may have no outcomes yet. So a target that the data
    lacks gets only a notice.
    """
    if options.get("target") is None:
        return options
    columns, scores = columns_in(data, options), as_names(options["prediction"])
    found = {name: find_column(name, columns) for name in column_names(options["target"], "target")}
    for name in (name for name, column in found.items() if column is None):
        notify("target-not-found", target=name)
    kept = [name for name, column in found.items() if column is not None and find_column(name, scores) is None]
    return options | {"target": kept}


def run_audit(source: Any, given: dict[str, Any], wording: Wording) -> Summary:
    """Audits with the `given` options of `audit`, writes any folder, and returns the summary."""
    check_has_scores(source, "Audit")
    out, overwrite, like = (given.pop(name, None) for name in ("out", "overwrite", "like"))
    if out is not None:
        runs.check_writable(Path(out), overwrite)
    name, earlier = name_of(source), None if like is None else Earlier(like)
    with recorded() as notes:
        if earlier is not None:
            source, given = earlier.applied(source, given)
        as_given = {"data": name} | {key: value for key, value in given.items() if not (earlier and key == "graph")}
        if earlier is not None and earlier.model is not None:  # a later audit will need the same model
            as_given = as_given | {"prediction": [], "like": str(earlier.model.resolve())}
        options = study_options(given if earlier is None else _with_present_targets(source, given))
        options = {key: value for key, value in options.items() if key not in ("batch_size", "balanced")}
        terms = Terms.taken_from(options)
        options |= {"target": None, "outcome": names_in(options.get("target"))}
        options["id"] = [*names_in(options.get("id")), *names_in(options.pop("ids", None))]
        ids, separately = pop_ids(options), options.pop("separately", False)
        if separately:
            options["missing"] = _missing_when_separate(options.get("missing"))
        study = study_of(source, options | {"val_fraction": 0, "test_fraction": 0})
        prepared, _ = PreparedStudy.of_scores(study, terms), study.compared_scores  # for their checks, before all else
        if len(study.roles.prediction) > max(len(options["outcome"]), 1) and not are_classes(study.scores):
            notify("several-score-columns", columns=study.roles.prediction)
        table = _with_any_probable_groups(study.table, study)
        notify_of_rows(study, table, source, ids)
        result = Result(prepared.audited(study.scores, table), prepared.audited(study.scores, table.unadjusted()))
        by_column = _weights_by_column(study, table) if separately else {}
        verdicts = {str(name): _verdict_by(name, one, table, prepared, wording) for name, one in by_column.items()}
        labels = "Unadjusted", "Under intervention"
        review = Review.of(prepared, result, labels, by_column if len(by_column) > 1 else None)
        failing = [name for name, one in verdicts.items() if one["verdict"] == "not met"]
        is_hidden = failing and review.judged.verdict() != "not met"
        caveats = [f"But by {listing(failing)} alone, the budget is not met."] if is_hidden else []
        summary = Summary({"data": name} | _results.summary_of(review, wording, caveats))
        if earlier is not None and earlier.model is not None:
            summary["verdict_in_words"] += f" The scores are those that the run {earlier.model.name} gives these rows."
        summary |= {"separately": verdicts} if separately else {}
        summary |= comparison_summary(prepared, result.final, wording) if study.roles.compare else {}
        summary |= {"change": earlier.change(review, summary)} if earlier else {}
        summary |= _results.notes_summary(notes, wording)
    if out is not None:
        with runs.building(Path(out), runs.Work("audit"), overwrite) as (partial, _):
            _results.write_results(partial, summary, review, to_keep(as_given, options, terms))
    return summary


def _missing_when_separate(missing: str | None) -> str:
    """Chooses `missing` for `separately`. A row that lacks one sensitive value is kept, to count for the others."""
    if missing == "drop":
        notify("separately-keeps-missing")
    return "keep" if missing in (None, "drop") else str(missing)


def _with_any_probable_groups(table: PropensityWeights, study: datamodules.Study) -> PropensityWeights:
    """Returns the weights, with person ids added if the rows turn out to stand for probable groups.

    Where groups are imputed, as from surnames, each person has a row for every group, with its probability as the
    sample weight. Those rows are not independent. Without stated person ids, each unused column is tried as one.
    """
    if table.people is None and table.sample_weight is not None:
        used = {*study.roles.features, *study.roles.prediction, *study.roles.compare, study.roles.weight}
        for name in (name for name, column in study.frame.items() if name not in used and is_usable(column)):
            with_ids = table.with_ids(study.frame[name], torch.arange(len(table)))
            if weighs_probable_groups(with_ids):
                return with_ids
    return table


def _weights_by_column(study: datamodules.Study, table: PropensityWeights) -> dict[Any, PropensityWeights]:
    """Returns weights for each sensitive column by itself, whatever the others hold or lack."""
    if len(study.sensitive) == 1:
        return {study.sensitive[0]: table}
    return {name: _with_any_probable_groups(study.table_by(name), study) for name in study.sensitive}


def _verdict_by(
    column: Any, table: PropensityWeights, joint: PropensityWeights, prepared: PreparedStudy, wording: Wording
) -> dict[str, Any]:
    """Summarises one sensitive column by itself, under its weights `table`. `joint` has all the columns' groups."""
    terms = prepared.terms
    reference = reference_for(column, joint, terms.reference)
    budget = terms.budget and dataclasses.replace(terms.budget, reference=reference)
    terms = dataclasses.replace(terms, budget=budget, reference=reference)
    measured = dataclasses.replace(prepared, terms=terms).audited(prepared.study.scores, table)
    rows = len(table) if table.known is None else int(table.known.sum())
    return {"rows": rows, **_results.verdict_summary(measured.judged, wording), **_results.measures_summary(measured)}
