"""Checks that `test_devices.py` runs in a process of their own. Each compares the device with the CPU."""

import functools
import io
import json
import traceback
import warnings

import pytest
import torch

import cifair_reg
from cifair_reg import FairnessBudget, InterventionalFairnessLoss, PropensityWeights
from cifair_reg.penalty import _arrays, _kernel
from datamodules import SyntheticDataModule
from tests.helpers.batches import problem, value_and_gradient
from tests.helpers.marks import ROOT
from tests.helpers.months import inputs, month
from tests.helpers.pages import blocks, run_blocks
from tests.helpers.strict_device import DEVICE, reads


def close(found, expected, rtol=0.02):
    for one, other in zip(found, expected, strict=True):
        assert one.device == DEVICE
        assert other.norm() > 0
        assert (one.cpu() - other).norm() <= rtol * other.norm()


def the_device_is_strict():
    ones = torch.ones(2, device=DEVICE)
    for mistake in (lambda: ones + torch.ones(2), ones.double, lambda: torch.ones(2)[ones.long()]):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()
    reads.clear()
    assert (float(ones.sum()), ones.tolist(), len(reads)) == (2, [1, 1], 2)


def the_loss_reads_nothing():
    for outputs, bandwidth in ((1, None), (3, "robust"), (2, "median"), (1, 1.0)):
        y, table, rows = problem(outputs=outputs, strata=2)
        table = PropensityWeights(table.weights.double(), table.group, table.stratum)
        loss = InterventionalFairnessLoss(table, bandwidth=bandwidth)
        for own_rows in (rows, rows.to(DEVICE)):
            reads.clear()
            found = value_and_gradient(loss, y.to(DEVICE), own_rows)
            assert reads == []
            close(found, value_and_gradient(loss, y, rows))


def many_cells_are_summed_alike():
    values, cells = torch.randn(5000, 2), torch.randint(1000, (5000,))
    close(
        [_arrays.sums_by_cell(values.to(DEVICE), cells.to(DEVICE), 1000)],
        [_arrays.sums_by_cell(values, cells, 1000)],
        1e-5,
    )


def the_budget_reads_only_at_its_checks():
    y, table, _ = problem(rows=20_000)
    there, here, reading = FairnessBudget(table, 0.1), FairnessBudget(table, 0.1), []
    for rows in torch.randperm(20_000).split(100)[:60]:
        reads.clear()
        found = value_and_gradient(there, y[rows].to(DEVICE), rows.to(DEVICE))
        reading.append(bool(reads))
        expected = value_and_gradient(here, y[rows], rows)
    assert sum(reading) == 7  # one to learn the size of a batch, then one for each 1,000 rows
    assert there.penalty_weight == here.penalty_weight > 1
    close(found, expected, 0.03)
    there.observe(y[:500].to(DEVICE), torch.arange(500).to(DEVICE))
    torch.save(there.state_dict(), file := io.BytesIO())
    here.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    close(value_and_gradient(there, y[rows].to(DEVICE), rows), value_and_gradient(here, y[rows], rows), 0.03)


def _reads_only_at_checks(budget):
    y, table, _ = problem(rows=20_000)
    y = y + 5 * budget.is_mean
    there, here, reading = FairnessBudget(table, budget=budget), FairnessBudget(table, budget=budget), []
    for rows in torch.randperm(20_000).split(100)[:60]:
        own_rows, target = rows.to(DEVICE), (rows % 2).to(DEVICE)
        reads.clear()
        found = value_and_gradient(functools.partial(there, target=target), y[rows].to(DEVICE), own_rows)
        reading.append(bool(reads))
        expected = value_and_gradient(functools.partial(here, target=rows % 2), y[rows], rows)
    assert sum(reading) == 7 - budget.is_mean  # amounts need no first look, for whether they are probabilities
    close(found, expected)


def a_cut_off_needs_no_reads_either():
    _reads_only_at_checks(cifair_reg.Budget(min_ratio=0.8, top=0.3, equal="odds"))


def carried_weights_need_none():
    frame = month(6000)
    model = cifair_reg.PropensityModel([{"married": ["age"], "hours": ["married"]}], "married", "hours").fit(frame)
    y, lines = inputs(frame)[:, 1], torch.from_numpy(model.transform(frame))
    for make in (lambda: FairnessBudget(model, 0.05), lambda: InterventionalFairnessLoss(model, memory=300)):
        there, here, reading = make(), make(), []
        for rows in torch.randperm(5000).split(50)[:60]:
            batch = y[rows].to(DEVICE), lines[rows].to(DEVICE)
            reads.clear()
            found = value_and_gradient(there, *batch)
            reading.append(bool(reads))
            expected = value_and_gradient(here, y[rows], lines[rows])
        assert sum(reading) == (11 if isinstance(there, FairnessBudget) else 0)  # the first, and one for each 300 rows
        close(found, expected, 0.03)
    fairness, gap = FairnessBudget(model, 0.05), cifair_reg.InterventionalDecisionGap(model)
    fairness(y[:100].to(DEVICE).requires_grad_(), lines[:100].to(DEVICE))
    for take in (fairness.observe, gap.update):
        take(y[5000:].to(DEVICE), lines[5000:].to(DEVICE))
    assert fairness.gap == pytest.approx(gap.details().value)


def a_mean_needs_none():
    _reads_only_at_checks(cifair_reg.Budget(max_mean_gap=0.02))


def a_reference_and_low_scores_need_none():
    _reads_only_at_checks(cifair_reg.Budget(min_ratio=0.9, threshold=0, favourable="low", reference=0))
    _reads_only_at_checks(cifair_reg.Budget(max_gap=0.05, reference=1))


def smoothed_labels_are_refused_as_on_the_cpu():
    y, table, rows = problem()
    fairness = FairnessBudget(table, budget=cifair_reg.Budget(max_gap=0.1, equal="opportunity"))
    with pytest.raises(ValueError, match="yes or no"):
        fairness(y.to(DEVICE).requires_grad_(), rows.to(DEVICE), (0.05 + 0.9 * (rows % 2)).to(DEVICE))


def states_and_repairs_move_to_it():
    y, table, rows = problem(rows=800, sets=1)
    there, here = FairnessBudget(table), FairnessBudget(table)
    for _ in range(20):
        value_and_gradient(here, y, rows)
    there.load_state_dict({name: tensor.to(DEVICE) for name, tensor in here.state_dict().items()})
    close(value_and_gradient(there.to(DEVICE), y.to(DEVICE), rows), value_and_gradient(here, y, rows))
    budgets = cifair_reg.Budget(max_gap=0.05), cifair_reg.Budget(max_gap=0.05, threshold=0)
    corrections = ((cifair_reg.fit_correction(y, y, table, budget=one, level_up=one.has_cut_off), y) for one in budgets)
    for repair, given in ((cifair_reg.fit_repair(y, table), table.group), *corrections):
        expected = repair(y, given)
        close([repair(y.to(DEVICE), given.to(DEVICE))], [expected], 1e-6)
        close([repair.to(DEVICE)(y.to(DEVICE), given.to(DEVICE))], [expected], 1e-6)


def the_metrics_need_no_float64():
    y, table, rows = problem(outputs=2)
    gap = cifair_reg.InterventionalDecisionGap(table)
    reads.clear()
    gap.update(y.to(DEVICE), rows.to(DEVICE))
    assert reads == []
    assert gap.details() == cifair_reg.decision_gap(y.to(DEVICE), table) == cifair_reg.decision_gap(y, table)


def the_compiled_draw_caches_nothing_on_the_device():
    like, drawn = torch.ones(3, 1, device=DEVICE), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_kernel, "_draw", lambda *key, draw=_kernel._draw: drawn.append(key[-1].type) or draw(*key))
        parts = _kernel._opaque_draw._init_fn(like.cpu().to("meta"), (1.0,), 4, "paired", 123)
    assert (drawn, {part.device.type for part in parts}) == (["cpu"], {"meta"})


def simulated_rows_follow_the_network():
    data = SyntheticDataModule(rows=4000)
    network = torch.nn.Linear(data.n_features, 1)
    expected = data.simulation.penalty(network, 0).detach()
    close([data.simulation.penalty(network.to(DEVICE), 0).detach()], [expected])


def the_docs_run_with_the_model_on_a_device():
    for page in ("docs/budget.md", "docs/penalty.md"):
        assert run_blocks(blocks(ROOT / page, "python"), device=DEVICE)["out"].device == DEVICE


CHECKS = [
    the_device_is_strict,
    the_loss_reads_nothing,
    many_cells_are_summed_alike,
    the_budget_reads_only_at_its_checks,
    a_cut_off_needs_no_reads_either,
    carried_weights_need_none,
    a_mean_needs_none,
    a_reference_and_low_scores_need_none,
    smoothed_labels_are_refused_as_on_the_cpu,
    states_and_repairs_move_to_it,
    the_metrics_need_no_float64,
    the_compiled_draw_caches_nothing_on_the_device,
    simulated_rows_follow_the_network,
    the_docs_run_with_the_model_on_a_device,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {}
    for check in CHECKS:
        try:
            results[check.__name__] = check()
        except (Exception, pytest.fail.Exception):
            results[check.__name__] = traceback.format_exc()
    print(json.dumps(results))
