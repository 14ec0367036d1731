"""A finished run's model: saving, loading and exporting it."""

from __future__ import annotations

import inspect
import os
import pickle
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import nn

from cifair_reg.columns import Encoder, Frame, atomic_write, encoding
from cifair_reg.measures import Measured, Selection, deciding_outputs
from cifair_reg.repair import Repaired

from .._siblings import datamodules
from . import _outputs
from ._files import read_json, write_json
from ._folder import Work, building
from ._network import Backbone, Mapped, perceptron
from ._predictor import Predictor

# Version 1 has the encoding of a data module's version 1, and no cuts, maps or repairs. Version 2 has no thresholds,
# and in version 3 the high scores are always the selected ones.
MODEL_VERSION = 4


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
    own = {"network": network, "mapped": isinstance(model, Mapped), "outputs": encoded.n_outputs}
    _save(folder, model, encoded.state() | own, study, ids, judged)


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


def read_spec(path: Path) -> dict[str, Any]:
    """Reads a run folder's model.json, of any format version, as the latest version."""
    if not (path / "model.json").is_file():
        raise FileNotFoundError(
            f"{path} has no model.json. Give a folder that `cifair fit` or repair finished writing."
        )
    spec = read_json(path / "model.json", MODEL_VERSION)
    return spec | {"format_version": MODEL_VERSION, "encoder": Encoder.stored(spec["encoder"]).columns}


def _untrained(path: Path, spec: dict[str, Any], backbone: Backbone | None) -> nn.Module:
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
        self.summary = read_json(path / "summary.json")
        self._encoder = Encoder(spec["encoder"])

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, backbone: Backbone | None = None) -> Run:
        """Nothing in the folder is run as code, so a run fitted with your own `backbone` needs that function again."""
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

    def export(self, folder: str | os.PathLike[str]) -> Path:
        """Writes `model.pt2` (torch.export), `model.json` and a `predict.py` that does not import this package."""
        folder = Path(folder).expanduser()
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise FileExistsError(f"{folder} exists and is not empty. Export to a new folder.")
        example = [torch.zeros(2, sum(self._encoder.widths))]
        if "scores" in self._spec:
            example.insert(0, torch.zeros(2, len(self._spec["scores"]), dtype=torch.float64))
        shapes = ({0: torch.export.Dim("rows", max=2**31)},) * len(example)  # older torch needs a limit to slice
        program = torch.export.export(self.model, tuple(example), dynamic_shapes=shapes)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # it would carry the user's paths to wherever the export goes
        with building(folder, Work("export"), overwrite=False) as (partial, _):
            torch.export.save(program, partial / "model.pt2")
            write_json(partial / "model.json", self._spec | {"torch_version": str(torch.__version__)})
            compiled = shutil.ignore_patterns("__pycache__")
            shutil.copytree(
                Path(inspect.getfile(encoding)).parent, partial / "encoding", ignore=compiled, dirs_exist_ok=True
            )
            shutil.copyfile(inspect.getfile(_outputs), partial / "outputs.py")
            shutil.copyfile(inspect.getfile(Selection), partial / "selection.py")
            shutil.copyfile(Path(__file__).with_name("predict.py.txt"), partial / "predict.py")
        return folder
