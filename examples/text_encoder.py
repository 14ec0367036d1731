"""A text encoder fine-tuned within a budget, by Hugging Face's Trainer.

Needs `transformers` and `accelerate`. Takes a model's name or folder, and a learning rate.
"""

import sys

import numpy as np
import pandas as pd
from torch.utils.data import random_split
from transformers import AutoModelForSequenceClassification, AutoTokenizer, TrainingArguments, set_seed

from cifair_reg import FairnessBudget, PropensityModel
from cifair_reg.huggingface import FairTrainer

name = sys.argv[1] if len(sys.argv) > 1 else "sentence-transformers/all-MiniLM-L6-v2"
set_seed(0)

# Made-up applications in which past hiring favoured men, and the pronoun gives the sex away.
rng = np.random.default_rng(0)
male, (years, projects) = rng.random(5000) < 0.5, rng.integers(1, 10, (2, 5000))
hired = years + projects / 2 + 4 * male + rng.normal(size=5000) > 9.5
parts = zip(np.where(male, "he", "she"), years, projects, strict=True)
texts = [f"{pronoun} has {n} years of experience and led {k} projects" for pronoun, n, k in parts]
tokenizer = AutoTokenizer.from_pretrained(name)

frame = pd.DataFrame({"male": male})
propensity = PropensityModel([[]], "male").fit(frame)  # nothing causes sex
rows = zip(texts, hired, propensity.transform(frame), strict=True)
items = [{**tokenizer(text), "labels": int(label), "fairness": line} for text, label, line in rows]
train, val, test = random_split(items, [0.6, 0.1, 0.3])
arguments = TrainingArguments(
    "runs/text",
    per_device_train_batch_size=16,
    per_device_eval_batch_size=250,
    learning_rate=float(sys.argv[2]) if len(sys.argv) > 2 else 1e-4,
    eval_strategy="epoch",
    save_strategy="epoch",
    save_total_limit=1,
    load_best_model_at_end=True,
)
model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=2)
fairness = FairnessBudget(propensity, max_gap=0.1, multiclass=True)
trainer = FairTrainer(
    model, arguments, train_dataset=train, eval_dataset=val, processing_class=tokenizer, fairness=fairness
)
trainer.train()

found = trainer.predict(test)  # prints the verdict
accuracy = np.mean(found.predictions.argmax(1) == found.label_ids)
print(f"test accuracy {accuracy:.2f}, gap {found.metrics['test_gap']:.2f}")
