"""The steps of `cifair_cli.training.train` without a trainer. On networks this small that saves a quarter."""

from __future__ import annotations

import itertools
from types import SimpleNamespace
from typing import Any

import torch

from cifair_cli.training import Schedule
from datamodules import Study, TabularDataModule


def train(module: Any, study: Study, schedule: Schedule) -> None:
    """Gives the same parameters as under Lightning, to the last bit."""
    data = TabularDataModule(study, batch_size=schedule.batch_size)
    module.trainer = trainer = SimpleNamespace(
        datamodule=data, global_step=0, estimated_stepping_batches=schedule.steps
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(study.seed)
        data.setup("fit")
        module.setup("fit")
        made = module.configure_optimizers()
        optimizer, scheduler = (made["optimizer"], made["lr_scheduler"]) if isinstance(made, dict) else (made, None)
        epochs = itertools.chain.from_iterable(itertools.repeat(data.train_dataloader()))
        for batch in itertools.islice(epochs, schedule.steps):
            optimizer.zero_grad()
            module.training_step(batch).backward()
            optimizer.step()
            trainer.global_step += 1
            if scheduler:
                scheduler["scheduler"].step()
