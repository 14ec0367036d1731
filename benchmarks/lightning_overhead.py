"""An epoch on Adult: FairClassifier under Lightning beside a bare torch loop with the same model and penalty."""

import logging
import tempfile
import time
import warnings

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import nn

from cifair_cli.runs import perceptron
from cifair_cli.training import DEFAULT
from cifair_reg import InterventionalFairnessLoss
from datamodules import AdultDataModule
from lightning_modules import FairClassifier

EPOCHS = 30


def network(n_features: int) -> nn.Module:
    return perceptron(n_features, 1, **DEFAULT.network)


def bare_loop(data: AdultDataModule) -> float:
    model, fairness, batches = network(data.n_features), InterventionalFairnessLoss(data.table), data.train_dataloader()
    optimizer = torch.optim.AdamW(model.parameters())
    start = time.perf_counter()
    for _ in range(EPOCHS):
        for inputs, target, rows in batches:
            logits = model(inputs)[:, 0]
            loss = nn.functional.binary_cross_entropy_with_logits(logits, target.float()) + 10 * fairness(logits, rows)
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
    return (time.perf_counter() - start) / EPOCHS


def under_lightning(data: AdultDataModule, validate: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        trainer = lightning.Trainer(
            max_epochs=EPOCHS,
            logger=TensorBoardLogger(folder),
            limit_val_batches=None if validate else 0,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        start = time.perf_counter()
        trainer.fit(FairClassifier(network(data.n_features)), data)
        return (time.perf_counter() - start) / EPOCHS


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    data = AdultDataModule()
    rounds = [(bare_loop(data), under_lightning(data, False), under_lightning(data, True)) for _ in range(4)]
    bare, training, validating = np.min(rounds, axis=0)
    print(f"Bare loop: {1000 * bare:.0f} ms an epoch")
    print(f"Lightning: {1000 * training:.0f} ms, {training / bare:.2f} times")
    print(f"Lightning, validating every epoch: {1000 * validating:.0f} ms, {validating / bare:.2f} times")


if __name__ == "__main__":
    main()
