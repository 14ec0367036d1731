"""`FairnessBudget` in a plain loop: one training a seed, with nothing tuned for the penalty."""

import argparse
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LinearRegression
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from cifair_reg import FairnessBudget, decision_gap, fit_weights
from datamodules import SCM, Study
from datamodules.builtin import Adult, Synthetic

from .truth import interventions, kolmogorov_gap, unaffected_columns

EPOCHS = 10
Result = dict[str, float]


def train(
    predict: Callable[[Tensor], Tensor],
    task_loss: Callable[[Tensor, Tensor], Tensor],
    optimizer: torch.optim.Optimizer,
    fairness: FairnessBudget,
    rows: Tensor,
    batch_size: int,
    epochs: int = EPOCHS,
    constant_rate: bool = False,
) -> None:
    """`predict` takes rows, and `task_loss` its outputs and those rows. The learning rate falls evenly to 0."""
    steps = epochs * math.ceil(len(rows) / batch_size)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 if constant_rate else 1 - step / steps)
    for _ in range(epochs):
        for batch in rows[torch.randperm(len(rows))].split(batch_size):
            out = predict(batch)
            optimizer.zero_grad()
            (task_loss(out, batch) + fairness(out, batch)).backward()
            optimizer.step()
            schedule.step()


def on_table(
    study: Study, max_gap: float, batch_size: int, sgd: bool = False, **options: Any
) -> tuple[nn.Module, float]:
    """Two layers of 64 units on the study's plain weights, and the final penalty weight."""
    torch.manual_seed(study.seed)
    x, y = study.encoded.inputs, study.encoded.labels.float().view(-1, 1)
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
    optimizer = torch.optim.SGD(model.parameters(), 0.01, 0.9) if sgd else torch.optim.AdamW(model.parameters(), 2e-3)
    loss = mse_loss if study.encoded.task == "regression" else binary_cross_entropy_with_logits
    fairness, rows = FairnessBudget(study.table, max_gap=max_gap), torch.from_numpy(study.splits["train"])
    train(
        lambda rows: model(x[rows]),
        lambda out, rows: loss(out, y[rows]),
        optimizer,
        fairness,
        rows,
        batch_size,
        **options,
    )
    return model.requires_grad_(False), fairness.penalty_weight


def adult(seed: int, max_gap: float, batch_size: int) -> Result:
    model, weight = on_table(study := Adult(seed=seed), max_gap, batch_size)
    scores, test = model(study.encoded.inputs), study.splits["test"]
    auc = roc_auc_score(study.encoded.labels[test], scores[test])
    return {"AUC": auc, "gap": decision_gap(scores[test], study.table, test).value, "weight": weight}


def linear(seed: int, admissible: bool = False, cluster_size: int = 3, **options: Any) -> Result:
    """The Oracle is least squares on the columns that the sensitive ones do not reach."""
    scm = SCM.random(10, admissible=admissible, cluster_size=cluster_size, seed=seed)
    model, weight = on_table(study := Synthetic(scm=scm, seed=seed), 0.1, 64, **options)
    encode, target, fresh = study.encoded.encode, study.encoded.target, scm.sample(20_000, seed=10**6)
    allowed, known = (
        unaffected_columns(scm.dag, scm.sensitive, study.admissible),
        study.frame.iloc[study.splits["train"]],
    )
    predictions = {
        "RMSE": model(encode(fresh))[:, 0].numpy() * target.scale[0] + target.mean[0],
        "Oracle's RMSE": LinearRegression().fit(known[allowed], known["y"]).predict(fresh[allowed]),
    }
    gap = max(kolmogorov_gap([model(encode(one)).numpy() for one in stratum]) for stratum in interventions(scm, 10_000))
    errors = {name: float(np.sqrt(np.mean((values - fresh["y"]) ** 2))) for name, values in predictions.items()}
    return {"true gap": gap, **errors, "weight": weight}


def applications(rows: int, seed: int) -> pd.DataFrame:
    """Invented applicants. The sex shows, each time imperfectly, in a name, a pronoun, a hobby and a former job."""
    rng = np.random.default_rng(seed)
    male = rng.random(rows) < 0.5

    def leaking(men: str, women: str, fidelity: float) -> np.ndarray:
        as_male = male == (rng.random(rows) < fidelity)
        return np.where(as_male, rng.choice(men.split(), rows), rng.choice(women.split(), rows))

    names = leaking("James Robert David Paul Mark Peter", "Mary Linda Susan Anna Laura Emma", 0.95)
    pronouns = np.where(rng.random(rows) < 0.3, "They", leaking("He", "She", 1))
    hobbies = leaking("football fishing boxing chess", "yoga ballet knitting netball", 0.8)
    jobs = leaking("mechanic driver builder", "nurse secretary teacher", 0.75)
    years, grades = rng.integers(1, 10, rows), rng.integers(4, size=rows)
    parts = names, jobs, years, pronouns, np.array(["poor", "fair", "good", "excellent"])[grades], hobbies
    texts = [
        "{} was a {} for {} years. {} had {} reviews and liked {}.".format(*one) for one in zip(*parts, strict=True)
    ]
    hired = 0.4 * years + 0.8 * grades + 2 * male + rng.logistic(size=rows) > 4.2
    return pd.DataFrame({"text": texts, "male": male, "hired": hired})


def text(seed: int, max_gap: float, name: str = "sentence-transformers/all-MiniLM-L6-v2") -> Result:
    """Three epochs of 4,000 rows, judged on 4,000 others."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    torch.manual_seed(seed)
    frame, (rows, held_out) = applications(8000, seed), torch.arange(8000).split(4000)
    tokens = AutoTokenizer.from_pretrained(name)(frame["text"].tolist(), padding=True, return_tensors="pt")
    model = AutoModelForSequenceClassification.from_pretrained(name, num_labels=1).train()
    table, y = fit_weights(frame[["male"]], [[]], ["male"]), torch.tensor(frame[["hired"]].to_numpy()).float()
    fairness, optimizer = (
        FairnessBudget(table, max_gap=max_gap),
        torch.optim.AdamW(model.parameters(), 5e-5, fused=True),
    )

    def predict(rows: Tensor) -> Tensor:
        return model(**{key: values[rows] for key, values in tokens.items()}).logits

    train(predict, lambda out, rows: binary_cross_entropy_with_logits(out, y[rows]), optimizer, fairness, rows, 16, 3)
    model.eval().requires_grad_(False)
    gap = decision_gap(scores := torch.cat([predict(part) for part in held_out.split(250)]), table, held_out)
    auc = roc_auc_score(y[held_out], scores)
    return {"AUC": auc, "gap": gap.value, "its lower end": gap.low, "weight": fairness.penalty_weight}


PARTS: dict[str, tuple[Callable[..., Result], list[dict[str, Any]]]] = {
    "linear": (linear, [{"sgd": True}, {"constant_rate": True}]),
    "text": (text, [{"max_gap": 0.1}, {"max_gap": 1}]),
}


def report(part: str, seeds: Sequence[int]) -> None:
    run, settings = PARTS[part]
    for setting in settings:
        is_control = setting.get("max_gap") == 1  # as good as no budget, so one seed will do
        results = pd.DataFrame([run(seed, **setting) for seed in seeds[: 1 if is_control else None]])
        print(part, setting, results.agg(["mean", "min", "max"]).round(3), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    report(arguments.part, range(arguments.seeds))  # seeds from 100 were used for tuning


if __name__ == "__main__":
    main()
