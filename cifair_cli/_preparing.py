"""What a fit, a repair and an audit settle before their work: the outcomes, and what the test rows could prove."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cifair_reg.columns import Shards, are_shards, joint_values
from cifair_reg.diagnostics import Diagnostic, notify, withheld
from cifair_reg.measures import (
    ANY_GAP,
    Budget,
    Provable,
    aim_to_prove,
    as_predicted,
    compared_rows,
    deciding_outputs,
    disparity_of,
    is_close_call,
    provable_budget,
    runs_against,
    selection_of,
    small_groups,
)
from cifair_reg.weights import PropensityWeights, person_numbers

from ._console import say
from ._siblings import datamodules
from .inputs import Terms, favourable_outcomes, is_built_in, study_of

_LARGER_TEST_FRACTION = 0.35  # for `prove`, where the default share of test rows is a close call


@dataclass(frozen=True)
class Interpretation:
    """How a study's given scores and its target are to be read.

    Attributes:
        terms: with a selection that knows the classes, if the scores are decisions.
        truth: the target, as the scores predict it. None without a target.
        outcomes: the target, with 1 where it is favourable. None without a target.
    """

    terms: Terms
    truth: Tensor | None
    outcomes: Tensor | None

    @classmethod
    def of(cls, study: datamodules.Study, terms: Terms) -> Interpretation:
        """Reads the study, and checks its outcomes if the budget needs them."""
        terms = terms.with_classes(study.decision_classes)
        selection = terms.selection
        scores, named = study.scores, study.outcomes
        if terms.budget is not None:
            compared_rows(terms.budget, named, len(scores))
        if named is None:
            return cls(terms, None, None)
        outcomes = named
        if selection.favourable is not None:
            outcomes = as_predicted(named, selection.oriented(scores[:, deciding_outputs(scores)]))
            if not torch.allclose(outcomes, named, equal_nan=True):
                notify("positive-class-is-unfavourable")
        elif runs_against(scores, named).any():
            notify("direction-in-doubt", doubt=Diagnostic("decisions" if selection.classes else "direction"))
        return cls(terms, as_predicted(named, scores), outcomes)


def outcomes_to_fit(study: datamodules.Study, terms: Terms) -> Tensor:
    """The outcomes of all rows, with 1 for the favourable one. They are checked, if the budget needs them."""
    outcomes = favourable_outcomes(study, terms.selection)
    if terms.budget is not None:
        compared_rows(terms.budget, outcomes, len(outcomes))
    return outcomes


def provable_on(
    study: datamodules.Study, terms: Terms, scores: Tensor | None = None, table: PropensityWeights | None = None
) -> Provable:
    """What the test rows could prove. `scores` are some model's for those rows; a repair uses the given ones."""
    test, budget = study.splits["test"], terms.budget
    target = None
    if budget is not None and budget.equal != "selection":
        outcomes = Interpretation.of(study, terms).outcomes if study.roles.prediction else outcomes_to_fit(study, terms)
        target = None if outcomes is None else outcomes[test]
    scores = study.scores[test] if study.roles.prediction else scores
    if scores is None and not selection_of(budget or ANY_GAP).is_stated:  # the target spreads more than any model
        scores = study.encoded.truth[test]
    return provable_budget(table or study.table, test, budget=budget, target=target, predictions=scores)


def with_enough_test_rows(source: Any, options: dict[str, Any], terms: Terms) -> dict[str, Any]:
    """A study's options, with more test rows if the usual share makes a proof a close call and the user set none."""
    if terms.budget is None or "test_fraction" in options or options.get("val_fraction", 0) > _LARGER_TEST_FRACTION:
        return options
    with withheld():  # the study that is used will say it all
        study = study_of(source, options)
        held = study.roles.discrete[len(study.sensitive) :]
        group, names = joint_values(study.features, study.sensitive)
        stratum, _ = joint_values(study.features, held)
        known = study.features[study.sensitive].notna().all(axis=1).to_numpy()
        table = PropensityWeights(np.ones(len(group)), group, stratum, group_names=names, ids=study.ids, known=known)
        found = provable_on(study, terms, table=table)
    return options | {"test_fraction": _LARGER_TEST_FRACTION} if is_close_call(found, terms.budget) else options


def announce_aim(found: Provable, budget: Budget | None, prove: bool) -> None:
    """Says what the test rows could prove."""
    words = found.in_words(None if budget is None else budget.limit)
    if not prove or budget is None:
        say(words)
    elif found.aim_for(budget.limit) is None:
        notify("proof-out-of-reach", provable=words)
    else:
        aim = disparity_of(budget).distance_in_words(aim_to_prove(found, budget).limit)
        say(f"{words} Aiming at {aim}, to prove {budget.in_words()}.")


def notify_of_small_groups(table: PropensityWeights, code: str = "small-groups") -> None:
    if groups := small_groups(table):
        notify(code, groups=groups)


def notify_of_repeats(study: datamodules.Study, source: Any, ids: list[Any]) -> None:
    """Warns if an id column has repeats, unless the study knows its people already."""
    if study.ids is not None:
        return
    for name in datamodules.reading.resolved(ids, study.frame, "id column"):
        column = Shards(source)[name] if are_shards(source) and not is_built_in(source) else study.frame[name]
        people = person_numbers(column, len(column)).numpy()
        count = len(np.unique(people))
        if count < len(people):
            notify("repeated-ids", rows=len(people), count=count, column=name)
