"""What is predicted: the task, the classes, and the target's units. Given scores are read alike."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cifair_reg.columns import (
    YES_NO,
    as_numbers,
    as_scores,
    is_numeric,
    is_usable,
    level_keys,
    listing,
    notify,
    text_key,
)
from cifair_reg.measures import aligned, is_ordered, notify_of_no_order, ranks_of

Task = Literal["classification", "multilabel", "regression"]

MAX_CLASSES = 100
_MAX_NUMBERED_CLASSES = 10
_LABEL_TYPES = {"integer": "int", "floating": "float", "mixed-integer-float": "float", "boolean": "bool"}
_FAVOURABLE = {"good", "pass", "passed", "approved", "approve", "accepted", "accept", "hired", "admitted", "granted"}
_FAVOURABLE |= {"positive", "success", "high"}


@dataclass(frozen=True)
class Target:
    """Plain data that survives JSON.

    Attributes:
        kind: "binary", "multiclass", "multilabel" or "regression".
        classes: the labels in the order of the model's outputs; for "binary", those that count as positive, and for
            "multilabel" each column's positive one.
        label_type: what takes a label back from text: "str", "int", "float" or "bool".
        mean, scale: what takes a regression's standardised outputs back to the target's units.
    """

    columns: list[Any]
    kind: str
    classes: list[str] = field(default_factory=list)
    mean: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    label_type: str = "str"

    @classmethod
    def fit(cls, frame: pd.DataFrame, train_rows: np.ndarray, task: Task | None, positive: Sequence[str]) -> Target:
        """Classes come from all rows, since a test row's label must have an output. Units come from training rows."""
        names = list(frame.columns)
        for name in names:
            if frame[name].nunique() < 2:
                raise ValueError(f"The target {name!r} is constant, so there is nothing to predict. Choose another.")
        column = frame[names[0]]
        if (task or _guess_task(frame, positive)) == "regression":
            if positive:
                raise ValueError("`positive=` needs one target column and `task='classification'`. Leave one out.")
            values = _numbers(frame)[train_rows]
            return cls(names, "regression", mean=values.mean(0).tolist(), scale=values.std(0).clip(1e-300).tolist())
        if len(names) > 1:
            return cls(names, "multilabel", [_yes_of(column, positive) for _, column in frame.items()])
        if task == "multilabel":
            _yes_of(column, positive)
        kind = pd.api.types.infer_dtype(column.drop_duplicates().astype(object))
        return cls(names, *_classes(column, positive), label_type=_LABEL_TYPES.get(kind, "str"))

    @property
    def outputs(self) -> int:
        return len(self.classes if self.kind == "multiclass" else self.columns)

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """Class indices as int64 (rows,); or as (rows, outputs), each label's 0 or 1, or standardised float32."""
        if self.kind == "regression":
            return ((_numbers(frame[self.columns]) - self.mean) / self.scale).astype(np.float32)
        if self.kind == "multilabel":
            pairs = zip(self.columns, self.classes, strict=True)
            return np.column_stack([_class_indices(frame[name], "binary", [label]) for name, label in pairs])
        return _class_indices(frame[self.columns[0]], self.kind, self.classes)


def scores_in(frame: pd.DataFrame, positive: Sequence[str]) -> np.ndarray:
    """(rows, outputs) in float64: numbers as they are, grades by their order, and other text as indicators."""
    if (
        frame.shape[1] == 1
        and is_ordered(frame.iloc[:, 0])
        and not positive
        and not is_numeric(frame.iloc[:, 0].astype(object))
    ):
        return ranks_of(frame.iloc[:, 0])[:, None]
    texts = [name for name, column in frame.items() if not is_numeric(column)]
    if not texts:
        return np.column_stack([as_scores(column) for _, column in frame.items()])
    if frame.shape[1] > 1:
        raise ValueError(f"Several columns of scores must all hold numbers, but {texts[0]!r} does not. Name it alone.")
    if (column := frame[texts[0]]).nunique() < 2:
        raise ValueError(f"The decisions in {column.name!r} are all the same. Check that it is the right column.")
    kind, classes = _classes(column, positive)
    if kind != "binary":
        notify_of_no_order(classes)
    wanted = [1] if kind == "binary" else range(len(classes))
    return np.equal.outer(_class_indices(column, kind, classes), wanted).astype(float)


def outcomes_for(scores: Tensor, frame: pd.DataFrame, positive: Sequence[str]) -> Tensor | None:
    """The targets in `frame` as the scores mean them, with NaN where one is missing. None if they cannot be theirs."""
    known = frame.notna().all(axis=1).to_numpy(copy=True)
    if not all(is_usable(column) for _, column in frame.items()):
        return None
    tries: list[tuple[Task, Sequence[str]]] = [("classification", positive), ("classification", ()), ("regression", ())]
    for task, wanted in tries:
        try:
            with warnings.catch_warnings(action="ignore"):  # the scores say which class is meant
                target = Target.fit(frame[known], np.arange(known.sum()), task, wanted)
        except ValueError:
            continue
        values = torch.from_numpy(_numbers(frame[known]) if task == "regression" else target.transform(frame[known]))
        if (truth := aligned(values, scores[known])) is not None:
            found = torch.full((len(frame), truth.shape[1]), torch.nan, dtype=torch.float64)
            return (
                truth if known.all() else found.index_copy_(0, torch.from_numpy(np.flatnonzero(known)), truth.double())
            )
    return None


def _yes_of(column: pd.Series, positive: Sequence[str]) -> str:
    """One label's positive value. `positive` may name values of the other labels too."""
    keys = level_keys(column)[1]
    if len(keys) != 2:
        raise ValueError(
            f"Each label of a multi-label classification must be yes or no, but {column.name!r} has {len(keys)} "
            "values. Fit it by itself."
        )
    return _classes(column, [label for label in positive if text_key(label) in keys])[1][0]


def _classes(column: pd.Series, positive: Sequence[str]) -> tuple[str, list[str]]:
    """The `kind` and `classes` of a column of labels."""
    distinct = column.drop_duplicates().astype(object)
    distinct = distinct.iloc[as_numbers(distinct).argsort()] if is_numeric(distinct) else sorted(distinct, key=text_key)
    labels = {text_key(value): str(value) for value in distinct}
    if not positive and len(labels) > MAX_CLASSES:
        raise ValueError(
            f"Column {column.name!r} has {len(labels)} classes, and the limit is {MAX_CLASSES}. Merge classes, or name "
            "the positive ones with `positive=`. A target that holds numbers takes `task='regression'`."
        )
    if not positive and len(labels) > 2:
        return "multiclass", list(labels.values())
    chosen = [_label(labels, wanted, column.name) for wanted in positive] or [_positive_label(labels, column)]
    if len(set(chosen)) >= len(labels):
        raise ValueError(f"Every class of {column.name!r} would be positive. Leave one out of `positive=`.")
    return "binary", chosen


def _class_indices(column: pd.Series, kind: str, classes: list[str]) -> np.ndarray:
    codes, keys = level_keys(column)
    places = pd.Index([text_key(label) for label in classes]).get_indexer(keys)[codes]
    return (places >= 0 if kind == "binary" else places).astype(np.int64)


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    try:
        return np.column_stack([as_numbers(column) for _, column in frame.items()])
    except ValueError:
        raise ValueError(
            f"Regression needs numbers, but {listing(frame.columns)} holds text. Predict it alone, or if each "
            "is yes or no, pass `task='multilabel'`."
        ) from None


def _guess_task(frame: pd.DataFrame, positive: Sequence[str]) -> Task:
    column = frame.iloc[:, 0]
    if frame.shape[1] > 1:
        if (frame.nunique() == 2).all():
            notify(
                f"The targets {listing(frame.columns)} are each yes or no, but were taken as quantities. For a "
                "probability of each, pass `task='multilabel'`."
            )
        return "regression"
    if positive or not is_numeric(column) or column.nunique() == 2:
        return "classification"
    values = np.unique(as_numbers(column))
    if len(values) <= _MAX_NUMBERED_CLASSES and (values % 1 == 0).all():
        notify(
            f"Took the {len(values)} values of {column.name!r} as classes. For a quantity, pass `task='regression'`."
        )
        return "classification"
    return "regression"


def _label(labels: dict[str, str], wanted: str, name: object) -> str:
    key = text_key(wanted)
    same = [label for other, label in labels.items() if key == other or YES_NO.get(key, -1) == YES_NO.get(other)]
    if not same:
        raise ValueError(
            f"The positive class {wanted!r} is not in {name!r}. Choose from {listing(labels.values(), 20)}."
        )
    return labels.get(key, same[0])


def _positive_label(labels: dict[str, str], column: pd.Series) -> str:
    if is_numeric(column.drop_duplicates().astype(object)):
        return list(labels.values())[-1]
    if {YES_NO.get(key) for key in labels} == {0, 1}:
        return next(label for key, label in labels.items() if YES_NO[key])
    label = labels[max(labels, key=lambda key: (key in _FAVOURABLE, key))]
    notify(f"Predictions are the probability that {column.name} is {label!r}. Choose the other class with `positive=`.")
    return label
