import io
import itertools
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize
from scipy.special import expit, softmax
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score

from cifair_reg import (
    BinnedLinear,
    Correction,
    FairnessWarning,
    PropensityWeights,
    Repair,
    decision_gap,
    fit_correction,
    fit_repair,
    fit_weights,
)
from cifair_reg.repair._quantiles import isotonic


def plain(group, stratum=None):
    return PropensityWeights(np.ones(len(group)), group, stratum)


@pytest.mark.parametrize("seed", range(5))
def test_isotonic_regression_is_what_a_general_solver_finds(seed):
    rng = np.random.default_rng(seed)
    values, weights, edges = (
        rng.normal(size=15),
        rng.random(15) + 0.1,
        np.argwhere(np.tril(rng.random((15, 15)) < 0.2, -1)),
    )
    obeyed = LinearConstraint(np.eye(15)[edges[:, 0]] - np.eye(15)[edges[:, 1]], 0)
    expected = minimize(lambda x: weights @ (x - values) ** 2, np.zeros(15), constraints=obeyed, tol=1e-12).x
    np.testing.assert_allclose(isotonic(values, weights, edges.T), expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(25))
def test_maps_keep_the_budget_the_mean_each_groups_order_and_the_unit_interval(seed):
    rng = np.random.default_rng(seed)
    n, budget, sets = rng.integers(1500, 6000), rng.choice([0.03, 0.05, 0.2]), rng.integers(1, 4)
    group, stratum = 3 * rng.integers(rng.integers(2, 6), size=n), rng.integers(rng.integers(1, 3), size=n)
    scores = torch.tensor(expit(rng.normal(size=n) * (1 + group / 9) + group / 3 - stratum))
    table = PropensityWeights(rng.uniform(0.9, 1.1, (n, sets)), group, stratum)
    repaired = (repair := fit_repair(scores, table, budget))(scores, group, stratum)
    assert 0.8 * budget < decision_gap(repaired, table).value <= repair.gap + 1e-6 <= budget + 2e-6
    assert float(repaired.mean()) == pytest.approx(float(scores.mean()), abs=1e-3)
    line = torch.linspace(0, 1, 2001, dtype=torch.float64)
    for own_group, own_stratum in itertools.product(set(group), set(stratum)):
        own = (group == own_group) & (stratum == own_stratum)
        assert (repaired[own][scores[own].argsort()].diff() > 0).all()
        mapped = repair(line, np.full(2001, own_group), np.full(2001, own_stratum))
        assert (mapped.diff() >= 0).all() and mapped[0] >= 0 and mapped[-1] <= 1


def test_two_shifted_normals_move_no_more_than_a_shift_that_reaches_the_budget():
    group = np.arange(40_000) % 2
    scores = torch.tensor(np.random.default_rng(0).normal(size=40_000) + group)
    repair = fit_repair(scores, plain(group), 0.1)
    needed = (1 - 2 * float(torch.special.ndtri(torch.tensor(0.55)))) / 2
    assert 0.7 * needed < float((repair(scores, group) - scores).square().mean().sqrt()) < needed
    far = repair(torch.tensor([-1e6, -50, 50, 1e6]), [0] * 4)
    assert far.dtype == torch.float32
    assert bool((far.diff() > 0).all())


def test_scores_within_the_budget_are_untouched_stratum_by_stratum():
    rng = np.random.default_rng(0)
    group, stratum = rng.integers(2, size=(2, 8000))
    scores = torch.tensor(rng.normal(size=8000) + group * np.where(stratum, 1, 0.05))
    changed = (fit_repair(scores, plain(group, stratum), 0.08)(scores, group, stratum) != scores).numpy()
    assert not (changed[stratum == 0].any())
    assert changed[stratum == 1].mean() > 0.9


def confounded(rows, seed, force=None):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=rows)
    a = (rng.random(rows) < expit(-z)).astype(int) if force is None else np.full(rows, force)
    return {"a": a, "z": z}, torch.tensor(z + 1.2 * a + rng.normal(size=rows))


def test_maps_close_the_true_gap_of_new_rows_under_confounding():
    frame, scores = confounded(20_000, 0)
    true_gaps = []
    for parents in (["z"], []):
        repair = fit_repair(scores, fit_weights(frame, [parents], "a"), 0.05, margin=1)
        forced = [repair(confounded(50_000, 1, a)[1], np.full(50_000, a)) for a in (0, 1)]
        true_gaps.append(ks_2samp(*forced).statistic)
    assert true_gaps[0] < 0.06 < 0.2 < true_gaps[1]


def test_conflicting_sets_and_deciles_are_said_and_come_as_near_as_they_can():
    frame, scores = confounded(20_000, 0)
    both = fit_weights(frame, [[], ["z"]], "a")
    deciles = (scores.argsort().argsort() // 2000).double()
    for given, table, cause, most in (
        (scores, both, "sets conflict", 0.14),
        (deciles, both.unadjusted(), "tied", 0.06),
    ):
        with pytest.warns(FairnessWarning, match=cause):
            repair = fit_repair(given, table, 0.01)
        repaired = repair(given, frame["a"])
        assert decision_gap(repaired, table).value == pytest.approx(repair.gap)
        assert repair.gap < most
        assert all(len(repaired[frame["a"] == a].unique()) == len(given[frame["a"] == a].unique()) for a in (0, 1))


def test_scores_that_are_mostly_zero_stay_tied_across_groups():
    rng = np.random.default_rng(0)
    group = np.arange(10_000) % 2
    scores = torch.tensor((rng.random(10_000) < 0.4) * rng.random(10_000) * (1 + 2 * group))
    with warnings.catch_warnings(action="error"):
        repaired = fit_repair(scores, plain(group), 0.03)(scores, group)
    assert decision_gap(repaired, plain(group)).value <= 0.03
    assert np.corrcoef(scores, repaired)[0, 1] > 0.8


def test_a_tie_between_groups_survives_rounding():
    group = np.arange(1000) % 2
    scores = torch.tensor(np.array([0.1, 0.3, 0.7, 0.9])[np.arange(1000) % 4])
    repair = fit_repair(scores, plain(group))
    assert decision_gap(repair(scores.float().double(), group), plain(group)).value < 1e-9
    assert len(repair(scores, group).unique()) == 2


def test_tiny_and_unknown_groups_do_not_spoil_the_large_ones():
    group = np.repeat([0, 1, 2, 3, 4], [3000, 3000, 8, 1, 5])
    scores, table = torch.tensor(np.random.default_rng(0).normal(size=len(group)) + group), plain(group)
    with pytest.warns(FairnessWarning) as notes:
        repair = fit_repair(scores[:-5], table, 0.05, rows=np.arange(len(group) - 5))
    assert "group 2; group 3; group 4" in str(notes[0].message)
    repaired = repair(scores, group)
    assert ks_2samp(repaired[group == 0], repaired[group == 1]).statistic <= 0.05
    assert torch.equal(repaired[-5:], scores[-5:])
    with pytest.warns(FairnessWarning, match="never saw"):
        assert repair([0.25], [9]).tolist() == [0.25]


@pytest.mark.slow
def test_two_class_probabilities_keep_their_sum_and_more_are_sent_to_the_network():
    group = np.arange(3000) % 2
    logits = np.random.default_rng(0).normal(size=(3000, 3)) + np.outer(group, [1, 0, 0])
    two = fit_repair(given := softmax(logits[:, :2], 1), plain(group))(given, group)
    np.testing.assert_allclose(two.sum(1), 1)
    assert decision_gap(two, plain(group)).value <= 0.05
    with pytest.raises(ValueError, match="fit_correction"):
        fit_repair(three := softmax(logits, 1), plain(group))
    corrected = fit_correction(three, group[:, None], plain(group), 0.08)(three, torch.tensor(group[:, None]).float())
    np.testing.assert_allclose(corrected.sum(1), 1)
    assert decision_gap(corrected, plain(group)).value < 0.08
    assert np.corrcoef(corrected[:, 0], three[:, 0])[0, 1] > 0.85


@pytest.mark.slow
def test_the_network_repairs_points_that_run_against_their_target_without_reading_the_group():
    rng = np.random.default_rng(0)
    a, merit = rng.integers(2, size=8000), rng.normal(size=8000)
    proxy = 2 * a - 1 + 0.5 * rng.normal(size=8000)
    failed = rng.logistic(size=8000) > 2 * merit + proxy
    points, inputs = torch.tensor(600 + 50 * (merit + proxy)), torch.tensor(np.column_stack([merit, proxy])).float()
    half, table = np.arange(4000), plain(a)
    correction = fit_correction(points[half], inputs[half], table, 0.1, target=failed[half], rows=half)
    found = correction(points, inputs)[4000:]
    assert decision_gap(found, table, half + 4000).value < 0.12
    assert roc_auc_score(~failed[4000:], found) > roc_auc_score(~failed, merit) - 0.01
    assert float(found.mean()) == pytest.approx(600, abs=10)

    for module, kind, arguments in (
        (correction, Correction, (points, inputs)),
        (fit_repair(points, table), Repair, (points, a)),
    ):
        module.save(file := io.BytesIO())
        assert torch.equal(kind.load(io.BytesIO(file.getvalue()))(*arguments), module(*arguments))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: fit_repair([0.1, np.nan, 0.3, 0.4], table), "all finite"),
        (lambda table: fit_repair([0.1, 0.2], table), "one row index per prediction"),
        (lambda table: fit_repair([1, 2, 3, 4], table, 5), "0.05 for 5 points"),
        (lambda table: fit_repair([1, 2, 3, 4], table)([1.0], [0]), "2 strata"),
        (lambda table: fit_repair([1, 2, 3, 4], table)([1.0], ["f"], [0]), "Expected numbers"),
        (lambda table: fit_correction([1, 2, 3, 4], np.zeros((3, 1)), table), r"shape \(4, features\)"),
    ],
)
def test_a_mistake_gets_a_message(call, message):
    with pytest.raises(ValueError, match=message):
        call(plain([0, 1, 0, 1], [0, 0, 1, 1]))


def test_the_first_layer_cuts_at_a_spike_and_not_along_a_line():
    x = torch.randn(5000, 3, generator=torch.manual_seed(0))
    y = x[:, :1] + 2 * ((x[:, 1:2] - 1).abs() < 0.05) + torch.randn(5000, 1)
    layer = BinnedLinear.fit(x, y, 4)
    assert all((layer.cuts[layer.columns == 1] - edge).abs().min() < 0.01 for edge in (0.95, 1.05))
    assert int((layer.columns != 1).sum()) <= 2
    torch.nn.init.normal_(layer.steps)
    (loaded := BinnedLinear(3, 4)).load_state_dict(layer.state_dict())
    assert torch.equal(loaded(x), layer(x))
