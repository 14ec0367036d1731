"""The content of summary.json as formatted cells and sentences, for the report and the terminal alike.

There are four tables: the models' headline measures, the gap in the scores' units, the selection rates with the errors,
and where the gap comes from.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cifair_reg.diagnostics import amount_in_words, points
from cifair_reg.measures import ANY_GAP, ANY_MEAN_GAP, Budget, Disparity, disparity_of

Record = Mapping[str, Any]  # one line of a table in summary.json
_LINES_SHOWN = 120  # in a table of rates
_ERRORS = {
    "false_positive_rate": "False positives",
    "false_negative_rate": "False negatives",
    "calibration_error": "Calibration error",
    "rmse": "RMSE",
    "mean_score": "Mean score",
}
_IN_UNITS = ("rmse", "mean_score", "mean_outcome")
_HEADINGS = {"measured": "", "too small": "Too small to measure", "not on record": "Not on record"}
_COLUMNS_SHOWN = 3  # of those that account for part of the gap


def terms_in(summary: Mapping[str, Any]) -> Budget:
    """Returns the budget that a summary's verdict is about; without one, the decision gap at any threshold."""
    return Budget(**summary["budget"]) if summary.get("budget") else ANY_GAP


def _by_model(records: Iterable[Record]) -> dict[str, list[Record]]:
    """Groups a table's lines by their model's label. The model that the verdict is about comes last."""
    found: dict[str, list[Record]] = {}
    for record in records:
        found.setdefault(record["model"], []).append(record)
    return found


def of_final_model(records: Sequence[Record]) -> list[Record]:
    return [record for record in records if record["model"] == records[-1]["model"]]


def is_about_amounts(summary: Mapping[str, Any]) -> bool:
    """Whether the budget compares amounts. The page and the terminal then lead with those, and not with rates."""
    return disparity_of(terms_in(summary)).takes_amounts


def reports_selection_rates(summary: Mapping[str, Any]) -> bool:
    """Whether selection rates are shown. Under a budget on means, they are only if a cut-off was stated."""
    is_stated = summary["cut_off"]["threshold"] is not None or summary["cut_off"]["top"] is not None
    return is_stated or not is_about_amounts(summary)


def _in_units(difference: float, low: float, high: float, sign: str = "") -> tuple[str, str]:
    """Formats a difference and its interval, all rounded to the same digit."""
    like = max(abs(difference), (high - low) / 2)
    value, *ends = (amount_in_words(one, like, sign) for one in (difference, low, high))
    return value, " to ".join(ends)


def amount_lines(summary: Mapping[str, Any]) -> dict[str, Any] | None:
    """Tabulates the final model's difference in means, after each adjustment and in each slice.

    Each line has two cells, each a value and its interval: in the scores' units, and as a share. Returns None if the
    scores are not amounts.
    """
    steps = [line for line in of_final_model(summary["mean_sources"]) if line["part"] == "step"]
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
    return [_in_units(line["difference"], line["low"], line["high"], "+"), (f"{100 * value:+.1f}%", interval)]


def _slice_cells(line: Record) -> list[tuple[str, str]]:
    share = f"{points(line['gap'])}%", f"{points(line['low'])} to {points(line['high'])}"
    return [_in_units(line["difference"], line["difference_low"], line["difference_high"], "+"), share]


def measure_lines(summary: Mapping[str, Any], labels: Sequence[str]) -> list[list[str]]:
    """Tabulates accuracy and gaps: a header, and a line for each of the `labels`.

    Two labels name the baseline and the final model, and a single one names the final model.
    """
    both = (summary["unpenalised"], summary["test"]) if "test" in summary else (summary["unadjusted"], summary)
    measures = dict(zip(labels, both[-len(labels) :], strict=True))
    accuracy = [name for name in ("auc", "rmse") if name in both[0]]
    has_means = all("mean_gap" in one for one in measures.values())
    # A budget on amounts shows only the means. Any other shows the decision gap, and then the figure that it limits.
    shown = {one.name: one for one in map(disparity_of, (None, terms_in(summary))) if not is_about_amounts(summary)}
    header = ["", *map(str.upper, accuracy), *(f"{one.axis_label} (95%)" for one in shown.values())]
    if has_means:
        header += ["Difference in means (95%)", "Mean gap, % (95%)"]
    lines = [header]
    for label, one in measures.items():
        cells = [_accuracy_cell(name, one[name]) for name in accuracy]
        figures = [_interval_cell(one, disparity) for disparity in shown.values()]
        if has_means:
            figures += [_difference_cell(one), _interval_cell(one, disparity_of(ANY_MEAN_GAP))]
        if not one["has_large_groups"]:
            figures = ["too few rows"] * len(figures)
        lines.append([label, *cells, *figures])
    return lines


def _accuracy_cell(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if name == "auc" else f"{value:.4g}"


def _difference_cell(measures: Mapping[str, Any]) -> str:
    figures = [measures[f"mean_difference{end}"] for end in ("", "_low", "_high")]
    return "-" if None in figures else "{} ({})".format(*_in_units(*figures))


def _interval_cell(measures: Mapping[str, Any], disparity: Disparity) -> str:
    figures = (disparity.scale * measures[disparity.name + end] for end in ("", "_low", "_high"))
    return "{} ({} to {})".format(*(f"{figure:.{disparity.digits}f}" for figure in figures))


def rate_tables(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Tabulates each model's selection rates, and their errors side by side, on the output that attains the gap."""
    output = (summary["gap_attained_by"] or {}).get("output", 0)
    models = _by_model(line for line in summary["rates"] if line["output"] == output)
    judged = list(models.values())[-1]
    is_adjusted = summary["basis"] != "as observed"
    measures = {key: name for key, name in _ERRORS.items() if any(line.get(key) is not None for line in judged)}
    errors = [
        {
            **versions[-1],
            "cells": [" \u2192 ".join(_number(one, key) for one in versions) for key in measures]
            + [_number(versions[-1], "mean_outcome")],
        }
        for versions in zip(*models.values(), strict=True)
        if measures and versions[-1]["status"] != "too small"
    ]
    is_low_favourable = summary["cut_off"]["favourable"] == "low" and "false_positive_rate" in measures
    return {
        "models": {model: _sections(lines[:_LINES_SHOWN], is_adjusted) for model, lines in models.items()},
        "has_marks": any(line["under_budget"] for lines in models.values() for line in lines),
        "error_names": [*measures.values(), "Mean good outcome" if is_low_favourable else "Mean outcome"],
        "errors": errors[:_LINES_SHOWN],
        "is_whole": len(judged) <= _LINES_SHOWN and len(judged) * len(models) == len(summary["rates"]),
    }


def _sections(lines: list[Record], is_adjusted: bool) -> dict[str, list[Record]]:
    """Groups the lines under headings, so that groups that are too small or not on record stand apart."""
    keys = ("rate", "ratio", "intervened_rate", "intervened_ratio") if is_adjusted else ("rate", "ratio")
    sections: dict[str, list[Record]] = {
        heading: [{**line, "cells": _rate_cells(line, keys)} for line in lines if line["status"] == status]
        for status, heading in _HEADINGS.items()
    }
    return {heading: section for heading, section in sections.items() if section}


def _rate_cells(line: Record, keys: tuple[str, ...]) -> list[tuple[str, str]]:
    """Formats each value with its interval. A group that is too small gets only its observed rate."""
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


def signed(line: Record) -> str:
    """Formats a signed difference with its interval: in the scores' units for means, and otherwise in points."""
    if "share" in line:
        return "{} ({})".format(*_in_units(line["difference"], line["low"], line["high"], "+"))
    return f"{100 * line['difference']:+.1f} ({100 * line['low']:+.1f} to {100 * line['high']:+.1f})"


def sources_of(summary: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Breaks down each model's gap, from the lines that `explain_gap` gave.

    By model, it returns the pair of "groups", the "steps" of adjustment, the "columns" that account for most of what is
    left, and a sentence on how the causal "order" matters. A model is left out if there is nothing to take apart.
    """
    found = {}
    for model, lines in _by_model(summary["mean_sources" if is_about_amounts(summary) else "gap_sources"]).items():
        steps, columns, orders = (
            [line for line in lines if line["part"] == part] for part in ("step", "column", "order")
        )
        last = steps[-1]
        # A column is listed only if the last step's interval excludes 0, and balancing the column removes over 15%.
        is_left = last["low"] > 0 or last["high"] < 0
        carrying = [line for line in columns if is_left and line["difference"] / last["difference"] < 0.85]
        if summary["basis"] == "as observed":  # every step would be the same
            steps = steps[:1]
        if len(steps) == 1 and not carrying:
            continue
        found[model] = {
            "groups": f"[{last['group']}] minus [{last['other_group']}]",
            "steps": steps,
            "columns": carrying[:_COLUMNS_SHOWN],
            "order": _order_in_words(orders),
        }
    return found


def _order_in_words(orders: Sequence[Record]) -> str | None:
    """Says how far the difference moves if one more column is taken to cause the admissible ones."""
    if not orders:
        return None
    first, *others = orders
    words = (
        "If only the groups and their causes come before the admissible columns, weights alone put the difference at "
        f"{signed(first)}."
    )
    if not others:
        return words
    furthest = max(others, key=lambda line: abs(line["difference"] - first["difference"]))
    distance = abs(furthest["difference"] - first["difference"])
    move = amount_in_words(distance) if "share" in first else f"{points(distance)} points"
    return (
        f"{words} Putting any one other column before them too moves it by up to {move}: with "
        f"{furthest['name']} it is {signed(furthest)}."
    )
