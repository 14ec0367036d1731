"""A run's model: its network, saving and loading it, and predicting with it here or in an export.

model.json, called the `spec`, says how to encode the columns, build the network and read its outputs. model.pt holds
the network's parameters.
"""

from __future__ import annotations

import inspect
import io
import itertools
import os
import pickle
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from cifair_reg import BinnedLinear
from cifair_reg.columns import (
    MAX_DEVIATIONS,
    Encoder,
    Frame,
    as_frame,
    as_names,
    as_scores,
    atomic_write,
    encoding,
    find_column,
)
from cifair_reg.diagnostics import listing, notify
from cifair_reg.measures import Measured, Selection, deciding_outputs
from cifair_reg.repair import Repaired

from .._inputs import is_built_in, study_of
from .._siblings import datamodules
from .._summary import Summary
from . import _outputs
from ._folder import Work, building, read_json, write_json, write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Backbone = Callable[[int, int], nn.Module]
_ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU}
_VALUES_AT_ONCE = 2**25  # rows times features that are encoded at a time, to bound the memory
# Version 1 has the encoding of a data module's version 1, and no cuts, maps or repairs. Version 2 has no thresholds,
# and in version 3 the high scores are always the selected ones.
MODEL_VERSION = 4


class Run:
    """A run folder, opened with `Run.load`.

    Attributes:
        path: the folder.
        summary: the content of its `summary.json`.
        model: the chosen network, from encoded features to logits or standardised outputs. For a repair it is
            called as `model(scores, features)`.
    """

    def __init__(self, path: Path, spec: dict[str, Any], model: nn.Module) -> None:
        self.path, self.model, self._spec = path, model, spec
        self.summary = Summary(read_json(path / "summary.json"))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, backbone: Backbone | None = None) -> Run:
        """Opens a run folder.

        Nothing in the folder is run as code, so a run fitted with your own `backbone` needs that function again.
        """
        path = Path(path).expanduser()
        spec = read_spec(path)
        model = _untrained(path, spec, backbone)
        try:
            model.load_state_dict(torch.load(path / "model.pt", map_location="cpu", weights_only=True))
        except (RuntimeError, EOFError, pickle.UnpicklingError):
            raise ValueError(
                f"{path / 'model.pt'} is damaged, or not this network's. Restore it, or fit again."
            ) from None
        return cls(path, spec, model.eval())

    def predict(
        self,
        data: Frame,
        *,
        ids: Sequence[str] | None = None,
        file_format: datamodules.FileFormat | None = None,
        na_values: Sequence[Any] = (),
    ) -> pd.DataFrame:
        """Predictions for each row of `data`, with its index, after the `ids` columns (by default those of `fit`).

        `data` is a table, a file or shards. `na_values` add to those of `fit`. A run whose budget has a cut-off also
        gives its `decision`: 1 for those who are selected, and otherwise 0.
        """
        return pd.concat(
            Predictor(self._spec, self.model, self.summary.get("seed")).chunks(data, ids, file_format, na_values)
        )

    def to_frame(self, part: str = "pairs") -> pd.DataFrame:
        """Returns a table of the summary: by default the budget's figure for each two groups; or "rates" and others."""
        return self.summary.to_frame(part)

    def plot(self) -> Figure:
        """Draws the least fair pairs of groups with their intervals, beside the budget."""
        return self.summary.plot()

    def _repr_html_(self) -> str:
        return self.summary._repr_html_()

    def export(self, folder: str | os.PathLike[str]) -> Path:
        """Writes `model.pt2` (torch.export), `model.json` and a `predict.py` that does not import this package."""
        folder = Path(folder).expanduser()
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise FileExistsError(f"{folder} exists and is not empty. Export to a new folder.")
        example = [torch.zeros(2, sum(Encoder(self._spec["encoder"]).widths))]
        if "scores" in self._spec:
            example.insert(0, torch.zeros(2, len(self._spec["scores"]), dtype=torch.float64))
        shapes = ({0: torch.export.Dim("rows", max=2**31)},) * len(example)  # older torch needs a limit to slice
        program = torch.export.export(self.model, tuple(example), dynamic_shapes=shapes)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # it would carry the user's paths to wherever the export goes
        archive = io.BytesIO()  # torch aborts the process if its own write to a file fails
        torch.export.save(program, archive)
        with building(folder, Work("export"), overwrite=False) as (partial, _):
            write_whole(partial / "model.pt2", archive.getvalue())
            write_json(partial / "model.json", self._spec | {"torch_version": str(torch.__version__)})
            compiled = shutil.ignore_patterns("__pycache__")
            shutil.copytree(
                Path(inspect.getfile(encoding)).parent, partial / "encoding", ignore=compiled, dirs_exist_ok=True
            )
            shutil.copyfile(inspect.getfile(_outputs), partial / "outputs.py")
            shutil.copyfile(inspect.getfile(Selection), partial / "selection.py")
            shutil.copyfile(Path(__file__).with_name("predict.py.txt"), partial / "predict.py")
        return folder


def read_spec(path: Path) -> dict[str, Any]:
    """Reads a run folder's model.json, of any format version, as the latest version."""
    if not (path / "model.json").is_file():
        raise FileNotFoundError(
            f"{path} has no model.json. Give a folder that `cifair fit` or repair finished writing."
        )
    spec = read_json(path / "model.json", MODEL_VERSION)
    return spec | {"format_version": MODEL_VERSION, "encoder": Encoder.stored(spec["encoder"]).columns}


def _untrained(path: Path, spec: dict[str, Any], backbone: Backbone | None) -> nn.Module:
    """Builds the network that model.pt belongs in, and leaves torch's random state alone."""
    if "scores" in spec:
        return Repaired()
    if backbone is None and spec["network"] is None:
        raise ValueError(f"{path} was fitted with its own backbone. In Python, pass that to Run.load as its backbone.")
    sizes = sum(Encoder(spec["encoder"]).widths), spec["outputs"]
    with torch.random.fork_rng(devices=[]):
        if backbone:
            return backbone(*sizes)
        network = perceptron(*sizes, **spec["network"])
    gives_logits = spec["target"]["kind"] != "regression"
    return Mapped(*network, Repaired(), gives_logits=gives_logits) if spec.get("mapped") else network


def save_model(
    folder: Path,
    model: nn.Module,
    network: dict[str, Any] | None,
    study: datamodules.Study,
    ids: list[str],
    judged: Measured,
) -> None:
    """Writes what `Run.load` reads. `network` holds the arguments of `perceptron`, or is None for a user's backbone."""
    encoded = study.encoded
    layers = {"network": network, "mapped": isinstance(model, Mapped), "outputs": encoded.n_outputs}
    _save(folder, model, encoded.state() | layers, study, ids, judged)


def save_repair(
    folder: Path, model: Repaired, encoder: Encoder, study: datamodules.Study, ids: list[str], judged: Measured
) -> None:
    scores = study.roles.prediction
    target = {"kind": "scores", "columns": scores}
    _save(folder, model, {"encoder": encoder.columns, "target": target, "scores": scores}, study, ids, judged)


def _save(
    folder: Path, model: nn.Module, spec: dict[str, Any], study: datamodules.Study, ids: list[str], judged: Measured
) -> None:
    """Writes model.json and model.pt. Decisions will be taken at the thresholds that the model was `judged` at."""
    selection = judged.judged.selection
    if selection is not None:
        thresholds = [selection.thresholds[output] for output in deciding_outputs(judged.scores)]
        spec = spec | {"target": spec["target"] | {"thresholds": thresholds, "favourable": selection.favourable}}
    names = Encoder(spec["encoder"]).names
    dates = [name for name in names if pd.api.types.infer_dtype(study.frame[name]).startswith("date")]
    write_json(folder / "model.json", spec | {"format_version": MODEL_VERSION, "ids": ids, "dates": dates})
    with atomic_write(folder / "model.pt") as stream:
        torch.save(model.state_dict(), stream)


def perceptron(
    n_features: int, n_outputs: int, hidden: Sequence[int], activation: str, binned: bool = False
) -> nn.Sequential:
    """Builds a multilayer perceptron.

    If `binned`, its first layer is a `BinnedLinear`, which has no bin edges until it is given some or loads them.
    """
    layers: list[nn.Module] = []
    for size_in, size_out in itertools.pairwise([n_features, *hidden, n_outputs]):
        linear = BinnedLinear if binned and not layers else nn.Linear
        layers += [linear(size_in, size_out), _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


class Mapped(nn.Sequential):
    """A network's layers, followed by the monotone maps that repair its scores.

    Like the network, it goes from encoded inputs to raw outputs. The maps act on probabilities, so with `gives_logits`
    it returns logit(maps(sigmoid(outputs))).
    """

    def __init__(self, *layers: nn.Module, gives_logits: bool = False) -> None:
        super().__init__(*layers)
        self._gives_logits = gives_logits

    def forward(self, input: Tensor) -> Tensor:
        outputs = input
        for layer in self:
            if not isinstance(layer, Repaired):
                outputs = layer(outputs)
            elif self._gives_logits:
                outputs = layer(outputs.double().sigmoid(), input).logit(1e-15).to(input.dtype)
            else:
                outputs = layer(outputs.double(), input).to(input.dtype)
        return outputs


@torch.no_grad()
def outputs_for(network: nn.Module, inputs: Tensor) -> Tensor:
    """Runs the network in eval mode, a chunk of rows at a time. Returns (rows, outputs) in float64."""
    network.eval()
    outputs = torch.cat([network(chunk) for chunk in inputs.split(65_536)]).double()
    return outputs[:, None] if outputs.ndim == 1 else outputs


class Predictor:
    """Predicts with a run's model, for a frame or for a file of any size.

    `spec` is the content of model.json. `seed` is the run's, from which a built-in data set is drawn.
    """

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
        """Refuses numbers in a column that held dates in training, and dates in one that did not."""
        for name, column in features.items():
            if column.dtype.kind not in "iufM" or not column.notna().any():
                continue
            held_dates = name in self._spec["dates"]
            if (column.dtype.kind == "M") != held_dates:
                then, now = ("dates", "numbers") if held_dates else ("no dates", "dates")
                raise ValueError(f"Column {name!r} held {then} in training, but now holds {now}. Format it as it was.")

    def _predicted(self, frame: pd.DataFrame, features: pd.DataFrame, ids: Sequence[str] | None) -> pd.DataFrame:
        """Returns one chunk's id columns and predictions, with the chunk's index."""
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
        """Returns the (rows, outputs) scores that a repair starts from, or None for a fitted model."""
        if "scores" not in self._spec:
            return None
        names = datamodules.reading.resolved(self._spec["scores"], frame, "column of scores")
        return torch.from_numpy(_outputs.stacked_scores([as_scores(frame[name]) for name in names], names))

    def _read(
        self, source: Any, ids: Sequence[str] | None, file_format: datamodules.FileFormat | None, na_values: list[Any]
    ) -> Iterator[pd.DataFrame]:
        """Reads the needed columns in chunks, with the levels and the missing values that training had."""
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
