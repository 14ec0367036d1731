"""Predicting with a run's model, for a frame or for a file of any size."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from cifair_reg.columns import MAX_DEVIATIONS, Encoder, Frame, as_frame, as_names, as_scores, find_column
from cifair_reg.diagnostics import listing, notify
from cifair_reg.measures import Selection

from .._siblings import datamodules
from ..inputs import is_built_in, study_of
from . import _outputs
from ._network import outputs_for

_VALUES_AT_ONCE = 2**25


class Predictor:
    """`spec` is the content of model.json. `seed` is the run's, from which a built-in table is drawn."""

    def __init__(self, spec: dict[str, Any], model: nn.Module, seed: int | None) -> None:
        self._spec, self._model, self._seed = spec, model, seed
        self._encoder = Encoder(spec["encoder"])

    def chunks(
        self,
        data: Frame,
        ids: Sequence[str] | None,
        file_format: datamodules.FileFormat | None,
        na_values: Sequence[Any],
    ) -> Iterator[pd.DataFrame]:
        """Yields the predictions chunk by chunk. Notices come after the last, about all of them."""
        na_values = as_names(na_values)
        names = self._encoder.names
        is_path = isinstance(data, (str, os.PathLike))
        unseen: dict[Any, dict[str, None]] = {}
        cut: Counter[Any] = Counter()
        for frame in self._read(data, ids, file_format, na_values) if is_path else [as_frame(data)]:
            features = datamodules.reading.columns_named(frame, names)
            features = datamodules.reading.without_values(features, names, na_values)
            self._check_dates(features)
            for name, levels in self._encoder.unseen(features).items():
                unseen.setdefault(name, {}).update(dict.fromkeys(levels))
            cut.update(self._encoder.cut_off(features))
            yield self._predicted(frame, features, ids)
        if unseen:
            notify("unseen-values", columns=[f"{name} ({listing(levels, 3)})" for name, levels in unseen.items()])
        if cut:
            notify("numbers-clipped", limit=MAX_DEVIATIONS, columns=[f"{n} in {name}" for name, n in cut.items()])

    def _check_dates(self, features: pd.DataFrame) -> None:
        for name, column in features.items():
            if column.dtype.kind not in "iufM" or not column.notna().any():
                continue
            held_dates = name in self._spec["dates"]
            if (column.dtype.kind == "M") != held_dates:
                then, now = ("dates", "numbers") if held_dates else ("no dates", "dates")
                raise ValueError(f"Column {name!r} held {then} in training, but now holds {now}. Format it as it was.")

    def _predicted(self, frame: pd.DataFrame, features: pd.DataFrame, ids: Sequence[str] | None) -> pd.DataFrame:
        scores = self._scores_in(frame)
        width = max(sum(self._encoder.widths), 512)
        step = max(_VALUES_AT_ONCE // width, 1)
        chunks = []
        for start in range(0, len(frame) or 1, step):
            rows = slice(start, start + step)
            inputs = torch.from_numpy(self._encoder.transform(features.iloc[rows]))
            with torch.no_grad():
                outputs = outputs_for(self._model, inputs) if scores is None else self._model(scores[rows], inputs)
            chunks.append(outputs.numpy())
        target = self._spec["target"]
        selection = Selection(favourable=target.get("favourable"), thresholds=target.get("thresholds", ()))
        predictions = _outputs.predictions_of(np.concatenate(chunks), target, selection)

        usual = [name for name in self._spec["ids"] if find_column(name, list(frame.columns)) is not None]
        id_columns = datamodules.reading.resolved(usual if ids is None else as_names(ids), frame, "id column")
        carried = frame[id_columns].reset_index(drop=True)
        clash = set(carried.columns) & set(predictions.columns)
        if clash:
            raise ValueError(f"The id column {clash.pop()!r} has the name of a prediction column. Rename it.")
        return pd.concat([carried, predictions], axis=1).set_axis(frame.index)

    def _scores_in(self, frame: pd.DataFrame) -> torch.Tensor | None:
        """For a repair, the scores to repair."""
        if "scores" not in self._spec:
            return None
        names = datamodules.reading.resolved(self._spec["scores"], frame, "column of scores")
        return torch.from_numpy(_outputs.stacked_scores([as_scores(frame[name]) for name in names], names))

    def _read(
        self, source: Any, ids: Sequence[str] | None, file_format: datamodules.FileFormat | None, na_values: list[Any]
    ) -> Iterator[pd.DataFrame]:
        if is_built_in(source):
            return iter([study_of(source, {"seed": self._seed}).frame])
        levels = {
            c["name"]: c["levels"] + c["rare"] for c in self._encoder.columns if "levels" in c and "edges" not in c
        }
        read = [*self._encoder.names, *self._spec.get("scores", ())]
        carried = [name for name in (self._spec["ids"] if ids is None else as_names(ids)) if name not in read]
        kinds = datamodules.reading.ColumnKinds(only=read, as_text=carried, levels=levels, numbers=read)
        everywhere = set.intersection(*(set(column.get("na_values", ())) for column in self._encoder.columns or [{}]))
        return datamodules.reading.read_chunks(source, file_format, kinds, [*everywhere, *na_values])
