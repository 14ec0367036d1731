"""The results as text for the terminal, made from the content of summary.json."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cifair_reg.diagnostics import joined, points
from cifair_reg.measures import NO_GROUP, Disparity, disparity_of

from ..report import tables

_SETS_SHOWN = 8


def _results_text(summary: dict[str, Any], ending: str) -> str:
    """Joins the paragraphs that apply."""
    disparity, test_rows = disparity_of(tables.terms_in(summary)), summary.get("split_rows", {}).get("test")
    title = f"On {test_rows:,} test rows" if test_rows else f"On all {summary['rows']:,} rows"
    measures = [f"{title}, with 95% intervals:", *_aligned(tables.measure_lines(summary))]
    if summary.get("true_gap") is not None:
        measures.append(
            f"The data is invented, so the true gap at the worst threshold is known: {points(summary['true_gap'])} "
            f"points, measured as {points(summary['test']['gap'])}."
        )
    by_column = summary.get("separately", {}) if len(summary["sensitive"]) > 1 else {}
    paragraphs = [
        measures,
        _sets(summary),
        _questions(summary, disparity),
        _selection(summary),
        _aligned(tables.pay_lines(summary)),
        _aligned(tables.explained_lines(summary)),
        [*_aligned(tables.comparison_lines(summary)), summary["comparison_in_words"]]
        if "comparison" in summary
        else [],
        [*_aligned(tables.change_lines(summary)), summary["change"]["in_words"]] if summary.get("change") else [],
        [*_aligned(tables.cost_lines(summary)), summary["changes"]["in_words"]] if "changes" in summary else [],
        *([f"By {name} alone: {alone['verdict_in_words']}"] for name, alone in by_column.items()),
        [summary["verdict_in_words"], summary["hidden_confounding"]["in_brief"]],
        [ending],
    ]
    return "\n" + "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _selection(summary: Mapping[str, Any]) -> list[str]:
    if not tables.reports_selection_rates(summary):
        return []
    return _table_of_rates(summary) if "separately" in summary else [*_lowest_ratios(summary), *_steps(summary)]


def _aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines]


def _sets(summary: Mapping[str, Any]) -> list[str]:
    """Says what is adjusted for. Of several sets it lists the first, and what knowledge would leave fewer."""
    lines, words = tables.set_lines(summary), tables.adjustment_in_words(summary)
    if not lines:
        return [words]
    shown = [f"  {figure}: {name}" for name, figure, _ in lines[1 : 1 + _SETS_SHOWN]]
    shown += [f"  and {len(lines) - 1 - _SETS_SHOWN} more in the report"] * (len(lines) - 1 > _SETS_SHOWN)
    if summary["admissible"]:
        way = "If no other column influences the admissible ones, say so with --admissible-first."
    else:
        way = (
            f"If nothing causes the sensitive columns, --exogenous {joined(summary['sensitive'], ',')} leaves one set."
        )
    return [words, *shown, way]


def _questions(summary: Mapping[str, Any], disparity: Disparity) -> list[str]:
    lines = []
    for one in summary["questions"]:
        lines.append(f"Is it true that {one['in_words']}?")
        for answer, key in (("If so", "yes"), ("If not", "no")):
            lines.append(f"  {answer}, {disparity.distance_in_words(one[f'gap_if_{key}'])}: {one[f'option_if_{key}']}")
    return lines


def _table_of_rates(summary: Mapping[str, Any]) -> list[str]:
    rates = tables.rate_tables(summary)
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
        line
        for line in tables.of_final_model(summary["rates"])
        if line["output"] == summary["gap_attained_by"]["output"]
    ]
    measured = [line for line in lines if line["status"] == "measured"]
    found = [f"When selecting {summary['cut_off']['in_words']}, the lowest ratio of selection rates is"]
    for key, view in {"ratio": "as observed", "intervened_ratio": summary["basis"]}.items():
        ratios = sorted((line[key], line["group"], line["by"]) for line in measured if line[key] is not None)
        if ratios and (key == "ratio" or view != "as observed"):
            (lowest, group, by), bases = ratios[0], [one[1] for one in ratios if one[0] == 1 and one[2] == ratios[0][2]]
            found.append(f"  {lowest:.2f} {view}, for [{group}] against [{bases[0] if bases else by}]")
    found += ["  unknown, since nobody is selected"] * (len(found) == 1)
    line = next((line for line in lines if line["group"] == NO_GROUP), None)
    if line is not None and line["ratio"] is not None:
        found.append(
            f"The {line['rows']:,} rows without a group are selected at {line['ratio']:.2f} of the others' rate."
        )
    return found


def _steps(summary: Mapping[str, Any]) -> list[str]:
    """Lists the final model's difference in selection rates after each adjustment. Empty if there was none."""
    sources = list(tables.sources_of(summary).values())
    if not sources or len(sources[-1]["steps"]) == 1 or tables.is_about_amounts(summary):
        return []
    lines = [f"  {tables.signed(line)} {line['name']}" for line in sources[-1]["steps"]]
    return [f"At that cut-off, the selection rate of {sources[-1]['groups']} is, in points,", *lines]


def run_text(summary: dict[str, Any], folder: Path) -> str:
    ending = f"{summary['model_in_words']}\n\nRun folder: {folder}\nReport: {folder / 'report.html'}"
    if "prediction" not in summary:
        ending += f"\nCurves: tensorboard --logdir {folder / 'logs'}"
    return _results_text(summary, ending)


def audit_text(summary: dict[str, Any], folder: Path) -> str:
    return _results_text(summary, f"Report: {folder}/report.html")
