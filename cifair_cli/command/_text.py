"""The results as text for the terminal, made from the content of summary.json."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from cifair_reg.diagnostics import points
from cifair_reg.measures import NO_GROUP, Disparity, disparity_of

from ..report import (
    amount_lines,
    is_about_amounts,
    measure_lines,
    of_final_model,
    rate_tables,
    reports_selection_rates,
    signed,
    sources_of,
    terms_in,
)

_SETS_SHOWN = 8


def _results_text(summary: Mapping[str, Any], title: str, labels: Sequence[str], ending: str) -> str:
    """Joins the paragraphs that apply. `labels` name the models, as in `measure_lines`."""
    disparity = disparity_of(terms_in(summary))
    measures = _aligned(measure_lines(summary, labels))
    if summary.get("true_gap") is not None:
        measured = points(summary["test"]["gap"])
        measures.append(
            f"The data is invented, so the true decision gap is known: "
            f"{points(summary['true_gap'])}, measured as {measured}."
        )
    by_column = summary.get("separately", {}) if len(summary["sensitive"]) > 1 else {}
    paragraphs = [
        [title, *measures],
        _sets(summary, disparity),
        _questions(summary, disparity),
        _selection(summary),
        _amounts(summary),
        [summary["changes"]["in_words"]] if "changes" in summary else [],
        *([f"By {name} alone: {alone['verdict_in_words']}"] for name, alone in by_column.items()),
        [summary["verdict_in_words"], summary["hidden_confounding"]["in_brief"]],
        [ending],
    ]
    return "\n" + "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _selection(summary: Mapping[str, Any]) -> list[str]:
    if not reports_selection_rates(summary):
        return []
    return _table_of_rates(summary) if "separately" in summary else [*_lowest_ratios(summary), *_steps(summary)]


def _amounts(summary: Mapping[str, Any]) -> list[str]:
    """Lists the final model's difference in means after each adjustment. Empty if nothing was adjusted for."""
    found = amount_lines(summary)
    if found is None or len(found["steps"]) == 1:
        return []
    lines = [[f"  {line['name']}", *(f"{value} ({ends})" for value, ends in line["cells"])] for line in found["steps"]]
    return [f"The difference in means, {found['groups']}, is", *_aligned(lines)]


def _aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines]


def _sets(summary: Mapping[str, Any], disparity: Disparity) -> list[str]:
    """Lists the adjustment sets with their gaps, and what knowledge would leave fewer."""
    names, gaps = summary["adjustment_sets_in_words"], summary["gap_per_set"]
    if len(names) == 1:
        return [f"1 adjustment set: {names[0]}"]
    spread = disparity.interval_in_words(min(gaps), max(gaps)) + disparity.unit
    lines = [f"{len(names)} adjustment sets; the {disparity.noun} runs from {spread} over them:"]
    lines += [
        f"  {name} ({disparity.noun} {disparity.figure_in_words(gap)})" for name, gap in zip(names, gaps, strict=True)
    ]
    if len(names) > _SETS_SHOWN:
        lines[1 + _SETS_SHOWN :] = [f"  and {len(names) - _SETS_SHOWN} more in the report"]
    if summary["admissible"]:
        way = "If only the groups and their causes come before the admissible columns, say so with --admissible-first."
    else:
        sensitive = ",".join(map(str, summary["sensitive"]))
        way = f"If nothing causes the sensitive columns, --exogenous {sensitive} leaves one."
    return [*lines, way]


def _questions(summary: Mapping[str, Any], disparity: Disparity) -> list[str]:
    lines = []
    for one in summary["questions"]:
        lines.append(f"Is it true that {one['in_words']}?")
        for answer, key in (("If so", "yes"), ("If not", "no")):
            lines.append(f"  {answer}, {disparity.distance_in_words(one[f'gap_if_{key}'])}: {one[f'option_if_{key}']}")
    return lines


def _table_of_rates(summary: Mapping[str, Any]) -> list[str]:
    rates = rate_tables(summary)
    lines = [["", "Rows", "Selected", "Weighted rate" if summary["weighted"] else "Rate", "Ratio"]]
    for heading, section in list(rates["models"].values())[-1].items():
        if heading:
            lines.append([f"{heading}:", "", "", "", ""])
        for line in section:
            (rate, _), (ratio, _), *_ = line["cells"]
            ratio = ratio if line["status"] == "measured" else "-"
            mark = " *" if line["under_budget"] else ""
            lines.append([line["group"], f"{line['rows']:,}", f"{line['selected']:,}", rate, ratio + mark])
    found = [f"As observed. {summary['cut_off']['selected_in_words']}", *_aligned(lines)]
    return [*found, "* Further behind than the budget allows."] if rates["has_marks"] else found


def _lowest_ratios(summary: Mapping[str, Any]) -> list[str]:
    """Gives the final model's lowest ratio of selection rates, as observed and under intervention."""
    if not summary.get("test", summary)["has_large_groups"]:
        return []
    lines = [
        line for line in of_final_model(summary["rates"]) if line["output"] == summary["gap_attained_by"]["output"]
    ]
    measured = [line for line in lines if line["status"] == "measured"]
    base = "the highest" if summary["reference"] is None else "the reference's"
    found = [f"Selecting {summary['cut_off']['in_words']}, the lowest ratio to {base} selection rate is"]
    views = {"ratio": "as observed"}
    if summary["basis"] != "as observed":
        views["intervened_ratio"] = "under intervention"
    for key, view in views.items():
        lowest = min(((line[key], line["group"]) for line in measured if line[key] is not None), default=None)
        found.append(
            f"  {lowest[0]:.2f} {view}, for [{lowest[1]}]" if lowest else f"  unknown {view}: none is selected"
        )
    line = next((line for line in lines if line["group"] == NO_GROUP), None)
    if line is not None and line["ratio"] is not None:
        found.append(
            f"The {line['rows']:,} rows without a group are selected at {line['ratio']:.2f} of the others' rate."
        )
    return found


def _steps(summary: Mapping[str, Any]) -> list[str]:
    """Lists the final model's difference in selection rates after each adjustment. Empty if there was none."""
    sources = list(sources_of(summary).values())
    if not sources or len(sources[-1]["steps"]) == 1 or is_about_amounts(summary):
        return []
    lines = [f"  {signed(line)} {line['name']}" for line in sources[-1]["steps"]]
    return [f"The difference there, {sources[-1]['groups']}, in points, is", *lines]


def run_text(summary: Mapping[str, Any], folder: Path) -> str:
    is_repair = "prediction" in summary
    labels = ("Given scores", "Repaired") if is_repair else ("Unpenalised", summary["method"])
    ending = f"{summary['model_in_words']}\n\nRun folder: {folder}\nReport: {folder / 'report.html'}"
    if not is_repair:
        ending += f"\nCurves: tensorboard --logdir {folder / 'logs'}"
    return _results_text(summary, f"On {summary['split_rows']['test']:,} test rows:", labels, ending)


def audit_text(summary: Mapping[str, Any], folder: Path) -> str:
    labels = ["As observed"] if summary["basis"] == "as observed" else ["Unadjusted", "Under intervention"]
    return _results_text(summary, f"On {summary['rows']:,} rows:", labels, f"Report: {folder}/report.html")
