"""Does `fit` keep a budget on the true decision gap, and does the gap's interval cover the truth?"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score

import cifair_cli
from cifair_reg import decision_gap, fit_weights
from datamodules import SCM, Study
from datamodules.builtin import Adult
from graphs import ClusterCPDAG, Knowledge

from .truth import interventions, kolmogorov_gap, reranked, unaffected_columns, uneven_groups


def linear(folder: Path, seeds: range) -> None:
    """From a CSV and cluster names alone. The Oracle is least squares, which is the right model for these SCMs."""
    lines = []
    for seed in seeds:
        scm, file = SCM.random(10, seed=seed), folder / f"{seed}.csv"
        (frame := scm.sample(20_000, seed=seed)).to_csv(file, index=False)
        options = {"target": "y", "sensitive": scm.sensitive, "clusters": scm.clusters}
        run = cifair_cli.fit(file, max_gap=0.1, out=folder / str(seed), **options)
        fresh, allowed = scm.sample(20_000, seed=10**6), unaffected_columns(scm.dag, scm.sensitive)
        oracle = LinearRegression().fit(frame[allowed], frame["y"]).predict(fresh[allowed])
        lines.append(
            {
                "weight": run.summary["penalty_weight"],
                "trainings": len(run.summary["search"]),
                "true gap": kolmogorov_gap([run.predict(one).to_numpy() for one in interventions(scm, 20_000)[0]]),
                "RMSE": np.sqrt(np.mean((run.predict(fresh)["prediction"] - fresh["y"]) ** 2)),
                "Oracle": np.sqrt(np.mean((oracle - fresh["y"]) ** 2)),
            }
        )
        print(seed, *(f"{name} {value:.3g}" for name, value in lines[-1].items()), sep=", ", flush=True)
    print(pd.DataFrame(lines).agg(["mean", "std", "max"]).round(3))


def uneven(folder: Path, seeds: range, knowledge: Knowledge | None) -> None:
    lines = []
    for seed in seeds:
        frame, fresh = uneven_groups(5000, seed), uneven_groups(100_000, 10**6)
        options = {"target": "repaid", "sensitive": "group", "knowledge": knowledge, "overwrite": True}
        fair = cifair_cli.fit(frame, max_gap=0.05, out=folder / f"fair{seed}", **options).predict(fresh)
        plain = cifair_cli.fit(frame, penalty_weight=0, out=folder / f"plain{seed}", **options)
        new, known = (plain.predict(one)["prediction"].to_numpy() for one in (fresh, frame))
        ranks = reranked(new, fresh["group"].to_numpy(), known, frame["group"].to_numpy())
        lines.append(
            {
                "gap of the large groups": kolmogorov_gap([fair[fresh["group"] == name].to_numpy() for name in "ab"]),
                "AUC": roc_auc_score(fresh["repaid"], fair["prediction"]),
                "AUC of re-ranking": roc_auc_score(fresh["repaid"], ranks),
            }
        )
    print(pd.DataFrame(lines).agg(["mean", "min", "max"]).round(3))


def dense(folder: Path, seeds: range) -> None:
    """Samples of Adult as a user's own table. Nothing causes sex or race, so the other rows' plain gap is true."""
    everyone, lines = Adult().frame, []
    roles = {"target": "income", "sensitive": ["sex", "race"]}
    for seed in seeds:
        frame = everyone.sample(11_500, random_state=seed)
        fresh, learned = everyone.drop(frame.index), Study(frame, **roles).cpdag
        believed = ClusterCPDAG(learned.clusters, learned.directed, learned.undirected, arcs=learned.arcs)
        ways = {
            "every arrow believed": {"graph": believed},
            "default": {},
            "exogenous": {"knowledge": Knowledge(exogenous=roles["sensitive"])},
        }
        for way, options in ways.items():
            run = cifair_cli.fit(frame, max_gap=0.1, out=folder / f"{way} {seed}", **roles, **options)
            scores, groups = run.predict(fresh).to_numpy(), fresh.groupby(roles["sensitive"]).indices.values()
            gap = kolmogorov_gap([scores[rows] for rows in groups])
            lines.append({"way": way, "true gap": gap, "AUC": roc_auc_score(fresh["income"] == ">50K", scores)})
            print(f"seed {seed}, {run.summary['adjustment_sets']} sets:", lines[-1], flush=True)
    print(pd.DataFrame(lines).groupby("way", sort=False).agg(["mean", "min", "max"]).round(3))


def coverage_of(effect: float, confounding: float, groups: int, rows: int, runs: int) -> float:
    """The score is z + noise + effect * a, and z drives a. The weights are fitted, so their error counts too."""
    true_gap = float(2 * torch.special.ndtr(torch.tensor(effect / 2**0.5 / 2)) - 1)
    covered = 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        z = rng.integers(-2, 3, rows) / 2**0.5 if effect == 0 else rng.normal(size=rows)
        a = rng.random(rows) < expit(confounding * z)
        frame = pd.DataFrame({"z": z, "a": a * (groups // 2) + rng.integers(groups // 2, size=rows)})
        gap = decision_gap(
            z + rng.normal(size=rows) + effect * a, fit_weights(frame, [["z"] * bool(confounding)], ["a"])
        )
        covered += gap.low <= true_gap <= gap.high
    return covered / runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["linear", "uneven", "dense", "coverage"])
    part = parser.parse_args().part
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        if part == "linear":
            linear(Path(folder), range(20, 35))  # seeds below 20 were used for tuning
        elif part == "uneven":
            for knowledge in (Knowledge(exogenous=["group"]), None):
                print("With the group exogenous" if knowledge else "Without knowledge")
                uneven(Path(folder), range(5), knowledge)
        elif part == "dense":
            dense(Path(folder), range(6, 11))  # seeds below 6 were used for tuning
        else:
            for effect in (0, 0.3, 1.5):
                for confounding, groups, rows in ((0, 2, 200), (0, 8, 2000), (1.5, 2, 2000)):
                    share = coverage_of(effect, confounding, groups, rows, 100)
                    print(f"effect {effect}, confounding {confounding}, {groups} groups, {rows} rows: {share:.0%}")


if __name__ == "__main__":
    main()
