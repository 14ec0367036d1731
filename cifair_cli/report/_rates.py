"""The tables of selection rates and errors, as text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_LINES_SHOWN = 120
_ERRORS = {
    "false_positive_rate": "False positives",
    "false_negative_rate": "False negatives",
    "calibration_error": "Calibration error",
    "rmse": "RMSE",
    "mean_score": "Mean score",
}
_IN_UNITS = ("rmse", "mean_score", "mean_outcome")
Line = Mapping[str, Any]


def rate_tables(summary: Mapping[str, Any]) -> dict[str, Any]:
    """For the output that attains the gap: each model's lines, and their errors side by side."""
    output = (summary["gap_attained_by"] or {}).get("output", 0)
    by_model: dict[str, list[Line]] = {}
    for line in summary["rates"]:
        if line["output"] == output:
            by_model.setdefault(line["model"], []).append(line)
    judged = list(by_model.values())[-1]
    measures = {key: name for key, name in _ERRORS.items() if any(line.get(key) is not None for line in judged)}
    errors = [
        {
            **versions[-1],
            "cells": [" \u2192 ".join(_number(one, key) for one in versions) for key in measures]
            + [_number(versions[-1], "mean_outcome")],
        }
        for versions in zip(*by_model.values(), strict=True)
        if measures
    ]
    return {
        "models": {
            model: [{**line, "cells": _rates(line)} for line in own[:_LINES_SHOWN]] for model, own in by_model.items()
        },
        "error_names": [*measures.values(), "Mean outcome"],
        "errors": errors[:_LINES_SHOWN],
        "is_whole": len(judged) <= _LINES_SHOWN and len(judged) * len(by_model) == len(summary["rates"]),
    }


def _rates(line: Line) -> list[tuple[str, str]]:
    """Each value, and its interval."""
    cells = []
    for key in ("rate", "ratio", "intervened_rate", "intervened_ratio"):
        value, *ends = (line.get(key + end) for end in ("", "_low", "_high"))
        form = ".1%" if key.endswith("rate") else ".2f"
        has_interval = None not in ends and ends[0] != ends[1]
        cells.append(
            (
                "-" if value is None else format(value, form),
                " to ".join(format(end, form) for end in ends) if has_interval else "",
            )
        )
    return cells


def _number(line: Line, key: str) -> str:
    return "-" if line.get(key) is None else format(line[key], ".3g" if key in _IN_UNITS else ".1%")
