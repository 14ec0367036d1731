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

from cifair_reg import HiddenConfounding, PropensityWeights, provable_budget, selection_rates
from cifair_reg.columns import joint_values, notify
from cifair_reg.measures import Measured, check_cut_off, points
from cifair_reg.weights import person_numbers

from ._console import say
from ._siblings import datamodules
from .inputs import study_of

_CLOSE_CALL, _LARGER_TEST = (0.8, 1.25), 0.35


@dataclass(frozen=True)
class CutOff:
    threshold: float | None = None
    top: float | None = None

    def __post_init__(self) -> None:
        check_cut_off(self.threshold, self.top)

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> CutOff:
        return cls(options.pop("threshold", None), options.pop("top", None))

    def in_words(self) -> str:
        if self.threshold is not None:
            return f"scores of {self.threshold:g} or more"
        return "scores above the median" if self.top is None else f"the top {100 * self.top:g}% of scores"


@dataclass(frozen=True)
class Review:
    """`panels` holds what is compared, with the one that the verdict is about last."""

    panels: Mapping[str, Measured]
    cut_off: CutOff
    rates: pd.DataFrame
    hidden: HiddenConfounding

    @classmethod
    def of(cls, panels: Mapping[str, Measured], truth: Tensor | None, cut_off: CutOff, max_gap: float | None) -> Review:
        """`truth` is for all rows of the table. A panel without adjustment gets no rates of its own."""
        judged = list(panels.values())[-1]
        target = None if truth is None else truth[judged.rows]
        each = {
            label: selection_rates(one.scores, one.table, one.rows, target=target, **vars(cut_off))
            for label, one in panels.items()
            if one.table is judged.table
        }
        rates = pd.concat(each, names=["model"]).reset_index(0).reset_index(drop=True)
        hidden = HiddenConfounding(judged.scores.double(), judged.table, judged.rows, judged.gap, max_gap)
        return cls(panels, cut_off, rates, hidden)

    def summary(self) -> dict[str, Any]:
        hidden = self.hidden
        return {
            "hidden_confounding": {
                "odds_ratio": hidden.odds_ratio,
                "measured_odds_ratio": hidden.measured_odds_ratio,
                "in_words": hidden.in_words(),
            },
            "cut_off": {**vars(self.cut_off), "in_words": self.cut_off.in_words()},
            "rates": json.loads(self.rates.to_json(orient="records", double_precision=15)),
        }


def with_room_to_prove(source: Any, options: dict[str, Any], max_gap: float) -> dict[str, Any]:
    """A study's options, with more test rows if the usual share makes a proof a close call and the user set none."""
    if "test_fraction" in options or options.get("val_fraction", 0) > _LARGER_TEST:
        return options
    with warnings.catch_warnings(action="ignore"):  # the study that is used will say it all
        study = study_of(source, options)
        group, stratum = (joint_values(study.features, names)[0] for names in (study.sensitive, study.admissible))
        table = PropensityWeights(np.ones(len(group)), group, stratum, ids=study.ids)
        share = provable_budget(table, study.splits["test"]).budget / max_gap
    return options | {"test_fraction": _LARGER_TEST} if _CLOSE_CALL[0] < share <= _CLOSE_CALL[1] else options


def aim_for(study: datamodules.Study, max_gap: float, prove: bool) -> float:
    """The budget to train with."""
    return (prove and provable_budget(study.table, study.splits["test"]).aim_for(max_gap)) or max_gap


def announce_aim(study: datamodules.Study, max_gap: float | None, prove: bool) -> None:
    """Says what the test rows could prove."""
    found = provable_budget(study.table, study.splits["test"])
    if not prove or max_gap is None:
        say(found.in_words(max_gap))
    elif (aim := found.aim_for(max_gap)) is None:
        notify(f"`prove=True` is out of reach, so the aim is the budget itself. {found.in_words(max_gap)}")
    else:
        say(f"{found.in_words(max_gap)} Aiming at {points(aim)}, to prove {100 * max_gap:g}.")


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
