"""Where the gap comes from: the chart, and its sentences."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from cifair_reg.diagnostics import amount_in_words, points

from ._amounts import Record, in_units, is_about_amounts

_COLUMNS_SHOWN = 3
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#888888"


def signed(line: Record) -> str:
    if "share" in line:
        return "{} ({})".format(*in_units(line["difference"], line["low"], line["high"], "+"))
    return f"{100 * line['difference']:+.1f} ({100 * line['low']:+.1f} to {100 * line['high']:+.1f})"


def sources_of(summary: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """By model: its pair of groups, its steps, the columns that carry most of the rest, and how the order matters.

    A model is left out if there is nothing to take apart.
    """
    lines = summary["mean_sources" if is_about_amounts(summary) else "gap_sources"]
    found = {}
    for model in dict.fromkeys(line["model"] for line in lines):
        own = [line for line in lines if line["model"] == model]
        steps, columns, orders = (
            [line for line in own if line["part"] == part] for part in ("step", "column", "order")
        )
        last = steps[-1]
        # Where no gap is surely left, or a column takes little of it away, there is nothing to describe.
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


def sources_figure(sources: Mapping[str, Mapping[str, Any]], of_means: bool) -> Figure:
    scale = 1 if of_means else 100
    heights = [len(one["steps"]) + len(one["columns"]) + 1 for one in sources.values()]
    figure = Figure(figsize=(8, 0.7 + 0.42 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(sources), 1, sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (model, own) in zip(grid, sources.items(), strict=True):
        lines = [*own["steps"], *own["columns"]]
        labels = [line["name"] for line in own["steps"]] + [f"also alike in {line['name']}" for line in own["columns"]]
        colours = [_BLUE] * (len(own["steps"]) - 1) + [_ORANGE] + [_GREY] * len(own["columns"])
        for place, (line, colour) in enumerate(zip(lines, colours, strict=True)):
            axes.plot([scale * line["low"], scale * line["high"]], [place] * 2, color=colour, linewidth=2)
            axes.plot(scale * line["difference"], place, "o", color=colour)
            axes.annotate(
                signed(line).partition(" ")[0],
                (scale * line["high"], place),
                (6, 0),
                textcoords="offset points",
                va="center",
            )
        axes.axvline(0, color="#444444", linewidth=0.8)
        axes.set_yticks(range(len(lines)), [textwrap.shorten(label, 36, placeholder="...") for label in labels])
        axes.set_ylim(len(lines) - 0.4, -0.6)
        axes.margins(x=0.12)
        axes.set_title(
            textwrap.fill(f"{model}: {own['groups']}", 64, max_lines=2, placeholder="..."), loc="left", size=10
        )
    grid[-1].set_xlabel(
        f"Difference in {'the means' if of_means else 'the share selected, points'}, with its 95% interval"
    )
    return figure
