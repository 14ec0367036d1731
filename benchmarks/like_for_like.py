"""The pooled gap against the truth: the same people put in each group, with their admissible values held."""

import functools
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

from cifair_reg import FairnessBudget, PropensityWeights, decision_gap, fit_weights
from cifair_reg.columns import Encoder

from .against import ROOT, timed
from .commands import run_of
from .frontier import mortgages
from .own_loop import train
from .peers import whole_adult
from .truth import kolmogorov_gap

ROWS = 20_000
Scorer = Callable[[pd.DataFrame], Any]


@dataclass(frozen=True)
class World:
    """`cause` causes the group. `before` lies between the group and the admissible columns, and `other` also causes
    those, so that they are colliders. `after` is an effect of them and of the group. The third admissible column is a
    count, and the fifth is text.
    """

    seed: int
    count: int

    @property
    def admissible(self) -> list[str]:
        return [f"a{index}" for index in range(self.count)]

    def weights(self, frame: pd.DataFrame, plain: bool = False) -> PropensityWeights:
        parents = ("group", "cause") if plain else ("group", "cause", "before", "other")
        return fit_weights(
            frame, [{"group": ["cause"], tuple(self.admissible): parents}], "group", self.admissible, pooled=True
        )

    def sample(self, rows: int, seed: int, group: int | None = None) -> pd.DataFrame:
        """With a `group`, everyone is put in it, and keeps the admissible values that they would have had anyway."""
        slopes, rng = np.random.default_rng(self.seed).uniform(0.6, 1, 40), np.random.default_rng([self.seed, seed])
        cause, other, free, *noise = rng.normal(size=(12, rows))
        own = (rng.random(rows) < expit(0.7 * cause - 0.6)).astype(int)

        def before(group: np.ndarray) -> np.ndarray:
            return 0.8 * slopes[0] * group + 0.4 * cause + noise[0]

        held, last = {}, np.zeros(rows)
        for index, name in enumerate(self.admissible):
            link, slope = (np.positive, np.tanh)[index % 2], slopes[4 + 4 * index :] / (1 + index / 3)
            last = (
                0.6 * slope[0] * own
                + 0.6 * slope[1] * link(before(own))
                + 0.7 * slope[2] * link(other)
                + 0.2 * (cause + last)
                + noise[3 + index]
            )
            text = np.array(list("pqrstu"))[np.digitize(last, [-1, -0.3, 0.3, 1, 1.7])]
            held[name] = (last, np.exp(last / 2), np.floor(np.exp(last / 2)), last, text, last)[index]
        put = own if group is None else np.full(rows, group)
        after = 0.5 * slopes[1] * put + np.tanh(held["a0"]) + noise[1]
        frame = pd.DataFrame(
            {"group": put, "cause": cause, "other": other, "free": free, "before": before(put), "after": after, **held}
        )
        odds = frame["a0"] + 0.7 * (frame["before"] + after + free) + 0.3 * other - 1
        return frame.assign(y=(rng.random(rows) < expit(1.5 * odds)).astype(int))

    @functools.cached_property
    def _redrawn(self) -> list[pd.DataFrame]:
        return [self.sample(60_000, 10**6, group) for group in (0, 1)]

    def true_gap(self, scores_of: Scorer, among: Any = slice(None)) -> float:
        return kolmogorov_gap([np.asarray(scores_of(frame), float).reshape(-1, 1)[among] for frame in self._redrawn])

    def worst_third(self, scores_of: Scorer) -> float:
        """The largest true gap in a third of a numeric admissible column."""
        numbers = self._redrawn[0][self.admissible].select_dtypes("number")
        thirds = [pd.qcut(column, 3, labels=False, duplicates="drop") for _, column in numbers.items()]
        return max(self.true_gap(scores_of, own == third) for own in thirds for third in own.unique())


SCORES: dict[str, Scorer] = {
    "An admissible column": lambda f: f["a0"] + 0.3 * f["free"],
    "Another cause of it": lambda f: f["other"],
    "A column before it": lambda f: f["before"],
    "An effect of it and of the group": lambda f: f["after"],
    "All of these": lambda f: f["a0"] + f["before"] + f["after"] * (1 + np.tanh(f["other"])) / 2 + f["free"],
    "Kind at one end, harsh at the other": lambda f: f["free"] + 0.8 * (f["group"] - 0.5) * np.tanh(2 * f["a0"] - 0.7),
}


def measured(seed: int) -> list[dict[str, Any]]:
    """A "met" at 10 points is false if the true gap is larger, or if scores that cancel have one of 15 in a third."""
    world = World(seed, 1 + seed % 6)
    frame, lines = world.sample(ROWS, 0), []
    pooled, plain = (world.weights(frame.drop(columns="y"), plain) for plain in (False, True))
    for name, scores_of in SCORES.items():
        true, gap = world.true_gap(scores_of), decision_gap(scores_of(frame), pooled)
        lines.append(
            {
                "score": name,
                "true": true,
                "error": abs(gap.value - true),
                "plain error": abs(decision_gap(scores_of(frame), plain).value - true),
                "covered": gap.low <= true <= gap.high,
                "false met": gap.verdict(0.1) == "met"
                and (true > 0.1 or ("harsh" in name and world.worst_third(scores_of) > 0.15)),
            }
        )
    return lines


def trained(seed: int, total: bool) -> dict[str, float]:
    """A plain loop at a budget of 5 points, on a model that does not read the group."""
    torch.manual_seed(seed)
    world = World(seed, 1 + seed % 6)
    frame, fresh = world.sample(ROWS, 0), world.sample(ROWS, 1)
    features, y = frame.drop(columns="y"), torch.tensor(frame[["y"]].to_numpy()).float()
    table = fit_weights(features, [["cause"]], "group") if total else world.weights(features)
    encoder = Encoder.fit(features.drop(columns="group"))
    x = torch.from_numpy(encoder.transform(features))
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1))
    optimizer, fairness = torch.optim.AdamW(model.parameters(), 2e-3), FairnessBudget(table, 0.05)
    train(
        lambda rows: model(x[rows]),
        lambda out, rows: binary_cross_entropy_with_logits(out, y[rows]),
        optimizer,
        fairness,
        torch.arange(ROWS),
        256,
        15,
    )

    def scores_of(rows: pd.DataFrame) -> np.ndarray:
        return model(torch.from_numpy(encoder.transform(rows))).detach().numpy()

    true, in_a_third = world.true_gap(scores_of), world.worst_third(scores_of)
    return {"AUC": roc_auc_score(fresh["y"], scores_of(fresh)), "True gap": true, "Gap in the worst third": in_a_third}


def on_hmda(seed: int) -> dict[str, float]:
    """Black and White borrowers, given `ltv,dti`, with 24,000 test rows."""
    frame = mortgages(seed)
    options = {"target": "high_priced", "sensitive": "race", "exogenous": "race", "admissible": [["ltv", "dti"]]}
    found = run_of("fit", frame, **options, admissible_first=True, test_fraction=24_000 / len(frame), seed=seed).summary
    test = found["test"]
    return {
        "AUC": test["auc"],
        "Unpenalised AUC": found["unpenalised"]["auc"],
        "Gap": test["gap"],
        "Width of the gap's interval": test["gap_high"] - test["gap_low"],
    }


def on_adult() -> dict[str, str]:
    """`cifair fit` on `adult.data`, with no knowledge but that nothing causes sex."""
    roles, admissible = ["--target=y", "--sensitive=sex", "--exogenous=sex"], ["--admissible=years,hours"]
    runs = {
        "Without `education`": ["--drop=education"],
        "The same, given `years,hours`": ["--drop=education", *admissible],
        "With `education`, given `years,hours`": admissible,
    }
    lines = {}
    with tempfile.TemporaryDirectory() as folder:
        whole_adult()[0].to_csv(f"{folder}/adult.csv", index=False)
        for label, flags in runs.items():
            seconds, found = timed(ROOT, ["fit", f"{folder}/adult.csv", *roles, *flags])
            lines[label] = f"{seconds:.0f} s; sets: {found['adjustment_sets']}; AUC {found['test']['auc']:.3f}"
    return lines


def growth(rows: int) -> tuple[float, float]:
    """The seconds and the megabytes at the peak, to weigh and measure under 16 sets."""
    world = World(0, 3)
    frame = world.sample(rows, 0)
    others = [
        [name for bit, name in enumerate(("before", "other", "after", "free")) if index >> bit & 1]
        for index in range(16)
    ]
    sets = [{"group": ["cause"], tuple(world.admissible): ["group", *own]} for own in others]
    tracemalloc.start()
    start = time.perf_counter()
    decision_gap(frame["after"], fit_weights(frame, sets, "group", world.admissible))
    found = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return found
