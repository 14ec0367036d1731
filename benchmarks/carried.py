"""Weights that travel with their rows: a module that is not edited, new months, and a stream of shards."""

import io
import logging
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as task_loss
from torch.utils.data import DataLoader

from cifair_reg import Budget, FairnessBudget, PropensityModel, decision_gap
from cifair_reg.columns import Encoder
from datamodules import loans
from lightning_modules import FairnessCallback

from .scale import memory
from .truth import kolmogorov_gap

CAUSES = [["age", "region"]]
_ENCODER = Encoder.fit(loans(5000).drop(columns=["married", "repaid"]))
_SHARD = 250_000


def _inputs(frame: pd.DataFrame) -> Tensor:
    return torch.from_numpy(_ENCODER.transform(frame))


def _batches(frame: pd.DataFrame, size: int) -> list[dict[str, Tensor]]:
    lines = torch.from_numpy(np.stack(frame["fairness"].tolist()))
    columns = {"x": _inputs(frame), "y": torch.tensor((frame["repaid"] == "yes").to_numpy()).float(), "fairness": lines}
    return [{name: own[rows] for name, own in columns.items()} for rows in torch.randperm(len(frame)).split(size)]


def _carrying(frame: pd.DataFrame, propensity: PropensityModel) -> pd.DataFrame:
    return frame.assign(fairness=list(propensity.transform(frame)))


def _forced() -> list[Tensor]:
    return [_inputs(loans(50_000, married=married, seed=10**6)) for married in (False, True)]


@torch.no_grad()
def _true_gap(model: nn.Module, forced: list[Tensor]) -> float:
    return kolmogorov_gap([model(x).reshape(-1, 1).numpy() for x in forced])


def _network() -> nn.Module:
    return nn.Sequential(nn.Linear(sum(_ENCODER.widths), 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))


class Unedited(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network, self.rate = _network(), 3e-3

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: dict[str, Tensor]) -> Tensor:
        return task_loss(self(batch["x"]), batch["y"])

    def validation_step(self, batch: dict[str, Tensor]) -> None:
        self.log("val_loss", self.training_step(batch), batch_size=len(batch["y"]))

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), self.rate)


def _fitted(module: Unedited, callback: FairnessCallback, frames: list[pd.DataFrame], **options: Any) -> None:
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    trainer = lightning.Trainer(**quiet, **options | {"callbacks": [callback, *options["callbacks"]]})
    train, val = (_batches(frame, 256) for frame in frames)
    trainer.fit(module, DataLoader(train, batch_size=None, shuffle=True), DataLoader(val, batch_size=None))


def two_months(seed: int) -> dict[str, float]:
    """The true gap of the best checkpoint; and the widest at any fifth step of fine-tuning it on a new month."""
    torch.manual_seed(seed)
    forced, first = _forced(), [loans(rows, seed=10 * seed + part) for part, rows in enumerate((30_000, 10_000))]
    propensity = PropensityModel(CAUSES, "married").fit(first[0])
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="val/objective")
        frames = [_carrying(frame, propensity).query("debt < 25_000") for frame in first]
        _fitted(Unedited(), FairnessCallback(propensity, 0.05), frames, callbacks=[best], max_epochs=10)
        checkpoint = torch.load(best.best_model_path, weights_only=True)
    (module := Unedited()).load_state_dict(checkpoint["state_dict"])
    found = {"best": _true_gap(module, forced)}

    frames = [_carrying(loans(rows, seed=10 * seed + 2 + part), propensity) for part, rows in enumerate((10_000, 4000))]
    for name, module.rate in (("with the state", 3e-3), ("without", 3e-3), ("slowly", 1e-3)):
        callback, gaps = FairnessCallback(propensity, 0.05), []
        if name != "without":
            callback.load_state_dict(checkpoint["callbacks"]["FairnessCallback"])

        def watch(trainer: lightning.Trainer, *_: Any, gaps: list[float] = gaps) -> None:
            if trainer.global_step % 5 == 0:
                gaps.append(_true_gap(module, forced))

        module.load_state_dict(checkpoint["state_dict"])
        watcher = lightning.pytorch.callbacks.LambdaCallback(on_train_batch_end=watch)
        _fitted(module, callback, frames, callbacks=[watcher], max_epochs=3, enable_checkpointing=False)
        found[name] = max(gaps)
    return found


def _risk(frame: pd.DataFrame) -> np.ndarray:
    """A score that the causes of marriage move more than marriage does."""
    return (frame["years_employed"] / 8 + frame["household_income"] / 40_000).to_numpy()


def coverage(seed: int, learned: int, new: int, samples: int = 10) -> list[dict[str, bool]]:
    """Whether the intervals hold the truth, for one saved and loaded model and some fresh samples."""
    low, high = (_risk(loans(400_000, married=married, seed=10**6)) for married in (False, True))
    truths = {
        "Every threshold": (Budget(max_gap=0.05), kolmogorov_gap([low[:, None], high[:, None]])),
        "A cut-off": (Budget(max_gap=0.05, threshold=3), (high >= 3).mean() - (low >= 3).mean()),
        "Means": (Budget(max_mean_gap=0.05), 1 - low.mean() / high.mean()),
    }
    PropensityModel(CAUSES, "married").fit(loans(learned, seed=seed)).save(file := io.BytesIO())
    propensity, lines = PropensityModel.load(io.BytesIO(file.getvalue())), []
    for sample in range(samples):
        frame = loans(new, seed=1000 + samples * seed + sample)
        table = propensity.weigh(frame)
        gaps = {name: decision_gap(_risk(frame), table, budget=budget) for name, (budget, _) in truths.items()}
        lines.append({name: gap.low <= truths[name][1] <= gap.high for name, gap in gaps.items()})
    return lines


def _rank_of_stream(rank: int, folder: Path) -> dict[str, float]:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/group", rank=rank, world_size=2)
    torch.manual_seed(0)
    model, fairness = _network(), FairnessBudget(PropensityModel.load(folder / "propensity.npz"), 0.05)
    shared, optimizer = nn.parallel.DistributedDataParallel(model), torch.optim.Adam(model.parameters())
    files, peak, start = sorted(folder.glob("*.parquet"))[rank::2], 0, time.perf_counter()
    for number, file in enumerate(files):
        batches = _batches(pd.read_parquet(file), 512)
        for step, batch in enumerate(batches):
            optimizer.param_groups[0]["lr"] = 3e-3 * (1 - (number + step / len(batches)) / len(files))
            out = shared(batch["x"])
            optimizer.zero_grad()
            (task_loss(out, batch["y"]) + fairness(out, batch["fairness"])).backward()
            optimizer.step()
        peak = max(peak, memory("RssAnon"))
    dist.destroy_process_group()
    return {"seconds": time.perf_counter() - start, "peak": peak, "gap": _true_gap(model, _forced())}


def stream(rows: int) -> dict[str, float]:
    """One pass of two ranks over Parquet shards. The propensities are learned from the first shard."""
    with tempfile.TemporaryDirectory() as name:
        folder, propensity = Path(name), PropensityModel(CAUSES, "married").fit(loans(_SHARD, seed=0))
        propensity.save(folder / "propensity.npz")
        for seed in range(rows // _SHARD):
            _carrying(loans(_SHARD, seed=seed), propensity).to_parquet(folder / f"part-{seed:03}.parquet")
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            return max(pool.map(_rank_of_stream, range(2), [folder] * 2), key=lambda found: found["peak"])
