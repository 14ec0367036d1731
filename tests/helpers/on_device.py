"""Checks that hold a device to the CPU's results. `test_devices.py` runs them in processes of their own, as

    python -m tests.helpers.on_device KIND SIZE RANK [CHECK ...]

KIND is "cuda", or "strict" for the stand-in. A SIZE of 0 runs the checks for one process, and any other those for a
group of so many ranks: NCCL's on CUDA, and gloo's on the stand-in. The failures are written to RANK.json.
"""

import contextlib
import datetime
import functools
import io
import itertools
import json
import sys
import traceback
import types
import warnings
from pathlib import Path

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.fabric.utilities import apply_func
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.nn.functional import binary_cross_entropy_with_logits as task_loss
from torch.utils.data import DataLoader

import cifair_reg
from cifair_reg import Budget, FairnessBudget, InterventionalFairnessLoss, PropensityWeights
from cifair_reg.penalty import _arrays, _kernel
from lightning_modules import FairClassifier, FairnessCallback
from tests.helpers.batches import problem, value_and_gradient
from tests.helpers.marks import ROOT
from tests.helpers.months import inputs, month

KIND, SIZE, RANK = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
IS_CUDA = KIND == "cuda"
if IS_CUDA:
    DEVICE = torch.device("cuda", RANK)
    torch.cuda.set_device(DEVICE)
else:
    from tests.helpers.strict_device import DEVICE, copies, reads

    apply_func._BLOCKING_DEVICE_TYPES += (KIND,)  # Lightning then copies to it as it does to MPS

CHECKS = []
HALVES = torch.bfloat16, torch.float16
BUDGETS = [
    Budget(max_gap=0.1),
    Budget(min_ratio=0.8, top=0.3, equal="odds"),
    Budget(max_mean_gap=0.02),
    Budget(min_ratio=0.9, threshold=0, favourable="low", reference=0),
    Budget(max_gap=0.05, reference=1),
    Budget(max_gap=0.05, threshold=0.5, equal="opportunity"),
]
# The stand-in is slow, so where a check varies something else, it takes only some kinds of budget.
SOME_BUDGETS = BUDGETS if IS_CUDA else BUDGETS[:2]
IN_HALVES = itertools.product(BUDGETS, HALVES) if IS_CUDA else zip(SOME_BUDGETS, HALVES, strict=True)


def check(place):
    """Lists a check for "any" device, for a "group" of ranks, or for "cuda" or "strict" alone."""
    is_run = place == "group" if SIZE else place in ("any", KIND)
    return lambda function: CHECKS.append(function) if is_run else None


@contextlib.contextmanager
def watched():
    """Afterwards `waits` lists the block's reads by the host and blocking copies, and `reads` the former alone.

    CUDA's sync debug mode does not tell them apart, so `reads` stays empty there.
    """
    seen = types.SimpleNamespace(waits=[], reads=[])
    if not IS_CUDA:
        first_read, first_copy = len(reads), len(copies)
        yield seen
        seen.reads, seen.waits = reads[first_read:], reads[first_read:] + copies[first_copy:]
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")  # "error" would also stop an update, which may read
        try:
            yield seen
        finally:
            torch.cuda.set_sync_debug_mode("default")
    seen.waits = [f"{one.filename}:{one.lineno}" for one in caught if "called a synchronizing" in str(one.message)]


def close(found, expected, rtol=0.02):
    for one, other in zip(found, expected, strict=True):
        assert (one.device, one.dtype) == (DEVICE, other.dtype)
        assert other.float().norm() > 0
        assert (one.cpu().float() - other.float()).norm() <= rtol * other.float().norm()


def moved(*tensors):
    return [tensor.to(DEVICE) for tensor in tensors]


def updates_of(term):
    return term._controller.state.steering.updates if isinstance(term, FairnessBudget) else 0


def step(term, y, *given):
    """On CUDA, outputs in half precision come with autocast for the forward pass. The stand-in has no autocast."""

    def forward(y, _):
        with torch.autocast("cuda", y.dtype) if y.is_cuda and y.dtype in HALVES else contextlib.nullcontext():
            return term(y, *given)

    return value_and_gradient(forward, y, None)


def trained_alike(there, here, batches, rtol=0.02, call=None, own=slice(None), may_copy=False):
    """Gives both terms the batches, and returns what was seen in the updates. No other call but the first may wait.

    `call` is called in place of `there`, and `own` is this rank's part of each batch.
    """
    in_updates, ordinary = [], 0
    for index, batch in enumerate(batches):
        before, on_device = updates_of(there), moved(*(part[own] for part in batch))
        with watched() as seen:
            found = step(call or there, *on_device)
        if updates_of(there) != before:
            in_updates.append(seen)
        elif index:
            assert (seen.reads if may_copy else seen.waits) == [], f"call {index}: {seen.waits}"
            ordinary += 1
        elif not isinstance(there, FairnessBudget):
            assert seen.reads == []
        value, gradient = step(here, *batch)
    assert ordinary > len(in_updates) == updates_of(here)
    close(found, (value, max(SIZE, 1) * gradient[own]), rtol)  # DDP divides by the number of ranks
    return in_updates


def budget_problem(budget, dtype=torch.float32, calls=35):
    """A table, batches of (scores, rows, outcomes) to train on, and a batch of other rows."""
    y, table, _ = problem(rows=20_000)
    y, order = (y + 5 * budget.is_mean).to(dtype), torch.randperm(20_000)
    *batches, held_out = ((y[rows], rows, rows % 2) for rows in (*order.split(100)[:calls], order[-4000:]))
    return table, batches, held_out


def observed_alike(there, here, given, whole):
    there.observe(*given)
    here.observe(*whole)
    assert there.gap == pytest.approx(here.gap, abs=1e-5)
    assert there.objective(0.5) == pytest.approx(here.objective(0.5), rel=1e-5)


@check("any")
def mistakes_and_waits_are_seen():
    ones = torch.ones(2, device=DEVICE)
    for mistake in (lambda: ones + torch.ones(2), lambda: torch.ones(2)[ones.long()], *[ones.double] * (not IS_CUDA)):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    with watched() as seen:
        assert (float(ones.sum()), ones.tolist()) == (2, [1, 1])
    assert len(seen.waits if IS_CUDA else seen.reads) == 2
    for action, count in ((lambda: torch.ones(2).to(DEVICE), 1), (lambda: 2 * ones, 0)):
        with watched() as seen:
            action()
        assert (len(seen.waits), seen.reads) == (count, [])


@check("any")
def the_loss_reads_nothing():
    for outputs, bandwidth in ((1, None), (3, "robust"), (2, "median"), (1, 1.0)):
        y, table, rows = problem(outputs=outputs, strata=2)
        table = PropensityWeights(table.weights.double(), table.group, table.stratum)
        loss, expected = (InterventionalFairnessLoss(table, bandwidth=bandwidth) for _ in range(2))
        trained_alike(loss, expected, [(y, rows)] * 2, may_copy=bandwidth == "median" and not IS_CUDA)
        on_device = y.to(DEVICE)
        with watched() as seen:
            found = step(loss, on_device, rows)
        assert (seen.waits if IS_CUDA else seen.reads) == []  # only CUDA copies the positions without blocking
        close(found, step(expected, y, rows))


@check("any")
def many_cells_are_summed_alike():
    values, cells = torch.randn(5000, 2), torch.randint(1000, (5000,))
    close([_arrays.sums_by_cell(*moved(values, cells), 1000)], [_arrays.sums_by_cell(values, cells, 1000)], 1e-5)


@functools.cache
def updates_under(budget):
    table, batches, held_out = budget_problem(budget, calls=60)
    there, here = (FairnessBudget(table, budget=budget) for _ in range(2))
    in_updates = trained_alike(there, here, batches)
    observed_alike(there, here, moved(*held_out), held_out)
    return in_updates


@check("any")
def every_kind_of_budget_waits_only_at_its_updates():
    for budget in BUDGETS:
        assert len(updates_under(budget)) > 1


@check("any")
def an_update_reads_once():
    for budget in BUDGETS:
        for seen in updates_under(budget)[1:]:
            assert seen.waits if IS_CUDA else len(seen.reads) == 1, (budget, seen)


@check("strict")
def a_call_dispatches_at_most_110_operations():
    from torch.utils._python_dispatch import TorchDispatchMode

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            counted.extend([operation] * (not operation.is_view))
            return operation(*args, **(kwargs or {}))

    frame, rows = {"group": [0, 1] * 20_000}, torch.arange(128).to(DEVICE)
    model, usual = cifair_reg.PropensityModel([[]], "group").fit(frame), (BUDGETS[0], Budget(max_gap=0.05, threshold=0))
    table, lines = model.weigh(frame), torch.tensor(model.transform(frame)[:128]).to(DEVICE)
    cases = [(table, rows, one) for one in (usual[1], Budget(min_ratio=0.8, top=0.2), *BUDGETS[::2], BUDGETS[5])]
    for weights, keys, budget in [*cases, *((model, lines, one) for one in usual)]:
        fairness, target = FairnessBudget(weights, budget=budget), rows % 3 // 2
        for _ in range(2):
            y, counted = (torch.randn(128) + 5).to(DEVICE).requires_grad_(), []
            with Counting():
                fairness(y, keys, target).backward()
        assert 50 < len(counted) <= 110, (budget, len(counted))


@check("any")
def a_budget_resumes_on_either_side():
    table, batches, held_out = budget_problem(BUDGETS[0], calls=60)
    there, here = FairnessBudget(table, 0.1), FairnessBudget(table, 0.1)
    trained_alike(there, here, batches, 0.03)
    assert there.penalty_weight == pytest.approx(here.penalty_weight, rel=1e-3 * IS_CUDA, abs=0)
    assert here.penalty_weight > 1
    there.observe(*moved(*held_out))
    torch.save(there.state_dict(), file := io.BytesIO())
    here.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    y, rows, _ = batches[-1]
    close(step(there, y.to(DEVICE), rows), step(here, y, rows), 0.03)
    there = FairnessBudget(table, 0.1)
    there.load_state_dict({name: tensor.to(DEVICE) for name, tensor in here.state_dict().items()})
    close(step(there.to(DEVICE), y.to(DEVICE), rows), step(here, y, rows))


@check("any")
def half_precision_gives_the_same():
    for budget, dtype in IN_HALVES:
        table, batches, held_out = budget_problem(budget, dtype)
        there, here = (FairnessBudget(table, budget=budget) for _ in range(2))
        assert trained_alike(there, here, batches)
        observed_alike(there, here, moved(*held_out), held_out)
    for dtype in HALVES:
        y, table, rows = problem()
        trained_alike(*(InterventionalFairnessLoss(table) for _ in range(2)), [(y.to(dtype), rows)] * 2)


@check("any")
def compiled_terms_give_the_same():
    def compiled(function):
        """The stand-in has no compiler of its own, so there the graphs are only traced."""
        torch.compiler.reset()
        return torch.compile(function, backend="inductor" if IS_CUDA else "eager")

    y, table, rows = problem()
    loss, batch = InterventionalFairnessLoss(table), moved(y, rows)
    close(step(compiled(loss), *batch), step(InterventionalFairnessLoss(table), y, rows))
    table, batches, _ = budget_problem(BUDGETS[0])
    there, here = FairnessBudget(table), FairnessBudget(table)
    assert trained_alike(there, here, batches, call=compiled(lambda y, rows, _: there(y + 0, rows) + 0))


@check("any")
def carried_weights_need_no_waits():
    frame = month(6000)
    model = cifair_reg.PropensityModel([{"married": ["age"], "hours": ["married"]}], "married", "hours").fit(frame)
    y, lines = inputs(frame)[:, 1], torch.from_numpy(model.transform(frame))
    batches = [(y[rows], lines[rows]) for rows in torch.randperm(5000).split(50)[:60]]
    assert trained_alike(*(FairnessBudget(model, 0.05) for _ in range(2)), batches, 0.03)
    trained_alike(*(InterventionalFairnessLoss(model, memory=300) for _ in range(2)), batches, 0.03)
    fairness, gap = FairnessBudget(model, 0.05), cifair_reg.InterventionalDecisionGap(model)
    fairness(y[:100].to(DEVICE).requires_grad_(), lines[:100].to(DEVICE))
    for take in (fairness.observe, gap.update):
        take(*moved(y[5000:], lines[5000:]))
    assert fairness.gap == pytest.approx(gap.details().value)


@check("any")
def a_large_table_moves_part_by_part():
    y, table, rows = problem(rows=1000)
    expected, sizes = step(InterventionalFairnessLoss(table), y, rows), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cifair_reg.weights._readers._VALUES_PER_COPY", 900)
        loss = InterventionalFairnessLoss(table)
        patch.setattr(loss._reader, "raw", lambda keys, raw=loss._reader.raw: sizes.append(len(keys)) or raw(keys))
        close(step(loss, *moved(y, rows)), expected)
    assert sizes == [300, 300, 300, 100]


@check("any")
def smoothed_labels_are_refused_as_on_the_cpu():
    y, table, rows = problem()
    fairness = FairnessBudget(table, budget=Budget(max_gap=0.1, equal="opportunity"))
    with pytest.raises(ValueError, match="yes or no"):
        fairness(y.to(DEVICE).requires_grad_(), *moved(rows, 0.05 + 0.9 * (rows % 2)))


@check("strict")
def the_loss_does_not_wrap_negative_positions():
    """On CUDA that is a device-side assertion, after which the process could not go on."""
    y, table, rows = problem()
    for memory in (0, 100):
        with pytest.raises(IndexError):
            step(InterventionalFairnessLoss(table, memory=memory), *moved(y, rows - 100))


@check("any")
def a_budget_refuses_negative_positions_by_its_next_update():
    table, batches, _ = budget_problem(BUDGETS[0])
    fairness, (y, rows, _) = FairnessBudget(table), batches[0]
    step(fairness, *moved(y, rows))
    with pytest.raises(ValueError):
        step(fairness, *moved(y, torch.full_like(rows, -100)))
        for batch in batches[1:]:
            step(fairness, *moved(*batch))
    assert updates_of(fairness) <= 1


@check("any")
def repairs_move_to_it():
    y, table, _ = problem(rows=800, sets=1)
    budgets = Budget(max_gap=0.05), Budget(max_gap=0.05, threshold=0)
    corrections = ((cifair_reg.fit_correction(y, y, table, budget=one, level_up=one.has_cut_off), y) for one in budgets)
    for repair, given in ((cifair_reg.fit_repair(y.to(DEVICE), table), table.group), *corrections):
        expected = {dtype: repair(y.to(dtype), given) for dtype in (torch.float32, *HALVES)}
        close([repair(*moved(y, given))], [expected[torch.float32]], 1e-6)
        repair.to(DEVICE)
        for dtype, scores in expected.items():
            close([repair(*moved(y.to(dtype), given)).float()], [scores.float()], 1e-5 if IS_CUDA else 1e-6)


@check("any")
def the_metrics_need_no_float64():
    y, table, rows = problem(outputs=2)
    for scores in (y, *map(y.to, HALVES)):
        gap, batch = cifair_reg.InterventionalDecisionGap(table), moved(scores, rows)
        there, here = cifair_reg.InterventionalUnfairness(table).to(DEVICE), cifair_reg.InterventionalUnfairness(table)
        with watched() as seen:
            gap.update(*batch)
            there.update(*batch)
        assert seen.waits == []
        here.update(scores, rows)
        close([there.compute()], [here.compute()], 1e-6)
        assert gap.details() == cifair_reg.decision_gap(scores.float(), table)
        assert cifair_reg.decision_gap(batch[0], table) == cifair_reg.decision_gap(scores, table)


@check("any")
def the_loss_ignores_the_default_device():
    y, table, rows = problem()
    expected, batch = step(InterventionalFairnessLoss(table, memory=100), y, rows), moved(y, rows)
    with DEVICE:
        found = step(InterventionalFairnessLoss(table, memory=100), *batch)
        gap = cifair_reg.decision_gap(batch[0], table)
    close(found, expected)
    assert gap == cifair_reg.decision_gap(y, table)


@check("any")
def a_budget_ignores_the_default_device():
    for budget in SOME_BUDGETS:
        table, batches, held_out = budget_problem(budget)
        here = FairnessBudget(table, budget=budget)
        expected = [step(here, *batch) for batch in batches]
        here.observe(*held_out)
        with DEVICE:
            there = FairnessBudget(table, budget=budget)
            found = [step(there, *moved(*batch)) for batch in batches]
            there.observe(*moved(*held_out))
            objective = there.objective(0.5)
            there.load_state_dict(there.state_dict())
        close(found[-1], expected[-1])
        assert objective == pytest.approx(here.objective(0.5), rel=1e-5)


class Plain(lightning.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return task_loss(self(batch[0])[:, 0], batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


class Ours(FairClassifier):
    configure_optimizers = Plain.configure_optimizers


class StandIn(CPUAccelerator):
    def setup_device(self, device):
        pass


class Watcher(lightning.Callback):
    """Keeps what each batch waited for, with its logging, unless it was the first, was written, or made an update."""

    def __init__(self, owner):
        self.owner, self.waits, self.stack = owner, [], contextlib.ExitStack()

    def on_train_batch_start(self, trainer, module, batch, index):
        self.updates, self.seen = updates_of(self.owner.fairness_budget), self.stack.enter_context(watched())
        self.is_ordinary = index > 0 and (index + 1) % 20 > 0

    def end(self):
        self.stack.close()
        if self.is_ordinary and self.updates == updates_of(self.owner.fairness_budget):
            self.waits.append(self.seen.waits)


def fitted(kind, on_device, epochs=1, precision="32-true", resumed=None):
    """Fits a module with the callback, or ours. Returns the trainer, and what its ordinary batches waited for."""
    x, table, _ = problem(rows=20_000, outputs=3)
    y, net = (x.sum(1) + torch.randn(len(x)) > 2).float(), torch.nn.Linear(3, 1)
    batches = [(x[rows], y[rows], rows) for rows in torch.arange(6000).split(100)]
    budget = Budget(max_gap=0.05, threshold=0.5)
    owner = Ours(net, table, budget=budget) if kind is Ours else FairnessCallback(table, budget=budget)
    watcher = Watcher(owner)
    place = {"accelerator": "cuda" if on_device else "cpu", "devices": 1, "precision": precision}
    if on_device and not IS_CUDA:
        place = {"strategy": SingleDeviceStrategy(DEVICE, accelerator=StandIn())}
    trainer = lightning.Trainer(
        max_epochs=epochs,
        callbacks=[watcher] if kind is Ours else [watcher, owner],
        log_every_n_steps=10,
        accumulate_grad_batches=2,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        inference_mode=IS_CUDA,  # the stand-in's tensors cannot be viewed in that mode
        **place,
    )
    # This runs after all hooks of a batch, and no hook does.
    logs = trainer._logger_connector
    logs.update_train_step_metrics = lambda write=logs.update_train_step_metrics: (write(), watcher.end())
    loaders = (DataLoader(part, batch_size=None) for part in (batches[:40], batches[40:]))
    with watcher.stack:
        trainer.fit(owner if kind is Ours else Plain(net), *loaders, ckpt_path=resumed, weights_only=True)
    return trainer, watcher.waits


def logged_alike(there, here, tolerance):
    found, expected = (trainer.callback_metrics for trainer in (there, here))
    assert found.keys() == expected.keys()
    assert expected["budget/penalty_weight"] > 0
    for tag in ("val/loss", "val/gap", "val/share_selected", "train/loss"):
        assert float(found[tag]) == pytest.approx(float(expected[tag]), abs=tolerance), tag


@check("any")
def lightning_trains_and_resumes_alike():
    for kind in (Plain, Ours):
        (there, waits), (here, _) = fitted(kind, True), fitted(kind, False)
        assert len(waits) > 10
        assert not any(waits), waits
        logged_alike(there, here, 0.01)
        there.save_checkpoint("there.ckpt")
        here.save_checkpoint("here.ckpt")
        logged_alike(
            fitted(kind, True, 2, resumed="here.ckpt")[0], fitted(kind, False, 2, resumed="there.ckpt")[0], 0.01
        )


@check("cuda")
def lightning_trains_alike_in_mixed_precision():
    for kind in (Plain, Ours):
        for precision in ("bf16-mixed", "16-mixed"):  # the scaler of the second reads, and may skip a few steps
            logged_alike(fitted(kind, True, precision=precision)[0], fitted(kind, False)[0], 0.05)


@check("any")
def the_compiled_draw_caches_nothing_on_the_device():
    like, drawn = torch.ones(3, 1, device=DEVICE), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_kernel, "_draw", lambda *key, draw=_kernel._draw: drawn.append(key[-1].type) or draw(*key))
        parts = _kernel._opaque_draw._init_fn(like.cpu().to("meta"), (1.0,), 4, "paired", 123)
    assert (drawn, {part.device.type for part in parts}) == (["cpu"], {"meta"})


@check("any")
def simulated_rows_follow_the_network():
    from datamodules import SyntheticDataModule  # here, so that the other checks need none of its dependencies

    data = SyntheticDataModule(rows=4000)
    network = torch.nn.Linear(data.n_features, 1)
    expected = data.simulation.penalty(network, 0).detach()
    close([data.simulation.penalty(network.to(DEVICE), 0).detach()], [expected])


@check("any")
def the_docs_run_with_the_model_on_a_device():
    from tests.helpers.pages import blocks, run_blocks

    for page in ("docs/budget.md", "docs/penalty.md"):
        assert run_blocks(blocks(ROOT / page, "python"), device=DEVICE)["out"].device == DEVICE


@check("cuda")
def capturing_a_budget_in_a_graph_is_refused():
    """It comes last, since a capture that fails can leave the process unable to go on."""
    y, table, rows = problem()
    fairness, (y, rows) = FairnessBudget(table), moved(y, rows)
    step(fairness, y, rows)
    with pytest.raises(RuntimeError, match="CUDA graph"), torch.cuda.graph(torch.cuda.CUDAGraph()):
        fairness(y.requires_grad_(), rows)


def share_of(count):
    """This rank's rows of a batch. Two ranks get unequal parts."""
    return slice(None) if SIZE == 1 else (slice(count // 3), slice(count // 3, None))[RANK]


@check("group")
def ranks_share_a_loss():
    y, table, rows = problem()
    for memory in (0, 200):
        there, here = (InterventionalFairnessLoss(table, memory=memory, sync=sync) for sync in (True, False))
        trained_alike(there, here, [(y, rows)] * 3, own=share_of(300))


@check("group")
def ranks_share_a_budget():
    for budget, dtype in zip(SOME_BUDGETS, itertools.cycle((torch.float32, *HALVES))):
        table, batches, _ = budget_problem(budget, dtype)
        there, here = (FairnessBudget(table, budget=budget, sync=sync) for sync in (True, False))
        assert trained_alike(there, here, batches, own=share_of(100))


@check("group")
def a_tiny_first_batch_does_not_stop_the_updates():
    y, table, _ = problem(rows=20_000, sets=1)
    fairness = FairnessBudget(table)
    for rows in (torch.arange(1), *torch.arange(20_000).split(20)[:130]):
        fairness(y[rows].to(DEVICE).requires_grad_(), rows.to(DEVICE))
    assert updates_of(fairness) > 0


@check("group")
def ranks_observe_and_measure_together():
    table, _, (y, rows, _) = budget_problem(BUDGETS[0])
    own = y[share_of(len(y))], rows[share_of(len(y))]
    for given in (moved(*own), own):  # NCCL itself takes no tensors from the host
        observed_alike(FairnessBudget(table), FairnessBudget(table, sync=False), given, (y, rows))
    gap = cifair_reg.InterventionalDecisionGap(table).to(DEVICE)
    gap.update(*moved(*own))
    assert gap.details().value == pytest.approx(cifair_reg.decision_gap(y, table, rows).value)


def failure_of(function):
    torch.manual_seed(0)
    try:
        function()
    except (Exception, pytest.fail.Exception):
        return traceback.format_exc()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if SIZE:
        meeting = {"init_method": (Path.cwd() / "meeting").as_uri(), "timeout": datetime.timedelta(seconds=60)}
        dist.init_process_group("nccl" if IS_CUDA else "gloo", rank=RANK, world_size=SIZE, **meeting)
    chosen = [one for one in CHECKS if one.__name__ in sys.argv[4:] or not sys.argv[4:]]
    Path(f"{RANK}.json").write_text(json.dumps({one.__name__: failure_of(one) for one in chosen}))
    if SIZE:
        dist.destroy_process_group()
