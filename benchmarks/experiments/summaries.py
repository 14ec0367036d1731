"""The tables that set experiments side by side. The command prints them, and docs/paper.md holds them."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from .problem import GAP
from .results import OURS, chosen, error_at, paired
from .tables import lead, markdown, spread

_RIVALS = (
    "paper",
    "paper, one bandwidth",
    "e-IFair",
    "Unaware",
    "No-DesCs",
    "l-IFair",
    "fairret",
    "re-ranking",
    "weights only",
)
_FEW_SETS, _ENOUGH_ROWS = 4, 100
_SMALL_GAPS = (0.1, 0.08, 0.06, 0.05)

# RMSE / unfairness of C-IFair and of epsilon-IFair, as Chikahara (2026) reports them.
_IN_THE_PAPER = {
    "linear-5": ("0.643 / 0.060", "0.647 / 0.069"),
    "linear-10": ("0.660 / 0.056", "0.663 / 0.071"),
    "linear-15": ("0.669 / 0.020", "0.671 / 0.040"),
    "nonlinear-5": ("0.929 / 0.066", "0.938 / 0.077"),
    "nonlinear-10": ("0.948 / 0.021", "0.953 / 0.027"),
    "nonlinear-15": ("0.960 / 0.010", "0.962 / 0.023"),
}


def savings(results: pd.DataFrame) -> str:
    """How much lower the default's mean error is than each rival's, at equal gap. Losses are bold."""

    def saving(pairs: np.ndarray) -> str:
        if not len(pairs):
            return "-"
        percent = 100 * (1 - pairs[:, 1].mean() / pairs[:, 2].mean())
        text = f"{percent:.{0 if abs(percent) >= 0.95 else 1}f}%"
        return f"**{text}**" if percent < 0 else text

    lines = [
        [setting, spread(paired(runs, "default")[:, 1], 2), *(saving(paired(runs, rival)) for rival in _RIVALS)]
        for setting, runs in results.groupby("setting", sort=False)
    ]
    return markdown(["SCM and clusters", "Default's RMSE", *_RIVALS], lines)


def against_epsilon(results: pd.DataFrame) -> str:
    """The linear SCMs, split by the two things that weighting under every set must pay for."""
    linear = results[results["setting"].str.startswith("linear")]
    ours = linear.loc[linear["method"] == "default", ["setting", "seed", "sets", "effective_size"]]
    runs = linear.drop(columns=["sets", "effective_size"]).merge(ours)
    parts = {
        f"Every group's effective size is {_ENOUGH_ROWS} or more": runs["effective_size"] >= _ENOUGH_ROWS,
        f"Less, with up to {_FEW_SETS} sets": (runs["effective_size"] < _ENOUGH_ROWS) & (runs["sets"] <= _FEW_SETS),
        "Less, with more sets": (runs["effective_size"] < _ENOUGH_ROWS) & (runs["sets"] > _FEW_SETS),
        "All": runs["sets"] > 0,
    }
    lines = []
    for name, mask in parts.items():
        if len(pairs := paired(runs[mask], "e-IFair")):
            lowest = runs[mask].assign(gap=lambda own: [min(p["gap"] for p in points) for points in own["points"]])
            stuck = lowest[lowest["gap"] > GAP]["method"].value_counts()
            leads = pairs[:, 2] - pairs[:, 1]
            counts = (stuck.get(method, 0) for method in ("default", "e-IFair"))
            lines.append([name, len(pairs), lead(pairs), (leads < 0).sum(), f"{leads.min():+.3f}", *counts])
    header = ["Default's lead", "SCMs lost", "Worst", f"Never reach a gap of {GAP:.2f}: ours", "Theirs"]
    return markdown(["Linear SCMs", "Number", *header], lines)


def beside_the_paper(results: pd.DataFrame) -> str:
    def cell(runs: pd.DataFrame, method: str) -> str:
        picks = pd.DataFrame(chosen(method, points) for points in runs.loc[runs["method"] == method, "points"])
        return f"{picks['error'].mean():.3f} / {picks['unfairness'].mean():.3f}"

    methods = (*_RIVALS[:3], "default")
    lines = [
        [setting, *_IN_THE_PAPER[setting], *(cell(runs, method) for method in methods)]
        for setting, runs in results[results["points"].map(bool)].groupby("setting", sort=False)
    ]
    return markdown(["RMSE / unfairness", "C-IFair in the paper", "e-IFair in the paper", *methods], lines)


def against_reranking(results: pd.DataFrame) -> str:
    """Our lead in AUC at each gap, over the seeds on which both reach it."""
    lines = []
    for (setting, runs), ours in itertools.product(results.groupby("setting", sort=False), OURS):
        by_method = runs.pivot(index="seed", columns="method", values="points")
        curves = by_method.reindex(columns=[ours, "re-ranking"]).dropna()
        cells = []
        for gap in _SMALL_GAPS:
            pairs = np.array([[gap, *(error_at(points, gap) for points in both)] for both in curves.to_numpy()])
            pairs = pairs.reshape(-1, 3)
            pairs = pairs[np.isfinite(pairs).all(1)]
            cells.append(f"{lead(pairs)} ({len(pairs)})")
        lines.append([f"{setting}, {ours}", *cells])
    return markdown(["Lead in AUC (seeds)", *(f"Gap {gap:.2f}" for gap in _SMALL_GAPS)], lines)


SUMMARIES = {
    "synthetic": (savings, against_epsilon, beside_the_paper),
    "real": (against_reranking,),
}
