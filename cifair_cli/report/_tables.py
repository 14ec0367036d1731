"""The content of summary.json as formatted cells and sentences, for the report and the terminal alike.

A function whose name ends in `_lines` returns a header and then the table's lines, or nothing if it does not apply.
A figure's 95% interval follows it in brackets.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cifair_reg.diagnostics import amount_in_words, in_prose, listing, points
from cifair_reg.measures import ANY_GAP, Budget, Disparity, disparity_of, shown_verdict

Record = Mapping[str, Any]  # one line of a table in summary.json
Lines = list[list[str]]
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
_STEPS = {"after the groups' causes": "adjusted for what causes the groups"}  # as stored, and as shown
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


def labels_of(summary: Mapping[str, Any]) -> list[str]:
    """Names the measured models or weights. The last is the one that the verdict is about."""
    if "method" in summary:
        return ["Given scores", "Repaired"] if "prediction" in summary else ["Without the penalty", "Chosen model"]
    return list(dict.fromkeys(["As observed", summary["basis"].capitalize()]))


def _in_units(difference: float, low: float, high: float) -> str:
    """Formats a signed difference and its interval, all rounded to the same digit."""
    like = max(abs(difference), (high - low) / 2)
    return "{} ({} to {})".format(*(amount_in_words(one, like, "+") for one in (difference, low, high)))


def _with_interval(figures: Iterable[float] | None, form: str, scale: float = 1) -> str:
    return "-" if figures is None else "{} ({} to {})".format(*(format(scale * one, form) for one in figures))


def _ends(line: Record, name: str) -> list[float]:
    return [line[name + end] for end in ("", "_low", "_high")]


def figure_cell(measures: Record, disparity: Disparity) -> str:
    if not measures["has_large_groups"]:
        return "too few rows"
    return _with_interval(_ends(measures, disparity.name), f".{disparity.digits}f", disparity.scale)


def _accuracy_cell(name: str, value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.3f}" if name == "auc" else amount_in_words(value, value / 10)


def measure_lines(summary: dict[str, Any]) -> Lines:
    """The budget's figure with its two groups, and the accuracy: before and after, or as observed and as adjusted."""
    both = (
        (summary["unpenalised"], summary["test"])
        if "test" in summary
        else (summary | summary["same_pair_unadjusted"], summary)
    )
    disparity, labels = disparity_of(terms_in(summary)), labels_of(summary)
    accuracy = [name for name in ("auc", "rmse") if name in both[1]]
    lines = [["", disparity.axis_label, "Between", *map(str.upper, accuracy)]]
    for label, one in zip(labels, both[-len(labels) :], strict=True):
        between = one["between"] if one["has_large_groups"] else "-"
        lines.append([label, figure_cell(one, disparity), between, *(_accuracy_cell(x, one[x]) for x in accuracy)])
    return lines


def comparison_lines(summary: Mapping[str, Any]) -> Lines:
    """Each compared model's figure and accuracy, with their differences from the first model's."""
    if "comparison" not in summary:
        return []
    disparity, first = disparity_of(terms_in(summary)), summary["comparison"][0]
    accuracy = next((name for name in ("auc", "rmse") if name in first), None)
    lines = []
    for one in summary["comparison"]:
        difference, of_accuracy = (one[name] and one[name].values() for name in ("difference", "accuracy_difference"))
        cells = [("Model", str(one["prediction"])), (disparity.axis_label, figure_cell(one, disparity))]
        cells += [
            (
                f"Difference in {disparity.noun}",
                _with_interval(difference, f"+.{disparity.digits}f", disparity.scale),
            )
        ]
        if accuracy is not None:
            gain = (
                _in_units(*of_accuracy) if of_accuracy and accuracy == "rmse" else _with_interval(of_accuracy, "+.3f")
            )
            cells += [
                (accuracy.upper(), _accuracy_cell(accuracy, one.get(accuracy))),
                (f"Difference in {accuracy.upper()}", gain),
            ]
        cells += [("Selected", f"{one['share_selected']:.1%}")] if first["share_selected"] is not None else []
        cells += [("Verdict", shown_verdict(one["verdict"]))] if first["verdict"] else []
        lines.append([*cells, ("Between", one["between"] or "-")])
    return [[name for name, _ in lines[0]], *([cell for _, cell in line] for line in lines)]


def change_lines(summary: Mapping[str, Any]) -> Lines:
    """Each group's observed rate or mean in the earlier run and now, and the two parts of the change."""
    groups, of_amounts = (summary.get("change") or {}).get("groups"), is_about_amounts(summary)
    if not groups:
        return []
    what, unit = ("Mean", "") if of_amounts else ("Selected", ", points")
    lines = [["Group", f"{what} then", "Now", f"Change{unit}", "From the mix of people", "From their treatment"]]
    has_cut_off = any(line["cut_off"] for line in groups)
    lines[0] += ["From the moved threshold"] * has_cut_off
    for line in groups:
        levels = [
            amount_in_words(line[when], line["now"] / 10) if of_amounts else f"{line[when]:.1%}"
            for when in ("then", "now")
        ]
        parts = [_ends(line, part) for part in ("change", "mix", "treatment")]
        lines.append(
            [
                line["group"],
                *levels,
                *(_in_units(*one) if of_amounts else _with_interval(one, "+.1f", 100) for one in parts),
            ]
        )
        lines[-1] += [f"{100 * line['cut_off']:+.1f}"] * has_cut_off
    return lines


def pay_lines(summary: Mapping[str, Any]) -> Lines:
    """Each group's mean minus the reference's, or else minus that of the group ahead in the widest gap.

    A group that is too small to measure gets one line, without figures.
    """
    pairs = summary["mean_pairs"]
    if not pairs:
        return []
    base, small = pairs[0]["compared_with"], {one["group"]: one["rows"] for one in summary["small_groups"]}
    lines = [["Group", f"Its mean minus that of [{base}], {summary['basis']}", "As a share"]]
    for pair in (one for one in pairs if base in (one["group"], one["compared_with"]) and not one["too_small"]):
        name, figures, mean = pair["group"], _ends(pair, "difference"), pair["other_mean"]
        if name == base:  # in another stratum, the base may be behind
            name, figures, mean = pair["compared_with"], [-figures[place] for place in (0, 2, 1)], pair["mean"]
        share = f"{figures[0] / mean:+.1%}" if mean > 0 else "-"
        lines.append([name + (pair["among"] and f", where {pair['among']}"), _in_units(*figures), share])
    if any(one["among"] for one in pairs):  # a group may be small in only some strata
        small = {name: None for name in small if not any(line[0].startswith(f"{name},") for line in lines)}
    return lines + [
        [name, "too small to measure" + (f" ({rows:,} rows)" if rows else ""), "-"] for name, rows in small.items()
    ]


def explained_lines(summary: Mapping[str, Any]) -> Lines:
    """The observed difference in means of the widest gap, what each column explains of it, and what is left."""
    steps = [line for line in of_final_model(summary["mean_sources"]) if line["part"] == "step"]
    if not summary["explained"] or not steps:
        return []
    (raw, *_, left), columns = steps, summary["explained"]
    rest = raw["difference"] - left["difference"] - sum(line["difference"] for line in columns)
    is_sure = raw["low"] > 0 or raw["high"] < 0

    def share(difference: float) -> str:
        return f"{difference / raw['difference']:.0%}" if is_sure else "-"

    parts = [
        ("As observed", raw),
        *((f"Explained by {one['column']}", one) for one in columns),
        ("Left, like for like", left),
    ]
    lines = [
        [name, _in_units(one["difference"], one["low"], one["high"]), share(one["difference"])] for name, one in parts
    ]
    lines.insert(-1, ["Not assigned to one column", amount_in_words(rest, raw["difference"], "+"), share(rest)])
    return [["", f"Mean of [{raw['group']}] minus that of [{raw['other_group']}]", "Share of the observed gap"], *lines]


def slice_lines(summary: Mapping[str, Any]) -> Lines:
    """The figure in each part of the admissible columns' range. Those that are significantly over the limit lead."""
    disparity, failing = disparity_of(terms_in(summary)), summary["failing_slices"] or ()
    lines = []
    for line in sorted(summary["slices"], key=lambda line: line["where"] not in failing):
        figures = disparity.figures(line["gap"], line["low"], line["high"]).values()
        cells = [_with_interval(figures, f".{disparity.digits}f", disparity.scale)]
        cells += [_in_units(*_ends(line, "difference"))] if disparity.takes_amounts else []
        mark = f": breaks the {disparity.limit_name}" * (line["where"] in failing)
        lines.append([line["where"] + mark, *cells, f"[{line['ahead']}] and [{line['behind']}]"])
    in_units = ["The first group's mean minus the second's"] if disparity.takes_amounts else []
    return [["Where", disparity.axis_label, *in_units, "Between"], *lines] if lines else []


def set_lines(summary: Mapping[str, Any]) -> Lines:
    """The figure under each adjustment set, if there are several."""
    disparity, each = (
        disparity_of(terms_in(summary)),
        (summary[key] for key in ("adjusted_for", "gap_per_set", "between_per_set")),
    )
    lines = [[name, disparity.figure_in_words(gap), between or "-"] for name, gap, between in zip(*each, strict=True)]
    return [["Adjusted for", disparity.axis_label, "Between"], *lines] if len(lines) > 1 else []


def adjustment_in_words(summary: Mapping[str, Any]) -> str:
    """Says what the figure is adjusted for."""
    held = f"Compared at equal {in_prose(summary['admissible'])}. " if summary["admissible"] else ""
    (first, *others), disparity = summary["adjusted_for"], disparity_of(terms_in(summary))
    if not others:
        return held + (
            f"{first.capitalize()} is adjusted for." if first.startswith("nothing") else f"Adjusted for {first}."
        )
    ends = dict.fromkeys(
        disparity.interval_in_words(min(summary["gap_per_set"]), max(summary["gap_per_set"])).split(" to ")
    )
    spread = ("runs from " if len(ends) > 1 else "stays at ") + " to ".join(ends) + disparity.unit
    return (
        f"{held}The data cannot tell cause from effect everywhere, which leaves {len(others) + 1} sets of columns that "
        f"may have to be adjusted for. The {disparity.noun} {spread} over them, and the verdict takes the "
        "worst."
    )


def cost_lines(summary: Mapping[str, Any]) -> Lines:
    """What a fit or a repair changes in each group: how many are selected, or the amounts' total."""
    changes = summary.get("changes")
    if changes is None:
        return []
    groups = [*changes["by_group"][:_LINES_SHOWN], changes | {"group": "All"}]
    if changes["of"] == "decisions":
        header = ["Group", "Rows", "Selected before", "After", "Newly selected", "No longer selected"]
        cells = [
            [
                *(f"{one[when] / one['rows']:.1%}" for when in ("before", "after")),
                f"{one['better']:,}",
                f"{one['worse']:,}",
            ]
            for one in groups
        ]
    else:
        gain, loss = ("cut", "rise") if summary["cut_off"]["favourable"] == "low" else ("raise", "cut")
        keys = {"gained": f"Total of the {gain}s", "typical_gain": f"Median {gain}", "largest_gain": f"Largest {gain}"}
        keys |= {"lost": f"Total of the {loss}s"} if changes["worse"] else {}
        header = ["Group", "Rows", f"Get a {gain}", *keys.values(), "Change in the sum of its amounts"]
        cells = [
            [
                f"{one['better']:,}",
                *(amount_in_words(one[key]) if key in one else "" for key in keys),
                f"{one['after'] / one['before'] - 1:+.2%}" if one["before"] > 0 else "-",
            ]
            for one in groups
        ]
    return [header, *([one["group"], f"{one['rows']:,}", *own] for one, own in zip(groups, cells, strict=True))]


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
        "bases": {model: _bases(lines, summary) for model, lines in models.items()},
        "has_marks": any(line["under_budget"] for lines in models.values() for line in lines),
        "error_names": [*measures.values(), "Mean good outcome" if is_low_favourable else "Mean outcome"],
        "errors": errors[:_LINES_SHOWN],
        "is_whole": len(judged) <= _LINES_SHOWN and len(judged) * len(models) == len(summary["rates"]),
    }


def _bases(lines: list[Record], summary: Mapping[str, Any]) -> str:
    """Names the groups that the ratios are to: those whose own ratio is 1."""
    keys = ("ratio", "intervened_ratio")[: 1 + (summary["basis"] != "as observed")]
    each = [
        listing((f"[{one['group']}]" for one in lines if one.get(key) == 1 and one["status"] == "measured"), 4)
        for key in keys
    ]
    return each[0] if len(set(each)) == 1 else f"{each[0]} as observed, and {each[1]} when adjusted"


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
    figures = line["difference"], line["low"], line["high"]
    return _in_units(*figures) if "share" in line else _with_interval(figures, "+.1f", 100)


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
        if len(steps) == 3 and steps[0]["difference"] == steps[1]["difference"]:  # nothing causes the groups
            del steps[1]
        if len(steps) == 1 and not carrying:
            continue
        found[model] = {
            "groups": f"[{last['group']}] minus [{last['other_group']}]",
            "steps": [{**line, "name": _STEPS.get(line["name"], line["name"])} for line in steps],
            "columns": carrying[:_COLUMNS_SHOWN],
            "order": _order_in_words(orders),
        }
    return found


def _order_in_words(orders: Sequence[Record]) -> str | None:
    """Says how far the difference moves if one more column is taken to cause the admissible ones."""
    if len(orders) < 2:
        return None
    first, *others = orders
    words = "This check is by weights alone, so it is rougher than the figures above. "
    words += f"If no other column influences the admissible ones, the difference is {signed(first)}."
    furthest = max(others, key=lambda line: abs(line["difference"] - first["difference"]))
    distance = abs(furthest["difference"] - first["difference"])
    move = amount_in_words(distance) if "share" in first else f"{points(distance)} points"
    return (
        f"{words} If one other column does, it moves by up to {move}: with {furthest['name']} it is {signed(furthest)}."
    )
