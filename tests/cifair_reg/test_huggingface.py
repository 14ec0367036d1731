"""FairTrainer, on a linear model that answers as Hugging Face's do."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import cifair_reg
from cifair_reg import Budget, FairnessBudget, FairnessWarning, PropensityModel, decision_gap
from tests.helpers.months import inputs, labels, month, true_gap

transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.slow
TRAIN, VAL, TEST = month(8000), month(3000, 1), month(3000, 2)
MODEL = PropensityModel([["age"]], "married").fit(TRAIN)


def items(frame):
    rows = zip(inputs(frame), labels(frame).long(), MODEL.transform(frame), strict=True)
    return [{"x": x, "labels": y, "fairness": line.tolist(), "unused": "text"} for x, y, line in rows]


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.linear = nn.Linear(3, 2)

    def forward(self, x, labels=None):
        logits = self.linear(x)
        return {"logits": logits} if labels is None else {"loss": cross_entropy(logits, labels), "logits": logits}

    def scores(self, x):
        return self.linear(x).softmax(1)[:, 1].detach()


def made(folder, budget=None, options=None, **arguments):
    usual = {"eval_strategy": "steps", "eval_steps": 40, "save_steps": 40, "max_steps": 200, "learning_rate": 0.02}
    usual |= {"per_device_train_batch_size": 200, "per_device_eval_batch_size": 1000, "load_best_model_at_end": True}
    usual |= {"report_to": [], "disable_tqdm": True, "use_cpu": True, "logging_steps": 40, "max_grad_norm": 0}
    return cifair_reg.huggingface.FairTrainer(
        model=Network(),
        args=transformers.TrainingArguments(str(folder), **usual | arguments),
        fairness=FairnessBudget(MODEL, budget=budget or Budget(max_gap=0.05), multiclass=True),
        **{"train_dataset": items(TRAIN), "eval_dataset": items(VAL)} | (options or {}),
    )


def objectives(trainer):
    return {line["step"]: line["eval_objective"] for line in trainer.state.log_history if "eval_objective" in line}


def test_the_best_model_ships_resuming_changes_nothing_and_predicting_gives_the_verdict(tmp_path, capsys):
    whole, resumed = made(tmp_path / "a"), made(tmp_path / "b")
    whole.train()
    assert whole.state.best_metric == min(objectives(whole).values()) < 1000 < max(objectives(whole).values())
    assert true_gap(whole.model.scores) < 0.075
    assert whole.state.log_history[-3]["budget_penalty_weight"] > 1
    resumed.train(str(tmp_path / "a" / "checkpoint-80"))
    assert objectives(resumed) == pytest.approx(objectives(whole))
    assert resumed.fairness.penalty_weight == pytest.approx(whole.fairness.penalty_weight)

    metrics, gap = (
        whole.predict(items(TEST)).metrics,
        decision_gap(whole.model.scores(inputs(TEST)), MODEL, MODEL.transform(TEST)),
    )
    assert (metrics["test_gap"], metrics["test_gap_high"]) == pytest.approx((gap.value, gap.high), abs=1e-5)
    assert metrics["test_verdict"] == 0
    assert gap.in_words(0.05)[:60] in capsys.readouterr().out
    assert "test_gap" not in whole.predict([{"x": x} for x in inputs(TEST)]).metrics


def test_early_stopping_goes_by_the_objective_and_a_best_model_between_two_saves_ships(tmp_path):
    stopping = transformers.EarlyStoppingCallback(2)
    trainer = made(
        tmp_path, Budget(max_gap=0.9), {"callbacks": [stopping]}, eval_steps=10, save_steps=1000, max_steps=900
    )
    trainer.train()
    assert trainer.state.global_step < 900
    loss = cross_entropy(trainer.model.linear(inputs(VAL)), labels(VAL).long())
    assert loss.asinh().item() == pytest.approx(min(objectives(trainer).values()), abs=1e-5)


def test_accumulation_gives_the_term_the_same_size_under_a_loss_of_ones_own(tmp_path):
    def own(outputs, labels, num_items_in_batch):
        return cross_entropy(outputs["logits"], labels, reduction="sum") / num_items_in_batch

    arguments = {"gradient_accumulation_steps": 4, "per_device_train_batch_size": 50, "max_steps": 80}
    trainers = [made(tmp_path, None, options, **arguments) for options in ({}, {"compute_loss_func": own})]
    for trainer in trainers:
        trainer.train()
    assert trainers[0].fairness.penalty_weight == pytest.approx(trainers[1].fairness.penalty_weight, rel=1e-3)
    assert trainers[0].fairness.penalty_weight > 1


def test_equal_opportunity_and_several_evaluation_sets(tmp_path):
    budget = Budget(max_gap=0.05, threshold=0.5, equal="opportunity")
    trainer = made(tmp_path, budget, {"eval_dataset": {"a": items(VAL), "b": items(TEST)}}, max_steps=40)
    trainer.train()
    logged = {name: value for line in trainer.state.log_history for name, value in line.items()}
    for name, frame in (("a", VAL), ("b", TEST)):
        gap = decision_gap(
            trainer.model.scores(inputs(frame)), MODEL, MODEL.transform(frame), budget=budget, target=labels(frame)
        )
        assert logged[f"eval_{name}_budgeted_gap"] == pytest.approx(gap.value, abs=1e-5)
    assert trainer.state.best_metric == logged["eval_a_objective"]


def test_a_miss_and_a_missing_column_are_named(tmp_path):
    with pytest.warns(FairnessWarning, match="last model is surely beyond.*load_best_model_at_end"):
        made(tmp_path, load_best_model_at_end=False, max_steps=20, eval_steps=20, learning_rate=0.2).train()
    without = [{"x": item["x"], "labels": item["labels"]} for item in items(VAL)]
    with pytest.raises(ValueError, match="weights under 'fairness'"), warnings.catch_warnings(action="ignore"):
        made(tmp_path, None, {"train_dataset": without}).train()


@pytest.mark.parametrize(("given", "used"), [("eval_loss", "eval_objective"), ("eval_f1", "eval_f1")])
def test_the_objective_replaces_the_loss_and_no_other_metric(given, used, tmp_path):
    assert made(tmp_path, metric_for_best_model=given).args.metric_for_best_model == used
