"""A Hugging Face text encoder as the backbone. Needs `transformers`; takes a model's name or folder as its argument."""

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
lightning.seed_everything(0)

# Made-up applications in which past hiring favoured men, and the pronoun gives the sex away.
rng = np.random.default_rng(0)
frame = pd.DataFrame({"sex": rng.choice(["female", "male"], 640), "years": rng.integers(1, 10, 640)})
hired = torch.tensor((frame["years"] + 4 * (frame["sex"] == "male") + rng.normal(size=640) > 7).to_numpy()).long()
texts = [f"{'she' if sex == 'female' else 'he'} has {years} years of experience" for sex, years in frame.to_numpy()]

tokens = AutoTokenizer.from_pretrained(name)(texts, padding=True, return_tensors="pt")
train, val = random_split(WithRows(StackDataset(StackDataset(**tokens), hired)), [0.8, 0.2])
table = fit_weights(frame, [[]], ["sex"])  # nothing causes sex

backbone = AutoModelForSequenceClassification.from_pretrained(name, num_labels=1).train()
model = FairClassifier(backbone, table, penalty_weight=10, learning_rate=1e-4)
trainer = lightning.Trainer(max_epochs=3, devices=1, enable_checkpointing=False, enable_progress_bar=False)
trainer.fit(model, DataLoader(train, batch_size=128, shuffle=True), DataLoader(val, batch_size=128))
print(f"validation AUC {trainer.callback_metrics['val/auc']:.2f}, gap {trainer.callback_metrics['val/gap']:.2f}")
