"""Repair beside OxonFair, fairlearn and EquiPy: the same boosted trees, and the same rows to fit each on."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score

import graphs
from cifair_reg import Budget, RepairedClassifier
from datamodules import SCM
from datamodules.builtin import Adult

from .truth import interventions, kolmogorov_gap

Scorer = Callable[[pd.DataFrame], np.ndarray]  # a row is selected from 0.5 up
BUDGET = 0.05
AT_ONE_HALF = {
    "A difference of 5 points": Budget(max_gap=0.05, threshold=0.5),
    "Equal opportunity at 2 points": Budget(max_gap=0.02, threshold=0.5, equal="opportunity"),
    "A ratio of 0.8": Budget(min_ratio=0.8, threshold=0.5),
}


def whole_adult() -> tuple[pd.DataFrame, pd.DataFrame]:
    """adult.data and adult.test, with all columns but the sampling weight."""
    names = "age workclass fnlwgt education years marital occupation relationship race sex gain loss hours country y"
    options = {"names": names.split(), "skipinitialspace": True, "na_values": "?", "comment": "|"}
    frame = pd.concat([pd.read_csv(path, **options) for path in Adult().fetch()], keys=["data", "test"])
    frame = frame.drop(columns="fnlwgt").assign(y=frame["y"].str.startswith(">").astype(int))
    frame = frame.astype({name: "category" for name, cells in frame.items() if cells.dtype.kind not in "if"})
    return frame.loc["data"], frame.loc["test"]


def _groups(rows: pd.DataFrame, sensitive: list[str]) -> np.ndarray:
    return rows.groupby(sensitive, observed=True).ngroup().to_numpy()


@dataclass(frozen=True)
class Contest:
    """The trees learn from 70% of a frame, and each method from the rest, `X` and `y`.

    `by_group` has new people of each group, or the same people put in each.
    """

    trees: Any
    X: pd.DataFrame
    y: pd.Series
    sensitive: list[str]
    sets: Any
    test: pd.DataFrame
    by_group: list[pd.DataFrame]

    @classmethod
    def of(cls, frame: pd.DataFrame, seed: int, hide: bool, sensitive: list[str], *rest: Any) -> Self:
        X, y = frame.drop(columns="y"), frame["y"]
        first = np.random.default_rng(seed).random(len(frame)) < 0.7
        read = X.columns.drop(sensitive) if hide else X.columns
        trees = HistGradientBoostingClassifier(random_state=seed).fit(X.loc[first, read], y[first])
        return cls(trees, X[~first], y[~first], sensitive, *rest)

    def scores(self, rows: pd.DataFrame) -> np.ndarray:
        return self.trees.predict_proba(rows)[:, 1]

    def ours(self, budget: Budget) -> Scorer:
        repaired = RepairedClassifier(self.trees, self.sensitive, self.sets, budget=budget, cv="prefit")
        repaired.fit(self.X, self.y)
        return lambda rows: repaired.predict_proba(rows)[:, 1]

    def equipy(self, ours: Scorer) -> Scorer:
        """It has no budget. Without adjustment it gets our gap on these rows, and otherwise the budget."""
        from equipy.fairness import FairWasserstein

        groups, given = _groups(self.X, self.sensitive), self.scores(self.X)
        transport = FairWasserstein(sigma=1e-7)
        transport.fit(given, pd.DataFrame({"group": groups}))

        def gap_of(scores: np.ndarray) -> float:
            return kolmogorov_gap([scores[groups == one, None] for one in np.unique(groups)])

        def moved(rows: pd.DataFrame, share: float) -> np.ndarray:
            own = pd.DataFrame({"group": _groups(rows, self.sensitive)})
            return transport.transform(self.scores(rows), own, epsilon=share)

        aim, whole = gap_of(ours(self.X)) if self.sets == [[]] else BUDGET, moved(self.X, 0)
        share = float(next((k for k in np.geomspace(1, 1e-4, 200) if gap_of(whole + k * (given - whole)) <= aim), 0))
        return lambda rows: moved(rows, share)

    def oxonfair(self, budget: Budget) -> Scorer:
        from oxonfair import DataDict, FairPredictor, group_metrics

        fair = FairPredictor(self.trees, DataDict(self.y.to_numpy(), self.X, _groups(self.X, self.sensitive)))
        rate = group_metrics.recall if budget.equal == "opportunity" else group_metrics.pos_pred_rate
        fair.fit(
            group_metrics.accuracy, rate.ratio if budget.is_ratio else rate.diff, budget.min_ratio or budget.max_gap
        )

        def scorer(rows: pd.DataFrame) -> np.ndarray:
            found = fair.predict_proba(DataDict(np.zeros(len(rows)), rows, _groups(rows, self.sensitive)))
            return 0.5 + np.diff(found)[:, 0] / 2

        return scorer

    def fairlearn(self, budget: Budget) -> Scorer:
        """It takes no ratio, so for one it evens the rates out."""
        from fairlearn.postprocessing import ThresholdOptimizer

        kind = "true_positive_rate_parity" if budget.equal == "opportunity" else "demographic_parity"
        options = {"constraints": kind, "prefit": True, "predict_method": "predict_proba", "tol": budget.max_gap}
        optimizer = ThresholdOptimizer(estimator=self.trees, **options)
        optimizer.fit(self.X, self.y, sensitive_features=_groups(self.X, self.sensitive))
        return lambda rows: optimizer.predict(rows, sensitive_features=_groups(rows, self.sensitive), random_state=0)

    def judged(self, scorer: Scorer) -> tuple[np.ndarray, list[np.ndarray]]:
        """The test rows' scores, and each group's."""
        # All groups go in one call, since EquiPy moves scores to the mean of the groups that it is given.
        together = scorer(pd.concat(self.by_group, ignore_index=True)[self.X.columns])[:, None]
        ends = np.cumsum([len(rows) for rows in self.by_group[:-1]])
        return scorer(self.test[self.X.columns]), np.split(together, ends)

    def at_every_threshold(self) -> Iterator[dict[str, Any]]:
        ours = self.ours(Budget(max_gap=BUDGET))
        for name, scorer in (
            ("The trees as they are", self.scores),
            ("cifair-reg", ours),
            ("EquiPy", self.equipy(ours)),
        ):
            scores, each = self.judged(scorer)
            accuracy = {
                "Accuracy": ((scores >= 0.5) == self.test["y"]).mean(),
                "AUC": roc_auc_score(self.test["y"], scores),
            }
            yield {"Budget": "Every threshold", "Method": name, **accuracy, "Gap": kolmogorov_gap(each)}

    def at_one_half(self, label: str) -> Iterator[dict[str, Any]]:
        budget = AT_ONE_HALF[label]
        for name, method in (("cifair-reg", self.ours), ("OxonFair", self.oxonfair), ("fairlearn", self.fairlearn)):
            scores, each = self.judged(method(budget))
            if budget.equal == "opportunity":
                each = [own[rows["y"] == 1] for own, rows in zip(each, self.by_group, strict=True)]
            rates = [(own >= 0.5).mean() for own in each]
            reached = {"Ratio": min(rates) / max(rates)} if budget.is_ratio else {"Gap": np.ptp(rates)}
            yield {"Budget": label, "Method": name, "Accuracy": ((scores >= 0.5) == self.test["y"]).mean(), **reached}

    def lines(self) -> list[dict[str, Any]]:
        return [*self.at_every_threshold(), *itertools.chain.from_iterable(map(self.at_one_half, AT_ONE_HALF))]


def adult_contest(seed: int, hide: bool = False) -> Contest:
    frame, test = whole_adult()
    return Contest.of(frame, seed, hide, ["sex"], [[]], test, [rows for _, rows in test.groupby("sex", observed=True)])


def confounded_contest(seed: int, hide: bool = False) -> Contest:
    """A linear SCM in which something causes the four groups. The target is whether its outcome is above 0."""
    scms = (SCM.random(8, cluster_size=2, seed=own) for own in itertools.count(100))
    confounded = (one for one in scms if {c for a in one.sensitive for c in one.dag.pred[a]} - set(one.sensitive))
    scm = next(itertools.islice(confounded, seed, None))
    frames = [scm.sample(30_000, seed=0), scm.sample(10_000, seed=1), *interventions(scm, 10_000)[0]]
    frame, test, *by_group = (one.assign(y=(one["y"] > 0).astype(int)) for one in frames)
    sets = graphs.identify(frame.drop(columns="y"), scm.clusters, "A")[1]
    return Contest.of(frame, seed, hide, scm.sensitive, sets, test, by_group)


def on_adult(seed: int) -> list[dict[str, Any]]:
    return adult_contest(seed).lines()


def on_confounded(seed: int) -> list[dict[str, Any]]:
    return confounded_contest(seed).lines()
