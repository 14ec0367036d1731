"""The scores or decisions that some other model gave, and the outcomes that they predict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cifair_reg.columns import (
    MAX_CLASSES,
    Classes,
    as_numbers,
    as_scores,
    classes_among,
    classes_of,
    is_numeric,
    is_usable,
)
from cifair_reg.diagnostics import notify, withheld
from cifair_reg.measures import decisions_as_scores, is_ordered, matched, ranks_of

from ..reading import resolved
from ._roles import Roles
from ._source import GivenTable
from ._target import Target, TaskName, target_values


class Positives(NamedTuple):
    """The classes that count as positive."""

    of_decisions: list[Any]
    of_targets: list[Any]


@dataclass(eq=False)
class GivenScores:
    """Reads a study's `prediction` columns and their outcomes, each when first needed.

    Attributes:
        named_positive: the classes that the user named as positive, of the decisions and of the outcomes together.
        outcome_names: columns of true outcomes that are not the study's target, if any.
    """

    frame: pd.DataFrame
    roles: Roles
    source: GivenTable
    named_positive: list[Any]
    outcome_names: list[Any]

    @cached_property
    def scores_and_classes(self) -> tuple[Tensor, Classes | None]:
        if not self.roles.prediction:
            raise ValueError("Name a column of scores with `prediction=`.")
        scores, classes = _scores_in(self.frame[self.roles.prediction], self.positives.of_decisions)
        return torch.from_numpy(scores), classes

    @cached_property
    def positives(self) -> Positives:
        if not self.roles.prediction or not self.named_positive:
            return Positives([], self.named_positive)
        return _assign_positives(self.named_positive, self.frame[self.roles.prediction], self.outcome_columns)

    @cached_property
    def outcome_columns(self) -> pd.DataFrame:
        return self._unused(self.outcome_names) if self.outcome_names else self.frame[self.roles.target]

    def outcomes_in(self, names: Sequence[str]) -> Tensor | None:
        """Like `outcomes_of_target`, from columns that were left out of the features."""
        if not names:
            return None
        cells = self._unused(names)
        positives = _assign_positives(self.named_positive, self.frame[self.roles.prediction], cells)
        found = _outcomes_for(self.scores_and_classes[0], cells, positives.of_targets)
        if found is None:
            notify("scores-unlike-target", target=names)
        return found

    def _unused(self, names: Sequence[str]) -> pd.DataFrame:
        return self.source.parse_unused(self.frame[resolved(names, self.frame, "target")])


def _assign_positives(positive: Sequence[Any], scores: pd.DataFrame, targets: pd.DataFrame) -> Positives:
    """Divides `positive` into the classes of the decisions in `scores` and of the targets. Each must occur in one.

    Whole numbers are decisions, unless a target holds the class and they look like scores for it, as deciles do.
    """
    outcomes = [column for _, column in targets.items() if is_usable(column)]
    of_targets = [one for one in positive if any(classes_among(column, [one]) for column in outcomes)]
    unclaimed = [one for one in positive if one not in of_targets]
    column = scores.iloc[:, 0]
    if scores.shape[1] > 1 or not _may_be_decisions(column):
        if unclaimed and not outcomes:
            notify("positive-unused", positive=unclaimed[0])
        return Positives([], list(positive))
    values = list(column.unique())
    is_like_a_target = len(values) == 2 or any(classes_among(one, values) == values for one in outcomes)
    if unclaimed or is_like_a_target or not is_numeric(column.astype(object)):
        return Positives([one for one in positive if one in unclaimed or classes_among(column, [one])], of_targets)
    return Positives([], of_targets)


def _may_be_decisions(column: pd.Series) -> bool:
    if not is_numeric(column):
        return True
    return column.nunique() <= MAX_CLASSES and bool((as_numbers(column) % 1 == 0).all())


def _scores_in(frame: pd.DataFrame, positive: Sequence[Any]) -> tuple[np.ndarray, Classes | None]:
    """Reads columns of predictions as (rows, outputs) in float64, with their classes if they are decisions.

    Numbers stay as they are, and ordered grades become their ranks.
    """
    column = frame.iloc[:, 0]
    texts = [name for name, own in frame.items() if not is_numeric(own)]
    if not positive and frame.shape[1] == 1 and is_ordered(column) and not is_numeric(column.astype(object)):
        return ranks_of(column)[:, None], None
    if not positive and not texts:
        return np.column_stack([as_scores(own) for _, own in frame.items()]), None
    if frame.shape[1] > 1:
        raise ValueError(f"Several columns of scores must all hold numbers, but {texts[0]!r} does not. Name it alone.")
    if column.nunique() < 2:
        raise ValueError(f"The decisions in {column.name!r} are all the same. Check that it is the right column.")
    return decisions_as_scores(column, positive)


def _outcomes_for(scores: Tensor, frame: pd.DataFrame, positive: Sequence[Any]) -> Tensor | None:
    """The targets in `frame`, with 1 for a positive class and NaN for a gap. None if the scores cannot be theirs."""
    known = frame.notna().all(axis=1).to_numpy(copy=True)
    if not all(is_usable(column) for _, column in frame.items()):
        return None
    if positive and frame.shape[1] == 1 and classes_among(frame.iloc[:, 0], positive) != list(positive):
        classes_of(frame.iloc[:, 0], positive)  # for its error
    tries: list[tuple[TaskName, Sequence[str]]] = [
        ("classification", positive),
        ("classification", ()),
        ("regression", ()),
    ]
    for task, wanted in tries:
        try:
            with withheld():  # it would speak of a model's predictions
                target = Target.fit(frame[known], np.arange(known.sum()), task, wanted)
        except ValueError:
            continue
        values = torch.from_numpy(
            target_values(frame[known]) if task == "regression" else target.transform(frame[known])
        )
        truth = matched(values, scores[known])
        if truth is None:
            continue
        if target.kind == "binary" and classes_of(frame.iloc[:, 0], wanted).is_guess:
            notify("positive-class-guessed", label=target.classes[0], role="outcome", option="`positive=`")
        if known.all():
            return truth
        with_gaps = torch.full((len(frame), truth.shape[1]), torch.nan, dtype=torch.float64)
        return with_gaps.index_copy_(0, torch.from_numpy(np.flatnonzero(known)), truth.double())
    return None
