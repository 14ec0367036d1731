"""The report's charts."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cifair_reg import Budget
from cifair_reg.measures import Measured, disparity_of, large_groups_of

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
_MEASURES = {"auc": "AUC (higher is better)", "rmse": "RMSE (lower is better)", "moved": "How far scores move (RMS)"}
_OTHERS = {"maps": "maps for other budgets", "shifts": "smaller and larger shifts", "blends": "blends of the two"}
_QUANTILES = 1000


def tradeoff(summary: Mapping[str, Any], terms: Budget, judged: Measured) -> Figure:
    measure = next(name for name in _MEASURES if name in summary["frontier"][0])
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel=f"{disparity_of(terms).axis_label}, on the test rows", ylabel=_MEASURES[measure])
    places = [(disparity_of(terms).on_axis(point["gap"]), point[measure]) for point in summary["frontier"]]
    others = _OTHERS[summary["frontier_of"]]
    axes.plot(*places[0], "o", markersize=9, color=_COLOURS[6], label="before", zorder=3)
    chosen = disparity_of(terms).on_axis(large_groups_of(judged.judged).value), summary["test"][measure]
    axes.plot(*chosen, "*", markersize=17, color=_COLOURS[1], label="chosen", zorder=3)
    axes.plot(*zip(*places, strict=True), ".-", color=_COLOURS[0], label=others)
    if summary["budget"] is not None:
        axes.axvline(disparity_of(terms).on_axis(terms.limit), color="#666666", linestyle="--", label="budget")
    axes.margins(0.08, 0.18)
    fairest = disparity_of(terms).on_axis(0)
    axes.set(xlim=(None, fairest) if fairest else (0, None))
    axes.legend(frameon=False)
    return figure


def group_samples(measured: Measured, output: int) -> dict[int, np.ndarray]:
    """Each group's scores under intervention, in the stratum and under the adjustment set that attain the gap."""
    worst = large_groups_of(measured.gap).worst
    if worst is None:
        return {}
    found = {
        group: measured.quantiles(worst.stratum, group, output, _QUANTILES) for group in measured.table.group_names
    }
    return {group: sample for group, sample in found.items() if sample is not None}


def shown_groups(panels: Mapping[str, Measured]) -> list[int]:
    """The groups that attain a gap, then the largest that can be measured, as far as the colours go."""
    table = next(iter(panels.values())).table
    pairs = [large_groups_of(one.gap).worst for one in panels.values()]
    attaining = [group for pair in pairs if pair for group in pair.groups]
    measured = {group for one in panels.values() for pair in large_groups_of(one.gap).pairs for group in pair.groups}
    largest = sorted(measured, key=lambda group: -int((table.group == group).sum()))
    return sorted(list(dict.fromkeys(attaining + largest))[: len(_COLOURS)])


def distributions(
    samples: Mapping[str, dict[int, np.ndarray]], names: Mapping[int, str], labels: tuple[str, str], is_low: bool
) -> Figure:
    """For each model, the named groups' score densities above their selection rates. `labels` name both."""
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
                label = textwrap.fill(name, 42, max_lines=2, placeholder="...")
                selected = scores <= cuts[:, None] if is_low else scores >= cuts[:, None]
                (handles[group, label],) = bottom.plot(cuts, 100 * selected.mean(1), color=colour)
        top.set_title(title)
        bottom.set_xlabel(labels[0])
    grid[0, 0].set_ylabel("Share of the group, %")
    grid[1, 0].set_ylabel(f"{labels[1]}, %")
    figure.legend(handles.values(), [label for _, label in handles], loc="outside lower center", ncols=2, frameon=False)
    return figure
