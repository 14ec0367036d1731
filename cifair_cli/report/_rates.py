"""The tables of selection rates and errors, as text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ._amounts import Record

_LINES_SHOWN = 120
_ERRORS = {
    "false_positive_rate": "False positives",
    "false_negative_rate": "False negatives",
    "calibration_error": "Calibration error",
    "rmse": "RMSE",
    "mean_score": "Mean score",
}
_IN_UNITS = ("rmse", "mean_score", "mean_outcome")
_HEADINGS = {"measured": "", "too small": "Too small to measure", "not on record": "Not on record"}


def rate_tables(summary: Mapping[str, Any]) -> dict[str, Any]:
    """For the output that attains the gap: each model's lines, and their errors side by side."""
    output = (summary["gap_attained_by"] or {}).get("output", 0)
    by_model: dict[str, list[Record]] = {}
    for line in summary["rates"]:
        if line["output"] == output:
            by_model.setdefault(line["model"], []).append(line)
    judged = list(by_model.values())[-1]
    is_adjusted = summary["basis"] != "as observed"
    measures = {key: name for key, name in _ERRORS.items() if any(line.get(key) is not None for line in judged)}
    errors = [
        {
            **versions[-1],
            "cells": [" \u2192 ".join(_number(one, key) for one in versions) for key in measures]
            + [_number(versions[-1], "mean_outcome")],
        }
        for versions in zip(*by_model.values(), strict=True)
        if measures and versions[-1]["status"] != "too small"
    ]
    is_low_favourable = summary["cut_off"]["favourable"] == "low" and "false_positive_rate" in measures
    return {
        "models": {model: _sections(own[:_LINES_SHOWN], is_adjusted) for model, own in by_model.items()},
        "has_marks": any(line["under_budget"] for own in by_model.values() for line in own),
        "error_names": [*measures.values(), "Mean good outcome" if is_low_favourable else "Mean outcome"],
        "errors": errors[:_LINES_SHOWN],
        "is_whole": len(judged) <= _LINES_SHOWN and len(judged) * len(by_model) == len(summary["rates"]),
    }


def _sections(lines: list[Record], is_adjusted: bool) -> dict[str, list[Record]]:
    """The lines by heading. Groups that are too small or not on record stand apart."""
    keys = ("rate", "ratio", "intervened_rate", "intervened_ratio") if is_adjusted else ("rate", "ratio")
    sections: dict[str, list[Record]] = {
        heading: [{**line, "cells": _rates(line, keys)} for line in lines if line["status"] == status]
        for status, heading in _HEADINGS.items()
    }
    return {heading: own for heading, own in sections.items() if own}


def _rates(line: Record, keys: tuple[str, ...]) -> list[tuple[str, str]]:
    """Each value, and its interval. A group that is too small gets only its observed rate."""
    cells = []
    for key in keys:
        is_shown = key == "rate" or line["status"] != "too small"
        value, *ends = (line.get(key + end) if is_shown else None for end in ("", "_low", "_high"))
        form = ".1%" if key.endswith("rate") else ".2f"
        has_interval = None not in ends and ends[0] != ends[1]
        interval = " to ".join(format(end, form) for end in ends) if has_interval else ""
        cells.append(("-" if value is None else format(value, form), interval))
    return cells


def _number(line: Record, key: str) -> str:
    return "-" if line.get(key) is None else format(line[key], ".3g" if key in _IN_UNITS else ".1%")
