"""What the commands print."""

from __future__ import annotations

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from ._measures import points

_SETS_SHOWN = 8


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def printable(text: str) -> str:
    """A user's text must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def say(line: str) -> None:
    """Progress and notes go to stderr, and only results to stdout."""
    if is_first_rank():
        print(printable(line), file=sys.stderr, flush=True)


def measure_lines(measures: Mapping[str, Mapping[str, Any]]) -> list[list[str]]:
    """A header and a line per model, for the terminal and the report alike."""
    first = next(iter(measures.values()))
    accuracy = [name for name in ("auc", "rmse") if name in first]
    noisy = any(one["gap_large_groups"] < one["gap"] for one in measures.values())
    header = ["", *map(str.upper, accuracy), "Unfairness", "Decision gap, points (95%)", *["Large groups only"] * noisy]
    return [header] + [
        [
            label,
            *("-" if one[name] is None else format(one[name], ".3f" if name == "auc" else ".4g") for name in accuracy),
            f"{one['unfairness']:.4f}",
            f"{points(one['gap'])} ({points(one['gap_low'])} to {points(one['gap_high'])})",
            *[points(one["gap_large_groups"])] * noisy,
        ]
        for label, one in measures.items()
    ]


def _text(summary: Mapping[str, Any], title: str, measures: Mapping[str, Any], ending: str) -> str:
    lines = measure_lines(measures)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ["  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in lines]
    names, gaps = summary["adjustment_sets_in_words"], summary["gap_per_set"]
    sets = [f"  {name} (gap {points(gap)})" for name, gap in zip(names[:_SETS_SHOWN], gaps, strict=False)]
    if len(names) > _SETS_SHOWN:
        sets.append(f"  and {len(names) - _SETS_SHOWN} more in the report")
    if len(names) > 1 and not summary["admissible"]:
        sets.append(
            f"If nothing causes the sensitive columns, --exogenous {','.join(map(str, summary['sensitive']))} "
            "leaves one."
        )
    spread = f"; the gap runs from {points(min(gaps))} to {points(max(gaps))} points over them" * (len(names) > 1)
    heading = f"{len(names)} adjustment set{'s' * (len(names) > 1)}{spread}:"
    return "\n".join(["", title, *table, "", heading, *sets, "", summary["verdict_in_words"], "", ending])


def fit_text(summary: Mapping[str, Any], folder: Path) -> str:
    measures = {"Unpenalised": summary["unpenalised"], f"Penalty weight {summary['penalty_weight']:g}": summary["test"]}
    ending = f"Run folder: {folder}\nReport: {folder / 'report.html'}\nCurves: tensorboard --logdir {folder / 'logs'}"
    return _text(summary, f"On {summary['split_rows']['test']:,} test rows:", measures, ending)


def audit_text(summary: Mapping[str, Any], folder: Path | None) -> str:
    measures = {"Unadjusted": summary["unadjusted"], "Under intervention": summary}
    return _text(summary, f"On {summary['rows']:,} rows:", measures, f"Report: {folder}/report.html")
