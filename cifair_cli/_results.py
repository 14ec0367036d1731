"""From the reviewed `Result` of a fit, a repair or an audit to its summary and its other files."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from torch import Tensor

from cifair_reg import Budget, decision_gap
from cifair_reg.diagnostics import Diagnostic, listing
from cifair_reg.measures import ANY_GAP, Measured, beats_a_constant, cut_off_in_words, disparity_of, large_groups_of

from . import runs
from ._review import Review
from ._siblings import datamodules
from ._tables import publishable_rates
from .inputs import Wording, name_of
from .report import reports_selection_rates, write_report

_SHARES_OF_THE_BLEND = (0, 0.2, 0.4, 0.6, 0.8, 0.9, 1)  # t in (1 - t) * before + t * after
_SHARES_OF_THE_GAP = (0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05)  # the budgets on the report's trade-off curve


class Alternatives(NamedTuple):
    """The models on the report's trade-off curve. `scores` has each one's (test rows, outputs), the baseline's first.

    `kind` is "maps" (for other limits), "shifts" (multiples of the chosen shift) or "blends" (of baseline and final).
    """

    kind: str
    scores: Iterable[Tensor]


def folder_for(out: str | os.PathLike[str] | None, source: Any, work: runs.Work) -> Path:
    """Returns `out`, or by default runs/NAME-1, runs/NAME-2 and so on, named after the source."""
    name = re.sub(r"[^\w-]+", "_", name_of(source).partition(".")[0])[:60] or "table"
    return runs.next_free(Path("runs") / name, work) if out is None else Path(out)


def _frontier(review: Review, alternatives: Alternatives) -> list[dict[str, float]]:
    """Measures each alternative's gap, in the budget's terms, and its accuracy. Undefined points are left out."""
    prepared, final = review.prepared, review.result.final
    found = []
    for scores in alternatives.scores:
        target = prepared.outcomes_of(final.rows)
        gap = decision_gap(scores, final.table, final.rows, budget=final.judged.budget, target=target)
        found.append({"gap": large_groups_of(gap).value, **prepared.test_accuracy(scores)})
    return [point for point in found if all(map(math.isfinite, point.values()))]


def blends(before: Measured, after: Measured) -> Alternatives:
    return Alternatives("blends", (before.scores.lerp(after.scores, share) for share in _SHARES_OF_THE_BLEND))


def budgets_up_to(before: Measured) -> list[Budget]:
    widest = max(large_groups_of(before.judged).value, 0.02)
    terms = before.judged.budget or ANY_GAP
    return [terms.with_limit(limit) for limit in (1, *(widest * share for share in _SHARES_OF_THE_GAP))]


def _caveats(study: datamodules.Study, truth: Tensor | None, before: Measured, after: Measured) -> list[str]:
    """What would make "Met" mislead, if it stood alone."""
    if truth is None or truth.isnan().any():
        is_constant = bool((after.scores == after.scores[0]).all())
        return ["But the scores are all the same, and a constant meets every budget."] if is_constant else []
    found = []
    if not beats_a_constant(before.scores, truth[after.rows]):
        subject = "the scores predict" if study.roles.prediction else "even without the penalty the model predicts"
        found.append(f"But {subject} no better than a constant, which meets every budget. Check the columns and notes.")
    elif not beats_a_constant(after.scores, truth[after.rows]):
        found.append("But this model predicts no better than a constant, which meets every budget.")
    leaks = [name for name in study.giveaways if name in study.encoded.encoder.names]
    if leaks:
        found.append(f"Mind that {listing(leaks)} gives the target away.")
    return found


def choice_summary(
    review: Review, method: str, aim: Budget | None, alternatives: Alternatives, columns: list[Any], wording: Wording
) -> dict[str, Any]:
    """Returns what a fit's and a repair's summaries say of the chosen model, which reads these `columns`.

    `aim` is the budget that the model was made for. With `prove` it is tighter than the one that it is judged by.
    """
    return {
        "method": method,
        "frontier": _frontier(review, alternatives),
        "frontier_of": alternatives.kind,
        "aim": aim and getattr(aim, disparity_of(aim).option),
        **_inputs_summary(review, columns, wording),
    }


def _inputs_summary(review: Review, columns: list[Any], wording: Wording) -> dict[str, Any]:
    """Whether the model, which reads these `columns`, treats groups differently."""
    study, has_maps = review.prepared.study, review.result.chosen is not None and review.result.chosen.is_mapped
    names = f"the sensitive column{'s' if len(study.sensitive) > 1 else ''} ({listing(study.sensitive)})"
    subject = "This repair" if study.roles.prediction else "This model"
    reads = bool(set(study.sensitive) & set(columns))
    if reads:
        adjusts = " and adjusts scores by group" if has_maps else ""
        words = (
            f"{subject} reads {names}{adjusts}. Rules on lending and hiring often "
            "forbid that; `hide_sensitive=True` does without."
        )
    else:
        words = f"{subject} does not read {names}, and predicts without."
        if study.roles.prediction and columns:
            words += (
                " It uses the other columns as a proxy for the groups, which rules on lending and hiring may forbid."
            )
        if study.roles.prediction:
            words += " Whether the given scores' own model read the groups is not known here."
    if review.judged.selection is not None:
        words += (
            f" It is made fair only when selecting {cut_off_in_words(review.selection)}: act on the column "
            "'decision' of its predictions."
        )
    return {"reads_sensitive": reads, "adjusts_by_group": has_maps, "model_in_words": wording(words)}


def summary_of(
    review: Review, notes: Sequence[Diagnostic], wording: Wording, caveats: Sequence[str] = ()
) -> dict[str, Any]:
    """What every summary.json holds. `truth` is the target of all rows, and `notes` are the findings being recorded."""
    study, result = review.prepared.study, review.result
    assert result.baseline is not None
    before, after = runs.measures_summary(result.baseline), runs.measures_summary(result.final)
    caveats = [*_caveats(study, review.prepared.truth, result.baseline, result.final), *caveats]
    found = {"format_version": runs.FORMAT_VERSION, **runs.study_summary(study)}
    found |= runs.verdict_summary(review.judged, wording, caveats, review.pooling_hints(wording))
    found |= review.summary(wording) | ({"prediction": study.roles.prediction} if study.roles.prediction else {})
    if result.chosen is None:
        found |= {**after, "unadjusted": before}
    else:
        found |= {"test": after, "unpenalised": before, "changes": review.changes(), "seed": study.seed}
        found |= {"search": [one.figures() for one in result.candidates]}
        found |= {"split_rows": {name: len(rows) for name, rows in study.splits.items()}}
    return found | {"notes": [wording(one.message) for one in notes], "note_codes": [one.code for one in notes]}


def write_results(folder: Path, summary: dict[str, Any], review: Review, as_given: dict[str, Any] | None) -> None:
    study = review.prepared.study
    study.cpdag.save(folder / "graph.json")
    if as_given is not None:
        runs.write_whole(folder / "options.yaml", yaml.safe_dump(as_given, allow_unicode=True).encode())
    runs.write_csv([review.rates], folder / "rates.csv")
    if "separately" in summary and reports_selection_rates(summary):
        published = publishable_rates(review.rates, review.selection, study.roles.weight is not None)
        runs.write_csv([published], folder / "selection.csv")
    write_report(folder / "report.html", summary, study, review.panels)
    runs.write_json(folder / "summary.json", summary)
