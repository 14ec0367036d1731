"""What is predicted: the task, the classes, and the target's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from cifair_reg.columns import as_numbers, class_indices, classes_among, classes_of, is_numeric, level_keys
from cifair_reg.diagnostics import listing, notify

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
            values = target_values(frame)[train_rows]
            return cls(names, "regression", mean=values.mean(0).tolist(), scale=values.std(0).clip(1e-300).tolist())
        if len(names) > 1:
            return cls(names, "multilabel", [_positive_value(column, positive) for _, column in frame.items()])
        if task == "multilabel":
            _positive_value(column, positive)  # for its error
        kind = pd.api.types.infer_dtype(column.drop_duplicates().astype(object))
        return cls(names, *_classes(column, positive), label_type=_LABEL_TYPES.get(kind, "str"))

    @property
    def outputs(self) -> int:
        return len(self.classes if self.kind == "multiclass" else self.columns)

    def transform(self, frame: pd.DataFrame) -> np.ndarray:
        """Class indices as int64 (rows,); or as (rows, outputs), each label's 0 or 1, or standardised float32."""
        if self.kind == "regression":
            return ((target_values(frame[self.columns]) - self.mean) / self.scale).astype(np.float32)
        if self.kind == "multilabel":
            pairs = zip(self.columns, self.classes, strict=True)
            return np.column_stack([class_indices(frame[name], "binary", [label]) for name, label in pairs])
        return class_indices(frame[self.columns[0]], self.kind, self.classes)


def _positive_value(column: pd.Series, positive: Sequence[str]) -> str:
    """One label's positive value. `positive` may name values of the other labels too."""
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


def target_values(frame: pd.DataFrame) -> np.ndarray:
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
