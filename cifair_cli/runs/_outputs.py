"""A network's raw outputs as a table of predictions.

This file imports only numpy and pandas, because exported models carry a copy of it.
"""

from typing import Any

import numpy as np
import pandas as pd


def predictions_of(outputs: np.ndarray, target: dict[str, Any], selection: Any) -> pd.DataFrame:
    """Converts raw (rows, outputs) to a frame of scores, as the `target` of model.json describes them.

    If the `Selection` has k thresholds, each of the last k columns also gets a decision of 1 or 0.
    """
    frame = _scores_of(outputs, target)
    for output, name in enumerate(frame.columns[len(frame.columns) - len(selection.thresholds) :]):
        _, underscore, rest = name.partition("_")
        frame[f"decision{underscore}{rest}"] = selection.selects(frame[name], output).astype(int)
    return frame


def _scores_of(outputs: np.ndarray, target: dict[str, Any]) -> pd.DataFrame:
    """Returns probabilities, a label with a probability per class, values in the target's units, or repaired scores."""
    outputs = outputs.astype(np.float64)
    if target["kind"] == "binary":
        return pd.DataFrame({"prediction": np.exp(-np.logaddexp(0, -outputs[:, 0]))})
    if target["kind"] == "multiclass":
        probabilities = np.exp(outputs - np.logaddexp.reduce(outputs, axis=1, keepdims=True))
        frame = pd.DataFrame(probabilities, columns=[f"probability_{label}" for label in target["classes"]])
        frame.insert(0, "prediction", _labels(target)[outputs.argmax(1)])
        return frame
    names = [f"prediction_{name}" for name in target["columns"]] if len(target["columns"]) > 1 else ["prediction"]
    if target["kind"] == "multilabel":
        return pd.DataFrame(np.exp(-np.logaddexp(0, -outputs)), columns=names)
    if target["kind"] == "scores":
        return pd.DataFrame(outputs, columns=names)
    return pd.DataFrame(outputs * target["scale"] + target["mean"], columns=names)


def _labels(target: dict[str, Any]) -> np.ndarray:
    """Returns the class labels in their original type. model.json holds them as text."""
    texts = np.array(target["classes"], dtype=object)
    kind = target.get("label_type", "str")
    if kind == "str":
        return texts
    return texts == "True" if kind == "bool" else texts.astype(kind)


def stacked_scores(columns: list[np.ndarray], names: list[Any]) -> np.ndarray:
    """Stacks the columns of scores to repair as (rows, outputs), and refuses missing values."""
    for name, values in zip(names, columns, strict=True):
        missing = int((~np.isfinite(values)).sum())
        if missing:
            raise ValueError(
                f"The score {name!r} is missing or infinite in {missing} rows. Fill those, or leave them out."
            )
    return np.column_stack(columns)
