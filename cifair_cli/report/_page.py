"""report.html and its charts. The page is one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import functools
import io
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cifair_reg import Budget
from cifair_reg.diagnostics import amount_in_words
from cifair_reg.measures import Measured, disparity_of, large_groups_of, pair_in_words

from .._siblings import datamodules
from ..runs import write_whole
from ._tables import (
    Record,
    amount_lines,
    is_about_amounts,
    measure_lines,
    rate_tables,
    reports_selection_rates,
    signed,
    sources_of,
    terms_in,
)

_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a user's label is not mathematics
    "svg.fonttype": "none",  # the browser has fonts for more scripts than matplotlib
    "svg.hashsalt": "cifair",
    "axes.spines.top": False,
    "axes.spines.right": False,
}
_CELLS_SHOWN = 200  # lines in the table of effective sizes, each one group in one stratum
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_BLUE, _ORANGE, _GREY = _COLOURS[0], _COLOURS[1], "#888888"
_ACCURACY_LABELS = {
    "auc": "AUC (higher is better)",
    "rmse": "RMSE (lower is better)",
    "moved": "How far scores move (RMS)",
}
_ALTERNATIVES = {"maps": "maps for other budgets", "shifts": "smaller and larger shifts", "blends": "blends of the two"}
_QUANTILES = 1000  # that stand for a group's distribution in a chart
_GROUPS_SHOWN = 12  # in the chart of who gains and who loses


def write_report(
    path: Path,
    summary: Mapping[str, Any],
    study: datamodules.Study,
    panels: Mapping[str, Measured],
) -> None:
    """Writes the page. `panels` holds the measured models by label, with the one that the verdict is about last."""
    judged = list(panels.values())[-1]
    terms, sources = terms_in(summary), sources_of(summary)
    disparity = disparity_of(terms)
    is_adjusted = summary["basis"] != "as observed"
    if not is_adjusted and "method" not in summary:  # an audit's two panels would be the same
        panels = {"As observed": judged}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message="Glyph .* missing|constrained_layout not applied|Matplotlib currently"
        )
        parts = {
            "graph": _picture(study.graph_figure()),
            "sources_picture": _picture(_sources_figure(sources, is_about_amounts(summary))) if sources else None,
            "changes_picture": _picture(_changes_figure(summary["changes"])) if _has_changes(summary) else None,
            "tradeoff": _picture(_tradeoff_figure(summary, terms, judged)) if summary.get("frontier") else None,
            "scores": _distributions(summary, panels) if _has_distributions(panels) else None,
        }
    sizes = judged.table.effective_sizes(judged.rows).amin(2).flatten().numpy()
    occurring = judged.table.cells.counts().numpy() > 0
    groups = [line | {"measured": size} for line, size in zip(summary["groups"], sizes[occurring], strict=True)]
    page = _template().render(
        disparity=disparity,
        heading=f"{disparity.noun.capitalize()}, {disparity.unit.strip()}".strip(", "),
        is_decision_gap=disparity.key == disparity_of(None).key,
        of_amounts=is_about_amounts(summary),
        summary=summary,
        measures=measure_lines(summary, list(panels)),
        terms=terms,
        is_adjusted=is_adjusted,
        sources=sources,
        amounts=amount_lines(summary),
        of_selection=reports_selection_rates(summary),
        over_sets=disparity.interval_in_words(min(summary["gap_per_set"]), max(summary["gap_per_set"])),
        rates=rate_tables(summary),
        measured_rows=len(judged.rows),
        groups=sorted(groups, key=lambda line: line["measured"])[:_CELLS_SHOWN],
        **parts,
    )
    write_whole(path, page.encode(errors="replace"))


@functools.cache
def _template() -> jinja2.Template:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template("report.html")


def _picture(figure: Figure) -> str:
    """Renders a figure as an SVG data URL, without a date, so that equal results give equal files."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    drawing = re.sub(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]", b"?", buffer.getvalue())  # which XML forbids
    return "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()


def _has_changes(summary: Mapping[str, Any]) -> bool:
    return "changes" in summary and summary["changes"]["better"] + summary["changes"]["worse"] > 0


def _has_distributions(panels: Mapping[str, Measured]) -> bool:
    """Whether every panel has distributions to draw, which scores of yes or no have not."""
    return all(one.gap.worst and len(one.scores.unique()) > 2 for one in panels.values())


def _distributions(summary: Mapping[str, Any], panels: Mapping[str, Measured]) -> dict[str, Any]:
    """Returns the chart of score distributions, the number of groups in it, and where each gap is attained."""
    judged = list(panels.values())[-1]
    attaining = large_groups_of(judged.gap).worst
    output = attaining.output if attaining else 0
    samples = {label: _group_samples(one, output) for label, one in panels.items()}
    names = {group: judged.table.group_names[group] for group in _shown_groups(panels)}
    places = {}
    for label, one in panels.items():
        worst = large_groups_of(one.gap).worst
        if worst and one.table is judged.table:
            places[label] = f"{pair_in_words(one.gap, worst)}{_weighting(one, worst.adjustment_set)}"
    is_low = summary["cut_off"]["favourable"] == "low"
    if reports_selection_rates(summary):
        share = "Selected at this threshold"
    else:
        share = "With this or less" if is_low else "With this or more"
    picture = _picture(_distributions_figure(samples, names, (_score_label(summary, output), share), is_low))
    return {"picture": picture, "shown": len(names), "places": places}


def _weighting(measured: Measured, adjustment_set: int) -> str:
    return "" if measured.gap.basis == "as observed" else f", weighted for {measured.table.set_names[adjustment_set]}"


def _score_label(summary: Mapping[str, Any], output: int) -> str:
    if "prediction" in summary:
        return str(summary["prediction"][min(output, len(summary["prediction"]) - 1)])[:50]
    if summary["task"] == "regression":
        return f"Predicted {summary['target'][output]}"[:50]
    if summary["task"] == "multilabel":
        return f"Probability of {summary['target'][output]}"[:50]
    classes = summary["classes"] if summary["task"] == "binary" else [summary["classes"][output]]
    return f"Probability of {summary['target'][0]} {' or '.join(classes)}"[:50]


def _group_samples(measured: Measured, output: int) -> dict[int, np.ndarray]:
    """Returns quantiles of each group's scores under intervention, in the stratum and set that attain the gap."""
    worst = large_groups_of(measured.gap).worst
    if worst is None:
        return {}
    found = {
        group: measured.quantiles(worst.stratum, group, output, _QUANTILES) for group in measured.table.group_names
    }
    return {group: sample for group, sample in found.items() if sample is not None}


def _shown_groups(panels: Mapping[str, Measured]) -> list[int]:
    """Chooses the groups to draw: those that attain a gap, then the largest measured, as far as the colours go."""
    table = next(iter(panels.values())).table
    pairs = [large_groups_of(one.gap).worst for one in panels.values()]
    attaining = [group for pair in pairs if pair for group in pair.groups]
    measured = {group for one in panels.values() for pair in large_groups_of(one.gap).pairs for group in pair.groups}
    largest = sorted(measured, key=lambda group: -int((table.group == group).sum()))
    return sorted(list(dict.fromkeys(attaining + largest))[: len(_COLOURS)])


def _distributions_figure(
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
        for colour, (group, name) in zip(_COLOURS, names.items(), strict=False):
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


def _tradeoff_figure(summary: Mapping[str, Any], terms: Budget, judged: Measured) -> Figure:
    """Draws accuracy against the gap on the test rows, for the chosen model and its alternatives."""
    disparity, measure = disparity_of(terms), next(name for name in _ACCURACY_LABELS if name in summary["frontier"][0])
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel=f"{disparity.axis_label}, on the test rows", ylabel=_ACCURACY_LABELS[measure])
    places = [(disparity.on_axis(point["gap"]), point[measure]) for point in summary["frontier"]]
    others = _ALTERNATIVES[summary["frontier_of"]]
    axes.plot(*places[0], "o", markersize=9, color=_COLOURS[6], label="before", zorder=3)
    chosen = disparity.on_axis(large_groups_of(judged.judged).value), summary["test"][measure]
    axes.plot(*chosen, "*", markersize=17, color=_COLOURS[1], label="chosen", zorder=3)
    axes.plot(*zip(*places, strict=True), ".-", color=_COLOURS[0], label=others)
    if summary["budget"] is not None:
        axes.axvline(disparity.on_axis(terms.limit), color="#666666", linestyle="--", label="budget")
    axes.margins(0.08, 0.18)
    fairest = disparity.on_axis(0)
    axes.set(xlim=(None, fairest) if fairest else (0, None))
    axes.legend(frameon=False)
    return figure


def _sources_figure(sources: Mapping[str, Mapping[str, Any]], of_means: bool) -> Figure:
    """Draws each model's difference between two groups after each adjustment, with its interval."""
    scale = 1 if of_means else 100
    heights = [len(one["steps"]) + len(one["columns"]) + 1 for one in sources.values()]
    figure = Figure(figsize=(8, 0.7 + 0.42 * sum(heights)), layout="constrained")
    grid = figure.subplots(len(sources), 1, sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (model, source) in zip(grid, sources.items(), strict=True):
        lines = [*source["steps"], *source["columns"]]
        labels = [line["name"] for line in source["steps"]] + [
            f"also alike in {line['name']}" for line in source["columns"]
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
        _name_lines(axes, names, _two_lines(f"{model}: {source['groups']}", 64))
        axes.margins(x=0.12)
    grid[-1].set_xlabel(
        f"Difference in {'the means' if of_means else 'the share selected, points'}, with its 95% interval"
    )
    return figure


def _changes_figure(changes: Mapping[str, Any]) -> Figure:
    """Draws who gains and who loses: in the largest groups, and in the segments that lose most."""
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
    _name_lines(axes, [_two_lines(line["group"], 30) for line in groups], "By group")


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
    _name_lines(axes, [_two_lines(line["segment"], 30) for line in segments], "The segments that lose most")


def _two_lines(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=2, placeholder="...")


def _name_lines(axes: Axes, names: Sequence[str], title: str) -> None:
    """Labels the lines of a horizontal chart from the top down, and gives it a title."""
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_title(title, loc="left", size=10)
