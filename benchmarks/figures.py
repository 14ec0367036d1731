"""Records what every kind of budget gives in measuring, training, repair and the commands, and compares two records.

To check that a change leaves all figures and sentences as they were:

    python -m benchmarks.figures before.json     # on the earlier commit
    python -m benchmarks.figures after.json --like before.json
"""

import argparse
import contextlib
import dataclasses
import functools
import hashlib
import io
import json
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

import cifair_reg
from cifair_cli._main import main as command
from cifair_reg import Budget

BUDGETS = {
    "every threshold": Budget(max_gap=0.05),
    "every threshold, reference": Budget(max_gap=0.05, reference="b", favourable="low"),
    "every threshold, odds": Budget(max_gap=0.1, equal="odds"),
    "threshold": Budget(max_gap=0.05, threshold=0.6),
    "top, opportunity": Budget(max_gap=0.05, top=0.3, equal="opportunity", favourable="high"),
    "top, reference": Budget(max_gap=0.5, top=0.1, reference="c"),
    "ratio": Budget(min_ratio=0.8, top=0.3),
    "ratio, low, reference": Budget(min_ratio=0.8, threshold=0.4, favourable="low", reference="a"),
    "mean": Budget(max_mean_gap=0.05),
    "mean, low, reference": Budget(max_mean_gap=0.05, favourable="low", reference="a"),
}
WEIGHINGS: dict[str, dict[str, Any]] = {
    "adjusted": {"adjustment_sets": [["age"], []], "weight": "w", "ids": "person"},
    "strata": {"adjustment_sets": [{"group": ["age"], "town": []}], "admissible": ["town"]},
    "pooled": {"adjustment_sets": [{"group": ["age"], "hours": ["group"]}], "admissible": ["hours"]},
    "unbalanced": {"adjustment_sets": [["age"]], "clip": 1},
}
COMMANDS = [
    "audit --prediction score --target y",
    "audit --prediction score --target y --max-gap 0.5 --top 0.1 --reference c",
    "audit --prediction score --target y --min-ratio 0.8 --top 0.3 --separately --sensitive town",
    "audit --prediction score --target y --max-gap 0.3 --equal odds --threshold 0.5 --only-at-cut-off"
    " --admissible town",
    "audit --prediction pay --max-mean-gap 0.05 --admissible hours --admissible-first --reference a",
    "audit --prediction pay --max-gap 0.1",
    "repair --prediction score --target y --max-gap 0.1 --prove",
    "repair --prediction score --target y --min-ratio 0.8 --top 0.3 --hide-sensitive",
    "repair --prediction score --target y --max-gap 0.05 --threshold 0.5 --only-at-cut-off --level-up",
    "repair --prediction pay --max-mean-gap 0.03",
    "fit --target y --max-gap 0.1 --hide-sensitive --trainer.max_steps 80",
    "fit --target y --min-ratio 0.8 --top 0.3 --trainer.max_steps 60",
    "fit --target pay --max-mean-gap 0.05 --trainer.max_steps 60",
    "fit --target y --penalty-weight 5 --trainer.max_steps 40",
]


@functools.cache
def _frame() -> pd.DataFrame:
    rng, count = np.random.default_rng(0), 4000
    age, skill, other = rng.normal(size=(3, count))
    group = np.digitize(age + 1.5 * rng.normal(size=count), [-0.5, 1.5])
    income, hours = skill + 0.7 * group + 0.3 * age, other + 0.3 * group
    score = expit(income + 0.3 * hours - 0.5)
    columns = {"group": np.array(list("abc"))[group], "age": age, "income": income, "hours": hours, "score": score}
    columns |= {"town": rng.choice(["x", "y"], count), "w": rng.integers(1, 4, count), "person": np.arange(count) // 2}
    return pd.DataFrame(columns).assign(y=1 * (rng.random(count) < score), pay=np.round(30_000 * np.exp(income / 5)))


@functools.cache
def _weights(name: str) -> cifair_reg.PropensityWeights:
    with warnings.catch_warnings(action="ignore"):
        return cifair_reg.fit_weights(_frame(), sensitive="group", **WEIGHINGS[name])


def _scores(budget: Budget) -> np.ndarray:
    return _frame()["score" if budget.max_mean_gap is None else "pay"].to_numpy()


def _inputs() -> torch.Tensor:
    return torch.tensor(_frame()[["age", "income", "hours"]].to_numpy(), dtype=torch.float32)


def measuring(budget: Budget, weighing: str) -> Any:
    frame, weights, scores = _frame(), _weights(weighing), _scores(budget)
    given: dict[str, Any] = {"budget": budget, "target": frame["y"].to_numpy()}
    found: list[Any] = [budget.in_words()]
    for own in (scores, scores.round(1) + 1, scores[::-1].copy()):
        gap = cifair_reg.decision_gap(own, weights, **given)
        found += [gap.pairs, gap.slices, gap.in_words(), gap.in_words(0.6), gap.by_chance, gap.outlook()]
    hidden = cifair_reg.hidden_confounding(scores, weights, **given, data=frame)
    provable = cifair_reg.provable_budget(weights, **given, predictions=scores)
    found += [hidden.in_words(), hidden.bounds(1.5), hidden.moves, provable.budget, provable.in_words(0.01)]
    cut_off = {name: getattr(budget, name) for name in ("threshold", "top", "favourable", "reference")}
    if weighing == "pooled":
        means = budget.max_mean_gap is not None
        found.append(cifair_reg.explain_gap(scores, weights, frame[["age", "income", "hours"]], **cut_off, means=means))
    return [*found, cifair_reg.selection_rates(scores, weights, **cut_off)]


def training(budget: Budget, weighing: str) -> Any:
    torch.manual_seed(0)
    model, fairness = torch.nn.Linear(3, 1), cifair_reg.FairnessBudget(_weights(weighing), budget=budget)
    optimizer, x, y = torch.optim.Adam(model.parameters(), 0.03), _inputs(), torch.tensor(_frame()["y"].to_numpy())
    for _ in range(5):
        for rows in torch.randperm(3000).split(100):
            scores = model(x[rows])[:, 0].sigmoid()
            loss = torch.nn.functional.binary_cross_entropy(scores, y[rows].float()) + fairness(scores, rows, y[rows])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        fairness.observe(model(x[3000:]).sigmoid(), range(3000, 4000), y[3000:])
        fairness.objective(loss.item())
    fairness.notify_if_unmet()
    return [model.weight, fairness.scalars(), {name: one.double().sum() for name, one in fairness.state_dict().items()}]


def repairing(budget: Budget, weighing: str) -> Any:
    weights, scores = _weights(weighing), torch.tensor(_scores(budget))
    given: dict[str, Any] = {"budget": budget, "target": _frame()["y"].to_numpy()}
    found = []
    for level_up in (False, True)[: 1 + (budget.top is None)]:
        maps = cifair_reg.fit_repair(scores, weights, **given, margin=0.5, level_up=level_up)
        after = maps(scores, weights.group, weights.stratum)
        found += [maps.gap, after[:20], after.sum(), cifair_reg.who_gains(scores, after, weights, _frame()).in_words()]
    if weighing == "pooled" and (budget.has_cut_off or budget.is_mean or budget.is_plain):
        found.append(cifair_reg.fit_correction(scores, _inputs(), weights, **given)(scores, _inputs())[:20])
    return found


def estimating(budget: Budget, _: str) -> Any:
    frame = _frame()
    x, is_mean = frame.assign(group=frame["group"].map("abc".index))[["group", "age", "income"]], budget.is_mean
    budget = dataclasses.replace(budget, reference=budget.reference and "abc".index(budget.reference))
    kind, inner = (
        (cifair_reg.RepairedRegressor, Ridge()) if is_mean else (cifair_reg.RepairedClassifier, LogisticRegression())
    )
    model = kind(inner, ["group"], budget=budget, method="maps").fit(x, frame["pay" if is_mean else "y"])
    return [model.method_, model.gap_.in_words(), model.changes_.in_words(), model.thresholds_, model.predict(x[:20])]


def running(arguments: str) -> Any:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        unused = {"w", "person", "score", "pay", "y"} - set(arguments.split())
        _frame().drop(columns=list(unused)).to_csv("rows.csv", index=False)
        name, *flags = arguments.split()
        with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(printed):
            status = command([name, "rows.csv", "--sensitive", "group", "--out", "run", *flags])
        files = {path.name: path for path in sorted(Path("run").glob("*.*")) if path.suffix != ".pt"}
        found = {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}
        summary = json.loads(files["summary.json"].read_bytes())
        return [status, printed.getvalue().splitlines(), found | {"summary.json": summary}]


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return _plain(vars(value))
    if isinstance(value, (dict, pd.DataFrame)):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(map(_plain, value)) if isinstance(value, (list, tuple)) else value


def _recorded(job: tuple[Callable[..., Any], tuple[Any, ...]]) -> Any:
    torch.set_num_threads(1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            figures = _plain(job[0](*job[1]))
        except ValueError as error:
            figures = str(error)
    notices = [str(one.message) for one in caught if issubclass(one.category, cifair_reg.FairnessWarning)]
    return {"figures": figures, "notices": notices}


def differences(before: Any, after: Any, place: str = "") -> Iterator[str]:
    if isinstance(before, list) and isinstance(after, list):
        before, after = dict(enumerate(before)), dict(enumerate(after))
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from differences(before.get(key, "(absent)"), after.get(key, "(absent)"), f"{place}/{key}")
    elif isinstance(before, float) and isinstance(after, float):
        if not (math.isclose(before, after, rel_tol=1e-6, abs_tol=1e-9) or (math.isnan(before) and math.isnan(after))):
            yield f"{place}: {before} became {after}"
    elif before != after:
        yield f"{place}: {before!r} became {after!r}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("record", type=Path, help="the JSON file to write")
    parser.add_argument("--like", type=Path, help="an earlier record, from which every difference is printed")
    parser.add_argument("--only", default="", help="run only the cases whose name holds this text")
    options = parser.parse_args()
    jobs: dict[str, Any] = {f"running {arguments}": (running, (arguments,)) for arguments in COMMANDS}
    uses = {measuring: WEIGHINGS, training: ["adjusted", "pooled"], repairing: ["strata", "pooled"], estimating: [""]}
    for work, weighings in uses.items():
        jobs |= {f"{work.__name__} {n} {w}": (work, (budget, w)) for n, budget in BUDGETS.items() for w in weighings}
    jobs = {name: job for name, job in jobs.items() if options.only in name}
    with ProcessPoolExecutor(2) as pool:
        record = json.loads(json.dumps(dict(zip(jobs, pool.map(_recorded, jobs.values()), strict=True))))
    options.record.write_text(json.dumps(record), encoding="utf-8")
    if options.like:
        earlier = json.loads(options.like.read_bytes())
        found = list(differences({name: earlier.get(name) for name in record}, record))
        print("\n".join([*found, f"{len(found)} differences in {len(record)} cases"]))
        raise SystemExit(bool(found))


if __name__ == "__main__":
    main()
