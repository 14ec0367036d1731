import io
import itertools
import math
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

from benchmarks.truth import interventions, kolmogorov_gap
from cifair_reg import FairnessBudget, FairnessWarning, InterventionalFairnessLoss, PropensityWeights, decision_gap
from datamodules import SyntheticDataModule
from tests.helpers.batches import problem, value_and_gradient
from tests.helpers.marks import ROOT
from tests.helpers.people import FAIR_AUC, FRESH, GROUP, TABLE, X, auc_of, fed, gap_of, trained


@pytest.mark.parametrize(
    ("max_gap", "options"),
    [
        (0.1, {"batch": 8, "epochs": 2}),
        (0.1, {"batch": 8, "accumulate": 8, "epochs": 2}),
        (0.2, {}),
        (0.1, {"batch": 1024, "epochs": 40}),
    ],
    ids=["batches of 8", "accumulated", "wide budget", "large batches"],
)
def test_one_training_ends_near_the_budget_and_keeps_its_accuracy(max_gap, options):
    fairness = FairnessBudget(TABLE, max_gap=max_gap)
    assert fairness.penalty_weight == 0
    assert math.isnan(fairness.gap)
    scores = trained(fairness, **options)[0](FRESH[0])
    assert max_gap - 0.06 < gap_of(scores) < max_gap + 0.02
    assert fairness.scalars()["train/gap"] == pytest.approx(gap_of(scores), abs=0.05)
    assert auc_of(scores) > FAIR_AUC


@pytest.mark.slow
def test_under_confounding_it_is_the_true_interventional_gap_that_is_kept():
    data = SyntheticDataModule(rows=20_000, batch_size=128)
    torch.manual_seed(0)
    model, fairness = nn.Linear(data.n_features, 1), FairnessBudget(data.table, max_gap=0.1)
    optimizer, loader = torch.optim.Adam(model.parameters()), data.train_dataloader()
    steps = itertools.count()
    for _ in range(8):
        for x, y, rows in loader:
            optimizer.param_groups[0]["lr"] = 0.01 * (1 - next(steps) / (8 * len(loader)))
            optimizer.zero_grad()
            (functional.mse_loss(out := model(x), y) + fairness(out, rows)).backward()
            optimizer.step()
    (samples,) = interventions(data.scm, 5000)
    assert 0.03 < kolmogorov_gap([model(data.encode(one)).detach().numpy() for one in samples]) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"task": lambda out, y: functional.mse_loss(out, 300 * y), "view": lambda out: 300 * out},
        {"task": lambda out, y: functional.mse_loss(out, y / 300), "view": lambda out: out / 300},
        {"task": lambda out, y: functional.binary_cross_entropy(out, (y > 0).float()), "view": torch.sigmoid},
    ],
    ids=["large units", "small units", "probabilities"],
)
def test_the_weight_follows_the_units_of_the_outputs(options):
    scores = trained(FairnessBudget(TABLE, max_gap=0.1), epochs=8, **options)[0](FRESH[0])
    assert gap_of(scores) < 0.14
    assert auc_of(scores) > FAIR_AUC - 0.01


def classes(out, y):
    return functional.cross_entropy(out, torch.bucketize(y[:, 0], torch.tensor([-0.7, 0.7][: out.shape[1] - 1])))


def labels(out, y):
    return functional.binary_cross_entropy_with_logits(out, (y > torch.tensor([-1, 0, 1])).float())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "outputs", "multiclass"),
    [
        (classes, 2, None),
        (classes, 2, True),
        (classes, 3, None),
        (classes, 3, True),
        (labels, 3, None),
        (labels, 3, False),
    ],
)
def test_several_classes_or_labels_need_no_centring(task, outputs, multiclass):
    out = trained(FairnessBudget(TABLE, 0.1, multiclass=multiclass), task=task, outputs=outputs, epochs=6)[0](FRESH[0])
    scores = out.softmax(1) if task is classes else out
    assert gap_of(scores) < 0.125
    assert auc_of(scores[:, -1]) > FAIR_AUC - 0.01


def test_noise_that_softmax_ignores_hides_nothing():
    logits = torch.stack([X[:, 1], -X[:, 1], 0 * X[:, 1]], 1) + 100 * torch.randn(len(X), 1)
    fairness = FairnessBudget(TABLE, 0.1)
    for rows in torch.arange(len(X)).split(200):
        fairness(logits[rows].requires_grad_(), rows)
    assert decision_gap(logits, TABLE).value < 0.05
    assert fairness.gap == pytest.approx(decision_gap(logits.softmax(1), TABLE).value, abs=0.04)


@pytest.mark.slow
def test_a_budget_that_the_rows_cannot_measure_is_named_and_flattens_nothing():
    with pytest.warns(FairnessWarning, match="0.1 points is tighter than these rows can measure") as caught:
        model, weights = trained(FairnessBudget(TABLE, max_gap=0.001), epochs=12)
    assert len(caught) == 1
    assert weights.max() < 150
    assert gap_of(model(FRESH[0])) < 0.07
    assert auc_of(model(FRESH[0])) > FAIR_AUC - 0.01


def test_a_model_within_the_budget_is_left_alone_and_one_that_cannot_move_meets_a_limit():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fed(FairnessBudget(TABLE, 0.1), X[:, 0], epochs=3).penalty_weight < 0.11
    with pytest.warns(FairnessWarning, match="at its limit"):
        limit = fed(FairnessBudget(TABLE, 0.1), X[:, 1], epochs=4).penalty_weight
    assert fed(FairnessBudget(TABLE, 0.1), X[:, 1], epochs=8).penalty_weight == pytest.approx(limit, rel=0.1)
    assert 1 < limit < 200


def test_observing_rows_that_were_trained_on_is_noticed():
    with pytest.warns(FairnessWarning, match="positions that training has used"):
        fed(FairnessBudget(TABLE, 0.1), X[:, 0]).observe(X[6000:, 0], range(2000))


@pytest.mark.parametrize(
    "make", [lambda: FairnessBudget(TABLE, 0.1), lambda: InterventionalFairnessLoss(TABLE, memory=700)]
)
def test_state_resumes_to_the_same_values_and_evaluation_leaves_it_alone(make):
    first, second, rows = fed(make(), X[:, 1], range(3050)), make(), torch.arange(7000, 7100)
    torch.save(first.state_dict(), file := io.BytesIO())
    assert len(file.getvalue()) < 650_000
    with torch.no_grad():
        first(X[rows, 0].requires_grad_(), rows)
    first(X[rows, 0], rows)
    first.eval()(X[rows, 0].requires_grad_(), rows)
    first.train().to(torch.bfloat16)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for batch in torch.arange(3000, 8000).split(130):
        expected, found = (value_and_gradient(one, X[batch, 1], batch) for one in (first, second))
        assert expected[0] > 0
        torch.testing.assert_close(found, expected, rtol=0, atol=0)
    with pytest.raises(ValueError, match="This state was saved for"):
        type(first)(problem()[1], memory=5).load_state_dict(first.state_dict())


def test_a_stored_budget_of_version_1_goes_on():
    fairness = FairnessBudget(PropensityWeights(torch.ones(600), torch.arange(600) % 2), 0.2)
    fairness.load_state_dict(torch.load(ROOT / "tests/stored/v1/budget.pt", weights_only=True))
    assert (fairness.penalty_weight, fairness.gap) == pytest.approx((2.4596, 0.6760), rel=1e-3)
    assert fairness(torch.zeros(1, requires_grad=True), [0]) > 0.1  # one row alone would cost nothing


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.slow
def test_with_memory_small_batches_give_the_gradient_of_a_large_one(outputs):
    y, table, rows = problem(rows=4000, groups=8, outputs=outputs, shift=0.3)
    whole = value_and_gradient(InterventionalFairnessLoss(table), y, rows)

    def in_batches(loss):
        values, gradients = zip(*(value_and_gradient(loss, y[batch], batch) for batch in rows.split(8)), strict=True)
        return float(torch.stack(values[250:]).mean()), torch.cat(gradients[250:]).flatten() * 8 / 4000

    value, gradient = in_batches(InterventionalFairnessLoss(table, memory=2000))
    expected = whole[1][2000:].flatten()
    assert value == pytest.approx(float(whole[0]), rel=0.15)
    assert (gradient - expected).norm() < 0.25 * expected.norm()
    assert (in_batches(InterventionalFairnessLoss(table))[1] - expected).norm() > 0.9 * expected.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_odd_batches_neither_break_nor_poison_the_memory(dtype):
    fairness, rows = fed(FairnessBudget(TABLE, 0.1), X[:, 1].to(dtype)), torch.arange(50)
    assert not fairness((X[rows, 1] / 0).to(dtype).requires_grad_(), rows).isfinite()
    for batch in (rows[:0], rows[:1], torch.arange(8000).repeat(2), rows):
        value, gradient = value_and_gradient(fairness, X[batch, 1].to(dtype), batch)
        assert (value.isfinite() & gradient.isfinite().all()).item()
    assert value > 0
    with pytest.raises(ValueError, match="outputs, as in earlier batches"):
        fairness(X[rows].requires_grad_(), rows)


def test_scores_that_spread_under_the_penalty_do_not_raise_its_limit():
    fairness = fed(FairnessBudget(TABLE, 0.1), X[:, 1])
    for scale in (1, 10, 100):
        fed(fairness, scale * (X[:, 0] + 0.5 * GROUP), epochs=2)
    assert fairness.penalty_weight <= 200


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_term_is_the_plain_loss_of_each_output_to_within_its_bins(outputs):
    y, table, rows = problem(rows=6000, strata=2, outputs=outputs, sets=3 if outputs == 1 else 1)
    budget, loss = FairnessBudget(table, multiclass=False), InterventionalFairnessLoss(table, bandwidth="robust")
    value, gradient = value_and_gradient(lambda *batch: budget.weight_and_penalty(*batch)[1], y, rows)
    expected = value_and_gradient(lambda y, rows: sum(loss(own, rows) for own in y.T), y, rows)
    assert float(value) == pytest.approx(float(expected[0]), rel=0.06)
    assert (gradient - expected[1]).norm() < 0.25 * expected[1].norm()


def test_a_row_of_huge_weight_counts_in_full_but_cannot_jolt_the_model():
    weights, rows = torch.ones(8000).index_fill(0, torch.tensor(7000), 20), torch.arange(7000, 7050)
    scores = X[:, 1].index_fill(0, torch.tensor([7000, 7001]), 0.5)
    group = GROUP.index_fill(0, torch.tensor([7000, 7001]), 1)

    def value_and_slopes(weights):
        budget = fed(FairnessBudget(PropensityWeights(weights, group), 0.1, memory=500), scores)
        return value_and_gradient(lambda *batch: budget.weight_and_penalty(*batch)[1], scores[rows], rows)

    value, gradient = value_and_slopes(weights)
    assert 2 < gradient[0] / gradient[1] < 3.5
    assert value < 0.9 * value_and_slopes(weights.clamp_max(3))[0]  # it pulls its group towards the other


def test_a_compiled_step_is_not_compiled_again_as_the_weight_moves():
    fairness, graphs = FairnessBudget(TABLE, 0.1), []
    step = torch.compile(lambda x, rows: fairness(2 * x, rows), backend=lambda graph, _: graphs.append(graph) or graph)
    assert fed(step, X[:, 1]) is step
    assert fairness.penalty_weight == fed(FairnessBudget(TABLE, 0.1), 2 * X[:, 1]).penalty_weight > 1
    assert len(graphs) == 1


@pytest.mark.parametrize(
    "options", [{"max_gap": 5}, {"max_gap": 0}, {"max_gap": None}, {"memory": -1}, {"memory": 1.5}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        FairnessBudget(TABLE, **options)
