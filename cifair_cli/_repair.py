"""`repair`: bringing another model's scores within a budget, and writing a run folder that does so for new rows."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cifair_reg import Budget
from cifair_reg.columns import Frame, as_names, as_scores, is_numeric
from cifair_reg.diagnostics import emit, held_back, recorded
from cifair_reg.measures import UNDECIDED, Measured, at_limit_in_words, disparity_of, selection_of, target_for_proof
from cifair_reg.repair import Candidate, Method, Repairs, Result, assembled, check_level_up, notify_if_memorised
from cifair_reg.weights import cell_columns

from . import _results, runs
from ._console import say
from ._inputs import (
    COMMAND_DEFAULT_GAP,
    Terms,
    Wording,
    check_has_scores,
    name_of,
    names_in,
    pop_ids,
    storable,
    study_of,
    study_options,
    to_keep,
)
from ._preparing import PreparedStudy, announce_target, notify_of_rows, provable_on, study_with_splits, unless_met
from ._results import Alternatives
from ._review import Review
from ._siblings import datamodules
from .runs import Run

_SPLITS = {"val_fraction": 0, "test_fraction": 0}  # those of a payroll
_SHIFT_FACTORS = (0, 1 / 3, 2 / 3, 1, 1.5, 2)  # multiples of the chosen shift, for the report's trade-off curve


@recorded()
def repair(
    data: Frame,
    *,
    prediction: str | Sequence[str],
    max_gap: float = COMMAND_DEFAULT_GAP,
    budget: Budget | None = None,
    ids: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> Run:
    """Brings a table's column of scores within a budget, by maps or a correction, and writes a run folder.

    The scores must come from rows that their model was not trained on. `data_options` are the command's other flags,
    such as `sensitive`, `target`, `hide_sensitive`, `read`, `level_up`, `min_ratio` and `top`, and the options
    of `datamodules.Study`. `method` may be "maps" or "network", to choose the kind of repair.

    With `max_mean_gap` and no `target`, as for a payroll, all rows are repaired and judged. Give a `test_fraction` to
    judge the repair on held-out rows instead.

    Examples:
        >>> from datamodules import loans
        >>> run = repair(loans(2000).drop(columns="repaid"), prediction="household_income", sensitive="married")
        >>> run.summary["test"]["gap"] < run.summary["unpenalised"]["gap"] / 2
        True
    """
    given = data_options | {"prediction": prediction, "id": [*as_names(ids), *names_in(data_options.get("id"))]}
    as_given = storable({"data": name_of(data), **given})
    given |= {"max_gap": max_gap, "budget": budget, "out": out, "overwrite": overwrite}
    return Run.load(run_repair(data, given, as_given, str))


def run_repair(source: Any, given: dict[str, Any], as_given: dict[str, Any], wording: Wording) -> Path:
    """Repairs with the `given` options of `repair`, and returns the run's folder. `as_given` go to `options.yaml`."""
    check_has_scores(source, "Repair")
    work = runs.Work("repair")
    options: dict[str, Any] = {"target": None} | study_options(given)
    terms = Terms.taken_from(options, COMMAND_DEFAULT_GAP)
    budget = terms.budget
    assert budget is not None
    out, overwrite = _results.folder_for(options.pop("out", None), source, work), options.pop("overwrite", False)
    runs.check_writable(out, overwrite)
    ids = pop_ids(options)
    prove = options.pop("prove", False)
    level_up = options.pop("level_up", False)
    # A study's `method` is "sound" or "paper", and stays among its options.
    method: Method = "auto"
    if options.get("method", "sound") not in ("sound", "paper"):
        method = options.pop("method")
    with recorded() as notes:
        # Amounts without a target, such as a payroll, are no predictions for new rows: these are the people concerned.
        is_payroll = terms.is_of_amounts and not options["target"] and not _SPLITS.keys() & options.keys()
        study = study_of(source, options | _SPLITS) if is_payroll else study_with_splits(source, options, terms, prove)
        _check_scores(study)
        scores, encoded, train = study.scores, study.encoded, study.splits["train"]
        if level_up:
            check_level_up(selection_of(budget), scores)
        # Repaired scores are never decisions, so the terms stay as they were stated.
        prepared = dataclasses.replace(PreparedStudy.of_scores(study, terms), terms=terms)
        say(f"{len(scores):,} rows. Learning the graph and the weights.")
        notify_of_rows(study, study.table, source, ids)
        notify_if_memorised(scores, encoded.inputs, prepared.truth)
        provable = provable_on(study, terms)
        if prove or not is_payroll:
            announce_target(provable, budget, prove)
        aim = target_for_proof(provable, budget) if prove else budget
        columns = scores, encoded.inputs, prepared.truth, prepared.outcomes
        table, val = (study.table, train) if is_payroll else (study.fit_table, study.splits["val"])
        repairs = Repairs(*columns, table, train, val, aim, study.seed, level_up, is_payroll)
        candidates = repairs.candidates(method, encoded.reads(cell_columns(table)))
        for one in candidates:
            reached = disparity_of(aim).distance_in_words(one.gap)
            error = "" if prepared.truth is None else f", validation error {one.error:.4g}"
            say(f"{one.name.capitalize() + ':':<18} {reached}{error}")
        with held_back() as about_the_choice:
            best = repairs.chosen(candidates)
        model, encoder = assembled(best, study.table, encoded.encoder, encoded.inputs)

        test, repaired = prepared.judged_rows, model(scores, torch.from_numpy(encoder.transform(study.frame)))
        before, after = (prepared.measured(one[test], one[test]) for one in (scores, repaired))
        with unless_met(after):
            emit(*about_the_choice)
        alternatives = _results.blends(before, after) if is_payroll else _alternatives(repairs, best, before, after)
        result = Result(after, before, candidates, best, (scores, repaired))
        review = Review.of(prepared, result, ("Given scores", "Repaired"))
        summary = {
            "data": name_of(source),
            "target": study.roles.target,
            "level_up": level_up,
            **_results.choice_summary(review, best.name.capitalize(), aim, alternatives, encoder.names, wording),
            **_results.summary_of(review, wording),
            **_results.notes_summary(notes, wording),
        }
        if (
            is_payroll
            and not prove
            and best.maps is not None
            and after.judged.verdict() == UNDECIDED
            and not summary["withheld"]
        ):
            summary["verdict_in_words"] = wording(at_limit_in_words(review.judged))
    with runs.building(out, work, overwrite) as (partial, _):
        runs.save_repair(partial, model, encoder, study, ids, after)
        _results.write_results(partial, summary, review, to_keep(as_given, options, terms))
    return out


def _alternatives(repairs: Repairs, chosen: Candidate, before: Measured, after: Measured) -> Alternatives:
    """Scores the test rows under weaker and stronger repairs of the chosen kind, for the trade-off curve."""
    rows, table = before.rows, repairs.table
    if chosen.name == "maps":
        with held_back():
            each = [repairs.maps_for(repairs.scores, other) for other in _results.budgets_up_to(before)]
        return Alternatives("maps", (maps(before.scores, table.group[rows], table.stratum[rows]) for maps in each))
    if chosen.shift is not None and chosen.maps is None:
        shifts = map(chosen.shift.times, _SHIFT_FACTORS)
        return Alternatives("shifts", (shift(before.scores, repairs.inputs[rows]) for shift in shifts))
    return _results.blends(before, after)


def _check_scores(study: datamodules.Study) -> None:
    """Refuses decisions in place of scores: the saved repair will be given the columns as they are."""
    columns = study.frame[study.roles.prediction]
    are_numbers = all(is_numeric(column) for _, column in columns.items())
    if not are_numbers or not np.array_equal(study.scores[:, 0], as_scores(columns.iloc[:, 0])):
        raise ValueError("Decisions cannot be repaired. Give the scores that they were made from, as numbers.")
