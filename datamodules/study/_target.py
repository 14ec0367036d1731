"""What is predicted: the target's task, classes and units, and any predictions of it that another model made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cifair_reg.columns import (
    MAX_CLASSES,
    Classes,
    as_numbers,
    as_scores,
    class_indices,
    classes_among,
    classes_of,
    is_numeric,
    is_usable,
    level_keys,
)
from cifair_reg.diagnostics import held_back, listing, notify
from cifair_reg.measures import decisions_as_scores, is_ordered, matched_target, ranks_of, runs_against

from ..reading import resolved
from ._roles import GivenTable, Roles

TaskName = Literal["classification", "multilabel", "regression"]

_MAX_NUMBERED_CLASSES = 10  # a target of more distinct whole numbers is taken as a quantity
_LABEL_TYPES = {"integer": "int", "floating": "float", "mixed-integer-float": "float", "boolean": "bool"}


@dataclass(frozen=True)
class Target:
    """How the target is encoded, as plain data that survives JSON.

    Attributes:
        kind: "binary", "multiclass", "multilabel" or "regression".
        classes: the labels in the order of the model's outputs; for "binary", those that count as positive, and for
            "multilabel" each column's positive one.
        label_type: the type to which a label is converted back from text: "str", "int", "float" or "bool".
        mean, scale: for a regression, target = mean + scale * output, by column.
    """

    columns: list[Any]
    kind: str
    classes: list[str] = field(default_factory=list)
    mean: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    label_type: str = "str"

    @classmethod
    def fit(cls, frame: pd.DataFrame, train_rows: np.ndarray, task: TaskName | None, positive: Sequence[str]) -> Target:
        """Finds the task, the classes and the units.

        Classes come from all rows, since a test row's label must have an output. Units come from training rows.
        """
        names = list(frame.columns)
        for name in names:
            if frame[name].nunique() < 2:
                raise ValueError(f"The target {name!r} is constant, so there is nothing to predict. Choose another.")
        column = frame[names[0]]
        if (task or _guess_task(frame, positive)) == "regression":
            if positive:
                raise ValueError("`positive=` needs one target column and `task='classification'`. Leave one out.")
            values = _quantities(frame)[train_rows]
            return cls(names, "regression", mean=values.mean(0).tolist(), scale=values.std(0).clip(1e-300).tolist())
        if len(names) > 1:
            return cls(names, "multilabel", [_positive_value(column, positive) for _, column in frame.items()])
        if task == "multilabel":
            _positive_value(column, positive)  # called only for the error that it raises
        kind = pd.api.types.infer_dtype(column.drop_duplicates().astype(object))
        return cls(names, *_classes(column, positive), label_type=_LABEL_TYPES.get(kind, "str"))

    @property
    def outputs(self) -> int:
        return len(self.classes if self.kind == "multiclass" else self.columns)

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """Encodes the target: class indices as (rows,) in int64, or else as (rows, outputs).

        Several labels are 0 or 1 each, and quantities are standardised in float32.
        """
        if self.kind == "regression":
            return ((_quantities(frame[self.columns]) - self.mean) / self.scale).astype(np.float32)
        if self.kind == "multilabel":
            pairs = zip(self.columns, self.classes, strict=True)
            return np.column_stack([class_indices(frame[name], "binary", [label]) for name, label in pairs])
        return class_indices(frame[self.columns[0]], self.kind, self.classes)


def _positive_value(column: pd.Series, positive: Sequence[str]) -> str:
    """The positive value of one label of a multi-label target. `positive` may name other labels' values too."""
    keys = level_keys(column)[1]
    if len(keys) != 2:
        raise ValueError(
            f"Each label of a multi-label classification must be yes or no, but {column.name!r} has {len(keys)} "
            "values. Fit it by itself."
        )
    return _classes(column, classes_among(column, positive))[1][0]


def _classes(column: pd.Series, positive: Sequence[str]) -> tuple[str, list[str]]:
    """The `kind` and `classes` of a target."""
    kind, labels, is_guess, _ = classes_of(column, positive)
    if is_guess:
        role = f"class of {column.name}, whose probability is predicted"
        notify("positive-class-guessed", label=labels[0], role=role, option="`positive=`")
    return kind, labels


def _quantities(frame: pd.DataFrame) -> np.ndarray:
    try:
        return np.column_stack([as_numbers(column) for _, column in frame.items()])
    except ValueError:
        raise ValueError(
            f"Regression needs numbers, but {listing(frame.columns)} holds text. Predict it alone, or if each "
            "is yes or no, pass `task='multilabel'`."
        ) from None


def _guess_task(frame: pd.DataFrame, positive: Sequence[str]) -> TaskName:
    column = frame.iloc[:, 0]
    if frame.shape[1] > 1:
        if (frame.nunique() == 2).all():
            notify("labels-taken-as-quantities", columns=frame.columns)
        return "regression"
    if positive or not is_numeric(column) or column.nunique() == 2:
        return "classification"
    values = np.unique(as_numbers(column))
    if len(values) <= _MAX_NUMBERED_CLASSES and (values % 1 == 0).all():
        notify("numbers-taken-as-classes", count=len(values), column=column.name)
        return "classification"
    return "regression"


class Positives(NamedTuple):
    """The classes that count as positive: among another model's decisions, and among the true outcomes."""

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
        """The scores as (rows, outputs) in float64, and their classes if they are decisions."""
        if not self.roles.prediction:
            raise ValueError("Name a column of scores with `prediction=`.")
        scores, classes = _scores_in(self.frame[self.roles.prediction], self.positives.of_decisions)
        return torch.from_numpy(scores), classes

    @cached_property
    def compared(self) -> dict[Any, Tensor]:
        """Other models' (rows, 1) scores by column, read as the first model's are."""
        (first, classes), found = self.scores_and_classes, {}
        for name in self.roles.compare:
            scores, own = _scores_in(self.frame[[name]], self.positives.of_decisions)
            if first.shape[1] > 1 or scores.shape[1] > 1 or (own is None) != (classes is None):
                raise ValueError(
                    f"`compare=` needs one column for each model, and all of one kind: scores, or decisions of yes or "
                    f"no. But {name!r} is not like {listing(self.roles.prediction)}. Convert one of them."
                )
            found[name] = torch.from_numpy(scores)
            if runs_against(found[name], first).any():
                raise ValueError(
                    f"{name!r} is high where {self.roles.prediction[0]!r} is low, so the same end cannot be favourable "
                    "in both. Reverse one of them, as by taking 1 minus a probability."
                )
        return found

    @cached_property
    def positives(self) -> Positives:
        if not self.roles.prediction or not self.named_positive:
            return Positives([], self.named_positive)
        return _assign_positives(self.named_positive, self.frame[self.roles.prediction], self.outcome_columns)

    @cached_property
    def outcome_columns(self) -> pd.DataFrame:
        return self._unused(self.outcome_names) if self.outcome_names else self.frame[self.roles.target]

    def outcomes_in(self, names: Sequence[str]) -> Tensor | None:
        """Reads true outcomes from columns that are no features. None, with a notice, if they do not fit the scores."""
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
    """Divides the classes in `positive` between the decisions in `scores` and the `targets`.

    Each class must occur in one of the two. A column of whole numbers is taken as decisions, unless a target holds the
    class and the numbers look like scores for it, as deciles do.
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
    texts = [name for name, cells in frame.items() if not is_numeric(cells)]
    if not positive and frame.shape[1] == 1 and is_ordered(column) and not is_numeric(column.astype(object)):
        return ranks_of(column)[:, None], None
    if not positive and not texts:
        return np.column_stack([as_scores(cells) for _, cells in frame.items()]), None
    if frame.shape[1] > 1:
        raise ValueError(f"Several columns of scores must all hold numbers, but {texts[0]!r} does not. Name it alone.")
    if column.nunique() < 2:
        raise ValueError(f"The decisions in {column.name!r} are all the same. Check that it is the right column.")
    return decisions_as_scores(column, positive)


def _outcomes_for(scores: Tensor, frame: pd.DataFrame, positive: Sequence[Any]) -> Tensor | None:
    """Encodes the outcomes in `frame` to match `scores`, with 1 for a positive class and NaN for a missing cell.

    It tries classification with the named `positive` classes, then without them, then regression. Returns None if the
    scores fit none of these.
    """
    known = frame.notna().all(axis=1).to_numpy(copy=True)
    if not all(is_usable(column) for _, column in frame.items()):
        return None
    if positive and frame.shape[1] == 1 and classes_among(frame.iloc[:, 0], positive) != list(positive):
        classes_of(frame.iloc[:, 0], positive)  # called only for the error that it raises
    tries: list[tuple[TaskName, Sequence[str]]] = [
        ("classification", positive),
        ("classification", ()),
        ("regression", ()),
    ]
    for task, wanted in tries:
        try:
            with held_back():  # its notices speak of a model to be trained, and there is none
                target = Target.fit(frame[known], np.arange(known.sum()), task, wanted)
        except ValueError:
            continue
        values = torch.from_numpy(_quantities(frame[known]) if task == "regression" else target.transform(frame[known]))
        truth = matched_target(values, scores[known])
        if truth is None:
            continue
        if target.kind == "binary" and classes_of(frame.iloc[:, 0], wanted).is_guess:
            notify("positive-class-guessed", label=target.classes[0], role="outcome", option="`positive=`")
        if known.all():
            return truth
        with_gaps = torch.full((len(frame), truth.shape[1]), torch.nan, dtype=torch.float64)
        return with_gaps.index_copy_(0, torch.from_numpy(np.flatnonzero(known)), truth.double())
    return None
