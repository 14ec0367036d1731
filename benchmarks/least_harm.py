"""Repairs at a cut-off that may not read the group: who loses by them, and the shift beside the correcting network."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier

from cifair_reg import Budget, RepairedClassifier

from .commands import run_of
from .peers import Contest, adult_contest, confounded_contest

_CUT_OFF = 0.8
_LIMITS = (0.5, 1, 2)  # times the budget, to interpolate between
BUDGETS = {
    "a difference of 5 points": Budget(max_gap=0.05, threshold=0.5),
    "a ratio of 0.8 in the top 20%": Budget(min_ratio=0.8, top=0.2),
}


def lender(seed: int, level_up: bool | None) -> dict[str, float]:
    """HMDA loans that are not high-priced count as good. With a `level_up` of None, nothing is repaired."""
    loans = pd.read_csv(Path(os.environ["CIFAIR_DATA"]) / "hmda" / "hmda.csv.gz").drop(columns="sex")
    loans = loans[loans["race"].isin(["Asian", "Black", "White"])]
    loans["good"] = 1 - loans.pop("high_priced")
    inputs, trees = loans.drop(columns=["race", "good"]), HistGradientBoostingClassifier(max_depth=4, random_state=0)
    loans["score"] = trees.fit(inputs[:10_000], loans["good"][:10_000]).predict_proba(inputs)[:, 1]
    frame, new = loans[10_000:20_000], loans[20_000:]
    approved = before = new["score"] >= _CUT_OFF
    if level_up is not None:
        roles = {"prediction": "score", "target": "good", "sensitive": "race", "exogenous": "race"}
        terms = {"min_ratio": 0.8, "threshold": _CUT_OFF, "level_up": level_up}
        approved = run_of("repair", frame, hide_sensitive=True, seed=seed, **roles, **terms).predict(new).decision == 1
    rates = approved.groupby(new["race"]).mean()
    return {
        "ratio": rates.min() / rates.max(),
        "lose": (before & ~approved).mean(),
        "intro": approved[new["intro"] > 0].mean(),
        "value": 1000 * ((new["good"] - _CUT_OFF) * approved).mean(),
    }


def beside_the_network(seed: int, data: str, budget: Budget) -> list[dict[str, Any]]:
    """Each way is fitted at three limits. Accuracies are compared at a true distance that both have reached."""
    contest = (adult_contest if data == "Adult" else confounded_contest)(seed, hide=True)
    shift, network = (pd.DataFrame(_frontier(contest, budget, method, seed)) for method in ("auto", "network"))
    common = max(budget.limit, shift["distance"].min(), network["distance"].min())
    lines = []
    for name, own in (("shift", shift), ("network", network)):
        rising = own.sort_values("distance")
        accuracy = np.interp(common, rising["distance"], rising["accuracy"].cummax())
        lines.append({"way": name, "distance": own["distance"][1], "accuracy": accuracy, "seconds": own["seconds"][1]})
    return lines


def _frontier(contest: Contest, budget: Budget, method: Any, seed: int) -> Iterator[dict[str, float]]:
    for factor in _LIMITS:
        options = {"budget": budget.with_limit(factor * budget.limit), "method": method, "random_state": seed}
        repaired = RepairedClassifier(
            contest.trees, contest.sensitive, contest.sets, hide_sensitive=True, cv="prefit", **options
        )
        start = time.perf_counter()
        repaired.fit(contest.X, contest.y)
        seconds = time.perf_counter() - start
        selected, each = contest.judged(repaired.predict)
        rates = np.array([own.mean() for own in each])
        distance = float(budget.distance(rates.max(), rates.min()))
        yield {"distance": distance, "accuracy": (selected == contest.test["y"]).mean(), "seconds": seconds}
