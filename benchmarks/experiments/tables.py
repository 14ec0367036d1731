"""An experiment's page, from the raw results alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from . import plots
from .catalogue import EXPERIMENTS
from .results import chosen, on_grid, paired, reference_of

_RIVALS = ("Unaware", "No-DesCs", "e-IFair", "l-IFair")


def spread(values: Iterable[float], digits: int = 3) -> str:
    values = list(values)
    return f"{np.mean(values):.{digits}f} ± {np.std(values):.{digits}f}" if values else "-"


def markdown(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in [header, ["---"] * len(header), *lines])


def lead(pairs: np.ndarray) -> str:
    """How much lower the reference's error is, with the standard error of that mean."""
    leads = pairs[:, 2] - pairs[:, 1]
    return f"{leads.mean():+.3f} ± {leads.std(ddof=1) / len(leads) ** 0.5:.3f}" if len(leads) > 1 else "-"


def _setting_table(runs: pd.DataFrame, is_real: bool) -> str:
    def shown(errors: Iterable[float]) -> str:
        return spread(1 - error if is_real else error for error in errors)

    measure, reference = "AUC" if is_real else "RMSE", reference_of(runs)
    lines = []
    for method, own in runs.groupby("method", sort=False):
        curves = [points for points in own["points"] if points]
        picks = [chosen(method, points) for points in curves]
        line = {
            "Method": method,
            "Seeds": f"{len(curves)}" + f" (+{len(own) - len(curves)} refused)" * (len(curves) < len(own)),
            measure: shown(pick["error"] for pick in picks),
            "Unfairness": spread(pick["unfairness"] for pick in picks),
            "Gap": spread((pick["gap"] for pick in picks), 2),
        }
        if reference:
            pairs = paired(runs, method)
            line |= {
                "Lowest gap": spread((min(point["gap"] for point in points) for points in curves), 2),
                "Equal gap": f"{pairs[:, 0].mean():.2f}" if len(pairs) else "-",
                f"{measure} there": shown(pairs[:, 2]),
                f"Lead of {reference}": "" if method == reference else lead(pairs),
            }
        lines.append(line)
    return markdown(list(lines[0]), (list(line.values()) for line in lines))


def _claim(runs: pd.DataFrame, reading: str) -> str:
    """Whether the published method's means beat each rival's on error and on unfairness, on the seeds that all ran."""
    picks = [
        {"seed": run.seed, "method": run.method, **chosen(run.method, run.points)}
        for run in runs.itertuples()
        if run.points and run.method in (reading, *_RIVALS)
    ]
    if not any(pick["method"] == reading for pick in picks):
        return ""
    means = pd.DataFrame(picks).pivot(index="seed", columns="method", values=["error", "unfairness"]).dropna().mean()
    ahead = {
        kind: [name for name in _RIVALS if name in means[kind] and means[kind][name] <= means[kind][reading]]
        for kind in ("error", "unfairness")
    }
    lost = [f"on {kind} to {', '.join(names)}" for kind, names in ahead.items() if names]
    return f"- `{reading}`: the paper's claim " + (f"fails. It loses {'; and '.join(lost)}." if lost else "holds.")


def _by_confounding(results: pd.DataFrame) -> str:
    lines = []
    for (kind, confounded), runs in results.groupby([results["setting"].str.split("-").str[0], "confounded"]):
        lowest = runs.assign(gap=[min((p["gap"] for p in points), default=np.nan) for points in runs["points"]])
        gaps = [lowest.loc[lowest["method"] == name, "gap"] for name in ("default", "fairret", "re-ranking")]
        ahead = lead(paired(runs, "re-ranking"))
        lines.append([kind, "yes" if confounded else "no", len(gaps[0]), *(spread(one, 2) for one in gaps), ahead])
    header = ["Lowest true gap: default", "fairret", "re-ranking", "Default's lead over re-ranking"]
    return markdown(["SCMs", "A is confounded", "Runs", *header], lines)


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
                    [setting, name, spread(1 - own["error"]), spread(own["gap"]), f"{own['gap_low'].mean():.3f}"]
                )
    return markdown(["Data", "Model", "AUC", "Gap", "Lower end of its interval"], lines)


def write_page(name: str, results: pd.DataFrame, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    parts = [
        f"# {EXPERIMENTS[name].title}",
        f"Written by `python -m benchmarks {name}`. [How to read it](../paper.md#method).",
    ]
    if results["points"].map(len).max() > 1:
        plots.curves(results).savefig(folder / f"{name}.png", dpi=80)
        parts.append(f"![Error against decision gap, averaged over seeds at each penalty weight]({name}.png)")
    for setting, runs in results.groupby("setting", sort=False):
        parts += [f"## {setting}", _setting_table(runs, "groups" in runs)]
        if "Unaware" in set(runs["method"]):
            parts.append("\n".join(filter(None, (_claim(runs, name) for name in ("paper", "paper, one bandwidth")))))
        if setting == "adult" and "Full" in set(runs["method"]):
            plots.selection_rates(runs).savefig(folder / "adult-selection.png", dpi=80)
            parts.append("![Each group's selection rate at a threshold of one half](adult-selection.png)")
    if "re-ranking" in set(results["method"]):
        is_real = "groups" in results
        parts += (
            ["## By penalty weight", _by_weight(results)]
            if is_real
            else ["## By confounding", _by_confounding(results)]
        )
    (folder / f"{name}.md").write_text("\n\n".join(part for part in parts if part) + "\n", encoding="utf-8")
