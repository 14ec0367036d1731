"""`fit` and `repair` as a user runs them, judged on other rows or by the true interventions."""

import tempfile
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict

import cifair_cli
from datamodules import SCM

from .peers import whole_adult
from .truth import interventions, kolmogorov_gap, unaffected_columns


def run_of(command: str, data: Any, **options: Any) -> cifair_cli.Run:
    with tempfile.TemporaryDirectory() as folder:
        return getattr(cifair_cli, command)(data, out=f"{folder}/run", **options)


def on_adult(command: str, hide: bool, seed: int) -> dict[str, float]:
    frame, test = whole_adult()
    options = {"target": "y", "sensitive": "sex", "exogenous": "sex", "hide_sensitive": hide, "seed": seed}
    if command == "repair":
        trees, read = HistGradientBoostingClassifier(random_state=seed), frame.columns.drop(["y", *["sex"] * hide])
        frame = frame.assign(score=cross_val_predict(trees, frame[read], frame["y"], method="predict_proba")[:, 1])
        test = test.assign(score=trees.fit(frame[read], frame["y"]).predict_proba(test[read])[:, 1])
        options["prediction"] = "score"
    scores = run_of(command, frame, max_gap=0.05, **options).predict(test)
    by_sex = [own.to_numpy() for _, own in scores.groupby(test["sex"], observed=True)]
    return {"AUC": roc_auc_score(test["y"], scores), "Gap": kolmogorov_gap(by_sex)}


def at_a_ratio(seed: int) -> dict[str, object]:
    """`fit --hide-sensitive --min-ratio 0.8 --top 0.05` on Adult, with its own decisions on `adult.test`."""
    frame, test = whole_adult()
    options = {"target": "y", "sensitive": "sex", "exogenous": "sex", "hide_sensitive": True, "seed": seed}
    found = run_of("fit", frame, min_ratio=0.8, top=0.05, **options).predict(test)
    rates = found["decision"].groupby(test["sex"], observed=True).mean()
    return {
        "AUC": roc_auc_score(test["y"], found["prediction"]),
        "Ratio": rates.min() / rates.max(),
        "Selected": found["decision"].mean(),
    }


def on_scm(command: str, seed: int) -> dict[str, float]:
    """The scores to repair are least squares on other rows. So is the Oracle, on the columns that may be read."""
    scm = SCM.random(10, seed=seed)
    frame, earlier, fresh = (scm.sample(20_000, seed=own) for own in (seed, 10**5, 10**6))
    columns, allowed = list(scm.dag), unaffected_columns(scm.dag, scm.sensitive)
    given = LinearRegression().fit(earlier[columns], earlier["y"])

    def scored(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(score=given.predict(rows[columns])) if command == "repair" else rows

    def rmse(predictions: Any) -> float:
        return float(np.sqrt(np.mean((predictions - fresh["y"]) ** 2)))

    options = {"target": "y", "sensitive": scm.sensitive, "clusters": scm.clusters, "max_gap": 0.1}
    run = run_of(command, scored(frame), **options, **({"prediction": "score"} if command == "repair" else {}))
    return {
        "true gap": kolmogorov_gap([run.predict(scored(one)).to_numpy() for one in interventions(scm, 20_000)[0]]),
        "RMSE": rmse(run.predict(scored(fresh))["prediction"]),
        "Oracle's RMSE": rmse(LinearRegression().fit(frame[allowed], frame["y"]).predict(fresh[allowed])),
    }


def proof(data: str, seed: int) -> dict[str, float]:
    found = run_of("fit", data, max_gap=0.1, prove=True, seed=seed).summary
    return {"Met": found["verdict"] == "met", "AUC lost": found["unpenalised"]["auc"] - found["test"]["auc"]}
