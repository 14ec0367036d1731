"""What a fit, a repair and an audit settle before their work.

That is how the target is read, whether the rows suffice, and how tight a budget the test rows could prove.
"""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cifair_reg.columns import Shards, are_shards, joint_values
from cifair_reg.diagnostics import BudgetWarning, Diagnostic, held_back, notify
from cifair_reg.measures import (
    ANY_GAP,
    Budget,
    Measured,
    Provable,
    accuracy_where_known,
    as_predicted,
    compared_rows,
    deciding_outputs,
    disparity_of,
    is_close_call,
    provable_budget,
    runs_against,
    selection_of,
    small_groups,
    target_for_proof,
)
from cifair_reg.weights import PropensityWeights, person_numbers

from ._console import say
from ._inputs import Terms, is_built_in, study_of
from ._siblings import datamodules

_LARGER_TEST_FRACTION = 0.35  # for `prove`, where the default share of test rows is a close call


@dataclass(frozen=True)
class PreparedStudy:
    """A study, the terms that it is measured by, and its target as those terms read it.

    Attributes:
        truth: for all rows, the target as the scores predict it, for their accuracy. None without a target.
        outcomes: the same with 1 for the favourable label, for equal opportunity or odds. None without a target.
    """

    study: datamodules.Study
    terms: Terms
    truth: Tensor | None
    outcomes: Tensor | None

    @classmethod
    def of_target(cls, study: datamodules.Study, terms: Terms) -> PreparedStudy:
        """Reads the target that a model will be fitted to, and checks its outcomes if the budget needs them."""
        truth, has_labels = study.encoded.truth, study.encoded.target.kind in ("binary", "multilabel")
        outcomes = terms.selection.favourable_outcomes(truth) if has_labels else truth
        if terms.budget is not None:
            compared_rows(terms.budget, outcomes, len(outcomes))
        return cls(study, terms, truth, outcomes)

    @classmethod
    def of_scores(cls, study: datamodules.Study, terms: Terms) -> PreparedStudy:
        """Reads another model's scores and any target, and checks its outcomes if the budget needs them.

        Labels that the scores run against, as a risk does against repayment, are reversed. If the scores are
        decisions, the terms' selection gets their classes.
        """
        terms = terms.with_classes(study.decision_classes)
        selection = terms.selection
        scores, target = study.scores, study.outcomes
        if terms.budget is not None:
            compared_rows(terms.budget, target, len(scores))
        if target is None:
            return cls(study, terms, None, None)
        outcomes = target
        if selection.favourable is not None:
            outcomes = as_predicted(target, selection.oriented(scores[:, deciding_outputs(scores)]))
            if not torch.allclose(outcomes, target, equal_nan=True):
                notify("positive-class-is-unfavourable")
        elif runs_against(scores, target).any():
            notify("direction-in-doubt", doubt=Diagnostic("decisions" if selection.classes else "direction"))
        return cls(study, terms, as_predicted(target, scores), outcomes)

    def outcomes_of(self, rows: Tensor | np.ndarray) -> Tensor | None:
        return None if self.outcomes is None else self.outcomes[rows]

    @property
    def judged_rows(self) -> np.ndarray:
        """The test rows; or all rows, where none are held out."""
        splits = self.study.splits
        return splits["test"] if len(splits["test"]) else splits["train"]

    def accuracy_of(self, scores: Tensor) -> dict[str, float]:
        """Rates the judged rows' scores. Without a target, "moved" is their RMS distance from the given scores."""
        study, rows = self.study, self.judged_rows
        if self.truth is None:
            return {"moved": float((scores - study.scores[rows]).square().mean().sqrt())}
        return accuracy_where_known(scores, self.truth[rows], study.table.sample_weight_of(rows))

    def measured(self, points: Tensor, scores: Tensor) -> Measured:
        """Measures a model by its (judged rows, outputs) `scores`, and by the `points` that the penalty would see."""
        table, rows, accuracy = self.study.table, self.judged_rows, self.accuracy_of(scores)
        measured = Measured.of(table, rows, points, scores, accuracy, self.terms.budget, self.outcomes_of(rows))
        return self.terms.with_means(measured)

    def audited(self, scores: Tensor, table: PropensityWeights) -> Measured:
        """Measures given scores of all rows under any weights."""
        terms, accuracy = self.terms, {} if self.truth is None else self.accuracy_of(scores)
        accuracy = {name: value for name, value in accuracy.items() if math.isfinite(value)}
        given = torch.arange(len(table)), scores, scores, accuracy, terms.budget, self.outcomes, terms.selection
        return terms.with_means(Measured.of(table, *given))


def study_with_splits(source: Any, options: dict[str, Any], terms: Terms, prove: bool) -> datamodules.Study:
    """Makes the study of a fit or a repair, which needs both validation rows and test rows."""
    if 0 in (options.get("val_fraction"), options.get("test_fraction")):
        raise ValueError("Validation rows choose the model, and test rows judge it. Use fractions above 0.")
    return study_of(source, _with_enough_test_rows(source, options, terms) if prove else options)


def provable_on(
    study: datamodules.Study, terms: Terms, scores: Tensor | None = None, table: PropensityWeights | None = None
) -> Provable:
    """Finds the tightest limit at which the test rows would probably show a perfectly fair model as "met".

    `scores` are some model's for the test rows, and give the share selected or the spread of the amounts. A repair uses
    the given scores. `table` replaces the study's weights.
    """
    test, budget = PreparedStudy(study, terms, None, None).judged_rows, terms.budget
    target = None
    if budget is not None and budget.equal != "selection":
        prepare = PreparedStudy.of_scores if study.roles.prediction else PreparedStudy.of_target
        target = prepare(study, terms).outcomes_of(test)
    scores = study.scores[test] if study.roles.prediction else scores
    if scores is None and not selection_of(budget or ANY_GAP).is_stated:  # the target spreads more than any model
        scores = study.encoded.truth[test]
    return provable_budget(table or study.table, test, budget=budget, target=target, predictions=scores)


def _with_enough_test_rows(source: Any, options: dict[str, Any], terms: Terms) -> dict[str, Any]:
    """Raises `test_fraction` if the user set none, and a proof on the usual share of rows would be a close call.

    The call is judged with all weights at 1, since the real ones can be fitted only once the rows are split.
    """
    if terms.budget is None or "test_fraction" in options or options.get("val_fraction", 0) > _LARGER_TEST_FRACTION:
        return options
    with held_back():  # the study that is used will say it all
        study = study_of(source, options)
        held = study.roles.discrete[len(study.sensitive) :]
        group, names = joint_values(study.features, study.sensitive)
        stratum, _ = joint_values(study.features, held)
        known = study.features[study.sensitive].notna().all(axis=1).to_numpy()
        table = PropensityWeights(np.ones(len(group)), group, stratum, group_names=names, ids=study.ids, known=known)
        found = provable_on(study, terms, table=table)
    return options | {"test_fraction": _LARGER_TEST_FRACTION} if is_close_call(found, terms.budget) else options


def announce_target(found: Provable, budget: Budget | None, prove: bool) -> None:
    """Says what the test rows could prove, and with `prove` how far under the budget the model will aim."""
    words = found.in_words(None if budget is None else budget.limit)
    if not prove or budget is None:
        say(words)
    elif found.aim_for(budget.limit) is None:
        notify("proof-out-of-reach", provable=words)
    else:
        aim = disparity_of(budget).distance_in_words(target_for_proof(found, budget).limit)
        say(f"{words} Aiming at {aim}, to prove {budget.in_words()}.")


def unless_met(final: Measured) -> AbstractContextManager[Any]:
    """Holds back the notices that a choice missed its budget, if the rows that judge it show that it did not."""
    return held_back(BudgetWarning if final.judged.verdict() == "met" else None)


def notify_of_rows(
    study: datamodules.Study, table: PropensityWeights, source: Any, ids: list[Any], code: str = "small-groups"
) -> None:
    """Warns of small groups under this `code`, and of an id column with repeats unless rows have person ids already."""
    if groups := small_groups(table):
        notify(code, groups=groups)
    if study.ids is not None or table is not study.table:  # an audit may have found the person ids by itself
        return
    for name in datamodules.reading.resolved(ids, study.frame, "id column"):
        column = Shards(source)[name] if are_shards(source) and not is_built_in(source) else study.frame[name]
        person_ids = person_numbers(column, len(column)).numpy()
        count = len(np.unique(person_ids))
        if count < len(person_ids):
            notify("repeated-ids", rows=len(person_ids), count=count, column=name)
