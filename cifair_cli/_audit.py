"""Measuring the scores of any model."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from cifair_reg import Budget
from cifair_reg.columns import Frame, as_frame, as_names, column_names, find_column, notify
from cifair_reg.measures import Measured, compared_rows, small_groups_note

from . import _results, runs
from ._review import Review, notify_of_repeats
from ._siblings import datamodules
from .inputs import (
    Terms,
    Wording,
    collected_notes,
    file_format,
    is_built_in,
    name_of,
    names_in,
    study_of,
    study_options,
)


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

    `data_options` are the command's other flags, such as `sensitive`, `exogenous` and `min_ratio`, and the options of
    `datamodules.Study`. All other columns take part in the graph, so name the true outcome, if the table has it, as
    `target`.

    Examples:
        >>> from datamodules import loans
        >>> table = loans(3000).drop(columns="repaid")
        >>> audit(table, prediction="household_income", sensitive="married", max_gap=0.1)["verdict"]
        'not met'
    """
    if data_options.get("target") is not None and not is_built_in(data):
        data_options["target"] = _outcomes_in(data, data_options, as_names(prediction))
    given = data_options | {"prediction": prediction, "max_gap": max_gap, "budget": budget}
    return run_audit(data, given, None if out is None else Path(out), overwrite, str)


def _outcomes_in(data: Any, options: dict[str, Any], scores: list[Any]) -> list[Any]:
    """One set of options may serve a fit and its audit, so a target that the table lacks gets only a notice."""
    if isinstance(data, (str, os.PathLike)):
        data = datamodules.reading.read_columns(data, file_format(options), datamodules.reading.ColumnKinds(only=()))
    columns = list(file_format(options).columns or as_frame(data).columns)
    found = {name: find_column(name, columns) for name in column_names(options["target"], "target")}
    for name in (name for name, column in found.items() if column is None):
        notify(f"The table has no target {name!r} to leave out. If it holds the outcome under another name, give that.")
    return [name for name, column in found.items() if column is not None and find_column(name, scores) is None]


def run_audit(
    source: Any, given: dict[str, Any], out: Path | None, overwrite: bool, wording: Wording
) -> dict[str, Any]:
    if is_built_in(source):
        raise ValueError(f"The built-in {source} data has no scores. Audit a file that holds features and scores.")
    if out is not None:
        runs.check_writable(out, overwrite)
    options = {key: value for key, value in study_options(given).items() if key not in ("batch_size", "balanced")}
    terms, targets = Terms.taken_from(options), names_in(options.pop("target", None))
    ids = [name for key in ("id", "ids") for name in names_in(options.pop(key, None))]
    unused = [*as_names(options.get("drop", ())), *targets, *ids]
    with collected_notes(wording) as notes:
        study = study_of(source, options | {"target": None, "drop": unused, "val_fraction": 0, "test_fraction": 0})
        scores, truth = study.scores, study.outcomes_in(targets)
        if terms.budget is not None:
            compared_rows(terms.budget, truth, len(scores))  # for its check of the outcomes, before the slow steps
        table = study.table
        if note := small_groups_note(table):
            notify(note)
        notify_of_repeats(study, ids)
    rows = torch.arange(len(table))
    adjusted, unadjusted = (
        Measured.of(one, rows, scores, scores, budget=terms.budget, target=truth) for one in (table, table.unadjusted())
    )
    review = Review.of(study, {"Unadjusted": unadjusted, "Under intervention": adjusted}, truth, terms)
    summary = {
        "format_version": runs.FORMAT_VERSION,
        "data": name_of(source),
        **runs.study_summary(study),
        "prediction": study.roles.prediction,
        **runs.verdict_summary(
            review.judged, _results.caveats(study, truth, adjusted, adjusted), review.about_pooling(wording)
        ),
        **runs.measures_summary(adjusted),
        "unadjusted": runs.measures_summary(unadjusted),
        **review.summary(),
        "notes": notes,
    }
    if out is not None:
        with runs.building(out, runs.Work("audit"), overwrite) as (partial, _):
            _results.write_results(partial, study, summary, review, None)
    return summary
