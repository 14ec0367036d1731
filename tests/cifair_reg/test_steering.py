"""The rule, against a stand-in for a model; and the habits of loops that it must cope with or name."""

import gzip
import io
import warnings

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from scipy.stats import ks_2samp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict

from benchmarks import frontier, habits, lagrangian
from cifair_reg import Budget, FairnessBudget, FairnessWarning, PropensityWeights, decision_gap, fit_weights
from datamodules.builtin import Adult
from tests.helpers.batches import problem, value_and_gradient
from tests.helpers.marks import ROOT, needs_data
from tests.helpers.people import FAIR_AUC, FRESH, GROUP, TABLE, X, Y, binary, fed, trained


def shifts_under_steering(shift_at, steps=480, lag=0.08):
    """The weights and shifts of a model that moves one group's scores towards `shift_at(weight, step)`, with a lag."""
    torch.manual_seed(0)
    fairness, shift, found = FairnessBudget(TABLE, 0.1), shift_at(0, 0), []
    for step in range(steps):
        rows = torch.randint(len(X), (250,))
        fairness((torch.randn(250) + shift * GROUP[rows]).requires_grad_(), rows)
        shift += lag * (shift_at(fairness.penalty_weight, step) - shift)
        found.append((fairness.penalty_weight, shift))
    return np.array(found).T


@pytest.mark.parametrize("needed", [1.5, 5, 15])
def test_the_rule_finds_a_weight_of_any_size_and_overshoots_by_under_half(needed):
    target = 0.225  # the shift that is a gap of 9 points
    ratios = shifts_under_steering(lambda weight, _: 5 * target / (1 + 4 * weight / needed))[1] / target
    assert ratios[-80:] == pytest.approx(1, abs=0.15)
    assert ratios.min() > 0.5


def test_the_rule_rests_within_the_target_and_comes_back_to_rest():
    weights, _ = shifts_under_steering(lambda _, step: 1.0 * (40 < step < 80), steps=800, lag=1)
    assert weights[:40].max() == 0
    assert weights.max() > 0.3
    assert weights[-1] == 0


def test_a_gap_that_swings_from_side_to_side_does_not_raise_the_weight():
    swinging, _ = shifts_under_steering(lambda _, step: 0.6 * np.sin(step / 3), lag=1)
    steady, _ = shifts_under_steering(lambda _, step: 0.6 * abs(np.sin(step / 3)), lag=1)
    assert swinging[-1] < 0.2
    assert steady[-1] > 5


@pytest.mark.parametrize(
    "budget", [Budget(max_gap=0.1), Budget(max_gap=0.1, top=0.2), Budget(min_ratio=0.8, threshold=1)]
)
@pytest.mark.parametrize("order", ["any", "sorted"])
def test_the_training_gap_is_what_the_exact_measure_gives_in_batches_of_any_size_and_order(budget, order):
    scores, table, rows = problem(rows=12_000, strata=2)
    rows = table.group.argsort() if order == "sorted" else rows
    fairness = FairnessBudget(table, budget=budget)
    for _ in range(24):
        fairness(scores[rows].requires_grad_(), rows)
    expected = decision_gap(scores, table, budget=budget).value
    assert fairness.scalars()["train/signed_gap"] == pytest.approx(expected, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("kind", habits.KINDS)
@pytest.mark.parametrize("name", ["Two epochs", "Averaged weights", "Batches of 16,384", "A summed loss"])
def test_the_model_that_ranks_first_keeps_the_budget_on_new_rows(name, kind):
    habit = habits.HABITS[name]
    found = habits.chosen(habit, habit.people(7), habits.KINDS[kind], 7)
    assert found["is near"]
    assert found["surely beyond"] or not found["notice"]  # no false alarm
    assert found["AUC"] > (0.72 if name == "Two epochs" else 0.78)


@pytest.mark.slow
def test_a_small_group_that_the_model_reads_costs_no_more_than_a_fixed_weight():
    own = frontier.exams(7)
    grid = [frontier.trained(own, frontier.fixed(own, weight), 7) for weight in (2, 6, 12)]
    gap, auc = frontier.trained(own, FairnessBudget(own.table, 0.05), 7)
    assert gap < 0.09
    assert auc > frontier.best_at(gap, grid) - 0.015


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("budget", [Budget(min_ratio=0.8, threshold=0), Budget(max_gap=0.03, threshold=0)], ids=str)
def test_small_groups_at_a_threshold_do_not_drive_the_share_selected_down(budget):
    """Without a budget about 20% are selected. With too short a memory, 5% to 9% are."""
    study = Adult(sensitive_inputs=False)
    x, y, train = study.encoded.inputs, study.encoded.labels.float(), torch.tensor(study.splits["train"])
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(x.shape[1], 64), nn.ReLU(), nn.Linear(64, 1))
    fairness = FairnessBudget(fit_weights(study.features, [[]], study.sensitive), budget=budget)
    optimizer = torch.optim.Adam(model.parameters())
    batches = torch.cat([train[torch.randperm(len(train))] for _ in range(8)]).split(256)
    for step, rows in enumerate(batches):
        optimizer.param_groups[0]["lr"] = 3e-3 * (1 - step / len(batches))
        out = model(x[rows])[:, 0]
        optimizer.zero_grad()
        (nn.functional.binary_cross_entropy_with_logits(out, y[rows]) + fairness(out, rows)).backward()
        optimizer.step()
    assert (model(x) >= 0).float().mean() > 0.15


def test_a_linear_model_comes_near_a_ratio_in_a_short_training():
    generator = torch.manual_seed(0)
    group = torch.randint(2, (48_000,), generator=generator)
    x = torch.randn(48_000, 2) + group[:, None] * torch.tensor([0.9, 0])
    y = (x.sum(1) + torch.randn(48_000) > 0.5).float()
    table, model = PropensityWeights(torch.ones(8000), group[:8000]), nn.Linear(2, 1)
    fairness = FairnessBudget(table, budget=Budget(min_ratio=0.8, threshold=-1))
    batches = torch.cat([torch.randperm(8000) for _ in range(12)]).split(256)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(batches))
    for rows in batches:
        out = model(x[rows])[:, 0]
        optimizer.zero_grad()
        (nn.functional.binary_cross_entropy_with_logits(out, y[rows]) + fairness(out, rows)).backward()
        optimizer.step()
        schedule.step()
    selected = (model(x[8000:])[:, 0] >= -1).float()
    assert selected[group[8000:] == 0].mean() / selected[group[8000:] == 1].mean() > 0.75


@pytest.mark.slow
def test_a_rare_outcome_in_a_small_group_is_not_flattened():
    own = frontier.invented(7, 0.1, (0.91, 0.09), 1.2)
    gap, auc = frontier.trained(own, FairnessBudget(own.table, 0.05), 7, epochs=6)
    assert 0.02 < gap < 0.085
    assert auc > 0.66


def test_the_budget_holds_for_the_tables_people_under_a_class_balanced_sampler():
    def drawn(count):
        group = torch.arange(count) % 2
        y = (torch.rand(count) < 0.05 + 0.2 * group).float()
        return torch.stack([group, torch.randn(count) + 1.5 * y + 0.3 * group, torch.randn(count) + y], 1), y, group

    torch.manual_seed(0)
    (x, y, group), (new, _, new_group) = drawn(6000), drawn(40_000)
    model, fairness = nn.Linear(3, 1), FairnessBudget(PropensityWeights(torch.ones(6000), group), 0.1)
    batches = torch.multinomial(1 / y.long().bincount()[y.long()], 90_000, replacement=True).split(128)
    optimizer = torch.optim.Adam(model.parameters())
    for step, rows in enumerate(batches):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - step / len(batches))
        optimizer.zero_grad()
        out = model(x[rows])[:, 0]
        (binary(out, y[rows]) + fairness(out, rows)).backward()
        optimizer.step()
    scores = model(new)[:, 0].detach()
    found = ks_2samp(scores[new_group == 0], scores[new_group == 1], method="asymp")
    assert 0.06 < found.statistic < 0.13
    assert found.statistic_sign == 1  # not turned against the other group


def test_rows_that_are_drawn_a_thousand_times_still_count_once():
    group, is_rare = torch.arange(1000) % 2, torch.arange(1000) < 40
    scores = torch.linspace(0, 1, 1000).flip(0) + 2 * is_rare * group
    fairness = FairnessBudget(table := PropensityWeights(torch.ones(1000), group), 1.0)
    for _ in range(100):
        rows = torch.cat([torch.arange(1000), torch.arange(40).repeat(24)])
        fairness(scores[rows].requires_grad_(), rows)
    assert fairness.scalars()["train/gap"] == pytest.approx(decision_gap(scores, table).value, abs=0.01)


def test_decisions_eval_mode_and_sorted_rows_are_named_but_validation_is_not():
    with pytest.warns(FairnessWarning, match="have no gradient"):
        fairness = FairnessBudget(TABLE, 0.1)
        for rows in torch.arange(2000).split(100):
            fairness((X[rows, 1] > 0).float(), rows)
    with pytest.warns(FairnessWarning, match="in eval mode"):
        trained(FairnessBudget(TABLE, 0.1).eval(), batch=4000, epochs=1)
    with pytest.warns(FairnessWarning, match="order of group"):
        fed(FairnessBudget(TABLE, 0.1), X[:, 1], GROUP.argsort().tolist())
    with warnings.catch_warnings(action="error"), torch.no_grad():
        for fairness in (FairnessBudget(TABLE, 0.1), FairnessBudget(TABLE, 0.1).eval()):
            assert all(fairness(X[rows, 1], rows) == 0 for rows in torch.arange(2000).split(100))


def test_a_collapse_and_an_end_far_over_the_budget_are_named():
    fairness = fed(FairnessBudget(TABLE, 0.1), X[:, 1], range(3000))
    with pytest.warns(FairnessWarning, match="Training has ended"):
        fairness.notify_if_unmet()
    with pytest.warns(FairnessWarning, match="collapsed"):
        fed(fairness, X[:, 1] / 100)


@pytest.mark.slow
def test_a_constant_learning_rate_ends_near_the_budget():
    x, y, group = (torch.cat(parts) for parts in zip((X, Y, GROUP), FRESH, strict=True))
    own = frontier.Problem(x, (y[:, 0] > 0).float(), group, len(X))
    gap, auc = frontier.trained(own, FairnessBudget(TABLE, 0.1), 0, falls=False)
    assert gap < 0.15
    assert auc > FAIR_AUC - 0.01


@pytest.mark.parametrize("budget", [Budget(max_gap=0.1), Budget(min_ratio=0.8, top=0.2)], ids=str)
def test_torchs_distributed_checkpoint_resumes(budget, tmp_path):
    first, second = fed(FairnessBudget(TABLE, budget=budget), X[:, 1]), FairnessBudget(TABLE, budget=budget)
    through_a_distributed_checkpoint(first, second, tmp_path)
    for rows in torch.arange(6000, 8000).split(200):
        expected, found = (value_and_gradient(one, X[rows, 1], rows) for one in (first, second))
        assert expected[1].norm() > 0
        torch.testing.assert_close(found, expected, rtol=0, atol=0)


def through_a_distributed_checkpoint(first, second, folder):
    with warnings.catch_warnings(action="ignore"):
        dcp.save({"fairness": first}, checkpoint_id=folder, no_dist=True)
        dcp.load({"fairness": second}, checkpoint_id=folder, no_dist=True)


@pytest.mark.parametrize(("version", "is_distributed"), [("v4", False), ("v4", True), ("v5", False)])
def test_counts_of_draws_that_were_coded_in_a_byte_are_decoded(version, is_distributed, tmp_path):
    packed = (ROOT / "tests/stored" / version / "budget.pt.gz").read_bytes()
    state, key = torch.load(io.BytesIO(gzip.decompress(packed)), weights_only=True), "_training.state.draws"
    state[key][:5] = torch.tensor([0, 127, 128, 160, 255])
    budget = Budget(max_mean_gap=0.05) if version == "v4" else Budget(max_gap=0.05, threshold=0)
    fairness = FairnessBudget(PropensityWeights(torch.ones(900), torch.arange(900) % 2), budget=budget)
    if is_distributed:
        through_a_distributed_checkpoint(state, fairness, tmp_path)
    else:
        fairness.load_state_dict(state)
    fairness.load_state_dict(fairness.state_dict())  # which must not decode them again
    assert fairness.state_dict()[key].tolist() == [0, 127, 138, 1610, 2**15 - 1, *state[key][5:].tolist()]
    assert fairness.penalty_weight > 0


@pytest.mark.parametrize(("classes", "groups", "sets"), [(17, 2, 1), (7, 10, 16), (3, 8, 44), (300, 2, 1)])
def test_any_number_of_outputs_resumes(classes, groups, sets, tmp_path):
    scores, table, rows = problem(rows=4000, groups=groups, sets=sets, outputs=classes)
    first, sharded, whole = (FairnessBudget(table) for _ in range(3))
    for batch in rows.split(100):
        first(scores[batch].requires_grad_(), batch)
    through_a_distributed_checkpoint(first, sharded, tmp_path)
    whole.load_state_dict(first.state_dict())
    assert sharded.penalty_weight == first.penalty_weight > 0
    expected, found, exact = (value_and_gradient(one, scores[:500], rows[:500]) for one in (first, sharded, whole))
    torch.testing.assert_close(exact, expected, rtol=0, atol=0)
    torch.testing.assert_close(found[0], expected[0], rtol=0.3 * (classes == 300), atol=0)


def test_the_state_of_a_parent_module_holds_named_tensors_for_any_device():
    parent = nn.ModuleDict({"fairness": fed(FairnessBudget(TABLE, 0.1), X[:, 1])})
    state, other = get_model_state_dict(parent), nn.ModuleDict({"fairness": FairnessBudget(TABLE, 0.1)})
    assert {tensor.dtype for tensor in state.values()} == {torch.float32, torch.int64, torch.int32}
    assert state["fairness._training.state.steering.level"] > 1
    other.load_state_dict(state)
    assert other["fairness"].scalars() == parent["fairness"].scalars()


@needs_data
@pytest.mark.parametrize("cut_off", ["threshold", "top"])
def test_120_steps_in_large_batches_end_near_the_budget(cut_off):
    assert lagrangian.trained("Adult", cut_off, "budget", 0, batch=4096, steps=120)["Gap"] == pytest.approx(
        0.05, abs=0.025
    )


@needs_data
@pytest.mark.slow
def test_a_model_that_need_not_keep_the_share_selects_fewer_and_loses_less():
    kept, free = (lagrangian.trained("HMDA", "threshold", method, 0, steps=600) for method in ("budget", "free"))
    assert free["Selected"] < 0.75 * kept["Selected"]
    assert free["Log loss"] < kept["Log loss"] - 0.004
    assert max(kept["Gap"], free["Gap"]) < 0.08
    with pytest.raises(ValueError, match="Give a Budget with a `threshold`"):
        FairnessBudget(TABLE, budget=Budget(max_gap=0.05, top=0.2), keep_share=False)


def test_the_default_dtype_does_not_round_a_threshold_and_the_share_selected_is_logged():
    scores, found = (torch.randn(len(GROUP)) + GROUP + 6.4).sigmoid(), []
    for dtype in (torch.float32, torch.bfloat16):
        fairness = FairnessBudget(TABLE, budget=Budget(max_gap=0.01, threshold=0.999))
        torch.set_default_dtype(dtype)
        try:
            for rows in torch.arange(len(GROUP)).split(500):
                fairness(scores[rows].requires_grad_(), rows).backward()
        finally:
            torch.set_default_dtype(torch.float32)
        found.append(fairness.scalars())
    assert found[0] == found[1]
    assert found[0]["train/share_selected"] == pytest.approx(float((scores >= 0.999).float().mean()), abs=0.03)


def test_compiling_weight_and_penalty_makes_no_graph_for_each_weight():
    fairness, graphs, weights = FairnessBudget(TABLE, 0.02), [], set()
    torch.compiler.reset()

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph)
    def step(scores, rows):
        return fairness.weight_and_penalty(2 * scores, rows)[1] + 1

    for rows in torch.randint(len(GROUP), (40, 500)):
        step((torch.randn(500) + GROUP[rows]).requires_grad_(), rows)
        weights.add(fairness.penalty_weight)
    assert len(graphs) <= 2 < len(weights)


@pytest.mark.parametrize(
    "size_at", [lambda call: 256 if call else 1, lambda call: 4 + 8 * call, lambda call: (2, 510)[call % 2]]
)
def test_updates_go_by_the_rows_that_come_however_the_batches_vary(size_at):
    fairness, sizes = FairnessBudget(TABLE, 0.05), [size_at(call) for call in range(80)]
    for size in sizes:
        rows = torch.randint(len(GROUP), (size,))
        fairness((torch.randn(size) + GROUP[rows]).requires_grad_(), rows)
    assert fairness._controller.state.steering.updates >= sum(sizes) // 2500


@pytest.mark.filterwarnings("error:.*order of group")
def test_scores_that_overflow_are_not_taken_for_rows_in_order():
    fairness = FairnessBudget(PropensityWeights(torch.ones(20_000), torch.arange(20_000) % 2), max_gap=0.05)
    for rows in torch.randint(20_000, (100, 256)):
        assert fairness(torch.full((256,), torch.inf, requires_grad=True), rows).isnan()
