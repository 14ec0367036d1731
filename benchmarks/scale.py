"""Memory and time on tables of many millions of rows. It reads /proc, so it needs Linux."""

import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from scipy.special import expit
from scipy.stats import norm

import cifair_cli
from cifair_reg import Budget, FairnessBudget, PropensityWeights, decision_gap, fit_weights
from datamodules import loans

SETS = [["age"], ["age", "region"]]
_SHARD, _STEPS, _BATCH = 1_000_000, 250, 256


def people(rows: int, seed: int) -> pd.DataFrame:
    """Age and region cause the group, and group 2 has about 0.1% of the rows."""
    rng = np.random.default_rng(seed)
    age, region = rng.normal(size=rows).astype(np.float32), rng.integers(4, size=rows, dtype=np.int8)
    is_rare = rng.random(rows) < 0.002 * expit(age)
    group = np.where(is_rare, 2, rng.random(rows) < expit(0.8 * age + 0.3 * region - 0.5))
    return pd.DataFrame({"group": group, "age": age, "region": pd.Categorical.from_codes(region, list("nesw"))})


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a new process, whose memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(label: str) -> int:
    found = re.search(rf"{label}:\s*(\d+)", Path("/proc/self/status").read_text(encoding="ascii"))
    assert found is not None
    return 1024 * int(found[1])


def _milliseconds_a_step(table: PropensityWeights, model: torch.nn.Module) -> float:
    fairness, optimizer, times = FairnessBudget(table, 0.05), torch.optim.Adam(model.parameters()), []
    for _ in range(_STEPS):
        rows, x = torch.randint(len(table), (_BATCH,)), torch.randn(_BATCH, 8)
        start = time.perf_counter()
        out = model(x)[:, 0]
        optimizer.zero_grad()
        ((out - x[:, 0]).square().mean() + fairness(out, rows)).backward()
        optimizer.step()
        times.append(time.perf_counter() - start)
    return 1000 * float(np.mean(times[50:]))


def _network() -> torch.nn.Module:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    return torch.nn.Sequential(torch.nn.Linear(8, 64), torch.nn.ReLU(), torch.nn.Linear(64, 1))


def in_memory(rows: int) -> dict[str, float]:
    _milliseconds_a_step(fit_weights(people(5000, 0), SETS, "group"), _network())  # for the imports
    frame = pd.concat([people(min(rows, _SHARD), seed) for seed in range(max(rows // _SHARD, 1))], ignore_index=True)
    Path("/proc/self/clear_refs").write_text("5", encoding="ascii")  # forgets the peak
    before, start = memory("VmRSS"), time.perf_counter()
    table = fit_weights(frame, SETS, "group")
    seconds = time.perf_counter() - start
    step = _milliseconds_a_step(table, _network())
    return {"seconds": seconds, "step": step, "bytes": (memory("VmHWM") - before) / rows}


def _weighed_and_saved(folder: Path) -> dict[str, float]:
    start = time.perf_counter()
    fit_weights(folder / "shards", SETS, "group").save(folder / "weights.pt")
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "peak": memory("VmHWM"), "file": (folder / "weights.pt").stat().st_size}


def _added_by_a_rank(rank: int, folder: Path) -> int:
    dist.init_process_group("gloo", f"file://{folder}/group", rank=rank, world_size=2)
    model = torch.nn.parallel.DistributedDataParallel(_network())
    torch.manual_seed(rank)
    before = memory("RssAnon")
    peak = [before]
    model.register_forward_hook(lambda *_: peak.append(memory("RssAnon")))
    _milliseconds_a_step(PropensityWeights.load(folder / "weights.pt"), model)
    dist.destroy_process_group()
    return max(peak) - before


def from_shards(rows: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "shards").mkdir()
        for seed in range(rows // _SHARD):
            people(_SHARD, seed).to_parquet(folder / "shards" / f"part-{seed:04}.parquet")
        found: dict[str, float] = apart(_weighed_and_saved, folder)
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            return found | {"rank": max(pool.map(_added_by_a_rank, range(2), [folder] * 2))}


def beside_all_rows(seed: int, rows: int = 3_000_000) -> list[dict[str, Any]]:
    """A group's scores are those of group 0, plus 0.2 for each step in its number."""
    frame = people(rows, seed)
    scores = frame["age"] + 0.2 * frame["group"] + np.random.default_rng([seed, 1]).normal(size=rows)
    tables = [fit_weights(frame, SETS[1:], "group")]
    with mock.patch("cifair_reg.weights._roster.SAMPLE_ROWS", rows):
        tables.append(fit_weights(frame, SETS[1:], "group"))
    sampled, whole = (decision_gap(scores, one, budget=Budget(max_gap=0.05, threshold=0)).pairs for one in tables)
    lines = []
    for pair, other in zip(sampled, whole, strict=True):
        truth = np.ptp(norm.cdf(0.2 * np.array(pair.groups) / 2**0.5))
        figures = {
            "sample": pair.value,
            "all": other.value,
            "reach": other.high - other.value,
            "own reach": pair.high - pair.value,
        }
        name = "The group of 0.1%" if 2 in pair.groups else "The two large groups"
        lines.append({"pair": name, **figures, "covered": pair.low <= truth <= pair.high})
    return lines


def start_up() -> dict[str, float]:
    """The least seconds of five runs each, taken in turn."""
    frame = loans(200).assign(score=np.random.default_rng(0).random(200))
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/rows.csv", index=False)
        cifair_cli.fit(loans(600), target="repaid", sensitive="married", out=f"{folder}/run", trainer={"max_epochs": 1})
        audit = "audit rows.csv --prediction score --target repaid --sensitive married --out audit --overwrite"
        lines = {"torch": ["-c", "import torch"], "audit": ["-m", "cifair_cli", *audit.split()]}
        lines["predict"] = ["-m", "cifair_cli", "predict", "run", "rows.csv", "--out", "scores.csv"]
        times: dict[str, list[float]] = {name: [] for name in lines}
        for name in list(lines) * 5:
            start = time.perf_counter()
            subprocess.run([sys.executable, *lines[name]], cwd=folder, capture_output=True, check=True)
            times[name].append(time.perf_counter() - start)
    return {name: min(own) for name, own in times.items()}
