import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, StackDataset, TensorDataset

from cifair_reg import GroupBalancedBatchSampler, InterventionalUnfairness, WithRows, decision_gap
from datamodules import TabularDataModule
from lightning_modules import FairClassifier, FairnessMonitor, FairRegressor
from tests.helpers.tables import applicants, tensors
from tests.helpers.training import prepared, trainer


@pytest.mark.parametrize(
    ("target", "task"), [("approved", FairClassifier), ("city", FairClassifier), (["debt", "income"], FairRegressor)]
)
def test_logged_measures_are_those_of_the_whole_split(target, task):
    module, data = prepared(target, task)
    trainer().fit(module, data)
    rows = torch.from_numpy(data.splits["test"])
    x, y = (tensor[rows] for tensor in tensors(data))
    module = task(module.backbone, data.table)
    (logged,) = trainer().test(module, DataLoader(TensorDataset(x, y, rows), batch_size=17), verbose=False)
    scores, out = torch.cat(trainer().predict(module, data)), module(x).detach()
    points = out - out.mean(1, keepdim=True) if target == "city" else out
    assert logged["test/unfairness"] == pytest.approx(
        float(InterventionalUnfairness(data.table)(points, rows)), abs=1e-5
    )
    assert logged["test/gap"] == pytest.approx(decision_gap(scores, data.table, rows).value, abs=1e-5)
    if task is FairRegressor:
        assert logged["test/rmse"] == pytest.approx(float((out - y).square().mean().sqrt()), abs=1e-5)
    else:
        assert logged["test/auc"] == pytest.approx(roc_auc_score(y, scores, multi_class="ovr"), abs=1e-5)


def test_shifting_a_rows_logits_does_not_change_the_training_loss():
    module, data = prepared("city")
    trainer(max_epochs=1).fit(module, data)
    batch = next(iter(data.train_dataloader()))
    before = module.training_step(batch)
    module.backbone.weight.data += 5 * torch.randn(1, data.n_features)
    torch.testing.assert_close(module.training_step(batch), before, atol=1e-4, rtol=1e-4)


class Pair(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(8, 1)

    def forward(self, left, right):
        return self.linear(torch.cat([left, right], 1))[:, 0]


def test_inputs_may_be_a_tuple_or_a_dict_and_batches_balanced():
    _, data = prepared()
    (x, y), weights = tensors(data), []
    for inputs in (StackDataset(x[:, :3], x[:, 3:]), StackDataset(right=x[:, 3:], left=x[:, :3])):
        torch.manual_seed(0)
        sampler = GroupBalancedBatchSampler(data.table, 200)
        module = FairClassifier(Pair(), data.table, loss_weights=sampler.loss_weights)
        trainer().fit(module, DataLoader(WithRows(StackDataset(inputs, y)), batch_sampler=sampler))
        weights.append(module.backbone.linear.weight)
    torch.testing.assert_close(*weights)
    with pytest.raises(ValueError, match="WithRows"):
        trainer().fit(module, DataLoader(TensorDataset(x, y)))


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "16-true", "64-true"])
def test_every_precision_learns(precision):
    module, data = prepared(penalty_weight=1)
    (one := trainer(precision=precision, max_epochs=6)).fit(module, data)
    assert one.callback_metrics["val/auc"] > 0.7
    assert one.callback_metrics["train/penalty"].isfinite()


def test_the_event_file_holds_scalars_distributions_the_graph_and_hparams(tmp_path):
    frame = applicants().replace({"male": "../<b>m</b>"})
    module, data = prepared(frame=frame, warmup_steps=8)
    loggers = [TensorBoardLogger(tmp_path), CSVLogger(tmp_path / "csv")]
    (one := trainer(logger=loggers, log_every_n_steps=1)).fit(module, data)
    events = EventAccumulator(loggers[0].log_dir).Reload()
    tags = events.Tags()
    assert {"train/penalty", "val/auc", "val_unfairness_per_set/1 sex given income"} <= set(tags["scalars"])
    assert [event.value for event in events.Scalars("val/gap")][1:] == [
        pytest.approx(float(one.callback_metrics["val/gap"]))
    ]
    assert [event.value for event in events.Scalars("train_step/penalty_weight")] == [
        min(1.25 * k, 10) for k in range(10)
    ]
    assert events.Scalars("val_effective_size/1 sex-female")[0].value > 5
    assert tags["histograms"] == [f"val_interventional_scores/{name}" for name in ("0 sex- b m b", "1 sex-female")]
    assert tags["images"] == ["graph"]
    assert b"penalty_weight" in events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    assert "val_gap_per_set/0 sex given nothing" in next((tmp_path / "csv").rglob("metrics.csv")).read_text()


@pytest.mark.parametrize("step", [7, 10])
def test_a_checkpoint_loads_safely_holds_no_rows_and_resumes_to_the_same_result(tmp_path, step):
    def fit(callbacks=(), path=None):
        module, data = prepared(schedule="cosine", warmup_steps=np.int64(9), penalty_options={"seed": 3})
        one = trainer(max_epochs=4, callbacks=list(callbacks), enable_checkpointing=bool(callbacks))
        one.fit(module, data, ckpt_path=path, weights_only=True)
        return module

    whole = fit([ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=step, save_top_k=-1)])
    path = tmp_path / f"step={step}.ckpt"
    torch.testing.assert_close(fit(path=path).state_dict(), whole.state_dict())
    assert path.stat().st_size < 12_000
    loaded = FairClassifier.load_from_checkpoint(path, backbone=nn.Linear(8, 1), weights_only=True)
    assert loaded.hparams["penalty_options"] == {"seed": 3}

    _, first = prepared()
    _, other = prepared(frame=applicants(seed=1))
    other.load_state_dict(torch.load(path, weights_only=True)["TabularDataModule"])
    assert torch.equal(other.encode(first.frame), first.encode(first.frame))


@pytest.mark.parametrize("when", [{"save_on_train_epoch_end": True}, {"every_n_train_steps": 1}])
def test_a_run_limited_by_steps_resumes_to_the_same_result(tmp_path, when):
    def fit(callbacks=(), path=None):
        module, data = prepared(schedule="cosine")
        steps = 3 * len(data.train_dataloader()) + 1
        one = trainer(max_epochs=-1, max_steps=steps, callbacks=list(callbacks), enable_checkpointing=bool(callbacks))
        one.fit(module, data, ckpt_path=path, weights_only=True)
        return module.state_dict(), len(data.train_dataloader())

    whole, per_epoch = fit([ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when)])
    for step in [per_epoch, per_epoch + 1] if "every_n_train_steps" in when else [per_epoch]:
        torch.testing.assert_close(fit(path=tmp_path / f"step={step}.ckpt")[0], whole)


def test_the_monitor_reads_the_trainers_batches_and_refuses_labels_as_rows():
    module, data = prepared()
    trainer().fit(module, data)
    plain = type(
        "Plain", (lightning.LightningModule,), {"forward": lambda _, x: module(x), "validation_step": lambda *_: None}
    )()
    (watched,) = trainer(callbacks=[FairnessMonitor()]).validate(plain, data, verbose=False)
    assert watched["val/unfairness"] == trainer().validate(module, data, verbose=False)[0]["val/unfairness"]
    with pytest.raises(ValueError, match="WithRows"):
        trainer(callbacks=[FairnessMonitor(data.table)]).validate(plain, DataLoader(TensorDataset(*tensors(data))))


def test_the_modules_work_under_lightning_cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["train"])
    applicants().to_csv("loans.csv", index=False)
    arguments = ["fit", "--data.data=loans.csv", "--data.target=approved", "--data.sensitive=[sex]"]
    arguments += [
        "--model.backbone=torch.nn.Linear",
        "--model.backbone.in_features=8",
        "--model.backbone.out_features=1",
    ]
    cli = LightningCLI(
        FairClassifier, TabularDataModule, args=[*arguments, "--model.penalty_weight=3", "--trainer.max_epochs=1"]
    )
    assert "val/gap" in cli.trainer.callback_metrics
    assert torch.load(next(tmp_path.rglob("*.ckpt")), weights_only=True)["hyper_parameters"]["penalty_weight"] == 3


@pytest.mark.parametrize(
    "step",
    [
        lambda self, batch: self.step(batch),
        lambda self, batch, **_: self.step(batch),
        lambda self, batch, batch_idx: self.step(batch, batch_idx),
        lambda self, batch, batch_idx, dataloader_idx=0: self.step(batch, batch_idx, dataloader_idx),
        lambda self, *arguments: self.step(*arguments),
    ],
)
def test_a_subclass_is_tested_whichever_arguments_its_validation_step_takes(step):
    subclass = type("Own", (FairClassifier,), {"validation_step": step, "step": FairClassifier.validation_step})
    found, expected = (trainer().test(*prepared(task=task), verbose=False) for task in (subclass, FairClassifier))
    assert found == expected
