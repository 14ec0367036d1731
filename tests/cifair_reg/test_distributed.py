"""Two and four gloo processes against one."""

import datetime
import os
import warnings

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.fsdp import FSDPModule, fully_shard
from torch.utils.data import DataLoader, TensorDataset

from cifair_reg import (
    Budget,
    FairnessBudget,
    GroupBalancedBatchSampler,
    InterventionalDecisionGap,
    InterventionalFairnessLoss,
    InterventionalUnfairness,
    PropensityWeights,
    WithRows,
    decision_gap,
)
from datamodules import TabularDataModule
from datamodules.study import _graph
from lightning_modules import FairClassifier, FairnessMonitor, FairRegressor, OrderedPredictions
from tests.helpers.batches import problem
from tests.helpers.marks import QUIET
from tests.helpers.people import KINDS, TABLE, X, Y, binary, people
from tests.helpers.processes import FORKS
from tests.helpers.simulated import fit, known
from tests.helpers.tables import applicants, tensors

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ranks")]

OPTIONS = {
    "default": {},
    "fixed": {"bandwidth": 1.0, "debias": False},
    **{b: {"bandwidth": b} for b in ("median", "robust")},
}
SHARDS_ON_CPU = hasattr(torch.cpu.Stream, "record_event")
needs_fsdp2 = pytest.mark.skipif(not SHARDS_ON_CPU, reason="this torch has no FSDP2 on CPUs")
CUTS = {"unequal": 70, "groups absent": 150, "empty": 0}
CASES = [(option, cut, outputs) for option in OPTIONS for cut in CUTS for outputs in (1, 3)]


def step(option, cut, outputs, rank=None, **more):
    x, table, rows = problem(outputs=4, strata=2)
    rows = table.group.argsort(stable=True) if cut == "groups absent" else rows
    model = torch.nn.Linear(4, outputs)
    if rank is not None:
        rows = rows.tensor_split([CUTS[cut]])[rank]
        model = torch.nn.parallel.DistributedDataParallel(model) if not more else model
    value = InterventionalFairnessLoss(table, **OPTIONS[option], **more)(model(x[rows]).tanh(), rows)
    value.backward()
    return value.detach(), torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


class Unaware(lightning.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, x):
        return self.network(x)

    def test_step(self, batch):
        pass


def fitted(devices, balanced=False):
    data = TabularDataModule(applicants(501), "approved", "sex", batch_size=117, balanced=balanced)
    torch.manual_seed(0)
    module = FairClassifier(torch.nn.Linear(data.n_features, 1), learning_rate=0.05, warmup_steps=3)
    options = {"logger": False, "enable_checkpointing": False, "strategy": "ddp" if devices > 1 else "auto", **QUIET}
    trainer = lightning.Trainer(devices=devices, max_epochs=4, **options)
    trainer.fit(module, data)
    result = {"parameters": module.state_dict(), "logged": dict(trainer.callback_metrics)}
    # 101 rows do not divide by two, so Lightning's sampler repeats one.
    padded = DataLoader(torch.utils.data.Subset(WithRows(TensorDataset(*tensors(data))), range(101)), batch_size=16)
    evaluator = FairClassifier(module.backbone, data.table)
    result["padded"] = lightning.Trainer(devices=devices, **options).test(evaluator, padded, verbose=False)[0]
    watched = lightning.Trainer(
        devices=devices, callbacks=[FairnessMonitor(data.table, test_batches=padded)], **options
    )
    result["monitored"] = watched.test(Unaware(module.backbone), padded, verbose=False)[0]
    return result


def simulating(devices):
    data = known("confounded")
    torch.manual_seed(0)
    module = FairRegressor(torch.nn.Linear(data.n_features, 1), learning_rate=0.05, simulate=True)
    return fit(module, data, devices=devices, strategy="ddp" if devices > 1 else "auto", max_steps=8).state_dict()


STEERED = {
    "one output": (1, Budget(max_gap=0.05)),
    "three outputs": (3, Budget(max_gap=0.1)),
    "a ratio": (1, Budget(min_ratio=0.8, top=0.3)),
    "low scores and a reference": (1, Budget(min_ratio=0.9, threshold=0, favourable="low", reference=0)),
    "equal odds": (1, Budget(max_gap=0.05, threshold=0, equal="odds")),
}


def steered(outputs, budget, rank=None, size=2):
    """Batches of changing size, cut unevenly and sometimes left empty on a rank, with rows observed between them."""
    torch.manual_seed(0)
    model = torch.nn.Linear(3, outputs)
    wrapped = model if rank is None else torch.nn.parallel.DistributedDataParallel(model)
    fairness, optimizer, weights = FairnessBudget(TABLE, budget=budget), torch.optim.SGD(model.parameters(), 0.01), []
    # Outputs that all but agree magnify rounding in their softmax, step by step. A cut-off's weight starts slowly.
    for step in range(120 if outputs > 1 else 300):
        batch = torch.randperm(6000)[: 30 + step % 17]
        cuts = [step % 23, 22, 22 + step % 5][: size - 1]
        rows = batch if rank is None else batch.flip(0).tensor_split(cuts)[rank]
        out = wrapped(X[rows])
        optimizer.zero_grad()
        loss = (out - Y[rows] / 2).square().sum() * (1 if rank is None else size) / len(batch)
        (loss + fairness(out, rows, Y[rows] > 0)).backward()
        optimizer.step()
        if step == 90:
            held_out = torch.arange(6000, 8000)
            held_out = held_out if rank is None else held_out.tensor_split([300, 300, 900][: size - 1])[rank]
            fairness.observe(X[held_out, 1:2].expand(-1, outputs), held_out, Y[held_out] > 0)
        weights.append(fairness.penalty_weight)
    return {"weights": torch.tensor(weights), "model": model.state_dict()}, dict(fairness.state_dict())


KINDS_OF_BUDGET = [Budget(max_gap=0.05), Budget(max_mean_gap=0.02), *KINDS]


def validated(budget, batch, rank=None):
    """Global batches of one size, dealt out as a DistributedSampler does, with validation between them."""
    torch.manual_seed(0)
    (x, y, group), network, found, weights = people(40_000), torch.nn.Linear(3, 1), [], []
    model = network if rank is None else torch.nn.parallel.DistributedDataParallel(network)
    fairness = FairnessBudget(PropensityWeights(torch.ones(40_000), group), budget=budget)
    optimizer, own = torch.optim.Adam(model.parameters(), 0.03), slice(rank, None, None if rank is None else 2)
    for step in range(1, 41 if batch > 256 else 161):
        rows, val = torch.randperm(36_000)[:batch][own], torch.arange(36_000, 40_000)[own]
        out = model(x[rows])
        optimizer.zero_grad()
        (binary(out, y[rows]) + fairness(out.sigmoid(), rows, y[rows] > 0)).backward()
        optimizer.step()
        if step % 20 == 0:
            fairness.observe(network(x[val]).sigmoid(), val, y[val] > 0)
            found.append(fairness.objective(0.5))
            weights.append(fairness.penalty_weight)
    return {"model": network.state_dict(), "objectives": found, "weights": weights, **fairness.scalars()}


class Sharded(FairRegressor):
    def configure_model(self):
        if self.trainer.world_size > 1 and not isinstance(self.backbone, FSDPModule):
            fully_shard(self.backbone, mesh=self.device_mesh["data_parallel"])


def budgeted(devices, sharded=False, alone=None):
    """With `alone`, a group of one rank, each rank must train as a single process does."""
    data = TabularDataModule(applicants(3000), "income", "sex", batch_size=101)
    torch.manual_seed(0)
    options = {"max_gap": 0.1, "learning_rate": 0.02, "penalty_options": {"process_group": alone}}
    module = (Sharded if sharded else FairRegressor)(torch.nn.Linear(data.n_features, 1), **options)
    strategy = "auto" if devices == 1 else ModelParallelStrategy(2, 1) if sharded else "ddp"
    # Three batches do not divide between two ranks.
    rows = torch.from_numpy(data.splits["test"])
    batches = [(tensors(data)[0][part], None, part) for part in rows.split(200)]
    callbacks = [
        FairnessMonitor(test_batches=batches, predict=lambda module, batch: module(batch[0])),
        OrderedPredictions(),
    ]
    quiet = {"logger": False, "enable_checkpointing": False, **QUIET}
    trainer = lightning.Trainer(devices=devices, strategy=strategy, max_epochs=3, callbacks=callbacks, **quiet)
    trainer.fit(module, data)
    found = {
        "weight": module.fairness_budget.penalty_weight,
        "gap": trainer.test(module, data, verbose=False)[0]["test/gap"],
    }
    trainer.predict(module, data)
    assert torch.equal(callbacks[1].rows, rows)
    return found | {"predictions": callbacks[1].predictions}


def prepared_by_accelerate(table):
    from accelerate.data_loader import prepare_data_loader

    loader = DataLoader(range(len(table)), batch_sampler=GroupBalancedBatchSampler(table, 51))
    loader = prepare_data_loader(loader, num_processes=2, process_index=dist.get_rank(), dispatch_batches=False)
    return len(loader), [batch.tolist() for batch in loader]


def messages(budget, rank):
    """The shapes that each ordinary call all-reduces, while rank 1's batches vary in size and may be empty."""
    fairness, found, all_reduce = FairnessBudget(TABLE, budget=budget), [], dist.all_reduce
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            dist, "all_reduce", lambda sent, *more: shapes.append(tuple(sent.shape)) or all_reduce(sent, *more)
        )
        for call in range(30):
            rows, shapes = torch.arange((50, 0, 200)[call % 3] if rank else 64), []
            updates = fairness._controller.state.steering.updates
            with torch.profiler.profile() as profile:
                fairness((X[rows, 0] + 10 * budget.is_mean).requires_grad_(len(rows) > 0), rows, rows % 2)
            if call and fairness._controller.state.steering.updates == updates:
                found.append((sum(event.name.startswith("c10d::") for event in profile.events()), *shapes))
    return found


def oversampled(rank=None):
    """The training gap, if a twentieth of the rows are drawn twenty times as often, each time by either rank."""
    group, is_rare = torch.arange(1000) % 2, torch.arange(1000) < 50
    scores, generator = torch.linspace(0, 1, 1000).flip(0) + 2 * is_rare * group, torch.Generator().manual_seed(0)
    fairness = FairnessBudget(PropensityWeights(torch.ones(1000), group), 1.0)
    for _ in range(120):
        rows = torch.multinomial(1 + 19.0 * is_rare, 1000, replacement=True, generator=generator)
        rows = rows if rank is None else rows[rank::2]
        fairness(scores[rows].requires_grad_(), rows)
    return fairness.scalars()["train/gap"]


def worker(rank, folder):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    os.environ.update(LOCAL_RANK=str(rank))
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    found = {str(case): step(*case, rank) for case in CASES}
    alone = [dist.new_group([one]) for one in range(2)][rank]
    found["own group"] = step("default", "unequal", 1, rank, process_group=alone)
    found["no sync"] = step("default", "unequal", 1, rank, sync=False)

    y, table, rows = problem(outputs=2)
    unfairness, gap = InterventionalUnfairness(table), InterventionalDecisionGap(table)
    if rank == 1:
        unfairness.update(y, rows)
    gap.update(y[100 * rank : 200 + 100 * rank], rows[100 * rank : 200 + 100 * rank])
    found["metrics"] = unfairness.compute(), gap.details().value
    found["sampled"] = list(GroupBalancedBatchSampler(table, 51))

    found["accelerate"] = prepared_by_accelerate(table)
    found["steered"] = {name: steered(*case, rank) for name, case in STEERED.items()}
    found["validated"] = {
        str((budget, batch)): validated(budget, batch, rank) for budget in KINDS_OF_BUDGET for batch in (256, 16_384)
    }

    found["messages"] = {str(budget): messages(budget, rank) for budget in KINDS_OF_BUDGET}
    found["oversampled"] = oversampled(rank)
    observing = FairnessBudget(TABLE, process_group=dist.new_group(backend="cuda:gloo"))  # like NCCL, none for the CPU
    observing.observe(X[rank:4000:2, 0], range(rank, 4000, 2))
    found["observed"] = observing.gap

    if rank == 1:
        _graph.learned = None  # rank 0 must share its graph
    found["lightning"] = [fitted(2, balanced) for balanced in (False, True)]
    found["simulating"] = simulating(2)
    found["budgeted"] = {"ddp": budgeted(2), "own group": budgeted(2, alone=alone)}
    if SHARDS_ON_CPU:
        found["budgeted"]["fsdp2"] = budgeted(2, sharded=True)
    torch.save(found, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.start_processes(worker, (folder,), nprocs=2, start_method=FORKS.get_start_method())
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_two_processes_give_the_value_and_gradient_of_one(ranks, case):
    value, gradient = step(*case)
    assert gradient.norm() > 1e-3
    for found in ranks:
        torch.testing.assert_close(found[str(case)][0], value, rtol=1e-4, atol=0)
        assert (found[str(case)][1] - gradient).norm() < 1e-3 * gradient.norm()


@pytest.mark.parametrize("budget", KINDS_OF_BUDGET, ids=str)
def test_an_ordinary_call_makes_one_collective_of_a_fixed_shape(ranks, budget):
    calls = [call for rank in ranks for call in rank["messages"][str(budget)]]
    ((collectives, _shape),) = set(calls)
    assert collectives == 1
    assert len(calls) > 40


def test_rows_that_either_rank_may_draw_again_count_once(ranks):
    assert [rank["oversampled"] for rank in ranks] == pytest.approx([oversampled()] * 2, abs=1e-4)
    assert oversampled() == pytest.approx(0.05, abs=0.02)


def test_host_tensors_can_be_observed_in_a_group_without_a_backend_for_them(ranks):
    assert ranks[0]["observed"] == pytest.approx(decision_gap(X[:4000, 0], TABLE, range(4000)).value)


def test_syncing_can_be_narrowed_or_turned_off(ranks):
    for rank, found in enumerate(ranks):
        expected = step("default", "unequal", 1, rank, sync=False)
        torch.testing.assert_close([found["own group"], found["no sync"]], [expected, expected])


def test_metrics_gather_from_ranks_that_overlap_or_saw_nothing(ranks):
    y, table, rows = problem(outputs=2)
    for found in ranks:
        torch.testing.assert_close(found["metrics"][0], InterventionalUnfairness(table)(y, rows))
        assert found["metrics"][1] == decision_gap(y, table).value


def test_ranks_divide_each_balanced_batch(ranks):
    whole = list(GroupBalancedBatchSampler(problem(outputs=2)[1], 51))
    assert [sorted(a + b) for a, b in zip(*(found["sampled"] for found in ranks), strict=True)] == list(
        map(sorted, whole)
    )


@pytest.mark.parametrize("balanced", [False, True])
def test_lightning_on_two_processes_matches_one(ranks, balanced):
    expected = fitted(1, balanced)
    assert expected["monitored"]["test/gap"] == pytest.approx(expected["padded"]["test/gap"])
    for found in ranks:
        torch.testing.assert_close(found["lightning"][balanced], expected, rtol=1e-3, atol=1e-4)


def test_simulated_rows_on_two_processes_match_one(ranks):
    expected = simulating(1)
    for found in ranks:
        torch.testing.assert_close(found["simulating"], expected, rtol=1e-3, atol=1e-4)


def test_accelerate_does_not_divide_the_samplers_batches_again(ranks):
    for found in ranks:
        assert found["accelerate"] == (6, found["sampled"])


@pytest.mark.parametrize("name", STEERED)
def test_memory_and_steering_on_two_processes_match_one(ranks, name):
    expected = steered(*STEERED[name])[0]
    assert len(expected["weights"].unique()) > 8
    (first, first_state), (second, second_state) = (found["steered"][name] for found in ranks)
    torch.testing.assert_close((first, first_state), (second, second_state), rtol=0, atol=0)
    torch.testing.assert_close(first, expected, rtol=2e-3, atol=1e-4)


def one_of_four(rank, folder):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", datetime.timedelta(seconds=90), world_size=4, rank=rank)
    found = {name: steered(*case, rank, 4)[0] for name, case in STEERED.items()}
    torch.save(found | {"messages": messages(KINDS_OF_BUDGET[0], rank)}, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


def test_four_processes_match_one_with_one_collective_a_call(tmp_path):
    torch.multiprocessing.start_processes(one_of_four, (tmp_path,), nprocs=4, start_method=FORKS.get_start_method())
    expected = {name: steered(*case)[0] for name, case in STEERED.items()}
    for rank in range(4):
        found = torch.load(tmp_path / f"{rank}.pt", weights_only=True)
        assert {call[0] for call in found.pop("messages")} == {1}
        torch.testing.assert_close(found, expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("batch", [256, 16_384])
@pytest.mark.parametrize("budget", KINDS_OF_BUDGET, ids=str)
def test_every_kind_of_budget_with_validation_on_two_processes_matches_one(ranks, budget, batch):
    expected = validated(budget, batch)
    assert max(expected["weights"]) > 0.01
    for found in ranks:
        torch.testing.assert_close(found["validated"][str((budget, batch))], expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("way", ["ddp", "own group", pytest.param("fsdp2", marks=needs_fsdp2)])
def test_a_budget_under_lightning_on_two_processes_matches_one(ranks, way):
    expected = budgeted(1)
    assert ranks[0]["budgeted"][way]["weight"] == ranks[1]["budgeted"][way]["weight"] > 0.1
    for found in ranks:
        torch.testing.assert_close(found["budgeted"][way], expected, rtol=5e-3, atol=2e-3)
