"""A Hugging Face text encoder as the backbone. Needs `transformers`; takes a model's name and a learning rate."""

import sys

import lightning
import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader, StackDataset, random_split
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from cifair_reg import WithRows, fit_weights
from lightning_modules import FairClassifier

name = sys.argv[1] if len(sys.argv) > 1 else "sentence-transformers/all-MiniLM-L6-v2"
learning_rate = float(sys.argv[2]) if len(sys.argv) > 2 else 1e-4
lightning.seed_everything(0)

# Made-up applications in which past hiring favoured men, and the pronoun gives the sex away.
rng = np.random.default_rng(0)
male, (years, projects) = rng.random(2000) < 0.5, rng.integers(1, 10, (2, 2000))
frame = pd.DataFrame({"sex": np.where(male, "male", "female")})
hired = torch.tensor(years + projects / 2 + 4 * male + rng.normal(size=2000) > 9.5).long()
texts = [
    f"{pronoun} has {n} years of experience and led {k} projects"
    for pronoun, n, k in zip(np.where(male, "he", "she"), years, projects, strict=True)
]

tokens = AutoTokenizer.from_pretrained(name)(texts, padding=True, return_tensors="pt")
train, val = random_split(WithRows(StackDataset(StackDataset(**tokens), hired)), [0.6, 0.4])
table = fit_weights(frame, [[]], ["sex"])  # nothing causes sex

for weight in (0, 3):
    backbone = AutoModelForSequenceClassification.from_pretrained(name, num_labels=1).train()
    model = FairClassifier(
        backbone, table, penalty_weight=weight, warmup_steps=60, learning_rate=learning_rate, schedule="cosine"
    )
    trainer = lightning.Trainer(max_epochs=15, devices=1, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(model, DataLoader(train, batch_size=128, shuffle=True), DataLoader(val, batch_size=128))
    found = trainer.callback_metrics
    print(f"penalty weight {weight}: validation AUC {found['val/auc']:.2f}, gap {found['val/gap']:.2f}")
