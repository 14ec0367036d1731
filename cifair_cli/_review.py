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
    decision_gap,
    explain_gap,
    provable_budget,
    selection_rates,
)
from cifair_reg.columns import joint_values, notify
from cifair_reg.measures import (
    UNDECIDED,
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
from .inputs import Terms, Wording, study_of

_LARGER_TEST = 0.35
_VAGUE = 0.2  # the width of an interval that, without a budget, decides nothing


@dataclass(frozen=True)
class Review:
    """`panels` holds what is compared, with the one that the verdict is about last."""

    panels: Mapping[str, Measured]
    terms: Terms
    judged: DecisionGap
    rates: pd.DataFrame
    hidden: HiddenConfounding
    sources: pd.DataFrame
    pooled: DecisionGap | None  # where strata are too small to decide

    @classmethod
    def of(cls, study: datamodules.Study, panels: Mapping[str, Measured], truth: Tensor | None, terms: Terms) -> Review:
        """`truth` is for all rows of the table. A panel without adjustment gets no rates of its own."""
        judged = list(panels.values())[-1]
        target = None if truth is None else truth[judged.rows]
        own = {label: (one.scores, one.table) for label, one in panels.items() if one.table is judged.table}
        cut_off: dict[str, Any] = {"rows": judged.rows, "threshold": terms.threshold, "top": terms.top}
        rates = _by_model({label: selection_rates(*one, target=target, **cut_off) for label, one in own.items()})
        sources = _by_model({label: explain_gap(*one, study.features, **cut_off) for label, one in own.items()})
        gap, budget, measured = judged.judged, terms.budget, (judged.scores, judged.table, judged.rows)
        if budget is not None and not budget.has_cut_off and (terms.threshold, terms.top) != (None, None):
            gap = with_ratio_remark(gap, *measured, terms.threshold, terms.top)
        hidden = HiddenConfounding(*measured, gap, None, target, study.features, study.is_exogenous)
        return cls(panels, terms, gap, rates, hidden, sources, _pooled_instead(study, judged, target))

    def about_pooling(self, wording: Wording) -> list[str]:
        if self.pooled is None:
            return []
        words = self.pooled.in_words()
        lead = "The strata are too small to decide. Pooled over them, as by `pooled=True`:"
        return [f"{wording(lead)} {words[0].lower()}{words[1:]}"]

    def summary(self) -> dict[str, Any]:
        hidden, threshold, top = self.hidden, self.terms.threshold, self.terms.top
        return {
            "hidden_confounding": {
                "odds_ratio": hidden.odds_ratio,
                "measured_odds_ratio": hidden.measured_odds_ratio,
                "moves": {str(name): move for name, move in hidden.moves.items()},
                "withstands": hidden.withstands,
                "in_words": hidden.in_words(),
            },
            "gap_sources": json.loads(
                self.sources.astype({"name": str}).to_json(orient="records", double_precision=15)
            ),
            "pooled_gap": self.pooled and {key: getattr(self.pooled, key) for key in ("value", "low", "high")},
            "cut_off": {"threshold": threshold, "top": top, "in_words": cut_off_in_words(threshold, top)},
            "rates": json.loads(self.rates.to_json(orient="records", double_precision=15)),
        }


def _by_model(frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, names=["model"]).reset_index(0).reset_index(drop=True)


def _pooled_instead(study: datamodules.Study, judged: Measured, target: Tensor | None) -> DecisionGap | None:
    gap = judged.judged
    is_open = gap.verdict() == UNDECIDED if gap.budget else gap.high - gap.low > _VAGUE
    if judged.table.cells.n_strata == 1 or not is_open or gap.unbalanced:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # its own words say what matters
            table = study.pooled_table
    except ValueError:  # there is nobody to compare
        return None
    return decision_gap(judged.scores, table, judged.rows, budget=gap.budget, target=target)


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
        held = study.roles.discrete[len(study.sensitive) :]
        group, stratum = (joint_values(study.features, names)[0] for names in (study.sensitive, held))
        known = study.features[study.sensitive].notna().all(axis=1).to_numpy()
        table = PropensityWeights(np.ones(len(group)), group, stratum, ids=study.ids, known=known)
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
