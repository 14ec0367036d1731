"""What a reviewer asks beyond the verdict, for a fit, a repair and an audit alike."""

from __future__ import annotations

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from cifair_reg import (
    Budget,
    DecisionGap,
    HiddenConfounding,
    PropensityWeights,
    Provable,
    provable_budget,
    selection_rates,
)
from cifair_reg.columns import joint_values, notify
from cifair_reg.measures import (
    Measured,
    aim_to_prove,
    compared_rows,
    cut_off_in_words,
    distance_in_words,
    is_close_call,
    with_ratio_remark,
)
from cifair_reg.weights import person_numbers

from ._console import say
from ._siblings import datamodules
from .inputs import Terms, study_of

_LARGER_TEST = 0.35


@dataclass(frozen=True)
class Review:
    """`panels` holds what is compared, with the one that the verdict is about last."""

    panels: Mapping[str, Measured]
    terms: Terms
    judged: DecisionGap
    rates: pd.DataFrame
    hidden: HiddenConfounding

    @classmethod
    def of(cls, panels: Mapping[str, Measured], truth: Tensor | None, terms: Terms) -> Review:
        """`truth` is for all rows of the table. A panel without adjustment gets no rates of its own."""
        judged = list(panels.values())[-1]
        target = None if truth is None else truth[judged.rows]
        each = {
            label: selection_rates(
                one.scores, one.table, one.rows, target=target, threshold=terms.threshold, top=terms.top
            )
            for label, one in panels.items()
            if one.table is judged.table
        }
        rates = pd.concat(each, names=["model"]).reset_index(0).reset_index(drop=True)
        gap, budget, measured = judged.judged, terms.budget, (judged.scores, judged.table, judged.rows)
        if budget is not None and not budget.has_cut_off and (terms.threshold, terms.top) != (None, None):
            gap = with_ratio_remark(gap, *measured, terms.threshold, terms.top)
        return cls(panels, terms, gap, rates, HiddenConfounding(*measured, gap, None, target))

    def summary(self) -> dict[str, Any]:
        hidden, threshold, top = self.hidden, self.terms.threshold, self.terms.top
        return {
            "hidden_confounding": {
                "odds_ratio": hidden.odds_ratio,
                "measured_odds_ratio": hidden.measured_odds_ratio,
                "in_words": hidden.in_words(),
            },
            "cut_off": {"threshold": threshold, "top": top, "in_words": cut_off_in_words(threshold, top)},
            "rates": json.loads(self.rates.to_json(orient="records", double_precision=15)),
        }


def truth_for(study: datamodules.Study, budget: Budget | None) -> Tensor | None:
    """The outcomes of all rows, as the scores mean them. They are checked, if the budget needs them."""
    truth = study.outcomes if study.roles.prediction else study.encoded.truth
    if budget is not None:
        compared_rows(budget, truth, len(study.frame))
    return truth


def provable_on(
    study: datamodules.Study,
    budget: Budget | None,
    scores: Tensor | None = None,
    table: PropensityWeights | None = None,
) -> Provable:
    """`scores` are some model's for the test rows. A repair has the given ones."""
    test = study.splits["test"]
    truth = None if budget is None or budget.equal == "selection" else truth_for(study, budget)
    scores = study.scores[test] if study.roles.prediction else scores
    target = None if truth is None else truth[test]
    return provable_budget(table or study.table, test, budget=budget, target=target, predictions=scores)


def with_room_to_prove(source: Any, options: dict[str, Any], budget: Budget) -> dict[str, Any]:
    """A study's options, with more test rows if the usual share makes a proof a close call and the user set none."""
    if "test_fraction" in options or options.get("val_fraction", 0) > _LARGER_TEST:
        return options
    with warnings.catch_warnings(action="ignore"):  # the study that is used will say it all
        study = study_of(source, options)
        group, stratum = (joint_values(study.features, names)[0] for names in (study.sensitive, study.admissible))
        table = PropensityWeights(np.ones(len(group)), group, stratum, ids=study.ids)
        found = provable_on(study, budget, table=table)
    return options | {"test_fraction": _LARGER_TEST} if is_close_call(found, budget) else options


def announce_aim(found: Provable, budget: Budget | None, prove: bool) -> None:
    """Says what the test rows could prove."""
    words = found.in_words(None if budget is None else budget.limit)
    if not prove or budget is None:
        say(words)
    elif found.aim_for(budget.limit) is None:
        notify(f"`prove=True` is out of reach, so the aim is the budget itself. {words}")
    else:
        aim = distance_in_words(budget, aim_to_prove(found, budget).limit)
        say(f"{words} Aiming at {aim}, to prove {budget.in_words()}.")


def notify_of_repeats(study: datamodules.Study, ids: list[Any]) -> None:
    """Unless the study knows its people already."""
    if study.ids is not None:
        return
    for name in datamodules.reading.resolved(ids, study.frame, "id column"):
        people = person_numbers(study.frame[name], len(study.frame)).numpy()
        if (count := len(np.unique(people))) < len(people):
            notify(
                f"The {len(people):,} rows hold only {count:,} values of {name!r}, but are taken as independent. If "
                f"people repeat, the interval is too narrow: pass `split_by={name!r}`."
            )
