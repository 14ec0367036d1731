"""The plots of an experiment's page."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .catalogue import METHODS
from .results import OURS, chosen, on_grid


def _style_of(method: str) -> dict[str, Any]:
    """The same on every page, and no two alike."""
    if method in OURS:
        return {"color": "black", "marker": "o", "linestyle": "-" if method == "default" else ":", "linewidth": 2}
    tens, colour = divmod([name for name in METHODS if name not in OURS].index(method), 10)
    return {"color": f"C{colour}", "marker": "osv^D"[tens], "linestyle": "--" if tens % 2 else "-"}


def curves(results: pd.DataFrame) -> Figure:
    settings = results["setting"].unique()
    columns = min(len(settings), 3)
    rows = -(-len(settings) // columns)
    figure = Figure(figsize=(max(4 * columns, 7), 3.2 * rows + 0.8), layout="constrained")
    handles = {}
    for index, setting in enumerate(settings):
        runs = results[results["setting"] == setting]
        is_real = "groups" in runs
        axes = figure.add_subplot(rows, columns, index + 1, title=setting, ylabel="AUC" if is_real else "RMSE")
        axes.set_xlabel("Decision gap" if is_real else "True decision gap")
        for method, own in runs.groupby("method", sort=False):
            points = pd.DataFrame([point for points in own["points"] for point in on_grid(points)])
            if len(points):
                means = points.groupby("knob", sort=False)[["gap", "error"]].mean()
                errors = 1 - means["error"] if is_real else means["error"]
                (handles[method],) = axes.plot(means["gap"], errors, markersize=4, **_style_of(method))
        axes.set_xlim(left=0)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=1 + columns, frameon=False)
    return figure


def selection_rates(runs: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = figure.add_subplot(ylabel="P(predicted income over 50K | do(a))")
    rates = {
        method: np.mean([chosen(method, points)["selected"] for points in own["points"] if points], axis=0)
        for method, own in runs[runs["points"].map(bool)].groupby("method", sort=False)
    }
    pd.DataFrame(rates, index=runs["groups"].iloc[0]).T.plot.bar(ax=axes, rot=0, width=0.8)
    axes.set_xticklabels(method.replace(" ", "\n") for method in rates)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
