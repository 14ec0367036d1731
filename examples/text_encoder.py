"""A text encoder fine-tuned within a budget, by Hugging Face's Trainer.

Needs `transformers` and `accelerate`. Takes a model's name or folder, and a learning rate.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import random_split
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer, TrainingArguments, set_seed

from cifair_reg import FairnessBudget, WithRows, decision_gap, fit_weights


class FairTrainer(Trainer):
    def __init__(self, fairness: FairnessBudget, **options: Any) -> None:
        super().__init__(**options)
        self.fairness = fairness
        self.model_accepts_loss_kwargs = False  # so that Trainer averages the whole loss over accumulated batches

    def compute_loss(self, model: Any, inputs: Any, return_outputs: bool = False, **_: Any) -> Any:
        rows = inputs.pop("rows")  # a KeyError here means that remove_unused_columns=False is missing
        outputs = model(**inputs)
        loss = outputs.loss
        if model.training:
            loss = loss + self.fairness(outputs.logits, rows)
        elif self.is_in_train:
            self.fairness.observe(outputs.logits, rows)
        return (loss, outputs) if return_outputs else loss

    def evaluate(self, *arguments: Any, **options: Any) -> dict[str, float]:
        metrics = super().evaluate(*arguments, **options)
        if self.is_in_train:
            metrics["eval_objective"] = self.fairness.objective(metrics["eval_loss"])
            self.log(self.fairness.scalars())  # the objective, the gaps and the weight
        return metrics


name = sys.argv[1] if len(sys.argv) > 1 else "sentence-transformers/all-MiniLM-L6-v2"
set_seed(0)

# Made-up applications in which past hiring favoured men, and the pronoun gives the sex away.
rng = np.random.default_rng(0)
male, (years, projects) = rng.random(5000) < 0.5, rng.integers(1, 10, (2, 5000))
hired = years + projects / 2 + 4 * male + rng.normal(size=5000) > 9.5
parts = zip(np.where(male, "he", "she"), years, projects, strict=True)
texts = [f"{pronoun} has {n} years of experience and led {k} projects" for pronoun, n, k in parts]
tokenizer = AutoTokenizer.from_pretrained(name)
items = [{**tokenizer(text), "labels": int(label)} for text, label in zip(texts, hired, strict=True)]

table = fit_weights(pd.DataFrame({"male": male}), [[]], ["male"])  # nothing causes sex
train, val, test = random_split(WithRows(items, key="rows"), [0.6, 0.1, 0.3])
arguments = TrainingArguments(
    "runs/text",
    remove_unused_columns=False,  # or the rows would be dropped
    per_device_train_batch_size=16,
    per_device_eval_batch_size=250,
    learning_rate=float(sys.argv[2]) if len(sys.argv) > 2 else 1e-4,
    eval_strategy="epoch",
    save_strategy="epoch",
    save_total_limit=1,
    load_best_model_at_end=True,
    metric_for_best_model="objective",
    greater_is_better=False,
)
model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=2)
fairness = FairnessBudget(table, max_gap=0.1, multiclass=True)
trainer = FairTrainer(
    fairness, model=model, args=arguments, train_dataset=train, eval_dataset=val, processing_class=tokenizer
)
trainer.train()
fairness.notify_if_unmet()

logits = trainer.predict(test).predictions
gap = decision_gap(logits[:, 1] - logits[:, 0], table, test.indices)
print(f"test accuracy {np.mean(logits.argmax(1) == hired[test.indices]):.2f}, gap {gap.value:.2f}")
