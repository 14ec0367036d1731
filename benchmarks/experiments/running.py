"""Running experiments in parallel. Each method's result is written as it finishes, and never computed twice."""

from __future__ import annotations

import json
import re
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import joblib
import torch
from tqdm.auto import tqdm

import graphs

from .catalogue import METHODS, Experiment
from .problem import Problem
from .settings import PROTOCOLS

Job = tuple[str, str, int]  # protocol, setting, seed


def result_file(folder: Path, job: Job, method: str) -> Path:
    protocol, setting, seed = job
    return folder / protocol / setting / f"{re.sub(r'[^A-Za-z0-9.]+', '-', method)}-{seed}.json"


def jobs_of(experiment: Experiment, protocol: str, seeds: int | None) -> list[Job]:
    count = seeds or {"tiny": 1, "full": 20}.get(protocol, experiment.seeds)
    settings = experiment.settings[:1] if protocol == "tiny" else experiment.settings
    return [(protocol, setting, seed) for seed in range(count) for setting in settings]


def run_job(folder: Path, job: Job, methods: Iterable[str]) -> None:
    """Methods that share a data set run together, so that its graph and weights are learned once."""
    protocol, setting, seed = job
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem = Problem(setting, seed, PROTOCOLS[protocol])
        for method in methods:
            start = time.perf_counter()
            try:
                points = [problem.judge(knob, model)._asdict() for knob, model in METHODS[method](problem)]
                result: dict[str, Any] = {"points": points}
            except graphs.LimitExceeded as error:
                result = {"points": [], "refused": str(error)}
            result["confounded"] = bool(problem.true_set[tuple(problem.sensitive)])
            result["seconds"] = time.perf_counter() - start
            if method == "default":
                result["sets"] = len(problem.study.adjustment_sets)
                result["effective_size"] = float(problem.study.table.summary()["effective_size"].min())
            if not problem.scm:
                result["groups"] = list(problem.study.table.group_names.values())
            path = result_file(folder, job, method)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".partial").write_text(json.dumps(result))
            path.with_suffix(".partial").replace(path)


def _run_on_one_thread(folder: Path, job: Job, methods: list[str]) -> None:
    torch.set_num_threads(1)
    run_job(folder, job, methods)


def run(experiments: Iterable[Experiment], folder: Path, protocol: str, seeds: int | None, workers: int) -> None:
    wanted: dict[Job, set[str]] = {}
    for experiment in experiments:
        for job in jobs_of(experiment, protocol, seeds):
            missing = {method for method in experiment.methods if not result_file(folder, job, method).exists()}
            wanted[job] = wanted.get(job, set()) | missing
    calls = [
        joblib.delayed(_run_on_one_thread)(folder, job, [method for method in METHODS if method in methods])
        for job, methods in wanted.items()
        if methods
    ]
    finished = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)(calls)
    for _ in tqdm(finished, "Data sets", total=len(calls)):
        pass
