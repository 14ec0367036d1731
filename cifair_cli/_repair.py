"""From a table with another model's scores to a run folder that repairs them."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cifair_reg.columns import Frame, as_names, is_numeric, notify
from cifair_reg.measures import Measured, accuracy_on, check_budget, points, small_groups_note
from cifair_reg.repair import MARGIN, Repairs, assembled, best_of, fitted_maps

from . import _results, runs
from ._console import say
from ._review import CutOff, Review, aim_for, announce_aim, notify_of_repeats, with_room_to_prove
from ._siblings import datamodules
from .inputs import Wording, collected_notes, is_built_in, name_of, names_in, study_of, study_options
from .runs import Run


def repair(
    data: Frame,
    *,
    prediction: str | Sequence[str],
    max_gap: float = _results.DEFAULT_MAX_GAP,
    ids: Sequence[str] = (),
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **data_options: Any,
) -> Run:
    """Brings a table's column of scores within `max_gap`, by maps or a correcting network, and writes a run folder.

    The scores must come from rows that their model was not trained on. `data_options` are the command's other flags,
    such as `sensitive`, `target`, `hide_sensitive`, `prove` and `top`, and the options of `datamodules.Study`.

    Examples:
        >>> from datamodules import loans
        >>> run = repair(loans(2000).drop(columns="repaid"), prediction="household_income", sensitive="married")
        >>> run.summary["test"]["gap"] < run.summary["unpenalised"]["gap"] / 2
        True
    """
    given = data_options | {"prediction": prediction, "id": [*as_names(ids), *names_in(data_options.get("id"))]}
    recorded = json.loads(json.dumps({"data": name_of(data), **given}, default=repr))
    return Run.load(run_repair(data, given, max_gap, out, overwrite, recorded, str))


def run_repair(
    source: Any, given: dict[str, Any], max_gap: float, out: Any, overwrite: bool, recorded: Any, wording: Wording
) -> Path:
    check_budget(max_gap)
    if is_built_in(source):
        raise ValueError(f"The built-in {source} data has no scores. Repair a file that holds features and scores.")
    work, options = runs.Work("repair"), study_options(given)
    out = runs.next_free(_results.default_stem(source), work) if out is None else Path(out)
    runs.check_writable(out, overwrite)
    _results.check_fractions(options)
    ids, prove, cut_off = options.pop("id", []), options.pop("prove", False), CutOff.taken_from(options)
    with collected_notes(wording) as notes:
        options = {"target": None} | options | {"drop": [*as_names(options.get("drop", ())), *ids]}
        study = study_of(source, with_room_to_prove(source, options, max_gap) if prove else options)
        if not all(is_numeric(study.frame[name]) for name in study.roles.prediction):
            raise ValueError("Decisions cannot be repaired. Give the scores that they were made from, as numbers.")
        scores, encoded, train = study.scores, study.encoded, study.splits["train"]
        say(f"{len(scores):,} rows. Learning the graph and the weights.")
        if note := small_groups_note(study.table):
            notify(note)
        notify_of_repeats(study, ids)
        announce_aim(study, max_gap, prove)
        shared = study.fit_table, train, study.splits["val"], (aim := aim_for(study, max_gap, prove)), study.seed
        candidates = Repairs(scores, encoded.inputs, study.outcomes, *shared).candidates(
            "auto", encoded.reads(study.sensitive)
        )
        for one in candidates:
            say(f"{one.name.capitalize() + ':':<18} validation error {one.error:.4g}, gap {points(one.gap)} points")
        model, encoder = assembled(best := best_of(candidates, aim), study.table, encoded.encoder, encoded.inputs)

        test, table = torch.from_numpy(study.splits["test"]), study.table
        repaired = model(scores[test], torch.from_numpy(encoder.transform(study.frame.iloc[test.numpy()])))
        before, after = (Measured.of(table, test, one, one, _accuracy(study, one)) for one in (scores[test], repaired))
        stages = _results.blends(before, after)
        if best.name == "maps":
            each = (
                fitted_maps(scores[train], study.fit_table, gap, train, MARGIN)
                for gap in _results.budgets_up_to(before)
            )
            stages = (maps(scores[test], table.group[test], table.stratum[test]) for maps, _ in each)
        review = Review.of({"Given scores": before, "Repaired": after}, study.outcomes, cut_off, max_gap)
        summary = {
            "data": name_of(source),
            **runs.study_summary(study),
            "split_rows": {name: len(rows) for name, rows in study.splits.items()},
            "prediction": study.roles.prediction,
            "target": study.roles.target,
            "seed": study.seed,
            "method": best.name.capitalize(),
            **_results.reading_summary(study, encoder.names, best.maps is not None, wording),
            **runs.verdict_summary(after.gap, max_gap, _results.caveats(study, study.outcomes, before, after)),
            "test": runs.measures_summary(after),
            "unpenalised": runs.measures_summary(before),
            "search": [{key: getattr(one, key) for key in ("name", "error", "excess", "gap")} for one in candidates],
            "frontier": _results.frontier(after, stages, lambda one: _accuracy(study, one)),
            "frontier_of": "maps" if best.name == "maps" else "blends",
            "aim": aim,
            **review.summary(),
            "notes": notes,
        }
    with runs.building(out, work, overwrite) as (partial, _):
        runs.save_repair(partial, model, encoder, study, ids)
        _results.write_results(partial, study, summary, review, recorded | {"max_gap": max_gap})
    return out


def _accuracy(study: datamodules.Study, scores: Tensor) -> dict[str, float]:
    """On the test rows. Without a target, how far the scores moved."""
    rows = study.splits["test"]
    if study.outcomes is None:
        return {"moved": float((scores - study.scores[rows]).square().mean().sqrt())}
    return accuracy_on(scores, study.outcomes[rows], study.table.sample_weight_of(rows))
