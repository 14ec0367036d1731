"""The report's charts, each as a matplotlib figure."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cifair_reg.diagnostics import amount_in_words
from cifair_reg.measures import COLOURS, Disparity, disparity_of

from ._tables import Record, signed, terms_in

_BLUE, _ORANGE, _GREY = COLOURS[0], COLOURS[1], "#888888"
_ACCURACY_LABELS = {
    "auc": "AUC (higher is better)",
    "rmse": "RMSE (lower is better)",
    "moved": "How far scores move (RMS)",
}
_ALTERNATIVES = {"maps": "other budgets", "shifts": "weaker and\nstronger repairs", "blends": "in between"}


def distributions_figure(
    samples: Mapping[str, dict[int, np.ndarray]], names: Mapping[int, str], labels: tuple[str, str], is_low: bool
) -> Figure:
    """Draws a column for each model: the named groups' histograms, above their selection rates at each threshold.

    `labels` name the scores and the rates. With `is_low`, the scores under a threshold are the selected ones.
    """
    figure = Figure(figsize=(9, 6.2 if len(samples) > 1 else 5), layout="constrained")
    grid = figure.subplots(2, len(samples), sharex="col", sharey="row", squeeze=False)
    handles = {}
    for (title, by_group), (top, bottom) in zip(samples.items(), grid.T, strict=True):
        low, high = np.quantile(np.concatenate(list(by_group.values())), [0.002, 0.998])
        margin = 0.02 * (high - low) or max(0.5, abs(low) * 1e-6)
        edges, cuts = np.linspace(low - margin, high + margin, 25), np.linspace(low - margin, high + margin, 300)
        for colour, (group, name) in zip(COLOURS, names.items(), strict=False):
            scores = by_group.get(group)
            if scores is not None:
                top.stairs(100 * np.histogram(scores, edges)[0] / len(scores), edges, color=colour, linewidth=1.5)
                label = _two_lines(name, 42)
                selected = scores <= cuts[:, None] if is_low else scores >= cuts[:, None]
                (handles[group, label],) = bottom.plot(cuts, 100 * selected.mean(1), color=colour)
        top.set_title(title)
        bottom.set_xlabel(labels[0])
    grid[0, 0].set_ylabel("Share of the group, %")
    grid[1, 0].set_ylabel(f"{labels[1]}, %")
    figure.legend(handles.values(), [label for _, label in handles], loc="outside lower center", ncols=2, frameon=False)
    return figure


def tradeoff_figure(summary: Mapping[str, Any]) -> Figure:
    """Draws accuracy against the budget's figure, for the chosen model and its alternatives."""
    disparity = disparity_of(terms_in(summary))
    measure = next(name for name in _ACCURACY_LABELS if name in summary["frontier"][0])
    axes = _accuracy_axes(summary, disparity, measure)
    places = [(disparity.on_axis(point["gap"]), point[measure]) for point in summary["frontier"]]
    axes.plot(*places[0], "o", markersize=9, color=COLOURS[6], label="before", zorder=3)
    chosen = disparity.scale * summary["test"][disparity.name], summary["test"][measure]
    axes.plot(*chosen, "*", markersize=17, color=_ORANGE, label="chosen", zorder=3)
    axes.plot(*zip(*places, strict=True), ".-", color=_BLUE, label=_ALTERNATIVES[summary["frontier_of"]])
    return _with_legend(axes)


def comparison_figure(summary: Mapping[str, Any]) -> Figure:
    """Draws each compared model's accuracy against its figure and that interval. Without a target it stacks them."""
    disparity, lines = disparity_of(terms_in(summary)), summary["comparison"]
    measure = next((name for name in _ACCURACY_LABELS if name in lines[0]), None)
    axes = _accuracy_axes(summary, disparity, measure)
    for place, (line, colour, marker) in enumerate(zip(lines, itertools.cycle(COLOURS), itertools.cycle("osD^vP"))):
        value, low, high = (disparity.scale * line[disparity.name + end] for end in ("", "_low", "_high"))
        height = line[measure] if measure else -place
        axes.plot([low, high], [height] * 2, color=colour, linewidth=2)
        axes.plot(
            value, height, marker, markersize=8, color=colour, label=f" {_two_lines(str(line['prediction']), 24)}"
        )
    return _with_legend(axes)


def _accuracy_axes(summary: Mapping[str, Any], disparity: Disparity, measure: str | None) -> Axes:
    axes = Figure(figsize=(8, 3.6), layout="constrained").add_subplot(xlabel=disparity.axis_label)
    axes.set_ylabel(_ACCURACY_LABELS.get(measure or "", ""))
    axes.yaxis.set_visible(measure is not None)
    axes.spines["left"].set_visible(measure is not None)
    axes.axvline(disparity.on_axis(0), color="#444444", linewidth=0.8)
    if summary["budget"] is not None:
        axes.axvline(disparity.on_axis(disparity.limit), color="#666666", linestyle="--", label=disparity.limit_name)
    axes.margins(0.05, 0.18)
    return axes


def _with_legend(axes: Axes) -> Figure:
    """Names the points beside the chart, where no label can cover a point or another label."""
    assert isinstance(axes.figure, Figure)
    for text in axes.figure.legend(loc="outside right center", frameon=False).get_texts():
        text.set_parse_math(False)
    return axes.figure


def sources_figure(sources: Mapping[str, Mapping[str, Any]], of_means: bool) -> Figure:
    """Draws each model's difference between two groups after each adjustment, with its interval."""
    scale = 1 if of_means else 100
    heights = [len(one["steps"]) + len(one["columns"]) + 1 for one in sources.values()]
    figure = Figure(figsize=(8, 0.7 + 0.42 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(sources), 1, sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (model, source) in zip(grid, sources.items(), strict=True):
        lines = [*source["steps"], *source["columns"]]
        labels = [line["name"] for line in source["steps"]] + [
            f"if also equal in {line['name']}" for line in source["columns"]
        ]
        colours = [_BLUE] * (len(source["steps"]) - 1) + [_ORANGE] + [_GREY] * len(source["columns"])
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
        names = [textwrap.shorten(label, 36, placeholder="...") for label in labels]
        _name_lines(axes, names, _two_lines(f"{model}: " * (len(sources) > 1) + source["groups"], 64))
        axes.margins(x=0.12)
    grid[-1].set_xlabel(
        f"Difference in {'the means' if of_means else 'the share selected, points'}, with its 95% interval"
    )
    return figure


def changes_figure(changes: Record) -> Figure:
    """Draws the segments that lose most, before and after."""
    segments, are_amounts = changes["segments"], changes["of"] == "amounts"
    figure = Figure(figsize=(8, 1 + 0.42 * len(segments)), layout="constrained")
    axes = figure.add_subplot()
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
    _name_lines(axes, [_two_lines(line["segment"], 30) for line in segments], "The segments that lose most")
    return figure


def _two_lines(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=2, placeholder="...")


def _name_lines(axes: Axes, names: Sequence[str], title: str) -> None:
    """Labels the lines of a horizontal chart from the top down, and gives it a title."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_title(title, loc="left", size=10)
