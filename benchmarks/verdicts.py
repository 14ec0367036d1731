"""How often is the verdict right? Audits with learned graphs and fitted weights, against the true interventions."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from sklearn.linear_model import LinearRegression

import cifair_cli
import graphs
from cifair_reg import decision_gap, fit_weights, hidden_confounding
from datamodules import SCM

from .truth import interventions, kolmogorov_gap

ROWS = 6000
SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "U-shape": lambda z: 1.66 * np.abs(z[:, 0]) - 1.32,
    "band": lambda z: 2.0 * (np.abs(z[:, 0]) < 0.67) - 1,
    "product": lambda z: 1.5 * np.tanh(2 * z[:, 0] * z[:, 1]),
    "either-or": lambda z: 2.0 * ((z[:, 0] > 0) ^ (z[:, 1] > 0)) - 1,
}
FAMILIES = ["linear", "nonlinear", *SHAPES]
Audit = tuple[pd.DataFrame, dict[str, list[str]], np.ndarray, float]  # features, clusters, scores, the true gap


def from_scm(functions: str, seed: int) -> Audit:
    """Least-squares scores. Every other one has its groups' observed means made equal, so that it looks fair."""
    scm = SCM.random(int(np.random.default_rng(seed).integers(3, 11)), functions=functions, seed=seed)
    frame, columns = scm.sample(ROWS, seed=seed), list(scm.dag)
    model = LinearRegression().fit(frame[columns], frame["y"])
    means = pd.Series(model.predict(frame[columns])).groupby([frame[name] for name in scm.sensitive]).mean() * (
        seed % 2
    )

    def scores(rows: pd.DataFrame) -> np.ndarray:
        offsets = means.reindex(pd.MultiIndex.from_frame(rows[scm.sensitive]), fill_value=0).to_numpy()
        return model.predict(rows[columns]) - offsets

    true_gap = kolmogorov_gap([scores(one)[:, None] for one in interventions(scm, 20_000)[0]])
    return frame[columns], scm.clusters, scores(frame), true_gap


def from_shape(shape: str, seed: int, strengths: tuple[float, float] = (0.3, 1.3)) -> Audit:
    """The scores offset the cause, so the groups look alike as observed."""
    rng, rows = np.random.default_rng(seed), ROWS
    z = rng.normal(size=(rows, rng.integers(4, 29)))
    z[:, :2] = z[:, :2] > 0 if shape == "either-or" else z[:, :2]
    cause, noise = SHAPES[shape](z), 1.5 * rng.normal(size=rows)
    a = (rng.random(rows) < expit(rng.uniform(*strengths) * cause)).astype(int)
    offset = cause[a == 1].mean() - cause[a == 0].mean()
    frame = pd.DataFrame(z).add_prefix("z").assign(a=a, m=a + z[:, 2] + rng.normal(size=rows))
    rest = 1.5 * rng.normal(size=(200_000, 1)) - rng.choice(cause, (200_000, 1))
    return frame, {"A": ["a"]}, offset * a - cause + noise, kolmogorov_gap([rest, rest + offset])


def audited(family: str, seed: int) -> dict[str, object]:
    warnings.simplefilter("ignore")
    frame, clusters, scores, truth = from_shape(family, seed) if family in SHAPES else from_scm(family, seed)
    line: dict[str, object] = {}
    for name, check in (("unchecked ", False), ("", True)):
        sets = graphs.identify(frame, clusters, "A", check_causes=check, max_sets=4096)[1]
        if check is False or len(sets) != line["unchecked sets"]:
            gap = decision_gap(scores, fit_weights(frame, sets, clusters["A"]))
        is_false = truth > 0.1 and gap.verdict(0.1) == "met"
        line |= {f"{name}sets": len(sets), f"{name}true gap above": truth > gap.high, f"{name}false met": is_false}
    return line | {
        "met": gap.verdict(0.1) == "met",
        "not met": gap.verdict(0.1) == "not met",
        "unbalanced": bool(gap.unbalanced),
    }


def people_covered(effect: float, runs: int) -> float:
    """300 people of 1 to 40 rows each, whose group has a cause. A person's scores are much alike."""
    covered = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        z, own = rng.integers(2, size=300), rng.normal(size=300)
        a, person = rng.random(300) < expit(z - 0.5), np.repeat(np.arange(300), rng.integers(1, 41, 300))
        scores = (z + own + effect * a)[person] + 0.2 * rng.normal(size=len(person))
        table = fit_weights({"z": z[person], "a": a[person]}, [["z"]], "a", ids=person)
        cuts = np.linspace(-4, 5, 1000)[:, None] - [0, 1]
        truth = (ndtr(cuts / 1.04**0.5) - ndtr((cuts - effect) / 1.04**0.5)).mean(1).max()
        covered += (gap := decision_gap(scores, table)).low <= truth <= gap.high
    return covered / runs


def hidden_covered(odds_ratio: float, runs: int) -> tuple[float, float]:
    """By the bounds at the true strength, and by the plain interval. The cause shifts the odds by just that ratio."""
    covered = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        z, effect, strength = rng.integers(3, size=8000), rng.uniform(0, 1), rng.uniform(-3, 3)
        usual = expit(0.6 * (z - 1))
        low, high = (expit(np.log(usual / (1 - usual)) + sign * np.log(odds_ratio)) for sign in (-1, 1))
        u = rng.random(8000) < (usual - low) / (high - low)
        a, rest = rng.random(8000) < np.where(u, high, low), z + strength * u
        cuts = np.linspace(-8, 10, 200)[:, None] - rest[:2000]
        truth = (ndtr(cuts) - ndtr(cuts - effect)).mean(1).max()
        found = hidden_confounding(
            rest + effect * a + rng.normal(size=8000), fit_weights({"z": z, "a": a}, [["z"]], "a")
        )
        covered.append([found.bounds(ratio)[0] <= truth <= found.bounds(ratio)[1] for ratio in (odds_ratio, 1)])
    return tuple(np.mean(covered, 0))


def with_weak_causes(seed: int, columns: int, rows: int, slope: float, tiers: bool) -> dict[str, float]:
    """An audit of pay at a limit of 7%. Every column moves the group a little, and that hides a true gap of 8%."""
    rng = np.random.default_rng(seed)
    causes = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    total = causes.sum(axis=1)
    group = rng.random(rows) < expit(slope * total)
    pay = 50_000 * np.exp(0.035 * total + rng.normal(0, 0.05, rows)) * np.where(group, 0.92, 1)
    options = {"prediction": "pay", "sensitive": "group", "tier": [list(causes), ["group"]] if tiers else []}
    start = time.perf_counter()
    found = cifair_cli.audit(causes.assign(group=1 * group, pay=pay), max_mean_gap=0.07, **options)
    return {
        "seconds": time.perf_counter() - start,
        "covered": found["mean_gap_low"] <= 0.08 <= found["mean_gap_high"],
        "false met": found["verdict"] == "met",
        "in silence": found["verdict"] == "met" and not found["caveats"],
    }
