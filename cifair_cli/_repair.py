"""From a table with another model's scores to a run folder that repairs them."""

from __future__ import annotations

import functools
import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cifair_reg import Budget
from cifair_reg.columns import Frame, as_names, as_scores, is_numeric
from cifair_reg.diagnostics import recorded, withheld
from cifair_reg.measures import Measured, accuracy_on, aim_to_prove, disparity_of, selection_of
from cifair_reg.repair import Candidate, Method, Repairs, Result, assembled, check_level_up, notify_if_memorised

from . import _results, runs
from ._console import say
from ._preparing import (
    Interpretation,
    announce_aim,
    notify_of_repeats,
    notify_of_small_groups,
    provable_on,
    with_enough_test_rows,
)
from ._review import Review
from ._siblings import datamodules
from .inputs import Terms, Wording, is_built_in, name_of, names_in, study_of, study_options
from .runs import Run

_SHIFT_FACTORS = (0, 1 / 3, 2 / 3, 1, 1.5, 2)  # multiples of the chosen shift, for the report's trade-off curve


def repair(
    data: Frame,
    *,
    prediction: str | Sequence[str],
    max_gap: float = _results.DEFAULT_MAX_GAP,
    budget: Budget | None = None,
    ids: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> Run:
    """Brings a table's column of scores within a budget, by maps or a correction, and writes a run folder.

    The scores must come from rows that their model was not trained on. `data_options` are the command's other flags,
    such as `sensitive`, `target`, `hide_sensitive`, `level_up`, `max_mean_gap`, `min_ratio` and `top`, and the options
    of `datamodules.Study`. `method` may be "maps" or "network", to choose the kind of repair.

    Examples:
        >>> from datamodules import loans
        >>> run = repair(loans(2000).drop(columns="repaid"), prediction="household_income", sensitive="married")
        >>> run.summary["test"]["gap"] < run.summary["unpenalised"]["gap"] / 2
        True
    """
    given = data_options | {"prediction": prediction, "id": [*as_names(ids), *names_in(data_options.get("id"))]}
    stated = json.loads(json.dumps({"data": name_of(data), **given}, default=repr))
    return Run.load(run_repair(data, given | {"max_gap": max_gap, "budget": budget}, out, overwrite, stated, str))


def run_repair(source: Any, given: dict[str, Any], out: Any, overwrite: bool, stated: Any, wording: Wording) -> Path:
    if is_built_in(source):
        raise ValueError(f"The built-in {source} data has no scores. Repair a file that holds features and scores.")
    work = runs.Work("repair")
    options = study_options(given)
    terms = Terms.taken_from(options, _results.DEFAULT_MAX_GAP)
    budget = terms.budget
    assert budget is not None
    out = runs.next_free(_results.default_stem(source), work) if out is None else Path(out)
    runs.check_writable(out, overwrite)
    _results.check_fractions(options)
    ids = options.pop("id", [])
    prove = options.pop("prove", False)
    level_up = options.pop("level_up", False)
    # A study's `method` is "sound" or "paper", and stays among its options.
    method: Method = "auto"
    if options.get("method", "sound") not in ("sound", "paper"):
        method = options.pop("method")
    with recorded() as notes:
        options = {"target": None} | options | {"drop": [*as_names(options.get("drop", ())), *ids]}
        study = study_of(source, with_enough_test_rows(source, options, terms) if prove else options)
        _check_scores(study)
        scores, encoded, train = study.scores, study.encoded, study.splits["train"]
        if level_up:
            check_level_up(selection_of(budget), scores)
        interpreted = Interpretation.of(study, terms)
        truth, outcomes = interpreted.truth, interpreted.outcomes
        accuracy = functools.partial(_accuracy, study, truth)
        say(f"{len(scores):,} rows. Learning the graph and the weights.")
        notify_of_small_groups(study.table)
        notify_of_repeats(study, source, ids)
        notify_if_memorised(scores, encoded.inputs, truth)
        provable = provable_on(study, terms)
        announce_aim(provable, budget, prove)
        aim = aim_to_prove(provable, budget) if prove else budget
        columns = scores, encoded.inputs, truth, outcomes
        repairs = Repairs(*columns, study.fit_table, train, study.splits["val"], aim, study.seed, level_up)
        candidates = repairs.candidates(method, encoded.reads(study.sensitive))
        for one in candidates:
            reached = disparity_of(aim).distance_in_words(one.gap)
            say(f"{one.name.capitalize() + ':':<18} validation error {one.error:.4g}, {reached}")
        best = repairs.chosen(candidates)
        model, encoder = assembled(best, study.table, encoded.encoder, encoded.inputs)

        table = study.table
        test = torch.from_numpy(study.splits["test"])
        repaired = model(scores, torch.from_numpy(encoder.transform(study.frame)))
        target = None if outcomes is None else outcomes[test]
        before, after = (
            terms.with_means(Measured.of(table, test, one, one, accuracy(one), budget, target))
            for one in (scores[test], repaired[test])
        )
        stage_kind, stages = _stages(repairs, best, before, after)
        result = Result(after, before, candidates, best, (scores, repaired))
        review = Review.of(study, result, ("Given scores", "Repaired"), outcomes, terms)
        summary = {
            "data": name_of(source),
            "target": study.roles.target,
            "method": best.name.capitalize(),
            "frontier": _results.frontier(after, stages, accuracy, outcomes),
            "frontier_of": stage_kind,
            "aim": getattr(aim, disparity_of(aim).option),
            "level_up": level_up,
            **_results.inputs_summary(review, encoder.names, wording),
            **_results.summary_of(review, truth, notes, wording),
        }
    with runs.building(out, work, overwrite) as (partial, _):
        runs.save_repair(partial, model, encoder, study, ids, after)
        _results.write_results(partial, summary, review, stated | terms.as_options())
    return out


def _stages(repairs: Repairs, chosen: Candidate, before: Measured, after: Measured) -> tuple[str, Iterable[Tensor]]:
    """For the trade-off curve: the kind of the chosen repair, and the test rows' scores under others of that kind."""
    rows, table = before.rows, repairs.table
    if chosen.name == "maps":
        with withheld():
            each = [repairs.maps_for(repairs.scores, other) for other in _results.budgets_up_to(before)]
        return "maps", (maps(before.scores, table.group[rows], table.stratum[rows]) for maps in each)
    if chosen.shift is not None and chosen.maps is None:
        return "shifts", (chosen.shift.times(factor)(before.scores, repairs.inputs[rows]) for factor in _SHIFT_FACTORS)
    return "blends", _results.blends(before, after)


def _check_scores(study: datamodules.Study) -> None:
    """Refuses decisions in place of scores: the saved repair will be given the columns as they are."""
    columns = study.frame[study.roles.prediction]
    are_numbers = all(is_numeric(column) for _, column in columns.items())
    if not are_numbers or not np.array_equal(study.scores[:, 0], as_scores(columns.iloc[:, 0])):
        raise ValueError("Decisions cannot be repaired. Give the scores that they were made from, as numbers.")


def _accuracy(study: datamodules.Study, truth: Tensor | None, scores: Tensor) -> dict[str, float]:
    """The accuracy of these scores of the test rows; without a target, how far they moved from the given ones."""
    rows = study.splits["test"]
    if truth is None:
        return {"moved": float((scores - study.scores[rows]).square().mean().sqrt())}
    return accuracy_on(scores, truth[rows], study.table.sample_weight_of(rows))
