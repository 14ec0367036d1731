"""How much of what the worst adjustment set overstates do true answers to the verdict's questions take off?"""

from sklearn.linear_model import LinearRegression

import graphs
from cifair_reg import DecisionGap, decision_gap, fit_weights
from cifair_reg.measures import large_groups_of
from datamodules import SCM

ROWS = 6000


def answered(seed: int, cluster_size: int, degree: float) -> dict[str, float]:
    """Least-squares scores on 48 columns. The answers go in as knowledge, and the graph is learned anew.

    The gaps are given less that under the groups' true causes in the same rows, which is also the budget.
    """
    scm = SCM.random(48 // cluster_size, cluster_size=cluster_size, degree=degree, seed=seed)
    frame, columns = scm.sample(ROWS, seed=seed), list(scm.dag)
    model = LinearRegression().fit(frame[columns], frame["y"])
    scores = model.predict(frame[columns])
    owners = {column: name for name, members in scm.clusters.items() for column in members}
    causes = {owners[cause] for column in scm.sensitive for cause in scm.dag.pred[column]} - {"A"}

    def gap_under(sets: list) -> DecisionGap:
        gap = decision_gap(scores, fit_weights(frame[columns], sets, scm.sensitive))
        return large_groups_of(gap)

    def gap_given(knowledge: graphs.Knowledge) -> DecisionGap:
        return gap_under(graphs.identify(frame[columns], scm.clusters, "A", knowledge=knowledge, max_sets=4096)[1])

    right = gap_under([[column for name in sorted(causes) for column in scm.clusters[name]]]).value
    before = gap_given(graphs.Knowledge())
    asked = {owners[column] for one in before.questions(right) for column in one.columns}
    answers = graphs.Knowledge(
        required=[(name, "A") for name in sorted(asked & causes)],
        forbidden=[(name, "A") for name in sorted(asked - causes)],
    )
    after = gap_given(answers) if asked else before
    return {
        "sets": len(before.per_set),
        "questions": len(asked),
        "before": before.value - right,
        "after": after.value - right,
    }
