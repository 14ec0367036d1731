"""The budget under Lightning, and the modules and the monitor beside the rest of Lightning."""

import re
import warnings

import lightning
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Subset, TensorDataset

from benchmarks.pay import invented_pay
from cifair_reg import Budget, FairnessWarning, WithRows, decision_gap
from datamodules import TabularDataModule
from graphs import Knowledge
from lightning_modules import FairClassifier, FairnessMonitor, FairRegressor
from tests.helpers.marks import QUIET
from tests.helpers.people import FAIR_AUC, FRESH, GROUP, KINDS, TABLE, X, Y, auc_of, counted, gap_of
from tests.helpers.simulated import known
from tests.helpers.tables import applicants
from tests.helpers.training import prepared, trainer


def loader(target, rows=range(6000), x=X, **options):
    return DataLoader(Subset(WithRows(TensorDataset(x, target)), rows), **{"batch_size": 64, **options})


def events_of(logger):
    return EventAccumulator(logger.log_dir, {"histograms": 0}).Reload()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "target", "outputs"),
    [
        (FairClassifier, (Y > 0).long(), 1),
        (FairClassifier, torch.bucketize(Y, torch.tensor([-0.7, 0.7])), 3),
        (FairClassifier, torch.cat([Y > -1, Y > 0], 1).long(), 2),
        (FairRegressor, Y / Y.std(), 1),
    ],
    ids=["binary", "multiclass", "multilabel", "regression"],
)
def test_a_module_keeps_its_budget_and_predicts_alike_from_its_checkpoint(task, target, outputs, tmp_path):
    torch.manual_seed(0)
    module = task(nn.Linear(3, outputs), TABLE, max_gap=0.1, learning_rate=0.02, schedule="cosine")
    (one := trainer(max_epochs=6)).fit(module, loader(target, shuffle=True), loader(target, range(6000, 8000)))
    one.save_checkpoint(tmp_path / "last.ckpt")
    loaded = task.load_from_checkpoint(tmp_path / "last.ckpt", backbone=nn.Linear(3, outputs), weights_only=True)
    scores = loaded.predict_step((FRESH[0],)).detach().view(-1, outputs)
    assert gap_of(scores) < 0.13
    assert auc_of(scores[:, -1]) > FAIR_AUC - 0.01
    if outputs == 2:
        torch.testing.assert_close(scores, module(FRESH[0]).sigmoid())
        expected = roc_auc_score(target[6000:], module(X[6000:]).detach())
        assert float(one.callback_metrics["val/auc"]) == pytest.approx(expected, abs=1e-5)


def test_one_hot_targets_and_a_weight_beside_a_budget_are_named():
    with pytest.warns(FairnessWarning, match="pass class indices"):
        FairClassifier(nn.Linear(3, 2)).losses_of(X[:, :2], nn.functional.one_hot(GROUP))
    with pytest.raises(ValueError, match="not both"):
        FairClassifier(nn.Linear(3, 1), max_gap=0.1, penalty_weight=3)
    with pytest.warns(FairnessWarning, match="budget chooses the penalty weight.*ignored"):
        FairClassifier(nn.Linear(3, 1), max_gap=0.1, penalty_weight=10)


def test_the_validation_split_objects_to_training_rows_that_look_fair():
    x = torch.cat([X[:6000, :1], X[6000:, 1:2]])
    module, target = FairRegressor(nn.Linear(1, 1), TABLE, max_gap=0.1, learning_rate=0), Y / Y.std()
    with pytest.warns(FairnessWarning, match="last model is surely beyond.*overfits.*val/objective"):
        trainer(max_epochs=4).fit(module, loader(target, x=x), loader(target, range(6000, 8000), x))
    assert module.fairness_budget.scalars()["budget/aim"] < 0.04
    weight = module.fairness_budget.penalty_weight
    trainer().validate(module, loader(target, range(6000, 8000), x), verbose=False)
    assert module.fairness_budget.penalty_weight == weight


class Scripted(FairClassifier):
    """Its first epoch is the most accurate and unfair, its second fair, and its third unfair again."""

    def forward(self, x):
        return 0 * self.backbone(x) + x[:, :1] + (1, 0, 0.4)[self.current_epoch] * x[:, 1:2] - 0.3


@pytest.mark.parametrize("budget", [Budget(max_gap=0.1), KINDS[1]], ids=str)
@pytest.mark.parametrize("resumes", [False, True])
def test_the_objective_picks_the_checkpoint_within_the_budget_and_another_monitor_is_named(budget, resumes, tmp_path):
    def best_by(monitor):
        path, target = None, (Y > 0).long()
        for epochs in (2, 3) if resumes else (3,):
            saver = ModelCheckpoint(tmp_path / monitor, "{epoch}", monitor)
            one = trainer(max_epochs=epochs, callbacks=[saver], enable_checkpointing=True)
            loaders = loader(target, range(600)), loader(target, range(6000, 8000), batch_size=1000)
            with warnings.catch_warnings(record=True, action="always") as said:
                one.fit(Scripted(nn.Linear(3, 1), TABLE, budget=budget), *loaders, ckpt_path=path, weights_only=True)
            one.save_checkpoint(path := tmp_path / "last.ckpt")
        return saver.best_model_path[-6], [str(one.message) for one in said if "checkpoint by" in str(one.message)]

    assert best_by("val/objective") == ("1", [])
    epoch, (notice,) = best_by("val/loss")
    distance = counted(budget, X[6000:, :2].sum(1), GROUP[6000:], Y[6000:])
    assert epoch == "0"
    assert (f"ratio of {1 - distance:.2f}" if budget.is_ratio else f"gap of {100 * distance:.1f}") in notice
    assert "val/objective" in notice


def test_testing_gives_the_verdict(capsys):
    def tested(column):
        network = nn.Linear(3, 1)
        network.weight.data = torch.eye(3)[[column]]
        return trainer().test(FairRegressor(network, TABLE, max_gap=0.1), loader(Y, batch_size=2000))[0]

    assert tested(0)["test/verdict"] == 1
    assert "Met: at the worst threshold" in capsys.readouterr().out
    with pytest.warns(FairnessWarning, match="misses its budget on the test rows. Not met"):
        found = tested(1)
    assert found["test/verdict"] == -1
    assert found["test/over_budget"] == pytest.approx(found["test/signed_gap"] - 0.1)


def test_a_regression_with_a_threshold_hears_nothing_of_logits():
    module = FairRegressor(nn.Linear(3, 1), TABLE, budget=Budget(max_gap=1, threshold=0.7))
    with warnings.catch_warnings(action="error", category=FairnessWarning):
        trainer(max_epochs=1).fit(module, loader(Y))
    assert "train/budgeted_gap" in module.fairness_budget.scalars()


def test_a_frozen_half_precision_base_leaves_the_heads_steps_alone():
    network = nn.Sequential(nn.Linear(4, 4).half().requires_grad_(False), nn.Linear(4, 1))
    optimizer, before = FairClassifier(network).configure_optimizers(), network[1].weight.detach().clone()
    network[1].weight.grad = torch.full_like(before, 1e-4)
    optimizer.step()
    assert float((network[1].weight.detach() - before).abs().mean()) == pytest.approx(1e-3, rel=0.05)


@pytest.mark.slow
def test_simulated_rows_steer_a_weight_of_their_own_and_resume(tmp_path):
    data = known("confounded")

    def fit(callbacks=(), path=None):
        torch.manual_seed(0)
        module = FairRegressor(nn.Linear(data.n_features, 1), max_gap=0.05, learning_rate=0.03, simulate=True)
        one = trainer(max_epochs=-1, max_steps=200, callbacks=list(callbacks), enable_checkpointing=bool(callbacks))
        one.fit(module, data, ckpt_path=path, weights_only=True)
        assert one.callback_metrics["budget/simulated_weight"] > 0.5
        return module.requires_grad_(False)

    whole = fit([ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=77, save_top_k=-1)])
    assert max(gap.value for gap in data.simulation.gaps(whole)) < 0.08
    torch.testing.assert_close(fit(path=tmp_path / "step=77.ckpt").state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("options", [{"max_gap": 0.1}, {"penalty_options": {"memory": 300}}])
def test_a_budget_or_memory_resumes_to_the_same_result(tmp_path, options):
    def fit(callbacks=(), path=None):
        module, data = prepared(frame=applicants(2000), batch_size=50, **options)
        one = trainer(max_epochs=3, callbacks=list(callbacks), enable_checkpointing=bool(callbacks))
        one.fit(module, data, ckpt_path=path, weights_only=True)
        return module.state_dict()

    whole = fit([ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=37, save_top_k=-1)])
    torch.testing.assert_close(fit(path=tmp_path / "step=37.ckpt"), whole, rtol=0, atol=0)


def test_the_dashboard_finds_its_curves_and_all_charts_share_their_steps(tmp_path):
    module, data = prepared(frame=applicants(2000), max_gap=0.1)
    trainer(logger=(logger := TensorBoardLogger(tmp_path)), max_epochs=3, log_every_n_steps=5).fit(module, data)
    events = events_of(logger)
    (category,) = Layout.FromString(events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]).category
    for pattern in (pattern for chart in category.chart for pattern in chart.multiline.tag):
        assert any(re.match(pattern, tag) for tag in events.Tags()["scalars"]), pattern
    scalars = module.fairness_budget.scalars()
    assert {"budget/penalty_weight", "budget/gap", "budget/max_gap", "train/gap", "val/gap"} < set(scalars)
    assert {tag: events.Scalars(tag)[-1].value for tag in scalars} == pytest.approx(scalars)
    charts = events.Scalars("val/gap"), events.Scalars("val_gap_per_set/0 sex given nothing")
    charts += (events.Histograms("val_interventional_scores/0 sex-female"),)
    assert [[event.step for event in chart] for chart in charts] == [[13, 27, 41]] * 3


@pytest.mark.parametrize("before", ["validate", "test", "fit", "lr_find", "scale_batch_size"])
def test_fit_follows_any_other_use_of_its_trainer_and_logger(before, tmp_path):
    module, data = prepared(max_gap=0.1)
    one = trainer(logger=(logger := TensorBoardLogger(tmp_path)), default_root_dir=tmp_path)
    if before == "lr_find":
        Tuner(one).lr_find(module, datamodule=data, num_training=25)
    elif before == "scale_batch_size":
        assert Tuner(one).scale_batch_size(module, datamodule=data, init_val=32, max_trials=2) == data.batch_size != 100
        assert len(data.train_dataloader()) == np.ceil(420 / data.batch_size)
    else:
        getattr(one, before)(module, data)
    trainer(logger=logger).fit(module, data) if before == "fit" else one.fit(module, data)
    assert b"max_gap" in events_of(logger).PluginTagToContent("hparams")["_hparams_/session_start_info"]


def plain(package=lightning):
    class Plain(package.LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.network = nn.Sequential(nn.Dropout(0.2), nn.Linear(3, 1))

        def forward(self, x):
            return self.network(x)

        def training_step(self, batch):
            return (self(batch[0]) - batch[1]).square().mean()

        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            pass

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.05)

    return Plain()


@pytest.mark.parametrize("watched", [False, True])
def test_each_validation_loader_is_measured_apart(watched):
    parts = range(6000, 7000), range(7000, 7300)
    module = plain() if watched else FairRegressor(nn.Linear(3, 1), TABLE, max_gap=0.1)
    one = trainer(callbacks=[FairnessMonitor(TABLE)] * watched, max_epochs=1)
    one.fit(module, loader(Y, range(500)), [loader(Y, rows) for rows in parts])
    if not watched:
        tested = trainer().test(module, [loader(Y, rows) for rows in parts], verbose=False)[0]
        assert tested["test/gap/dataloader_idx_1"] == float(one.callback_metrics["val/gap/dataloader_idx_1"])
    for index, rows in enumerate(parts):
        expected = decision_gap(module.eval()(X[rows]), TABLE, rows).value
        assert float(one.callback_metrics[f"val/gap/dataloader_idx_{index}"]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("validates", [False, True])
@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
def test_the_monitor_changes_nothing_and_logs_every_epoch_from_an_iterator(package, validates, tmp_path):
    loggers = lightning.pytorch.loggers if package is lightning else package.loggers

    def fit(batches=None):
        module, logger = plain(package), loggers.TensorBoardLogger(tmp_path)
        callbacks = [] if batches is None else [FairnessMonitor(TABLE, val_batches=batches)]
        one = package.Trainer(logger=logger, max_epochs=3, callbacks=callbacks, enable_checkpointing=False, **QUIET)
        one.fit(module, loader(Y, range(320), shuffle=True), loader(Y, range(64)) if validates else None)
        return module, events_of(logger)

    held_out = loader(Y, range(6000, 7000), shuffle=True)
    torch.testing.assert_close(fit(held_out)[0].state_dict(), fit()[0].state_dict(), rtol=0, atol=0)
    module, events = fit(iter(held_out))
    gaps, histograms = events.Scalars("val/gap"), events.Histograms("val_interventional_scores/0 group 0")
    assert [event.step for event in gaps] == [event.step for event in histograms] == [4, 9, 14]
    assert gaps[-1].value == pytest.approx(decision_gap(module.eval()(X[6000:7000]), TABLE, range(6000, 7000)).value)


def test_a_monitor_with_nothing_to_measure_says_so():
    with pytest.warns(FairnessWarning, match="does not validate"):
        trainer(callbacks=[FairnessMonitor(TABLE)]).fit(plain(), loader(Y, range(64)))


class Checkpointed(nn.Sequential):
    reentrant = None

    def forward(self, x):
        first, *rest = self
        rest, x = nn.Sequential(*rest), first(x)
        return rest(x) if self.reentrant is None else checkpoint(rest, x, use_reentrant=self.reentrant)


@pytest.mark.parametrize("reentrant", [False, True])
def test_gradient_checkpointing_changes_nothing_under_dropout_and_simulated_rows(reentrant):
    data = known("confounded")

    def fit(reentrant):
        torch.manual_seed(0)
        network = Checkpointed(nn.Linear(data.n_features, 8), nn.Dropout(0.5), nn.Tanh(), nn.Linear(8, 1))
        network.reentrant = reentrant
        trainer(limit_val_batches=0).fit(FairRegressor(network, simulate=True, learning_rate=0.05), data)
        assert all(part.training for part in network)
        return network.state_dict()

    torch.testing.assert_close(fit(reentrant), fit(None), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("options", [{"warmup_steps": 50}, {"max_gap": 0.1}])
def test_a_compiled_module_is_not_compiled_again_at_every_step(options):
    torch.compiler.reset()
    module, graphs = FairRegressor(nn.Linear(3, 1), TABLE, **options), []
    compiled = torch.compile(module, backend=lambda graph, _: graphs.append(graph) or graph)
    with torch._dynamo.config.patch(error_on_recompile=True):
        trainer(max_epochs=1).fit(compiled, loader(Y, range(1280)))
    assert len(graphs) == 1


@pytest.mark.slow
@pytest.mark.parametrize("budget", KINDS[1:3], ids=str)
def test_a_module_keeps_and_logs_a_budget_in_its_own_terms(budget, tmp_path):
    torch.manual_seed(0)
    module, target = (
        FairClassifier(nn.Linear(3, 1), TABLE, budget=budget, learning_rate=0.03, schedule="cosine"),
        (Y > 0).long(),
    )
    logger = TensorBoardLogger(tmp_path)
    one = trainer(max_epochs=5, logger=logger)
    one.fit(module, loader(target, shuffle=True), loader(target, range(6000, 8000), batch_size=1000))
    scores = module(FRESH[0]).detach().sigmoid()
    assert counted(budget, scores, FRESH[2], FRESH[1] > 0) < budget.limit + 0.05
    assert auc_of(scores) > FAIR_AUC - 0.01
    expected = counted(budget, module(X[6000:]).detach().sigmoid(), GROUP[6000:], target[6000:])
    logged = events_of(logger).Scalars("val/ratio" if budget.is_ratio else "val/budgeted_gap")[-1].value
    assert logged == pytest.approx(1 - expected if budget.is_ratio else expected, abs=0.005)
    one.save_checkpoint(tmp_path / "last.ckpt")
    with warnings.catch_warnings(action="error", category=FairnessWarning):
        loaded = FairClassifier.load_from_checkpoint(
            tmp_path / "last.ckpt", backbone=nn.Linear(3, 1), weights_only=True
        )
    assert loaded.budget == budget
    assert torch.equal(loaded(X), module(X))


def test_a_mean_budget_is_of_the_target_in_its_own_units():
    torch.manual_seed(0)
    knowledge, new = Knowledge(exogenous=["man"]), invented_pay(20_000, 1)[0]
    data = TabularDataModule(invented_pay(6000, 0)[0], "pay", "man", knowledge=knowledge, batch_size=100)
    module = FairRegressor(nn.Linear(data.n_features, 1), budget=Budget(max_mean_gap=0.1), learning_rate=0.02)
    one = trainer(max_epochs=8)
    one.fit(module, data)
    (logged,) = one.test(module, data, verbose=False)
    coding = data.target_coding
    means = (module(data.encode(new)).detach()[:, 0] * coding.scale[0] + coding.mean[0]).numpy()
    true = 1 - means[~new["man"]].mean() / means[new["man"]].mean()
    assert 0.03 < true < 0.13
    assert logged["test/mean_gap_low"] < true < logged["test/mean_gap_high"]
