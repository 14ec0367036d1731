"""Modules and trainers for Lightning."""

import lightning
import torch
from torch import nn

from datamodules import TabularDataModule
from lightning_modules import FairClassifier
from tests.helpers.marks import QUIET
from tests.helpers.tables import applicants


def trainer(**options):
    return lightning.Trainer(**{"logger": False, "enable_checkpointing": False, "max_epochs": 2, **QUIET, **options})


def prepared(target="approved", task=FairClassifier, frame=None, batch_size=100, **options):
    data = TabularDataModule(applicants() if frame is None else frame, target, "sex", batch_size=batch_size)
    torch.manual_seed(0)
    return task(nn.Linear(data.n_features, data.n_outputs), learning_rate=0.05, **options), data
