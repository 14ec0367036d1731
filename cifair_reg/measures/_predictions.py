"""From predictions to decisions: how numbers, grades or words become a matrix of scores, and whom a cut-off selects.

Scores are (rows, outputs). One column of logits or probabilities stands for two classes.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..columns import MAX_CLASSES, Classes, as_names, class_indices, classes_of, is_numeric
from ..diagnostics import amount_in_words, listing, notify
from ..weights import PropensityWeights, Rows, as_tensor, check_same_index, checked_batch
from ._pairs import sample_weights
from ._selection import USUAL_TOP, Selection

_OFF_THE_SHARE = 0.05  # the relative miss of a top share beyond which the words mention ties


class Predictions(NamedTuple):
    """Checked predictions: (rows, outputs) `scores` on the CPU, their positions in the weights, and any `classes`."""

    scores: Tensor
    rows: Tensor
    classes: Classes | None = None


def is_ordered(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype) and bool(values.dtype.ordered)


def ranks_of(grades: Any) -> np.ndarray:
    """Returns the ranks of an ordered category's values, from 1 up, with NaN where one is missing."""
    codes = pd.Categorical(grades).codes
    return np.where(codes < 0, np.nan, codes + 1.0)


def decisions_as_scores(column: pd.Series, positive: Sequence[Any]) -> tuple[np.ndarray, Classes]:
    """Returns decisions as (rows, outputs) indicators, with NaN where one is missing, and their classes.

    There is one indicator for the `positive` classes, or one for each of three or more classes without an order.
    """
    classes = classes_of(column, positive)
    if classes.kind == "multiclass":
        notify("unordered-classes", classes=classes.labels)
    wanted = [1] if classes.kind == "binary" else range(len(classes.labels))
    indicators = np.equal.outer(class_indices(column, classes.kind, classes.labels), wanted)
    return np.where(column.isna().to_numpy()[:, None], np.nan, indicators), classes


def with_classes(selection: Selection, classes: Classes | None, says_guess: bool = True) -> Selection:
    """Returns the selection for decisions in these classes. If it `says_guess`, a guessed class gets a notice."""
    if classes is None:
        return selection
    if selection.is_low and (classes.is_named or classes.is_guess):
        raise ValueError(
            f"The decision {classes.labels[0]!r} counts as selected, and `favourable='low'` would turn that round. "
            "Leave it out, and name the decision that people want with `positive=`."
        )
    if classes.is_guess and says_guess:
        notify("positive-class-guessed", label=classes.labels[0], role="decision", option="`positive=`")
    by_output = [tuple(classes.labels)] if classes.kind == "binary" else [(label,) for label in classes.labels]
    return dataclasses.replace(selection, classes=tuple(by_output))


def checked_predictions(
    predictions: Any, table: PropensityWeights, rows: Rows | None, positive: Any = None
) -> Predictions:
    """Converts and checks predictions. Text is read as decisions, and so is a column with `positive` classes named."""
    given = predictions
    if isinstance(predictions, pd.DataFrame) and predictions.shape[1] == 1:
        predictions = predictions.iloc[:, 0]
    classes = None
    if positive is not None and as_names(positive):
        predictions, classes = decisions_as_scores(_as_column(predictions), as_names(positive))
    elif is_ordered(predictions):
        predictions = ranks_of(predictions)
    elif _is_text(predictions):
        predictions, classes = decisions_as_scores(_checked_text(_as_column(predictions)), ())
    everyone = torch.arange(len(table)) if rows is None else rows
    scores, positions = checked_batch(as_tensor(predictions), everyone, len(table))
    check_same_index(given, table, None if rows is None else positions, "predictions")
    if scores.isnan().any():
        raise ValueError(f"Expected predictions without NaN, but got {int(scores.isnan().any(1).sum())} rows with one.")
    scores = scores.detach().cpu()
    return Predictions(scores if scores.is_floating_point() else scores.double(), positions.cpu(), classes)


def _as_column(values: Any) -> pd.Series:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() else values
    array = np.asarray(values)
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"`positive=` names classes of one column of decisions, but got shape {array.shape}.")
    return pd.Series(array.ravel(), name=getattr(values, "name", None) or "predictions")


def _is_text(values: Any) -> bool:
    if isinstance(values, Tensor) or np.ndim(values) != 1:
        return False
    cells = pd.Series(np.asarray(values))
    return cells.dtype.kind not in "biuf" and any(isinstance(one, str) for one in cells.dropna().head(1))


def _checked_text(column: pd.Series) -> pd.Series:
    classes = column.dropna().unique()
    if len(classes) > MAX_CLASSES or (len(classes) > 2 and is_numeric(column)):
        raise ValueError(f"Expected numbers or a few classes, but got text such as {listing(classes, 3)}. Convert it.")
    return column


def are_indicators(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def are_decisions(scores: Tensor) -> bool:
    """Whether each row names exactly one of three or more classes."""
    return scores.shape[1] > 2 and are_indicators(scores) and bool((scores.sum(1) == 1).all())


def centred(logits: Tensor) -> Tensor:
    """Subtracts each row's mean logit.

    Softmax ignores a row's shift, so a model could hide behind one from the penalty.
    """
    return logits - logits.mean(1, keepdim=True) if logits.shape[1] > 1 else logits


def probabilities(logits: Tensor) -> Tensor:
    return logits.softmax(1) if logits.shape[1] > 1 else logits.sigmoid()


def logits_of(probabilities: Tensor) -> Tensor:
    return probabilities.logit(1e-7)


def ranked(values: Tensor | np.ndarray) -> np.ndarray:
    """Returns each column's ranks, from 1 up, in the shape of `values`. Ties share their mean rank."""
    return pd.DataFrame(np.asarray(values, float)).rank().to_numpy().reshape(values.shape)


def are_probabilities(scores: Tensor | np.ndarray) -> bool:
    return bool(scores.min() >= 0 and scores.max() <= 1)


def are_classes(scores: Tensor) -> bool:
    """Whether each row's probabilities add up to 1, as far as a file's rounding shows."""
    return scores.shape[1] > 1 and are_probabilities(scores) and bool((scores.sum(1) - 1).abs().max() < 0.02)


def is_coarse(scores: np.ndarray) -> bool:
    """Whether the scores have under one distinct value for ten rows, as those of a small tree or a scorecard do."""
    return len(np.unique(scores)) < scores.size / 10


def deciding_outputs(scores: Tensor) -> range:
    """Returns the outputs that a cut-off is put on: all of them, but of two classes' probabilities only the second."""
    are_two_classes = scores.shape[1] == 2 and len(scores) > 0 and are_classes(scores)
    return range(1 if are_two_classes else 0, scores.shape[1])


def apply_selection(
    selection: Selection, scores: Tensor, table: PropensityWeights, rows: Tensor
) -> tuple[Selection, Tensor]:
    """Fits the selection to these rows, and returns it with its counts, and a (rows, outputs) mask of the selected."""
    values, weights = scores.double().numpy(), sample_weights(table, rows)
    selection = selection.fitted(values, weights)
    selected = selected_by(selection, scores)
    return selection.counted(values, selected.numpy(), weights), selected


def selected_by(selection: Selection, scores: Tensor) -> Tensor:
    scores = scores if scores.is_floating_point() else scores.double()
    return torch.stack([selection.selects(column, output) for output, column in enumerate(scores.T)], 1)


def cut_off_in_words(selection: Selection, output: int = -1) -> str:
    """Says who is selected. Where ties make a top share miss its size, it gives the cut-off score instead."""
    if selection.classes:
        decision = " or ".join(map(repr, selection.classes[output]))
        return f"those whose decision is {'not ' if selection.is_low else ''}{decision}"
    if selection.threshold is not None:
        is_round = float(f"{selection.threshold:g}") == selection.threshold
        return _scores_from(selection, selection.threshold, f"{selection.threshold:g}" if is_round else None)
    if misses_its_share(selection, output):
        return _scores_from(selection, selection.marginal[output])
    return f"the {'lowest' if selection.is_low else 'top'} {100 * (selection.top or USUAL_TOP):g}% of scores"


def _scores_from(selection: Selection, score: float, shown: str | None = None) -> str:
    """Names the selected scores. Unless it is `shown` as the user wrote it, the cut-off is rounded."""
    if shown is None:
        shown = amount_in_words(score) if math.isfinite(score) and score % 1 else f"{score:,.0f}"
        shown = shown.rstrip("0").rstrip(".") if "." in shown else shown
    about = "" if math.isclose(float(shown.replace(",", "")), score, rel_tol=1e-6) else "about "
    return f"scores of {about}{shown} or {'less' if selection.is_low else 'more'}"


def misses_its_share(selection: Selection, output: int = -1) -> bool:
    """Whether ties keep the selected share more than 5% from the `top` share, or from its complement if smaller."""
    if selection.classes or selection.threshold is not None or not selection.shares:
        return False
    top = selection.top or USUAL_TOP
    return abs(selection.shares[output] - top) > _OFF_THE_SHARE * min(top, 1 - top)


def selected_in_words(selection: Selection, rows: int, output: int = -1) -> str:
    """Returns a sentence on how many of `rows` rows are selected. The selection must have its counts."""
    count, share = selection.counts[output], selection.shares[output]
    by_weight = "" if abs(share * rows - count) < 0.5 else " by weight"
    how_many = f"{count:,} of {rows:,} rows ({100 * share:.3g}%{by_weight})"
    if selection.classes or selection.threshold is not None:
        return f"Selecting {cut_off_in_words(selection, output)} takes {how_many}."
    words = f"Selecting {_scores_from(selection, selection.marginal[output])} takes {how_many}"
    if misses_its_share(selection, output):
        words += f", which is as near to {100 * (selection.top or USUAL_TOP):g}% as tied scores allow"
    return f"{words}."
