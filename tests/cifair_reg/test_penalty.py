import copy
import math

import pytest
import torch
from torchmetrics import MeanAbsoluteError, MetricCollection

from cifair_reg import (
    FairnessBudget,
    FairnessWarning,
    InterventionalFairnessLoss,
    InterventionalUnfairness,
    PropensityWeights,
    decision_gap,
    mellowmax,
    unfairness_per_set,
)
from tests.helpers.batches import problem, value_and_gradient

SCALES = (0.5, 1, 2, 4, 8, 16)


def kernel_matrix(y, bandwidth):
    return sum(torch.exp(-(torch.cdist(y, y) ** 2) / (2 * (s * bandwidth) ** 2)) for s in SCALES) / len(SCALES)


def exact_kernel_sum(y, table, bandwidth):
    kernel, values = kernel_matrix(y.double(), bandwidth), []
    for weights in table.weights.double().T:
        total = 0
        for stratum in table.stratum.unique():
            masses = [weights * (table.group == g) * (table.stratum == stratum) for g in table.group.unique()]
            masses = torch.stack([mass / mass.sum() for mass in masses])
            total += sum(d @ kernel @ d for d in masses - masses.mean(0))
        values.append(total)
    return torch.stack(values).float()


@pytest.mark.parametrize(("outputs", "strata", "features"), [(1, 1, "paired"), (3, 2, "paired"), (1, 2, "phase")])
def test_the_plug_in_is_the_exact_weighted_kernel_sum(outputs, strata, features):
    y, table, rows = problem(outputs=outputs, strata=strata)
    loss = InterventionalFairnessLoss(table, bandwidth=0.7, debias=False, n_features=16_384, features=features)
    torch.testing.assert_close(loss.per_set(y, rows), exact_kernel_sum(y, table, 0.7), rtol=0.04, atol=0)


def test_the_median_bandwidth_is_the_median_distance():
    y, table, rows = problem(outputs=2)
    loss = InterventionalFairnessLoss(table, bandwidth="median", debias=False, n_features=8192)
    expected = exact_kernel_sum(y, table, float(torch.pdist(y).median()))
    torch.testing.assert_close(loss.per_set(y, rows), expected, rtol=0.04, atol=0)


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_robust_bandwidth_is_the_kernel_sum_of_squashed_predictions(outputs):
    y, table, rows = problem(outputs=outputs)
    y = y.exp()
    squashed = torch.tanh((y - y.mean(0)) / (2 * 1.2533 * (y - y.mean(0)).abs().mean(0)))
    expected = exact_kernel_sum(squashed / (squashed - squashed.mean(0)).abs().mean(0), table, 1.2533)
    loss = InterventionalFairnessLoss(table, bandwidth="robust", debias=False, n_features=16_384)
    torch.testing.assert_close(loss.per_set(y, rows), expected, rtol=0.04, atol=0)


def test_a_long_tail_hides_unfairness_from_the_plain_spread_but_not_from_the_robust_one():
    y, table, rows = problem(rows=4000, shift=0.5)
    tailed = y + 1000 * (rows[:, None] < 40)
    plain, robust = (InterventionalFairnessLoss(table, bandwidth=bandwidth) for bandwidth in (None, "robust"))
    assert plain(tailed, rows) < 0.1 * plain(y, rows)
    assert robust(tailed, rows) > 0.5 * robust(y, rows)


def test_debiasing_gives_the_u_statistic_of_two_groups():
    y, table, _ = problem(groups=2, sets=1, shift=1)
    kernel, w = kernel_matrix(y.double(), 1).fill_diagonal_(0), table.weights[:, 0].double()
    a, b = w * (table.group == 0), w * (table.group == 1)
    within = sum(v @ kernel @ v / (v.sum() ** 2 - v @ v) for v in (a, b))
    expected = (within - 2 * a @ kernel @ b / (a.sum() * b.sum())) / 2
    value = unfairness_per_set(y, table.weights, table.group, n_groups=2, bandwidth=1, n_features=8192)
    assert float(value) == pytest.approx(float(expected), rel=0.01)


@pytest.mark.parametrize("options", [{"bandwidth": 1.0, "debias": False}, {}, {"bandwidth": "robust"}])
@pytest.mark.parametrize("outputs", [1, 2])
def test_the_gradient_matches_finite_differences(options, outputs):
    y, table, rows = problem(rows=40, outputs=outputs, shift=1)
    loss = InterventionalFairnessLoss(table, relative_temperature=False, **options)
    assert torch.autograd.gradcheck(lambda y: loss(y, rows), y.double().requires_grad_())


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e6, 0), (1, 1000), (-3, 2)])
@pytest.mark.parametrize("bandwidth", [None, "robust"])
def test_scaling_and_shifting_leave_standardised_predictions_alone(scale, shift, bandwidth):
    y, table, rows = problem()
    loss = InterventionalFairnessLoss(table, bandwidth=bandwidth)
    assert float(loss(y * scale + shift, rows)) == pytest.approx(float(loss(y, rows)), rel=0.01)


def test_a_fair_predictor_pays_little_of_the_plug_ins_charge():
    _, table, rows = problem(rows=256, groups=32, sets=1)
    losses = InterventionalFairnessLoss(table), InterventionalFairnessLoss(table, debias=False)
    ours, plug_in = torch.tensor([[loss(y, rows) for loss in losses] for y in torch.randn(100, 256)]).T
    assert ours.min() >= 0
    assert ours.mean() < 0.15 * plug_in.mean()


TAILS = {
    "normal": lambda y: y,
    "log-normal": lambda y: (1.5 * y).exp(),
    "cauchy": lambda y: y + torch.empty_like(y).cauchy_(),
    "outlier": lambda y: y.index_fill(0, torch.tensor([5]), 2000),
    "few values": lambda y: y.round() + 0.01 * y,
}


@pytest.mark.parametrize("tail", TAILS)
@pytest.mark.parametrize("n_rows", [256, 4096])
def test_the_grid_agrees_with_the_direct_features(tail, n_rows):
    for seed in range(3):
        y, table, rows = problem(rows=n_rows, groups=8, shift=0.4, seed=seed)
        y, loss = TAILS[tail](y), InterventionalFairnessLoss(table)
        (fast, slope), (direct, exact_slope) = (value_and_gradient(loss, one, rows) for one in (y, y.double()))
        assert float(fast) == pytest.approx(float(direct), rel=0.02)
        assert direct == 0 or torch.cosine_similarity(slope.double(), exact_slope, dim=0) > 0.99


@pytest.mark.parametrize(
    "options", [{}, {"debias": False, "bandwidth": "median"}, {"bandwidth": 1.0}, {"bandwidth": "robust"}]
)
@pytest.mark.parametrize("outputs", [1, 3])
def test_degenerate_batches_cost_nothing_and_have_a_finite_gradient(options, outputs):
    y, table, rows = problem(outputs=outputs)
    loss = InterventionalFairnessLoss(table, **options)
    one_group = rows[table.group == 1]
    for scores, chosen in [
        (y[:0], rows[:0]),
        (y[:1], rows[:1]),
        (y[one_group], one_group),
        (0 * y, rows),
        (0 * y + 0.3, rows),
    ]:
        value, gradient = value_and_gradient(loss, scores, chosen)
        assert 0 <= value < 1e-6
        assert (gradient.abs() < 1e-4).all()


def test_an_absent_group_is_left_out_and_ids_may_have_holes():
    y, table, rows = problem(groups=3)
    kept = rows[table.group != 1]
    alone = PropensityWeights(table.weights[kept], table.group[kept] * 1000 - 7)
    first, second = (InterventionalFairnessLoss(one, debias=False) for one in (table, alone))
    torch.testing.assert_close(first.per_set(y[kept], kept), second.per_set(y[kept], torch.arange(len(kept))))
    assert list(alone.group_names) == [-7, 1993]


def test_a_tiny_group_counts_little_unless_the_plug_in_is_asked_for():
    torch.manual_seed(0)
    group = torch.tensor([0] * 1000 + [1] * 1000 + [2] * 10)
    y, table = torch.randn(2010) + 3 * (group == 2), PropensityWeights(torch.ones(2010), group)
    ours, plug_in = (InterventionalFairnessLoss(table, debias=one)(y, torch.arange(2010)) for one in (True, False))
    assert 0 < ours < 0.03 * plug_in


def test_mellowmax_lies_between_the_mean_and_the_maximum():
    values = torch.tensor([0.05] + [0.0] * 63)
    assert float(mellowmax(values, 10, relative=False)) == pytest.approx(math.log((math.exp(0.5) + 63) / 64) / 10, 1e-4)
    assert float(mellowmax(values)) == pytest.approx(0.005 * math.log((math.exp(10) + 63) / 64), 1e-4)
    assert mellowmax(values, math.inf) == values[0]
    assert float(mellowmax(values, 1e-3)) == pytest.approx(float(values.mean()), rel=0.01)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_changes_only_the_inputs_rounding(dtype):
    y, table, rows = problem(rows=3000)
    table = PropensityWeights(table.weights * 1e30, table.group)
    reference = InterventionalFairnessLoss(table)(y.to(dtype).float(), rows)
    parent = torch.nn.ModuleList([InterventionalFairnessLoss(table), InterventionalUnfairness(table)]).to(dtype)
    with torch.autocast("cpu", dtype):
        value, gradient = value_and_gradient(parent[0], y.to(dtype), rows)
    assert value == reference > 0
    assert gradient.isfinite().all()
    assert parent[1](y.to(dtype), rows) >= reference
    assert not parent.state_dict()


def test_nan_predictions_reach_the_result():
    y, table, rows = problem()
    assert InterventionalFairnessLoss(table)(y.index_fill(0, rows[:1], math.nan), rows).isnan()


@pytest.mark.slow
@pytest.mark.parametrize(("outputs", "backend"), [(1, "inductor"), (3, "aot_eager")])
def test_the_loss_compiles_as_one_graph(outputs, backend):
    options = {"seed": 41, "bandwidth": "robust" if outputs > 1 else None}
    y, table, rows = problem(outputs=outputs, strata=2, sets=9)  # enough sets for vectorised sums
    compiled = torch.compile(InterventionalFairnessLoss(table, **options), fullgraph=True, backend=backend)
    for count in (300, 200) if backend == "aot_eager" else (300,):
        value, gradient = value_and_gradient(compiled, y[:count], rows[:count])
        eager = value_and_gradient(InterventionalFairnessLoss(table, **options), y[:count].double(), rows[:count])
        torch.testing.assert_close((value.double(), gradient.double()), eager, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("outputs", [1, 3])
def test_no_value_is_read_from_a_device(outputs):
    """A meta tensor has no values, so reading one raises."""
    y, table, rows = problem(outputs=outputs)
    loss = InterventionalFairnessLoss(table)
    assert value_and_gradient(loss, y.to("meta"), rows.to("meta"))[1].shape == y.shape
    moved = loss._lookup._ready[0]
    loss(y.to("meta"), rows)
    assert loss._lookup._ready[0] is moved


def test_a_first_call_in_inference_mode_does_not_spoil_training():
    y, table, rows = problem()
    loss, state = InterventionalFairnessLoss(table, seed=77), torch.get_rng_state()
    with torch.inference_mode():
        first = loss(y, rows)
    assert value_and_gradient(copy.deepcopy(loss), y, rows)[0] == first
    assert torch.equal(state, torch.get_rng_state())


def test_rows_beyond_one_chunk_are_all_counted():
    y, table, rows = problem(rows=70_000, sets=1)
    loss = InterventionalFairnessLoss(table, n_features=12)
    assert float(loss(y.double(), rows)) == pytest.approx(float(loss(y, rows)), rel=2e-3)


def test_thin_batches_are_reported_once(recwarn):
    y, table, rows = problem(rows=3200, groups=32)
    loss = InterventionalFairnessLoss(table)
    with pytest.warns(FairnessWarning, match="fewer than 4 rows"):
        value_and_gradient(loss, y[:64], rows[:64])
    value_and_gradient(loss, y[:64], rows[:64])
    value_and_gradient(InterventionalFairnessLoss(table), y[:512], rows[:512])
    assert not recwarn.list


ONES, IDS = torch.ones(4, 2), torch.tensor([0, 0, 1, 1])
TABLE = PropensityWeights(ONES, IDS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PropensityWeights(-ONES, IDS), "8 negative"),
        (lambda: PropensityWeights(ONES * math.nan, IDS), "8 NaN"),
        (lambda: PropensityWeights(ONES, IDS[:3]), "one group id per row"),
        (lambda: PropensityWeights(ONES, IDS / 2), "integer group ids"),
        (lambda: PropensityWeights(ONES, list("aabb")), "integer group ids"),
        (lambda: InterventionalFairnessLoss(TABLE)(ONES, IDS + 3), "from 0 to 3, but got 4"),
        (lambda: InterventionalFairnessLoss(TABLE)(ONES, IDS - 1), "but got -1"),
        (lambda: InterventionalFairnessLoss(TABLE)(ONES, IDS[:2]), "one row index per prediction"),
        (lambda: InterventionalFairnessLoss(TABLE)(ONES, IDS.float()), "integer row"),
        (lambda: InterventionalFairnessLoss(TABLE)(ONES[..., None], IDS), r"\(4, 2, 1\)"),
        (lambda: InterventionalFairnessLoss(TABLE, bandwidth=0), "bandwidth"),
        (lambda: InterventionalFairnessLoss(TABLE, n_features=127), "even"),
        (lambda: InterventionalFairnessLoss(TABLE, temperature=0), "temperature"),
        (lambda: InterventionalFairnessLoss(TABLE, features="phase"), "debias=False"),
        (lambda: unfairness_per_set(ONES, ONES, IDS, n_groups=1), "group indices from 0 to 0"),
        (lambda: unfairness_per_set(ONES, -ONES, IDS, n_groups=2), "negative"),
    ],
)
def test_bad_input_says_what_was_expected(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("options", [{"temperature": math.inf}, {"bandwidth": "robust", "relative_temperature": False}])
@pytest.mark.parametrize(("outputs", "dtype"), [(1, torch.float32), (1, torch.float64), (2, torch.float64)])
def test_second_derivatives_match_finite_differences_of_the_gradient(options, outputs, dtype):
    y, table, rows = problem(rows=60, outputs=outputs, shift=1)
    loss, direction, y = InterventionalFairnessLoss(table, **options), torch.randn_like(y).double(), y.double()
    ahead, behind = (value_and_gradient(loss, y + step * direction, rows)[1] for step in (1e-6, -1e-6))
    (gradient,) = torch.autograd.grad(loss(y := y.to(dtype).requires_grad_(), rows), y, create_graph=True)
    (product,) = torch.autograd.grad(gradient, y, direction.to(dtype))
    assert (product - (ahead - behind) / 2e-6).norm() < 1e-3 * product.norm()
    (gradient,) = torch.autograd.grad(InterventionalFairnessLoss(table)(y, rows), y, create_graph=True)
    with pytest.raises(RuntimeError, match="relative_temperature=False"):
        torch.autograd.grad(gradient.square().sum(), y)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bandwidth": "robust", "temperature": math.inf},
        {"debias": False, "memory": 500},
        {"relative_temperature": False},
    ],
)
def test_the_written_out_gradient_is_autograds(options):
    y, table, rows = problem(rows=900, strata=2, sets=5)
    fast, direct = (InterventionalFairnessLoss(table, **options) for _ in range(2))
    for batch in rows.split(300):
        found, expected = (
            value_and_gradient(fast, y[batch], batch),
            value_and_gradient(direct, y[batch].double(), batch),
        )
        assert float(found[0]) == pytest.approx(float(expected[0]), rel=2e-3)
        assert (found[1] - expected[1]).norm() < 0.02 * expected[1].norm()


def test_class_labels_in_place_of_rows_are_noticed_everywhere():
    y, table, rows = problem()
    labels = (y[:, 0] > 0).long()
    collection = MetricCollection([MeanAbsoluteError(), InterventionalUnfairness(table)])
    budget = FairnessBudget(table)
    for slip in (
        lambda: collection(y[:, 0], labels),
        lambda: decision_gap(y, table, labels),
        lambda: value_and_gradient(InterventionalFairnessLoss(table), y[:16], labels[:16]),
        lambda: [value_and_gradient(budget, y[batch], labels[batch]) for batch in rows.split(4)],
    ):
        with pytest.warns(FairnessWarning, match="like class labels"):
            slip()
