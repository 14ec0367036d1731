"""Two ranks train on a stream of Parquet shards, which have their weights as a column. No rank holds a table."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy.special import expit
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from cifair_reg import PropensityModel
from lightning_modules import FairClassifier

FOLDER, PROPENSITY = Path("applicants"), Path("propensity.npz")
FEATURES, SHARDS, ROWS = ["age", "income", "savings"], 12, 10_000


def write_shards() -> None:
    """Invented applicants. Age causes the group, and the group moves the income."""
    FOLDER.mkdir(exist_ok=True)
    for shard in range(SHARDS):
        rng = np.random.default_rng(shard)
        age, income, savings = rng.normal(size=(3, ROWS))
        married = rng.random(ROWS) < expit(age)
        income += married
        repaid = rng.random(ROWS) < expit(income + savings + age / 2)
        frame = pd.DataFrame({"married": married, "age": age, "income": income, "savings": savings, "repaid": repaid})
        frame.to_parquet(FOLDER / f"part-{shard:03}.parquet")


class Stream(IterableDataset[tuple[Tensor, Tensor, Tensor]]):
    """This rank's share of the shards, in batches. If it `repeats`, no rank runs dry while another still trains."""

    def __init__(self, files: list[Path], batch_size: int, repeats: bool = False) -> None:
        self.files, self.batch_size, self.repeats = files, batch_size, repeats

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        own = self.files[torch.distributed.get_rank() :: torch.distributed.get_world_size()]
        for file in itertools.cycle(own) if self.repeats else own:
            frame = pd.read_parquet(file)
            x = torch.tensor(frame[FEATURES].to_numpy(), dtype=torch.float32)
            y, weights = torch.tensor(frame["repaid"].to_numpy()).long(), torch.tensor(np.stack(frame["fairness"]))
            for batch in torch.randperm(len(frame)).split(self.batch_size):
                yield x[batch], y[batch], weights[batch]


if __name__ == "__main__":
    if "LOCAL_RANK" not in os.environ:  # once, before Lightning starts the other rank
        write_shards()
        propensity = PropensityModel([["age"]], "married").fit(FOLDER / "part-00[0-7].parquet")
        propensity.save(PROPENSITY)
        for file in FOLDER.glob("*.parquet"):
            frame = pd.read_parquet(file)
            frame.assign(fairness=list(propensity.transform(frame))).to_parquet(file)

    lightning.seed_everything(0)
    files = sorted(FOLDER.glob("*.parquet"))
    train, val, test = (
        DataLoader(stream, batch_size=None)
        for stream in (Stream(files[:8], 256, repeats=True), Stream(files[8:10], 2000), Stream(files[10:], 2000))
    )
    model = FairClassifier(
        nn.Linear(len(FEATURES), 1), PropensityModel.load(PROPENSITY), max_gap=0.05, learning_rate=0.01
    )
    trainer = lightning.Trainer(
        devices=2,
        strategy="ddp",
        max_steps=600,
        val_check_interval=100,
        callbacks=[ModelCheckpoint(monitor="val/objective")],
        enable_progress_bar=False,
    )
    trainer.fit(model, train, val)
    (result,) = trainer.test(model, test, ckpt_path="best", weights_only=True, verbose=False)
    if trainer.is_global_zero:
        print(f"test AUC {result['test/auc']:.2f}, gap {result['test/gap']:.3f}")
