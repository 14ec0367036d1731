"""How often the intervals hold a known truth; and training when half of the groups are not on record."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from sklearn.metrics import roc_auc_score

from cifair_reg import Budget, PropensityWeights, decision_gap, fit_weights, selection_rates

from .commands import run_of
from .truth import kolmogorov_gap

DESIGNS = ("plain", "confounded", "sample weights", "ids")
_SHIFT, _CUT = 0.35, 1.0  # of the last group's latent score; and the threshold for the rates


def _true_rates(groups: int, cuts: np.ndarray) -> np.ndarray:
    """(groups, cuts). A latent score is the group's shift, plus a cause that is 1 for 30% of people, plus a normal."""
    offsets = np.linspace(0, _SHIFT, groups)[:, None] - cuts
    return 0.7 * ndtr(offsets) + 0.3 * ndtr(offsets + 1)


def _drawn(rng: np.random.Generator, groups: int, design: str) -> tuple[np.ndarray, PropensityWeights]:
    rows = max(3000, 400 * groups) * (2 if design == "sample weights" else 1)
    # An id has four rows: two alike in one group, and two that go the opposite way in the next.
    each = 4 if design == "ids" else 1
    cause, noise = (np.repeat(own, each) for own in (rng.random(rows // each) < 0.3, rng.normal(size=rows // each)))
    group = np.repeat(rng.integers(groups, size=rows // each), each)
    if design == "ids":
        second = np.arange(rows) % 4 >= 2
        group, noise = (
            (group + second) % groups,
            0.9 * np.where(second, -noise, noise) + 0.19**0.5 * rng.normal(size=rows),
        )
    if design == "confounded":
        group = np.where(cause & (rng.random(rows) < 0.6), group // 2 * 2, group)
    latent = np.linspace(0, _SHIFT, groups)[group] + cause + noise
    chance = expit(-0.8 * latent) if design == "sample weights" else np.ones(rows)
    kept = rng.random(rows) < chance
    options = {"sample weights": {"weight": 1 / chance[kept]}, "ids": {"ids": np.arange(rows) // 4}}.get(design, {})
    frame = pd.DataFrame({"group": group, "cause": cause})[kept]
    return latent[kept], fit_weights(frame, [["cause"] * (design == "confounded")], "group", **options)


def covered(values: int | None, groups: int, design: str, seed: int, runs: int = 300) -> dict[str, float]:
    """Scores have so many distinct `values`, or are continuous. For rates and ratios it is the mean over the groups."""
    rng, found = np.random.default_rng(seed), []
    edges = np.linspace(-4, 5, 2001) if values is None else np.sort([_CUT, *np.linspace(-1, 1.9, values - 2)])
    gap, rates = np.ptp(_true_rates(groups, edges), axis=0).max(), _true_rates(groups, np.array([_CUT]))[:, 0]
    for _ in range(runs):
        latent, table = _drawn(rng, groups, design)
        scores = latent if values is None else np.append(-9, edges)[np.searchsorted(edges, latent, "right")]
        measured, lines = decision_gap(scores, table), selection_rates(scores, table, threshold=_CUT)
        holds = {"Gap": measured.low <= gap <= measured.high}
        for name, true in (("rate", rates), ("ratio", rates / rates.max())):
            low, high = (lines[f"intervened_{name}_{end}"] for end in ("low", "high"))
            holds[name.capitalize()] = ((low <= true) & (true <= high)).mean()
        found.append(holds)
    return pd.DataFrame(found).mean().to_dict()


CASES = ("a reference", "rare selections and tiny groups", "ties")


def _case(rng: np.random.Generator, case: str, ratio: float) -> tuple[np.ndarray, np.ndarray, Budget]:
    """Scores, groups and a budget. The last group's true rate is `ratio` times the first's, and none is lower."""
    if case == "a reference":
        sizes, rates = [1500] * 4, [0.3, 0.5, 0.3, 0.3 * ratio]
        budget = Budget(min_ratio=0.8, threshold=1, reference=0)
    elif case == "ties":  # of three grades, the upper two come nearest to the top 40%
        sizes, rates = [1500] * 3, [0.55, 0.55, 0.55 * ratio]
        budget = Budget(min_ratio=0.8, top=0.4)
    else:
        sizes, rates = [5000, *[10] * 6, *[50] * 6, 5000], [0.02] * 13 + [0.02 * ratio]
        budget = Budget(min_ratio=0.8, threshold=1)
    group = np.repeat(np.arange(len(sizes)), sizes)
    draws = rng.random(len(group)) / np.array(rates)[group]
    return (draws < 1) * 1.0 + (draws < 0.1), group, budget


def verdicts_in(case: str, seed: int, runs: int = 1000) -> dict[str, float]:
    """How often each verdict is wrong: for a fair model, for one just at a ratio of 0.8, and for one just under it."""
    rng, found = np.random.default_rng(seed), {}
    for title, ratio, wrong in (
        ('A fair model is "not met"', 1, "not met"),
        ('One at the budget is "not met"', 0.8, "not met"),
        ('One just beyond it is "met"', 0.78, "met"),
    ):
        gaps = []
        for _ in range(runs):
            scores, group, budget = _case(rng, case, ratio)
            gaps.append(decision_gap(scores, PropensityWeights(np.ones(len(group)), group), budget=budget))
        found[title] = np.mean([gap.verdict() == wrong for gap in gaps])
    return found | {"Its interval holds the truth": np.mean([gap.low <= 0.22 <= gap.high for gap in gaps])}


def width_beside_the_textbooks() -> float:
    """The largest ratio of our interval's width to Wald's, for two proportions of 3,000 rows each."""
    table, found = PropensityWeights(np.ones(6000), np.arange(6000) // 3000), []
    for rates in np.array([(0.01, 0.03), (0.07, 0.1), (0.3, 0.4), (0.45, 0.55), (0.8, 0.95)]):
        gap = decision_gap((np.arange(3000) < 3000 * rates[:, None]).ravel(), table)
        found.append((gap.high - gap.low) / (2 * ndtri(0.975) * np.sqrt((rates * (1 - rates)).sum() / 3000)))
    return max(found)


def false_met_for_grades(levels: int, seed: int, runs: int = 30) -> int:
    """The grades have shuffled names, and the budget is 2 points under their true gap."""
    rng, count = np.random.default_rng(seed), 0
    edges, group = ndtri(np.arange(1, levels) / levels) + 0.25, np.arange(8000) % 2
    true, table = (ndtr(edges) - ndtr(edges - 0.5)).max(), PropensityWeights(np.ones(8000), group)
    for _ in range(runs):
        names = rng.permutation([chr(65 + index) * 2 for index in range(levels)])
        grades = names[np.searchsorted(edges, rng.normal(size=8000) + 0.5 * group)]
        count += decision_gap(grades, table).verdict(true - 0.02) == "met"
    return count


def partly_recorded(rows: int, seed: int, at_random: bool) -> pd.DataFrame:
    """`group` moves four of twelve columns. `recorded` is it for half of the rows, and missing for the others."""
    rng = np.random.default_rng(seed)
    group, x = rng.random(rows) < 0.35, rng.normal(size=(rows, 12))
    x[:, :4] += 0.6 * group[:, None]
    odds = x @ np.linspace(0.6, 0.1, 12) + np.tanh(x[:, 4] * x[:, 5]) + np.abs(x[:, 6]) - 1.5
    is_known = rng.random(rows) < (0.5 if at_random else expit(1.2 * x[:, 0] - 0.8 * x[:, 4] - 0.25))
    recorded = pd.Series(np.where(group, "b", "a")).where(is_known)
    return pd.DataFrame(x).add_prefix("x").assign(group=group, recorded=recorded, y=rng.random(rows) < expit(odds))


def with_hidden_groups(missing: str, at_random: bool, seed: int) -> dict[str, float]:
    """`fit --hide-sensitive` on 5,000 rows at a budget of 10 points, judged on new people of known group."""
    frame, new = partly_recorded(5000, seed, at_random), partly_recorded(50_000, 10**6, at_random)
    options = {"target": "y", "sensitive": "recorded", "exogenous": "recorded", "hide_sensitive": True, "seed": seed}
    scores = run_of("fit", frame.drop(columns="group"), missing=missing, **options).predict(new).to_numpy()
    return {
        "AUC": roc_auc_score(new["y"], scores),
        "True gap": kolmogorov_gap([scores[new["group"]], scores[~new["group"]]]),
    }
