"""Tables and plots, from the raw results alone."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .catalogue import Experiment
from .problem import GAP, PROBE
from .running import jobs_of, result_file

Points = list[dict[str, Any]]
_RIVALS = ("Unaware", "No-DesCs", "e-IFair", "l-IFair")


def load(experiment: Experiment, folder: Path, protocol: str, seeds: int | None) -> pd.DataFrame:
    records = []
    for job in jobs_of(experiment, protocol, seeds):
        setting = job[1] + (f", {job[0]} schedule" if experiment.long else "")
        for method in experiment.methods:
            if (path := result_file(folder, job, method)).exists():
                records.append({"setting": setting, "seed": job[2], "method": method, **json.loads(path.read_text())})
    return pd.DataFrame(records)


def error_at(points: Points, gap: float) -> float:
    """The least error within `gap`, on the line between the best models on either side. NaN if none is within."""
    best: list[tuple[float, float]] = []
    for point in sorted(points, key=lambda one: (one["gap"], one["error"])):
        if not best or point["error"] < best[-1][1]:
            best.append((point["gap"], point["error"]))
    return float(np.interp(gap, *zip(*best, strict=True), left=np.nan)) if best else np.nan


def at_equal_gap(ours: Points, theirs: Points) -> tuple[float, float, float]:
    """The gap, 0.10 or the lowest that both reach, and each one's error there."""
    gap = max(GAP, *(min(point["gap"] for point in points) for points in (ours, theirs)))
    return gap, error_at(ours, gap), error_at(theirs, gap)


def on_grid(points: Points) -> Points:
    return [point for point in points if not point["knob"].startswith(PROBE)]


def chosen(method: str, points: Points) -> dict[str, Any]:
    """The smallest validation error plus unfairness. The paper's own method chooses within its grid."""
    allowed = [point for point in on_grid(points) if not method.startswith("paper") or float(point["knob"]) <= 20]
    return min(allowed, key=lambda point: point["validation"])


def _spread(values: Iterable[float], digits: int = 3) -> str:
    values = list(values)
    return f"{np.mean(values):.{digits}f} ± {np.std(values):.{digits}f}" if values else "-"


def markdown(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in [header, ["---"] * len(header), *lines])


def _setting_table(runs: pd.DataFrame, is_real: bool) -> str:
    def shown(errors: Iterable[float]) -> str:
        return _spread(1 - error if is_real else error for error in errors)

    ours = {run.seed: run.points for run in runs.itertuples() if run.method == "default"}
    lines = []
    for method, own in runs.groupby("method", sort=False):
        done = [run for run in own.itertuples() if run.points]
        picks = [chosen(method, run.points) for run in done]
        lowest = [min(run.points, key=lambda point: point["gap"]) for run in done]
        equal = np.array([at_equal_gap(ours[run.seed], run.points) for run in done if ours.get(run.seed)]).reshape(
            -1, 3
        )
        lines.append(
            [
                method,
                f"{len(done)}" + (f" (+{len(own) - len(done)} refused)" if len(done) < len(own) else ""),
                shown(pick["error"] for pick in picks),
                _spread(pick["unfairness"] for pick in picks),
                _spread((pick["gap"] for pick in picks), 2),
                _spread((point["gap"] for point in lowest), 2),
                f"{equal[:, 0].mean():.2f}" if len(equal) else "-",
                shown(equal[:, 2]),
                shown(equal[:, 1]),
            ]
        )
    measure = "AUC" if is_real else "RMSE"
    header = [
        "Method",
        "Seeds",
        measure,
        "Unfairness",
        "Gap",
        "Lowest gap",
        "Equal gap",
        f"{measure} there",
        "Default's",
    ]
    return markdown(header, lines)


def _claim(runs: pd.DataFrame) -> str:
    """Whether the published method's means beat each rival's on error and on unfairness, on the seeds that all ran."""
    picks = [
        {"seed": run.seed, "method": run.method, **chosen(run.method, run.points)}
        for run in runs.itertuples()
        if run.points and run.method in ("paper", *_RIVALS)
    ]
    if not any(pick["method"] == "paper" for pick in picks):
        return ""
    means = pd.DataFrame(picks).pivot(index="seed", columns="method", values=["error", "unfairness"]).dropna().mean()
    rivals = [name for name in _RIVALS if name in means["error"]]
    lost = [
        f"{name} on {kind}"
        for name in rivals
        for kind in ("error", "unfairness")
        if means[kind][name] <= means[kind]["paper"]
    ]
    return "The paper's claim " + (f"fails: it does not beat {', '.join(lost)}." if lost else "holds.")


def _by_confounding(results: pd.DataFrame) -> str:
    lines = []
    for (kind, confounded), runs in results.groupby([results["setting"].str.split("-").str[0], "confounded"]):
        lowest = runs.assign(gap=[min((p["gap"] for p in points), default=np.nan) for points in runs["points"]])
        gaps = [lowest.loc[lowest["method"] == name, "gap"] for name in ("default", "fairret", "re-ranking")]
        lines.append([kind, "yes" if confounded else "no", len(gaps[0]), *(_spread(one, 2) for one in gaps)])
    return markdown(["SCMs", "A is confounded", "Runs", "Lowest true gap: default", "fairret", "re-ranking"], lines)


def _by_weight(results: pd.DataFrame) -> str:
    lines = []
    for setting, runs in results[results["method"].isin(["default", "re-ranking"])].groupby("setting", sort=False):
        points = pd.DataFrame(
            [{"method": run.method, **point} for run in runs.itertuples() for point in on_grid(run.points)]
        )
        for (method, knob), own in points.groupby(["method", "knob"], sort=False):
            if method == "default" or knob == "1":
                name = f"default, weight {knob}" if method == "default" else method
                lines.append(
                    [setting, name, _spread(1 - own["error"]), _spread(own["gap"]), f"{own['gap_low'].mean():.3f}"]
                )
    return markdown(["Data", "Model", "AUC", "Gap", "Lower end of its interval"], lines)


def _curves(results: pd.DataFrame) -> Figure:
    settings, methods = results["setting"].unique(), list(results["method"].unique())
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
                style = {"color": f"C{methods.index(method)}", "linewidth": 2.5 if method == "default" else 1.2}
                errors = 1 - means["error"] if is_real else means["error"]
                (handles[method],) = axes.plot(means["gap"], errors, "o-", markersize=4, **style)
        axes.set_xlim(left=0)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=2 + columns, frameon=False)
    return figure


def _selection_rates(runs: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.add_subplot(ylabel="P(predicted income over 50K | do(a))")
    rates = {
        method: np.mean([chosen(method, points)["selected"] for points in own["points"] if points], axis=0)
        for method, own in runs[runs["points"].map(bool)].groupby("method", sort=False)
    }
    pd.DataFrame(rates, index=runs["groups"].iloc[0]).T.plot.bar(ax=axes, rot=0, width=0.8)
    return figure


def write_page(name: str, results: pd.DataFrame, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    parts = [f"# {name}", f"Written by `python -m benchmarks {name}`. [How to read it](../benchmarks.md#method)."]
    if results["points"].map(len).max() > 1:
        _curves(results).savefig(folder / f"{name}.png", dpi=80)
        parts.append(f"![Error against decision gap, averaged over seeds at each penalty weight]({name}.png)")
    for setting, runs in results.groupby("setting", sort=False):
        parts += [f"## {setting}", _setting_table(runs, "groups" in runs)]
        if "Unaware" in set(runs["method"]):
            parts.append(_claim(runs))
        if setting == "adult":
            _selection_rates(runs).savefig(folder / "adult-selection.png", dpi=80)
            parts.append("![Each group's selection rate at a threshold of one half](adult-selection.png)")
    if "groups" in results:
        parts += ["## By penalty weight", _by_weight(results)]
    elif "fairret" in set(results["method"]):
        parts += ["## By confounding", _by_confounding(results)]
    (folder / f"{name}.md").write_text("\n\n".join(part for part in parts if part) + "\n", encoding="utf-8")
