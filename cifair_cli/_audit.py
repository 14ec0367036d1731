"""`audit`: measuring the scores of any model, on all rows of a table. Nothing is trained, so no rows are held out."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from cifair_reg import Budget, PropensityWeights
from cifair_reg.columns import Frame, as_frame, as_names, column_names, find_column, is_usable
from cifair_reg.diagnostics import listing, notify, recorded
from cifair_reg.measures import Measured, weighs_probable_groups
from cifair_reg.repair import Result

from . import _results, runs
from ._inputs import (
    Terms,
    Wording,
    check_has_scores,
    file_format,
    is_built_in,
    name_of,
    names_in,
    pop_ids,
    study_of,
    study_options,
)
from ._preparing import PreparedStudy, notify_of_rows
from ._review import Review, reference_for
from ._siblings import datamodules


@recorded()
def audit(
    data: Frame,
    *,
    prediction: str | Sequence[str],
    max_gap: float | None = None,
    budget: Budget | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> dict[str, Any]:
    """Measures a table's column of scores, and returns what `summary.json` holds. With `out`, also writes the report.

    `data_options` are the command's other flags, such as `sensitive`, `min_ratio` and `separately`, and the options of
    `datamodules.Study`. All other columns take part in the graph, so name the true outcome, if the table has it, as
    `target`.

    Examples:
        >>> from datamodules import loans
        >>> table = loans(3000).drop(columns="repaid")
        >>> audit(table, prediction="household_income", sensitive="married", max_gap=0.1)["verdict"]
        'not met'
    """
    if data_options.get("target") is not None and not is_built_in(data):
        data_options["target"] = _targets_in(data, data_options, as_names(prediction))
    given = {"prediction": prediction, "max_gap": max_gap, "budget": budget, "out": out, "overwrite": overwrite}
    return run_audit(data, data_options | given, str)


def _targets_in(data: Any, options: dict[str, Any], scores: list[Any]) -> list[Any]:
    """Returns the named targets that the data has, other than the columns of scores.

    One set of options may serve a fit and its audit, so a target that the data lacks gets only a notice.
    """
    if isinstance(data, (str, os.PathLike)):
        data = datamodules.reading.read_columns(data, file_format(options), datamodules.reading.ColumnKinds(only=()))
    columns = list(file_format(options).columns or as_frame(data).columns)
    found = {name: find_column(name, columns) for name in column_names(options["target"], "target")}
    for name in (name for name, column in found.items() if column is None):
        notify("target-not-found", target=name)
    return [name for name, column in found.items() if column is not None and find_column(name, scores) is None]


def run_audit(source: Any, given: dict[str, Any], wording: Wording) -> dict[str, Any]:
    """Audits with the `given` options of `audit`, writes any folder, and returns the summary."""
    check_has_scores(source, "Audit")
    options = {key: value for key, value in study_options(given).items() if key not in ("batch_size", "balanced")}
    out, overwrite = options.pop("out"), options.pop("overwrite", False)
    if out is not None:
        runs.check_writable(Path(out), overwrite)
    terms = Terms.taken_from(options)
    options |= {"target": None, "outcome": names_in(options.get("target"))}
    options["id"] = [*names_in(options.get("id")), *names_in(options.pop("ids", None))]
    ids = pop_ids(options)
    separately = options.pop("separately", False)
    with recorded() as notes:
        if separately:
            options["missing"] = _missing_when_separate(options.get("missing"))
        study = study_of(source, options | {"val_fraction": 0, "test_fraction": 0})
        prepared = PreparedStudy.of_scores(study, terms)  # before the slow steps, for its checks
        table = _with_any_probable_groups(study.table, study)
        notify_of_rows(study, table, source, ids)
        result = Result(_measured(prepared, table), _measured(prepared, table.unadjusted()))
        by_column = _weights_by_column(study, table) if separately else {}
        verdicts = {str(name): _verdict_by(name, one, table, prepared, wording) for name, one in by_column.items()}
        labels = "Unadjusted", "Under intervention"
        review = Review.of(prepared, result, labels, by_column if len(by_column) > 1 else None)
        failing = [name for name, one in verdicts.items() if one["verdict"] == "not met"]
        is_hidden = failing and review.judged.verdict() != "not met"
        caveats = [f"But by {listing(failing)} alone, the budget is not met."] if is_hidden else []
        summary = {"data": name_of(source)} | _results.summary_of(review, notes, wording, caveats)
    summary |= {"separately": verdicts} if separately else {}
    if out is not None:
        with runs.building(Path(out), runs.Work("audit"), overwrite) as (partial, _):
            _results.write_results(partial, summary, review, None)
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
        used = {*study.roles.features, *study.roles.prediction, study.roles.weight}
        for name in (name for name, column in study.frame.items() if name not in used and is_usable(column)):
            with_ids = table.with_ids(study.frame[name], torch.arange(len(table)))
            if weighs_probable_groups(with_ids):
                return with_ids
    return table


def _measured(prepared: PreparedStudy, table: PropensityWeights) -> Measured:
    rows, scores, terms = torch.arange(len(table)), prepared.study.scores, prepared.terms
    measured = Measured.of(table, rows, scores, scores, None, terms.budget, prepared.outcomes, terms.selection)
    return terms.with_means(measured)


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
    measured = _measured(dataclasses.replace(prepared, terms=terms), table)
    rows = len(table) if table.known is None else int(table.known.sum())
    return {"rows": rows, **_results.verdict_summary(measured.judged, wording), **_results.measures_summary(measured)}
