"""Reading the raw results, and the rules that pick a point of each curve."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .catalogue import Experiment
from .problem import GAP, PROBE
from .running import jobs_of, result_file

Points = list[dict[str, Any]]
OURS = ("default", "weights only")


def load(experiment: Experiment, folder: Path, protocol: str, seeds: int | None) -> pd.DataFrame:
    records = []
    for job in jobs_of(experiment, protocol, seeds):
        for method in experiment.methods:
            if (path := result_file(folder, job, method)).exists():
                records.append({"setting": job[1], "seed": job[2], "method": method, **json.loads(path.read_text())})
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


def reference_of(runs: pd.DataFrame) -> str | None:
    """The method that the others are compared with."""
    return next((method for method in OURS if method in set(runs["method"])), None)


def paired(runs: pd.DataFrame, method: str) -> np.ndarray:
    """For each data set that both ran: the equal gap, the reference's error there, and the method's."""
    ours = {(run.setting, run.seed): run.points for run in runs[runs["method"] == reference_of(runs)].itertuples()}
    pairs = ((ours.get((run.setting, run.seed)), run.points) for run in runs.itertuples() if run.method == method)
    return np.array([at_equal_gap(*pair) for pair in pairs if all(pair)]).reshape(-1, 3)


def on_grid(points: Points) -> Points:
    return [point for point in points if not point["knob"].startswith(PROBE)]


def chosen(method: str, points: Points) -> dict[str, Any]:
    """The smallest validation error plus unfairness. The paper's own method chooses within its grid."""
    allowed = [point for point in on_grid(points) if not method.startswith("paper") or float(point["knob"]) <= 20]
    return min(allowed, key=lambda point: point["validation"])
