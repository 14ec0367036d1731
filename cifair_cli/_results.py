"""Storing a reviewed result: summary.json, and the tables, the graph and the report beside it.

`summary_of` gives the entries that every summary has, and `choice_summary` those of a fit or a repair. The terminal's
text and the report's tables are made from the summary.
"""

from __future__ import annotations

import dataclasses
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from torch import Tensor

from cifair_reg import Budget, DecisionGap, decision_gap
from cifair_reg.diagnostics import Diagnostic, in_prose, joined, listing
from cifair_reg.measures import (
    ANY_GAP,
    UNDECIDED,
    Amounts,
    Measured,
    beats_a_constant,
    cut_off_in_words,
    disparity_of,
    failing_slices,
    large_groups_of,
    pair_in_words,
    profile_of,
    reasons_to_withhold,
)

from . import runs
from ._inputs import Wording, name_of
from ._review import Review, publishable_rates
from ._siblings import datamodules
from .report import reports_selection_rates, write_report

_SHARES_OF_THE_BLEND = (0, 0.2, 0.4, 0.6, 0.8, 0.9, 1)  # t in (1 - t) * before + t * after
_SHARES_OF_THE_GAP = (0.8, 0.6, 0.45, 0.3, 0.2, 0.1, 0.05)  # limits for other maps, over the baseline's gap


def folder_for(out: str | os.PathLike[str] | None, source: Any, work: runs.Work) -> Path:
    """Returns `out`, or by default runs/NAME-1, runs/NAME-2 and so on, named after the source."""
    name = re.sub(r"[^\w-]+", "_", name_of(source).partition(".")[0])[:60] or "table"
    return runs.next_free(Path("runs") / name, work) if out is None else Path(out)


def write_results(folder: Path, summary: dict[str, Any], review: Review, options: dict[str, Any]) -> None:
    """Writes all files but the model's. The graph, the options and the profile are what a later `like` audit needs."""
    study = review.prepared.study
    study.cpdag.save(folder / "graph.json")
    runs.write_whole(folder / "options.yaml", yaml.safe_dump(options, allow_unicode=True).encode())
    runs.write_json(
        folder / "profile.json", profile_of(*review.rows_for_profile()) | {"threshold": review.selection.thresholds[-1]}
    )
    runs.write_csv([review.rates], folder / "rates.csv")
    if "separately" in summary and reports_selection_rates(summary):
        published = publishable_rates(review.rates, review.selection, study.roles.weight is not None)
        runs.write_csv([published], folder / "selection.csv")
    write_report(folder / "report.html", summary, study, review.panels)
    runs.write_json(folder / "summary.json", summary)


def notes_summary(notes: Sequence[Diagnostic], wording: Wording) -> dict[str, Any]:
    """Returns the list of `recorded` as a summary's entries. Call it last, since summarising can add to that."""
    return {"notes": [wording(one.message) for one in notes], "note_codes": [one.code for one in notes]}


def summary_of(review: Review, wording: Wording, caveats: Sequence[str] = ()) -> dict[str, Any]:
    """Returns what every summary.json holds. `caveats` are sentences to follow the verdict."""
    study, result = review.prepared.study, review.result
    assert result.baseline is not None
    before, after = measures_summary(result.baseline), measures_summary(result.final)
    caveats = [*_caveats(study, review.prepared.truth, result.baseline, result.final), *caveats]
    caveats += review.about_weak_causes(wording)
    found = {"format_version": runs.FORMAT_VERSION, **_study_summary(study)}
    found |= verdict_summary(review.judged, wording, caveats, review.pooling_hints(wording))
    found |= review.summary(wording) | ({"prediction": study.roles.prediction} if study.roles.prediction else {})
    found["mean_slices"] = [] if result.final.means is None else _worst_of_each_slice(result.final.means)
    if result.chosen is None:
        found |= {**after, "unadjusted": before, "same_pair_unadjusted": _same_pair(result.baseline, result.final)}
    else:
        found |= {"test": after, "unpenalised": before, "changes": review.changes(), "seed": study.seed}
        found |= {"search": [one.figures() for one in result.candidates]}
        found |= {"split_rows": {name: len(rows) for name, rows in study.splits.items()}}
    return found


def _study_summary(study: datamodules.Study) -> dict[str, Any]:
    return {
        "rows": len(study.frame),
        "adjustment_sets": len(study.adjustment_sets),
        "adjustment_sets_in_words": study.table.set_names,
        "adjusted_for": [_set_in_words(one, study) for one in study.adjustment_sets],
        "sensitive": study.sensitive,
        "admissible": study.admissible,
        "weighted": study.roles.weight is not None,
        "pooled": study.table.pooled,
        "rows_without_group": 0 if study.table.known is None else int((~study.table.known).sum()),
        "groups": study.table.summary().round(1).to_dict("records"),
    }


def _set_in_words(parents: Mapping[tuple[Any, ...], tuple[Any, ...]], study: datamodules.Study) -> str:
    """Names what a set adjusts for beside the admissible columns: the groups' causes, and what comes before those."""
    causes, earlier = (
        [
            name
            for columns, names in parents.items()
            if bool(set(columns) & set(study.sensitive)) == of_groups
            for name in names
        ]
        for of_groups in (True, False)
    )
    causes = [name for name in dict.fromkeys(causes) if name not in study.admissible]
    earlier = [name for name in dict.fromkeys(earlier) if name not in [*study.sensitive, *study.admissible, *causes]]
    parts = [f"{in_prose(causes)} (as {'a cause' if len(causes) == 1 else 'causes'} of the groups)"] if causes else []
    parts += [f"what {in_prose(earlier)} may do to the admissible columns"] if earlier else []
    return "; ".join(parts) or ("nothing else" if study.admissible else "nothing")


def measures_summary(measured: Measured) -> dict[str, Any]:
    """Returns a model's figures. All but `gap_all_groups` are of the groups that are large enough to measure."""
    gap, judged = large_groups_of(measured.gap), large_groups_of(measured.judged)
    return {
        **{name: value if math.isfinite(value) else None for name, value in measured.accuracy.items()},
        "has_large_groups": measured.judged.without_small_groups().worst is not None,
        "between": judged.worst and pair_in_words(judged, judged.worst),
        "gap_between": gap.worst and pair_in_words(gap, gap.worst),
        "unfairness": measured.unfairness,
        **_with_interval("gap", gap),
        "gap_min_over_sets": min(gap.per_set),
        **_with_interval("gap_large_groups", gap),
        **_with_interval("gap_all_groups", measured.gap),
        **disparity_of(judged.budget).figures(judged.value, judged.low, judged.high),
        **({} if measured.means is None else _mean_figures(large_groups_of(measured.means))),
    }


def _same_pair(baseline: Measured, final: Measured) -> dict[str, Any]:
    """Returns the baseline's figure between the two groups that attain the final one."""
    gap, worst = baseline.judged, large_groups_of(final.judged).worst
    same = [
        pair
        for pair in gap.pairs
        if worst and (set(pair.groups), pair.output, pair.outcome) == (set(worst.groups), worst.output, worst.outcome)
    ]
    if not same or final.judged.without_small_groups().worst is None:
        return {"has_large_groups": False}
    figures = disparity_of(gap.budget).figures(same[0].value, same[0].low, same[0].high)
    return {"has_large_groups": True, "between": pair_in_words(gap, same[0]), **figures}


def _mean_figures(gap: DecisionGap) -> dict[str, float | None]:
    differences = _differences(None if gap.worst is None else gap.worst.amounts)
    return {**_with_interval("mean_gap", gap), **{f"mean_{name}": value for name, value in differences.items()}}


def _differences(amounts: Amounts | None) -> dict[str, float | None]:
    figures = (None, None, None) if amounts is None else (amounts.difference, amounts.low, amounts.high)
    return dict(zip(("difference", "difference_low", "difference_high"), figures, strict=True))


def _with_interval(name: str, gap: DecisionGap) -> dict[str, float]:
    return {name: gap.value, f"{name}_low": gap.low, f"{name}_high": gap.high}


def verdict_summary(
    gap: DecisionGap, wording: Wording, caveats: Sequence[str] = (), hints: Sequence[str] = ()
) -> dict[str, Any]:
    """Returns the verdict and its grounds. `caveats` must never be parted from it, and `hints` say what to try."""
    budget, large = gap.budget, large_groups_of(gap)
    measured = large if gap.small else gap
    is_undecided = budget is not None and gap.verdict() == measured.verdict() == UNDECIDED
    is_undecided = is_undecided and not gap.doubts and not gap.no_overlap
    lean, rows = measured.outlook() if is_undecided else (None, None)
    between = {one.adjustment_set: pair_in_words(gap, one) for one in sorted(large.pairs, key=lambda one: one.value)}
    attained = large.worst and {
        "groups": [gap.group_names[group] for group in large.worst.groups],
        "stratum": gap.stratum_names[large.worst.stratum],
        "adjustment_set": large.worst.adjustment_set,
        "output": large.worst.output,
    }
    return {
        "max_gap": None if budget is None else budget.max_gap,
        "budget": None if budget is None else dataclasses.asdict(budget),
        "verdict": None if budget is None else gap.verdict(budget),
        "verdict_in_words": " ".join([wording(gap.in_words(budget)), *caveats, *hints]),
        "caveats": list(caveats),
        "withheld": [] if budget is None else reasons_to_withhold(gap, budget),
        "basis": gap.basis,
        "observed_ratio": gap.observed,
        "gap_attained_by": attained,
        "gap_per_set": list(large.per_set),
        "between_per_set": [between.get(index) for index in range(len(large.per_set))],
        "gap_by_chance": measured.by_chance,
        "leans": lean,
        "rows_needed": rows or None,
        "failing_sets": None if budget is None else gap.failing_sets(budget),
        "unbalanced": gap.unbalanced,
        "share_uncompared": gap.uncompared,
        "slices": _worst_of_each_slice(gap),
        "failing_slices": None if budget is None else list(failing_slices(gap, budget)),
        "small_groups": [
            {"group": gap.group_names[group], "stratum": gap.stratum_names[stratum], "rows": count}
            for (stratum, group), count in gap.small.items()
        ],
        "verdict_without_small_groups": None if budget is None else gap.without_small_groups().verdict(budget),
    }


def _worst_of_each_slice(gap: DecisionGap) -> list[dict[str, Any]]:
    """Describes one pair of groups in each slice of the admissible columns. For a ratio, a gap is 1 minus the ratio.

    It is the headline's pair, so that the slices can be compared; or any that is significantly over the limit there.
    """
    headline, failing = large_groups_of(gap).worst, failing_slices(gap, gap.budget) if gap.budget else {}
    same = [one for one in gap.slices if headline and set(one[1].groups) == set(headline.groups)]
    worst = dict.fromkeys(name for name, _ in gap.slices) | dict(sorted(same, key=lambda one: one[1].value)) | failing
    return [
        {"where": name, "gap": pair.value, "low": pair.low, "high": pair.high}
        | {side: gap.group_names[group] for side, group in zip(("ahead", "behind"), pair.groups, strict=True)}
        | ({} if pair.amounts is None else _differences(pair.amounts))
        for name, pair in worst.items()
        if pair is not None
    ]


def _caveats(study: datamodules.Study, truth: Tensor | None, before: Measured, after: Measured) -> list[str]:
    """Words what would make "Met" mislead by itself: a model that is no better than a constant, or target leakage."""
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
        found.append(f"Note that {listing(leaks)} predicts the target almost exactly, which suggests leakage.")
    return found


class Alternatives(NamedTuple):
    """The models on the report's trade-off curve. `scores` has each one's (test rows, outputs), the baseline's first.

    `kind` is "maps" (for other limits), "shifts" (multiples of the chosen shift) or "blends" (of baseline and final).
    """

    kind: str
    scores: Iterable[Tensor]


def blends(before: Measured, after: Measured) -> Alternatives:
    """Interpolates linearly from the baseline's scores to the final ones."""
    return Alternatives("blends", (before.scores.lerp(after.scores, share) for share in _SHARES_OF_THE_BLEND))


def budgets_up_to(before: Measured) -> list[Budget]:
    """Returns budgets of the judged kind: first one that anything keeps, then shares of the baseline's gap."""
    widest = max(large_groups_of(before.judged).value, 0.02)
    terms = before.judged.budget or ANY_GAP
    return [terms.with_limit(limit) for limit in (1, *(widest * share for share in _SHARES_OF_THE_GAP))]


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


def _frontier(review: Review, alternatives: Alternatives) -> list[dict[str, float]]:
    """Measures each alternative's gap, in the budget's terms, and its accuracy. Undefined points are left out."""
    prepared, final = review.prepared, review.result.final
    found = []
    for scores in alternatives.scores:
        target = prepared.outcomes_of(final.rows)
        gap = decision_gap(scores, final.table, final.rows, budget=final.judged.budget, target=target)
        found.append({"gap": large_groups_of(gap).value, **prepared.accuracy_of(scores)})
    return [point for point in found if all(map(math.isfinite, point.values()))]


def _inputs_summary(review: Review, columns: list[Any], wording: Wording) -> dict[str, Any]:
    """Says which `columns` the model or the repair reads, and whether it adjusts scores by group."""
    study, has_maps = review.prepared.study, review.result.chosen is not None and review.result.chosen.is_mapped
    is_repair, used = bool(study.roles.prediction), [name for name in study.sensitive if name in columns]
    subject, uses = "This repair" if is_repair else "This model", in_prose(columns)
    if is_repair:
        uses = f"{uses}, beside the given scores" if columns else "only the given scores"
    if used and review.prepared.terms.is_of_amounts:
        words = f"{subject} uses {uses}. Check that the law lets amounts be set by {in_prose(used)}."
    elif used:
        words = (
            f"{subject} uses {uses}. It {'adjusts scores by' if has_maps else 'can act on'} {in_prose(used)}, which "
            "rules on lending and hiring often forbid. With `hide_sensitive=True` it would not."
        )
    else:
        words = f"{subject} does not use {joined(study.sensitive, ' or ')}. It uses {uses}."
        if is_repair and columns:
            words += " Those columns act as a proxy for the groups, which rules on lending and hiring may forbid."
    if review.judged.selection is not None:
        words += (
            f" It was made fair only when selecting {cut_off_in_words(review.selection)}, so act on the column "
            "'decision' of its predictions."
        )
    found = {"reads": list(columns), "reads_sensitive": bool(used), "adjusts_by_group": has_maps}
    return found | {"model_in_words": wording(words)}
