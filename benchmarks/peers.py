"""Repair beside OxonFair, fairlearn and EquiPy: the same boosted trees, and the same rows to fit each on."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

import graphs
from cifair_reg import RepairedClassifier
from datamodules import SCM
from datamodules.builtin import Adult

from .truth import interventions, kolmogorov_gap

Scorer = Callable[[pd.DataFrame], np.ndarray]  # a row is selected from 0.5 up
BUDGET = 0.05


def whole_adult() -> tuple[pd.DataFrame, pd.DataFrame]:
    """adult.data and adult.test, with all columns but the sampling weight."""
    names = "age workclass fnlwgt education years marital occupation relationship race sex gain loss hours country y"
    options = {"names": names.split(), "skipinitialspace": True, "na_values": "?", "comment": "|"}
    frame = pd.concat([pd.read_csv(path, **options) for path in Adult().fetch()], keys=["data", "test"])
    frame = frame.drop(columns="fnlwgt").assign(y=frame["y"].str.startswith(">").astype(int))
    frame = frame.astype({name: "category" for name, cells in frame.items() if cells.dtype.kind not in "if"})
    return frame.loc["data"], frame.loc["test"]


def methods(trees: Any, X: pd.DataFrame, y: pd.Series, sensitive: list[str], sets: Any) -> Iterator[tuple[str, Scorer]]:
    import oxonfair
    from equipy.fairness import FairWasserstein
    from fairlearn.postprocessing import ThresholdOptimizer

    def groups(rows: pd.DataFrame) -> np.ndarray:
        return rows.groupby(sensitive, observed=True).ngroup().to_numpy()

    def scores(rows: pd.DataFrame) -> np.ndarray:
        return trees.predict_proba(rows)[:, 1]

    def gap_of(scorer: Scorer) -> float:
        found = scorer(X)
        return kolmogorov_gap([found[own, None] for own in X.groupby(sensitive, observed=True).indices.values()])

    yield "The trees as they are", scores
    repaired = RepairedClassifier(trees, sensitive, sets, BUDGET, cv="prefit").fit(X, y)
    yield "cifair-reg", (ours := lambda rows: repaired.predict_proba(rows)[:, 1])

    # EquiPy has no budget. Without adjustment it gets our gap on these rows, and otherwise the budget.
    (transport := FairWasserstein(sigma=1e-7)).fit(scores(X), pd.DataFrame({"group": groups(X)}))

    def moved(rows: pd.DataFrame, share: float) -> np.ndarray:
        return transport.transform(scores(rows), pd.DataFrame({"group": groups(rows)}), epsilon=share)

    aim, whole, given = gap_of(ours) if sets == [[]] else BUDGET, moved(X, 0), scores(X)
    shares = (k for k in np.geomspace(1, 1e-4, 200) if gap_of(lambda _, k=k: whole + k * (given - whole)) <= aim)
    share = float(next(shares, 0))
    yield "EquiPy", lambda rows: moved(rows, share)

    oxon = oxonfair.FairPredictor(trees, oxonfair.DataDict(y.to_numpy(), X, groups(X)))
    oxon.fit(oxonfair.group_metrics.accuracy, oxonfair.group_metrics.demographic_parity, BUDGET)
    yield (
        "OxonFair",
        lambda rows: (
            0.5 + np.diff(oxon.predict_proba(oxonfair.DataDict(np.zeros(len(rows)), rows, groups(rows))))[:, 0] / 2
        ),
    )

    options = {"prefit": True, "predict_method": "predict_proba", "tol": BUDGET}
    optimizer = ThresholdOptimizer(estimator=trees, **options).fit(X, y, sensitive_features=groups(X))
    yield "fairlearn", lambda rows: optimizer.predict(rows, sensitive_features=groups(rows), random_state=0)


def compared(
    frame: pd.DataFrame, test: pd.DataFrame, by_group: list[pd.DataFrame], sensitive: list[str], sets: Any, seed: int
) -> list[dict[str, Any]]:
    """The trees learn from 70% of `frame`, and each method from the rest."""
    X, y, lines = frame.drop(columns="y"), frame["y"], []
    first = np.random.default_rng(seed).random(len(frame)) < 0.7
    trees = HistGradientBoostingClassifier(random_state=seed).fit(X[first], y[first])
    for name, scorer in methods(trees, X[~first], y[~first], sensitive, sets):
        # All groups go in one call, since EquiPy moves scores to the mean of the groups that it is given.
        together = scorer(pd.concat(by_group, ignore_index=True)[X.columns])[:, None]
        scores, each = scorer(test[X.columns]), np.split(together, np.cumsum([len(rows) for rows in by_group[:-1]]))
        line = {"Method": name, "Accuracy": ((scores >= 0.5) == test["y"]).mean()}
        line["Difference at that threshold"] = np.ptp([(own >= 0.5).mean() for own in each])
        if name != "fairlearn":  # it gives only decisions
            line |= {"AUC": roc_auc_score(test["y"], scores), "Gap at any threshold": kolmogorov_gap(each)}
        lines.append(line)
    return lines


def on_adult(seed: int) -> list[dict[str, Any]]:
    frame, test = whole_adult()
    return compared(frame, test, [rows for _, rows in test.groupby("sex", observed=True)], ["sex"], [[]], seed)


def on_confounded(seed: int) -> list[dict[str, Any]]:
    """A linear SCM in which something causes the four groups. The target is whether its outcome is above 0."""
    scms = (SCM.random(8, cluster_size=2, seed=own) for own in itertools.count(100))
    confounded = (one for one in scms if {c for a in one.sensitive for c in one.dag.pred[a]} - set(one.sensitive))
    scm = next(itertools.islice(confounded, seed, None))
    frame, test = (
        scm.sample(rows, seed=own).assign(y=lambda f: (f["y"] > 0).astype(int))
        for own, rows in enumerate((30_000, 10_000))
    )
    sets = graphs.identify(frame.drop(columns="y"), scm.clusters, "A")[1]
    return compared(frame, test, interventions(scm, 10_000)[0], scm.sensitive, sets, seed)
