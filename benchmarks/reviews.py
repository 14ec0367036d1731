"""The intervals of `audit --like` and `--compare`, from the functions that those call, where the truth is known."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq
from scipy.special import expit, softmax
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

from cifair_reg import Budget, decision_gap, fit_weights
from cifair_reg.measures import (
    Difference,
    Measured,
    accuracy_on,
    independent_difference,
    large_groups_of,
    mix_and_treatment,
    moved_parts,
    paired_accuracy_difference,
    paired_gap_difference,
    profile_of,
)

from .truth import kolmogorov_gap

INPUTS = ["term_360", "conforming", "amount", "ltv", "intro", "value", "income", "dti"]
LENDING = Budget(min_ratio=0.8, threshold=0.15, favourable="low", reference="White")
QUARTERS = ("Nothing changes", "Black applicants' scores rise", "Black applicants' debts rise")
# A case's budget, its number of groups, and how much each of the two models favours the groups.
PAIRS: dict[str, tuple[Budget, int, tuple[float, float]]] = {
    "A ratio in the top 30%": (Budget(min_ratio=0.8, top=0.3), 2, (0.6, 0.3)),
    "A gap at every threshold": (Budget(max_gap=0.05), 2, (0.6, 0.5)),
    "Four groups, and both models fair": (Budget(max_gap=0.05, threshold=0), 4, (0, 0)),
    "Equal opportunity, three groups": (Budget(max_gap=0.05, threshold=0, equal="opportunity"), 3, (0.6, 0)),
    "A mean gap": (Budget(max_mean_gap=0.05), 2, (0.6, 0.3)),
}


@functools.cache
def scored_mortgages() -> tuple[pd.DataFrame, float]:
    """Loans with a risk from trees that saw other loans; and the rise in Black risks that takes 0.1 off their ratio."""
    frame = pd.read_csv(Path(os.environ["CIFAIR_DATA"], "hmda", "hmda.csv.gz")).dropna(subset="race")
    frame = frame.sample(frac=1, random_state=0)
    trees = HistGradientBoostingClassifier(learning_rate=0.05, random_state=0)
    trees.fit(frame[INPUTS][:10_000], frame["high_priced"][:10_000])
    frame = frame[10_000:][["race", *INPUTS]].assign(risk=trees.predict_proba(frame[INPUTS][10_000:])[:, 1])
    black, white = (frame.loc[frame["race"] == race, "risk"] for race in ("Black", "White"))
    fall = 0.1 * (white <= 0.15).mean()
    return frame, brentq(lambda rise: (black <= 0.15).mean() - (black * rise <= 0.15).mean() - fall, 1, 3)


def two_quarters(seed: int, case: str) -> dict[str, bool]:
    frame, rise = scored_mortgages()
    rng = np.random.default_rng(seed)
    is_first = rng.random(len(frame)) < 0.5
    then, now = frame[is_first], frame[~is_first]
    is_black = now["race"] == "Black"
    if case == QUARTERS[1]:
        now = now.assign(risk=now["risk"] * np.where(is_black, rise, 1))
    if case == QUARTERS[2]:
        now = now[~is_black | (rng.random(len(now)) < expit(1 + 2 * now["dti"].fillna(0) + 2 * now["ltv"].fillna(0)))]
    tables = [fit_weights(one[["race"]], [[]], "race") for one in (then, now)]
    gaps = [
        large_groups_of(decision_gap(one["risk"], table, budget=LENDING))
        for one, table in zip((then, now), tables, strict=True)
    ]
    change = independent_difference(*(Difference(gap.ratio, 1 - gap.high, 1 - gap.low) for gap in gaps))
    rows = [
        (one[INPUTS], 1.0 * (one["risk"] <= 0.15).to_numpy(), table)
        for one, table in zip((then, now), tables, strict=True)
    ]
    moved = moved_parts(mix_and_treatment(profile_of(*rows[0]), *rows[1]))
    found = {"The interval holds 0": change.low <= 0 <= change.high, "A fall is found": change.high < 0}
    return found | {f"The {part} is said to move": len(moved[part]) > 0 for part in ("mix", "treatment")}


def _people(case: str, rows: int, seed: int, forced: int | None = None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A cause and the groups; two models' (rows, 2) scores; and the target."""
    (budget, count, favours), rng = PAIRS[case], np.random.default_rng(seed)
    cause, merit, noise = rng.normal(size=rows), rng.normal(size=rows), rng.normal(size=(rows, 3))
    chances = softmax(np.outer(cause, np.linspace(-0.3, 0.3, count)), 1).cumsum(1)
    group = (rng.random(rows)[:, None] > chances).sum(1) if forced is None else np.full(rows, forced)
    signal = (merit + 0.5 * cause)[:, None]
    scores = signal + np.outer(group / (count - 1) - 0.5, favours) + noise[:, :2] * [0.3, 0.5]
    target = signal[:, 0] + noise[:, 2]
    frame = pd.DataFrame({"cause": cause, "group": group})
    return (frame, np.exp(0.3 * scores), np.exp(0.3 * target)) if budget.is_mean else (frame, scores, 1 * (target > 0))


@functools.cache
def _truths(case: str) -> tuple[float, float]:
    """The second model's figure and accuracy minus the first's, in a million people."""
    (budget, count, _), (_, scores, target) = PAIRS[case], _people(case, 10**6, 10**6)
    worlds, figures = [_people(case, 10**6, 10**6, group)[1] for group in range(count)], []
    for model in range(2):
        cut = np.quantile(scores[:, model], 1 - budget.top) if budget.top else 0
        each = [one[target == 1 if budget.equal == "opportunity" else slice(None), model] for one in worlds]
        means = np.array([np.mean(one if budget.is_mean else one >= cut) for one in each])
        of_means = (
            means.min() / means.max() if budget.is_ratio else np.ptp(means) / (means.max() if budget.is_mean else 1)
        )
        figures.append(kolmogorov_gap([one[:, None] for one in each]) if budget.is_plain else of_means)
    accuracy = [
        np.mean((one - target) ** 2) ** 0.5 if budget.is_mean else roc_auc_score(target, one) for one in scores.T
    ]
    return figures[1] - figures[0], accuracy[1] - accuracy[0]


def two_models(seed: int, case: str) -> dict[str, Any]:
    budget, (frame, given, labels) = PAIRS[case][0], _people(case, 2000, seed)
    table, target = fit_weights(frame, [["cause"]], "group"), torch.from_numpy(labels)
    first, second = (
        Measured.of(table, range(2000), one, one, accuracy_on(one, target), budget, target)
        for one in torch.from_numpy(given).split(1, 1)
    )
    fairness, accuracy = paired_gap_difference(first, second, target), paired_accuracy_difference(first, second, target)
    assert fairness is not None
    apart = independent_difference(
        *(Difference(one.judged.value, one.judged.low, one.judged.high) for one in (first, second))
    )
    held = [found.low <= truth <= found.high for found, truth in zip((fairness, accuracy), _truths(case), strict=True)]
    width = (fairness.high - fairness.low) / (apart.high - apart.low)
    return {"The budget's figure": held[0], "The accuracy": held[1], "Width over that of an unpaired interval": width}
