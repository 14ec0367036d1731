"""The results as text."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cifair_reg.measures import NO_GROUP, figure_in_words, interval_in_words, points

from ..report import measure_lines, signed, sources_of
from ..runs import terms_in

_SETS_SHOWN = 8


def _text(summary: Mapping[str, Any], title: str, measures: Mapping[str, Any], ending: str) -> str:
    terms = terms_in(summary)
    lines, noun = measure_lines(measures, terms), "ratio" if terms.is_ratio else "gap"
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines]
    names, gaps = summary["adjustment_sets_in_words"], summary["gap_per_set"]
    sets = [
        f"  {name} ({noun} {figure_in_words(terms, gap)})" for name, gap in zip(names[:_SETS_SHOWN], gaps, strict=False)
    ]
    if len(names) > _SETS_SHOWN:
        sets.append(f"  and {len(names) - _SETS_SHOWN} more in the report")
    if len(names) > 1 and not summary["admissible"]:
        sets.append(
            f"If nothing causes the sensitive columns, --exogenous {','.join(map(str, summary['sensitive']))} "
            "leaves one."
        )
    if len(names) > 1 and summary["admissible"]:
        sets.append(
            "If only the groups and their causes come before the admissible columns, say so with --admissible-first."
        )
    ends = interval_in_words(terms, min(gaps), max(gaps)) + " points" * (not terms.is_ratio)
    spread = f"; the {noun} runs from {ends} over them" * (len(names) > 1)
    heading = f"{len(names)} adjustment set{'s' * (len(names) > 1)}{spread}:"
    if summary.get("true_gap") is not None:
        measured = points(summary["test"]["gap"])
        table.append(
            f"The data is invented, so the true {'gap' if terms.is_plain else 'gap at any threshold'} is known: "
            f"{points(summary['true_gap'])}, measured as {measured}."
        )
    verdict = [summary["verdict_in_words"], summary["hidden_confounding"]["in_words"]]
    return "\n".join(
        [
            "",
            title,
            *table,
            "",
            heading,
            *sets,
            "",
            *_lowest_ratios(summary),
            *_steps(summary),
            "",
            *verdict,
            "",
            ending,
        ]
    )


def _lowest_ratios(summary: Mapping[str, Any]) -> list[str]:
    lines = [line for line in summary["rates"] if line["model"] == summary["rates"][-1]["model"]]
    unknown, lines = (
        [line for line in lines if line["group"] == NO_GROUP],
        [line for line in lines if line["group"] != NO_GROUP],
    )
    found = [f"Selecting {summary['cut_off']['in_words']}, the lowest ratio to the highest selection rate is"]
    for key, view in (("ratio", "as observed"), ("intervened_ratio", "under intervention")):
        lowest = min(((line[key], line["group"]) for line in lines if line[key] is not None), default=None)
        found.append(
            f"  {lowest[0]:.2f} {view}, for [{lowest[1]}]" if lowest else f"  unknown {view}: none is selected"
        )
    for line in unknown[:1]:
        if line["ratio"] is not None:
            found.append(
                f"The {line['rows']:,} rows without a group are selected at {line['ratio']:.2f} of the others' rate."
            )
    return found


def _steps(summary: Mapping[str, Any]) -> list[str]:
    """Of the model that the verdict is about, where anything was adjusted for."""
    own = list(sources_of(summary).values())[-1:]
    if not own or len({line["difference"] for line in own[0]["steps"]}) == 1:
        return []
    lines = [f"  {signed(line)} {line['name']}" for line in own[0]["steps"]]
    return [f"The difference there, {own[0]['groups']}, in points, is", *lines]


def run_text(summary: Mapping[str, Any], folder: Path) -> str:
    is_repair = "prediction" in summary
    labels = ("Given scores", "Repaired") if is_repair else ("Unpenalised", summary["method"])
    measures = dict(zip(labels, (summary["unpenalised"], summary["test"]), strict=True))
    ending = f"{summary['model_in_words']}\n\nRun folder: {folder}\nReport: {folder / 'report.html'}"
    ending += "" if is_repair else f"\nCurves: tensorboard --logdir {folder / 'logs'}"
    return _text(summary, f"On {summary['split_rows']['test']:,} test rows:", measures, ending)


def audit_text(summary: Mapping[str, Any], folder: Path | None) -> str:
    measures = {"Unadjusted": summary["unadjusted"], "Under intervention": summary}
    return _text(summary, f"On {summary['rows']:,} rows:", measures, f"Report: {folder}/report.html")
