"""The gap in the scores' own units, as a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cifair_reg.diagnostics import amount_in_words, points
from cifair_reg.measures import disparity_of

from ..runs import terms_in

Record = Mapping[str, Any]  # one line of a table in summary.json


def is_about_amounts(summary: Mapping[str, Any]) -> bool:
    """Whether the budget compares amounts. The page and the terminal then lead with those, and not with rates."""
    return disparity_of(terms_in(summary)).takes_amounts


def reports_selection_rates(summary: Mapping[str, Any]) -> bool:
    """Whether selection rates are shown. Under a budget on means, they are only if a cut-off was stated."""
    is_stated = summary["cut_off"]["threshold"] is not None or summary["cut_off"]["top"] is not None
    return is_stated or not is_about_amounts(summary)


def in_units(difference: float, low: float, high: float, sign: str = "") -> tuple[str, str]:
    """A difference and its interval, all to the same digit."""
    like = max(abs(difference), (high - low) / 2)
    value, *ends = (amount_in_words(one, like, sign) for one in (difference, low, high))
    return value, " to ".join(ends)


def amount_lines(summary: Mapping[str, Any]) -> dict[str, Any] | None:
    """For the model that the verdict is about: its pair of groups, its steps and its slices. Each has two cells."""
    own = [line for line in summary["mean_sources"] if line["model"] == summary["mean_sources"][-1]["model"]]
    steps = [line for line in own if line["part"] == "step"]
    if not steps:
        return None
    if summary["basis"] == "as observed":  # every step would be the same
        steps = steps[:1]
    return {
        "groups": f"[{steps[0]['group']}] minus [{steps[0]['other_group']}]",
        "steps": [{"name": line["name"], "cells": _step_cells(line)} for line in steps],
        "slices": [{**line, "cells": _slice_cells(line)} for line in summary["mean_slices"]],
    }


def _step_cells(line: Record) -> list[tuple[str, str]]:
    value, *ends = (line[name] for name in ("share", "share_low", "share_high"))
    interval = "" if None in ends else " to ".join(f"{100 * end:+.1f}" for end in ends)
    return [in_units(line["difference"], line["low"], line["high"], "+"), (f"{100 * value:+.1f}%", interval)]


def _slice_cells(line: Record) -> list[tuple[str, str]]:
    share = f"{points(line['gap'])}%", f"{points(line['low'])} to {points(line['high'])}"
    return [in_units(line["difference"], line["difference_low"], line["difference_high"], "+"), share]
