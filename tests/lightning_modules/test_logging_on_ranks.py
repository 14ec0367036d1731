"""What two gloo ranks exchange for the log."""

import collections
import contextlib
import datetime
import json
import os
import warnings

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.functional import binary_cross_entropy_with_logits as task_loss
from torch.utils.data import DataLoader

from cifair_reg import Budget, FairnessBudget
from lightning_modules import FairClassifier, FairnessCallback
from tests.helpers.batches import problem
from tests.helpers.processes import FORKS, TIMEOUT
from tests.helpers.training import trainer

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("logging ranks")]
KINDS = ("callback", "module", "unshared")


class Plain(lightning.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch):
        return task_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("own_loss", self.training_step(batch), batch_size=1)  # each rank's own, which Lightning warns of

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


class Counter(lightning.Callback):
    """Counts the collectives from the start of each batch or validation to the next start, but for the budget's own."""

    def __init__(self, patch):
        self.spans, self.counts = {}, collections.Counter()
        for name in ("all_reduce", "barrier"):
            patch.setattr(dist, name, self.counting(name, getattr(dist, name)))
        term = FairnessBudget.weight_and_penalty

        def uncounted(*arguments):
            kept, self.counts = self.counts, collections.Counter()
            result, self.counts = term(*arguments), kept
            return result

        patch.setattr(FairnessBudget, "weight_and_penalty", uncounted)

    def counting(self, name, collective):
        return lambda *arguments, **named: self.counts.update([name]) or collective(*arguments, **named)

    def begin(self, name):
        self.counts = self.spans[name] = collections.Counter()

    def on_train_batch_start(self, trainer, module, batch, index):
        self.begin(f"batch {index}")

    def on_validation_start(self, *_):
        self.begin("validation")

    def on_validation_end(self, *_):
        self.begin("rest")


def fitted(kind, rank, folder):
    x, table, _ = problem(rows=4000, outputs=3)
    y, net, budget = (x[:, 0] > 1).float(), torch.nn.Linear(3, 1), Budget(max_gap=0.05, threshold=0.5)
    batches = [(x[rows], y[rows], rows) for rows in torch.arange(rank, 4000, 2).split(100)]
    train, *val = (DataLoader(part, batch_size=None) for part in (batches[:12], batches[12:16], batches[16:]))
    best = ModelCheckpoint(folder / kind, monitor="val/objective/dataloader_idx_0")
    module, callbacks = Plain(net), [FairnessCallback(table, budget=budget, loss="own_loss")]
    if kind != "callback":
        module, callbacks = FairClassifier(net, table, budget=budget, penalty_options={"sync": kind == "module"}), []
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        counter = Counter(patch)
        options = {"use_distributed_sampler": False, "num_sanity_val_steps": 0, "log_every_n_steps": 4}
        options |= {"callbacks": [counter, best, *callbacks], "enable_checkpointing": True, "max_epochs": 2}
        run = trainer(devices=2, strategy="ddp", **options)
        run.fit(module, train, val)
    with torch.no_grad():
        losses = [float(task_loss(net(x)[:, 0], y)) for x, y, _ in batches]
    return {
        "spans": counter.spans,
        "advice": [str(one.message) for one in caught if "sync_dist" in str(one.message)],
        "logged": {tag: float(value) for tag, value in run.callback_metrics.items() if not tag.startswith("own")},
        "best": [best.best_model_path, float(best.best_model_score)],
        "losses": losses,
    }


def work(rank, folder):
    torch.set_num_threads(1)
    os.environ.update(LOCAL_RANK=str(rank))
    meeting = {"init_method": (folder / "meeting").as_uri(), "timeout": datetime.timedelta(seconds=60)}
    dist.init_process_group("gloo", rank=rank, world_size=2, **meeting)
    (folder / f"{rank}.json").write_text(json.dumps({kind: fitted(kind, rank, folder) for kind in KINDS}))


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    processes = [FORKS.Process(target=work, args=(rank, folder)) for rank in range(2)]
    with contextlib.ExitStack() as stack:
        for process in processes:
            process.start()
            stack.callback(process.kill)
        for process in processes:
            process.join(TIMEOUT)
            assert process.exitcode == 0
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]


@pytest.mark.parametrize(("kind", "for_the_loss"), [("callback", 0), ("module", 1)])
def test_a_written_step_adds_one_all_reduce_and_others_none(ranks, kind, for_the_loss):
    """Our modules sum the ranks' numbers of rows at each step, to scale the task's loss."""
    for index in range(11):
        expected = collections.Counter(all_reduce=for_the_loss + (index % 4 == 3))
        assert collections.Counter(ranks[0][kind]["spans"][f"batch {index}"]) == expected, index


def test_a_validation_reduces_only_the_loss_that_a_module_logs(ranks):
    """The barrier of each loader is torchmetrics', as it gathers the rows. One all-reduce recounts the draws."""
    assert ranks[0]["callback"]["spans"]["validation"] == {"all_reduce": 3, "barrier": 2}
    assert ranks[0]["module"]["spans"]["validation"] == {"all_reduce": 1, "barrier": 2}


@pytest.mark.parametrize("kind", KINDS)
def test_ranks_log_and_choose_alike_without_advice_to_sync(ranks, kind):
    first, second = (rank[kind] for rank in ranks)
    assert {"train_step/loss", "budget/penalty_weight", "val/gap/dataloader_idx_1"} <= first["logged"].keys()
    assert (first["logged"], first["best"]) == (second["logged"], second["best"])
    assert [words for words in first["advice"] + second["advice"] if "own_loss" not in words] == []


def test_the_logged_losses_are_the_means_of_the_ranks(ranks):
    losses, logged = torch.tensor([rank["callback"]["losses"] for rank in ranks]), ranks[0]["callback"]["logged"]
    for tag, batches in (
        ("train_step/loss", 11),
        ("train/loss", slice(12)),
        ("val/loss/dataloader_idx_0", slice(12, 16)),
    ):
        assert logged[tag] == pytest.approx(float(losses[:, batches].mean()), rel=1e-5)
