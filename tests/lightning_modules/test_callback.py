"""A budget for a module that is not edited."""

import pickle
import re
import warnings

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits as task_loss
from torch.utils.data import DataLoader

from cifair_reg import Budget, FairnessBudget, FairnessWarning, GroupBalancedBatchSampler, PropensityModel, decision_gap
from lightning_modules import FairClassifier, FairnessCallback, FairnessMonitor
from tests.helpers.months import inputs, labels, month, true_gap
from tests.helpers.processes import forked
from tests.helpers.training import trainer

TRAIN, VAL, TEST = month(8000), month(3000, 1), month(3000, 2)
MODEL = PropensityModel([["age"]], "married").fit(TRAIN)


def loader(frame, form=dict, size=200, model=MODEL):
    parts = inputs(frame).split(size), labels(frame).split(size), torch.from_numpy(model.transform(frame)).split(size)
    batches = [dict(zip(("x", "y", "fairness"), batch, strict=True)) for batch in zip(*parts, strict=True)]
    return DataLoader(batches if form is dict else [tuple(one.values()) for one in batches], batch_size=None)


class Own(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.net = nn.Linear(3, 1)

    def forward(self, x):
        return self.net(x)[:, 0]

    def loss(self, batch):
        x, y = batch.values() if isinstance(batch, dict) else batch
        return task_loss(self(x), y)

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("val_loss", self.loss(batch), batch_size=1)

    def test_step(self, batch):
        self.log("test_loss", self.loss(batch), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.02)


class ThreeParts(Own):
    def loss(self, batch):
        x, y, _ = batch
        return task_loss(self.forward(x), y)


class ReturnsADict(Own):
    def training_step(self, batch, batch_idx):
        return {"loss": self.loss(batch), "index": batch_idx}

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch, batch_idx=0)["loss"], batch_size=1)


class CallsItsNetwork(Own):
    def loss(self, batch):
        return task_loss(self.net(batch["x"])[:, 0], batch["y"])


class LogsAtTheEnd(Own):
    def validation_step(self, batch):
        self.last = self.loss(batch)

    def on_validation_epoch_end(self):
        self.log("val_loss", self.last)
        self.log("val/auc", 7.0)


def fitted(module, form=dict, callback=None, path=None, size=200, callbacks=(), **options):
    callback = callback or FairnessCallback(MODEL, 0.05)
    one = trainer(callbacks=[callback, *callbacks], **{"enable_checkpointing": bool(callbacks), **options})
    one.fit(module, loader(TRAIN, form, size), loader(VAL, form, 3000), ckpt_path=path, weights_only=True)
    return one


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """FairClassifier's training on the same batches."""
    torch.manual_seed(0)
    module = FairClassifier(nn.Linear(3, 1), MODEL, max_gap=0.05, learning_rate=0.02)
    one = trainer(logger=TensorBoardLogger(tmp_path_factory.mktemp("logs")), log_every_n_steps=10)
    one.fit(module, loader(TRAIN), loader(VAL, size=3000))
    assert module.fairness_budget.penalty_weight > 1
    return module, dict(one.callback_metrics), one.logger.log_dir


@pytest.mark.parametrize(
    ("kind", "form", "options"),
    [
        (Own, dict, {}),
        (Own, tuple, {}),
        (ThreeParts, tuple, {}),
        (ReturnsADict, dict, {}),
        (CallsItsNetwork, dict, {"output": "net"}),
        (LogsAtTheEnd, dict, {}),
    ],
)
def test_any_module_trains_as_the_classifier_does_and_is_left_as_it_was(kind, form, options, reference):
    module, callback = kind(), FairnessCallback(MODEL, 0.05, **options)
    logged = fitted(module, form, callback, log_every_n_steps=10).callback_metrics
    torch.testing.assert_close(module.net.state_dict(), reference[0].backbone.state_dict(), rtol=1e-3, atol=1e-4)
    expected = reference[1] | ({"val/auc": torch.tensor(7.0)} if kind is LogsAtTheEnd else {})
    torch.testing.assert_close({tag: logged[tag] for tag in expected}, expected, rtol=1e-3, atol=1e-3)
    assert not vars(module).keys() & {"forward", "training_step", "validation_step", "on_validation_epoch_end"}
    assert pickle.loads(pickle.dumps(callback)).fairness_budget.penalty_weight > 1


def test_tensorboard_gets_what_the_classifier_logs_and_testing_gives_the_verdict(reference, tmp_path, capsys):
    one = fitted(module := Own(), logger=TensorBoardLogger(tmp_path), log_every_n_steps=10, max_epochs=2)
    found, expected = (EventAccumulator(folder).Reload().Tags() for folder in (one.logger.log_dir, reference[2]))
    for kind in ("scalars", "histograms", "tensors"):
        assert set(expected[kind]) <= set(found[kind])
    with warnings.catch_warnings(record=True, action="always") as said:
        (tested,) = one.test(module, loader(TEST, size=1000))
    scores = module(inputs(TEST)).detach()
    gap = decision_gap(scores, MODEL, MODEL.transform(TEST))
    assert (tested["test/gap"], tested["test/gap_high"]) == pytest.approx((gap.value, gap.high), abs=1e-5)
    assert tested["test/auc"] == pytest.approx(roc_auc_score(labels(TEST), scores))
    assert tested["test/loss"] == pytest.approx(tested["test_loss"])
    assert gap.in_words(0.05)[:60] in capsys.readouterr().out + "".join(str(one.message) for one in said)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"precision": "bf16-mixed", "accumulate_grad_batches": 4, "size": 50},
        {"precision": "bf16-true"},
        {"callback": FairnessCallback(MODEL, budget=Budget(max_gap=0.05, threshold=0.5), scores=torch.sigmoid)},
    ],
    ids=["mixed and accumulated", "bf16", "a cut-off on probabilities"],
)
def test_the_best_checkpoint_loads_with_the_users_class_and_keeps_the_budget(options, tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="val/objective")
    fitted(Own(), callbacks=[best, EarlyStopping("val/objective", patience=8)], max_epochs=8, **options)
    module = Own.load_from_checkpoint(best.best_model_path, weights_only=True).float()
    assert true_gap(module) < 0.085
    assert roc_auc_score(labels(TEST), module(inputs(TEST)).detach()) > 0.72


def test_a_run_resumes_exactly_and_a_checkpoint_from_before_the_callback_goes_on(tmp_path):
    whole, resumed, late = Own(), Own(), Own()
    fitted(whole, callbacks=[ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)])
    fitted(resumed, path=tmp_path / "epoch=0.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)

    (before := trainer()).fit(CallsItsNetwork(), loader(TRAIN))
    before.save_checkpoint(tmp_path / "before.ckpt")
    assert true_gap(before.lightning_module) > 0.2
    fitted(late, path=tmp_path / "before.ckpt", max_epochs=6)
    assert true_gap(late) < 0.1


def test_a_new_month_goes_on_with_the_weight(reference, tmp_path):
    fitted(Own()).save_checkpoint(tmp_path / "a.ckpt")
    new = month(500, 5)
    model = PropensityModel([["age"]], "married").fit(new)
    callback = FairnessCallback(model, 0.05)
    callback.load_state_dict(torch.load(tmp_path / "a.ckpt", weights_only=True)["callbacks"]["FairnessCallback"])
    trainer(callbacks=[callback], max_steps=1).fit(Own(), loader(new, model=model))
    assert callback.fairness_budget.penalty_weight == pytest.approx(
        reference[0].fairness_budget.penalty_weight, rel=1e-3
    )


@pytest.mark.parametrize("steps", [1, 15])
@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize(
    "when", [{"val_check_interval": 15, "check_val_every_n_epoch": None}, {}], ids=["steps", "epochs"]
)
def test_a_checkpoint_every_few_steps_has_the_objective_of_its_own_model(edited, when, steps, tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val/objective", every_n_train_steps=steps, save_top_k=-1)
    module = FairClassifier(nn.Linear(3, 1), MODEL, max_gap=0.9, learning_rate=0.02) if edited else Own()
    callbacks = [saver, EarlyStopping("val/objective", check_on_train_epoch_end=True)]
    one = trainer(
        callbacks=callbacks + [FairnessCallback(MODEL, 0.9)] * (not edited), enable_checkpointing=True, **when
    )
    one.fit(module, loader(TRAIN), loader(VAL, size=3000))
    assert len(saver.best_k_models) == (5 if when else 2)
    for path, objective in saver.best_k_models.items():
        out = nn.functional.linear(inputs(VAL), *torch.load(path, weights_only=True)["state_dict"].values())
        assert float(objective) == pytest.approx(np.arcsinh(task_loss(out[:, 0], labels(VAL)).item()), abs=1e-5)


def test_equal_opportunity_finds_the_target_and_a_second_loader_is_measured_apart():
    budget, module = Budget(max_gap=0.05, threshold=0, equal="opportunity"), Own()
    one = trainer(callbacks=[FairnessCallback(MODEL, budget=budget)], max_epochs=1)
    one.fit(module, loader(TRAIN), [loader(VAL), loader(TEST)])
    for index, frame in enumerate((VAL, TEST)):
        gap = decision_gap(module(inputs(frame)), MODEL, MODEL.transform(frame), budget=budget, target=labels(frame))
        assert float(one.callback_metrics[f"val/budgeted_gap/dataloader_idx_{index}"]) == pytest.approx(
            gap.value, abs=1e-4
        )


class Sorts(Own):
    def loss(self, batch):
        order = batch["x"][:, 0].argsort()
        return task_loss(self(x=batch["x"][order]), batch["y"][order])


class Manual(Own):
    automatic_optimization = False


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        (Manual, {}, r"(?s)optimises manually.*FairnessBudget\(propensity.*loss = loss \+ self.fairness"),
        (Sorts, {}, "reorders the rows"),
        (CallsItsNetwork, {}, "did not call its forward.*output=.*'net'"),
        (Own, {"loss": "val/loss"}, "logs no 'val/loss'.*'val_loss'"),
        (Own, {"key": "weights"}, "keys 'weights'.*got the keys 'x', 'y', 'fairness'"),
    ],
)
def test_what_it_cannot_serve_gets_the_way_out(kind, options, words):
    module = kind()
    with pytest.raises(ValueError, match=words):
        fitted(module, callback=FairnessCallback(MODEL, **options))
    assert "training_step" not in vars(module)


def test_a_compiled_module_trains_alike_and_is_not_compiled_again_at_every_step(reference):
    torch.compiler.reset()
    module, graphs = Own(), []
    fitted(torch.compile(module, backend=lambda graph, _: graphs.append(graph) or graph))
    assert 0 < len(graphs) < 8  # for training and validation, of 80 steps
    torch.testing.assert_close(module.net.weight, reference[0].backbone.weight, rtol=1e-3, atol=1e-4)


class Data(lightning.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(VAL)


def test_it_works_under_lightning_cli(folder, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train"])
    MODEL.save("propensity.npz")
    arguments = ["fit", "--trainer.max_epochs=1", "--trainer.callbacks+=lightning_modules.FairnessCallback"]
    arguments += [
        "--trainer.callbacks.propensity=propensity.npz",
        "--trainer.callbacks.budget={min_ratio: 0.8, top: 0.3}",
    ]
    assert LightningCLI(Own, Data, args=arguments).trainer.callback_metrics["budget/min_ratio"] == pytest.approx(0.8)
    saved = next(folder.rglob("config.yaml"))
    assert "val/ratio" in LightningCLI(Own, Data, args=["fit", f"--config={saved}"]).trainer.callback_metrics


def test_the_monitor_and_the_classifier_take_dicts_sample_weights_and_a_balanced_sampler():
    model = PropensityModel([["age"]], "married", weight="w").fit(TRAIN)
    table, lines, found = model.weigh(TRAIN), torch.from_numpy(model.transform(TRAIN)), []
    for weights, keys in ((table, torch.arange(8000)), (model, lines)):
        sampler = GroupBalancedBatchSampler(table, 400)
        batches = [{"x": inputs(TRAIN)[rows], "y": labels(TRAIN)[rows], "fairness": keys[rows]} for rows in sampler]
        torch.manual_seed(0)
        factors = sampler.loss_weights if weights is table else sampler.loss_weights_of
        module = FairClassifier(nn.Linear(3, 1), weights, max_gap=0.05, loss_weights=factors, learning_rate=0.02)
        trainer().fit(module, DataLoader(batches, batch_size=None))
        found.append(module.state_dict())
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)
    own = CallsItsNetwork()
    (logged,) = trainer(callbacks=[FairnessMonitor(model)]).validate(own, loader(VAL, model=model), verbose=False)
    assert logged["val/gap"] == pytest.approx(
        decision_gap(own(inputs(VAL)), model, model.transform(VAL)).value, abs=1e-5
    )
    with pytest.raises(ValueError, match="loss_weights_of"):
        trainer().fit(FairClassifier(nn.Linear(3, 1), model, loss_weights=sampler.loss_weights), loader(VAL))


def test_a_step_that_calls_the_model_twice_is_named():
    twice = type("Twice", (Own,), {"training_step": lambda self, batch: self.loss(batch) + self.loss(batch)})
    with pytest.warns(FairnessWarning, match="several times"):
        fitted(twice(), max_steps=1)


def test_a_step_that_adds_to_the_scores_is_named_and_weight_decay_is_not():
    class Wide(Own):
        def loss(self, batch):
            return task_loss(self(batch["x"]) + self.wide(batch["x"])[:, 0], batch["y"])

    class Decays(Own):
        def loss(self, batch):
            self.log("valid_loss", loss := super().loss(batch) + self.net.weight.square().sum(), batch_size=1)
            return loss

    (wide := Wide()).wide = nn.Linear(3, 1)
    with pytest.warns(FairnessWarning, match="also depends on wide.weight, wide.bias,"):
        fitted(wide, max_steps=1)
    with warnings.catch_warnings(action="error", category=FairnessWarning):
        one = fitted(Decays(), callback=FairnessCallback(MODEL, 0.9, loss="valid_loss"), max_steps=1)
    assert "test/objective" in one.test(one.lightning_module, loader(TEST), verbose=False)[0]


ON_TWO_RANKS = """
import lightning, torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader
from cifair_reg import PropensityModel
from lightning_modules import FairnessCallback
from tests.helpers.marks import QUIET
from tests.helpers.months import inputs, labels, month, true_gap
from tests.lightning_modules.test_callback import CallsItsNetwork, Own

def loader(frame, **options):
    frame = frame.assign(fairness=list(model.transform(frame))).sample(frac=1, random_state=0).query("savings < 2")
    frame = frame.head(29_001)  # an odd number, for which the sampler pads
    rows = zip(inputs(frame), labels(frame), frame["fairness"])
    return DataLoader([dict(x=x, y=y, fairness=line) for x, y, line in rows], batch_size=128, **options), len(frame)

# On 6,000 rows a fair model reads 1.5 to 4 points, which is too coarse to choose within 2.5 points of the budget.
frames = month(20_000), month(30_000, 1), month(6000, 2)
model = PropensityModel([["age"]], "married").fit(frames[0])
(train, _), (val, count), (test, _) = loader(frames[0], shuffle=True), loader(frames[1]), loader(frames[2])
callback, best = FairnessCallback(model, 0.05), ModelCheckpoint(monitor="val/objective")
# At this constant learning rate the gap wanders from 2 to 9 points, so few epochs may have none near the budget.
trainer = lightning.Trainer(max_epochs=8, callbacks=[callback, best], **QUIET | {"devices": 2}, strategy="ddp")
trainer.fit(Own(), train, val)
assert count % 2 and callback.fairness_budget._held_out().rows == count, count  # the sampler's padding is dropped
trainer.test(dataloaders=test, ckpt_path="best", weights_only=True)
if trainer.is_global_zero:
    print("true gap", true_gap(Own.load_from_checkpoint(best.best_model_path, weights_only=True)))
"""


@pytest.mark.slow
def test_two_ranks_keep_the_budget_on_shuffled_and_filtered_files(tmp_path):
    (tmp_path / "main.py").write_text(ON_TWO_RANKS)
    printed = forked(tmp_path / "main.py", cwd=tmp_path)
    assert float(re.search(r"true gap (\S+)", printed)[1]) == pytest.approx(0.05, abs=0.025)
    assert len(re.findall("Met:|Undecided:|Not met", printed)) == 1


@pytest.mark.parametrize("favourable", ["high", "low"])
def test_the_share_selected_is_logged_at_a_threshold_only(favourable):
    def logged(module, **options):
        callback = FairnessCallback(MODEL, budget=Budget(max_gap=0.05, favourable=favourable, **options))
        return trainer(callbacks=[callback]).validate(module, loader(VAL), verbose=False)[0]

    above = float((Own()(inputs(VAL)) > 0.2).float().mean())
    expected = above if favourable == "high" else 1 - above
    assert logged(Own(), threshold=0.2)["val/share_selected"] == pytest.approx(expected)
    assert "val/share_selected" not in logged(Own(), top=0.3)


def test_keep_share_reaches_the_budget_from_lightning_cli(folder, monkeypatch):
    given, make = [], FairnessBudget.__init__

    def recording(self, *arguments, keep_share=True, **options):
        given.append(keep_share)
        make(self, *arguments, keep_share=keep_share, **options)

    def classifier(penalty_options: dict[str, bool]) -> FairClassifier:
        return FairClassifier(nn.Linear(3, 1), MODEL, budget=budget, penalty_options=penalty_options)

    monkeypatch.setattr(FairnessBudget, "__init__", recording)
    monkeypatch.setattr("sys.argv", ["train"])
    MODEL.save("propensity.npz")
    budget, fit = {"max_gap": 0.05, "threshold": 0.5}, ["fit", "--trainer.max_steps=1", "--trainer.logger=false"]
    options = {"propensity": "propensity.npz", "budget": budget, "keep_share": "false"}
    flags = [f"--trainer.callbacks.{name}={value}" for name, value in options.items()]
    LightningCLI(Own, Data, args=[*fit, "--trainer.callbacks+=lightning_modules.FairnessCallback", *flags])
    flags = ["--model.penalty_options={keep_share: false}"]
    LightningCLI(classifier, Data, save_config_callback=None, args=[*fit, *flags])
    assert given == [False, False]
