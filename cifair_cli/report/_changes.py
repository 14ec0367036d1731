"""Who gains and who loses, as a chart."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cifair_reg.diagnostics import amount_in_words

from ._amounts import Record

_GROUPS_SHOWN = 12
_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#888888"


def changes_figure(changes: Mapping[str, Any]) -> Figure:
    largest = sorted(changes["by_group"], key=lambda line: -line["rows"])[:_GROUPS_SHOWN]
    groups, segments = [line for line in changes["by_group"] if line in largest], changes["segments"]
    heights = [len(lines) + 0.6 for lines in (groups, segments) if lines]
    figure = Figure(figsize=(8, 0.75 * len(heights) + 0.42 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    _draw_groups(grid[0], groups)
    if segments:
        _draw_segments(grid[1], segments, changes["of"] == "amounts")
    return figure


def _draw_groups(axes: Axes, groups: Sequence[Record]) -> None:
    widest = max(max(line["better"], line["worse"]) / line["rows"] for line in groups) or 0.01
    for key, side, colour in (("worse", -100, _ORANGE), ("better", 100, _BLUE)):
        bars = axes.barh(range(len(groups)), [side * line[key] / line["rows"] for line in groups], 0.6, color=colour)
        labels = [f"{line[key]:,} {key}" if line[key] else "" for line in groups]
        axes.bar_label(bars, labels, padding=4)
    axes.axvline(0, color="#444444", linewidth=0.8)
    axes.xaxis.set_major_formatter(lambda share, _: f"{abs(share):g}" if abs(share) <= 100 else "")
    axes.set(xlim=(-155 * widest, 155 * widest), xlabel="Share of the group that is worse or better off, %")
    _name_lines(axes, [line["group"] for line in groups], "By group")


def _draw_segments(axes: Axes, segments: Sequence[Record], are_amounts: bool) -> None:
    for place, line in enumerate(segments):
        before, after = (line[when] * (1 if are_amounts else 100) for when in ("before", "after"))
        axes.plot([before, after], [place] * 2, color=_GREY, linewidth=2)
        for value, other, colour, word in ((before, after, _GREY, "before"), (after, before, _ORANGE, "after")):
            text = amount_in_words(value) if are_amounts else f"{value:.1f}%"
            side = 1 if value > other else -1
            placing: dict[str, Any] = {"textcoords": "offset points", "va": "center"}
            axes.plot(value, place, "o", color=colour)
            axes.annotate(
                f"{text} {word}", (value, place), (7 * side, 0), ha="left" if side > 0 else "right", **placing
            )
    axes.margins(x=0.45)
    axes.set_xlabel("Mean amount" if are_amounts else "Share selected, %")
    if not are_amounts:
        axes.xaxis.set_major_formatter(lambda share, _: f"{share:g}" if 0 <= share <= 100 else "")
    _name_lines(axes, [line["segment"] for line in segments], "The segments that lose most")


def _name_lines(axes: Axes, names: Sequence[str], title: str) -> None:
    axes.set_yticks(range(len(names)), [textwrap.fill(name, 30, max_lines=2, placeholder="...") for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_title(title, loc="left", size=10)
