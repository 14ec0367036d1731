"""Does `fit` keep a budget with tiny groups, and where the learned graph is dense?"""

import argparse
import tempfile
import warnings
from pathlib import Path

import pandas as pd
from sklearn.metrics import roc_auc_score

import cifair_cli
from datamodules import Study
from datamodules.builtin import Adult
from graphs import ClusterCPDAG, Knowledge

from .truth import kolmogorov_gap, reranked, uneven_groups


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["uneven", "dense"])
    part = parser.parse_args().part
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        if part == "uneven":
            for knowledge in (Knowledge(exogenous=["group"]), None):
                print("With the group exogenous" if knowledge else "Without knowledge")
                uneven(Path(folder), range(5), knowledge)
        else:
            dense(Path(folder), range(6, 11))  # seeds below 6 were used for tuning


if __name__ == "__main__":
    main()
