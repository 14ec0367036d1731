import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import RandomForestClassifier
from sklearn.neighbors import KNeighborsClassifier
from torch.utils.data import DataLoader, TensorDataset, random_split

import graphs
from benchmarks.truth import kolmogorov_gap
from cifair_reg import (
    FairnessWarning,
    GroupBalancedBatchSampler,
    InterventionalUnfairness,
    PropensityWeights,
    WithRows,
    decision_gap,
    fit_weights,
)
from cifair_reg.weights import _propensity, fit_logistic, logistic_probabilities


def confounded(rows=8000, link=lambda z: 1.2 * z, do=None, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=rows)
    a = (rng.random(rows) < expit(link(z))).astype(int) if do is None else np.full(rows, do)
    return pd.DataFrame({"z": z, "a": a, "score": link(z) + 0.8 * a + rng.normal(size=rows)})


def unfairness(scores, table):
    return float(InterventionalUnfairness(table)(torch.tensor(scores.to_numpy()), torch.arange(len(table))))


@pytest.mark.parametrize("link", [lambda z: 1.2 * z, lambda z: 1.5 * np.cos(2 * z), lambda z: 2 * np.tanh(z * z - 1)])
def test_weighted_measures_match_true_interventions_and_unweighted_ones_do_not(link):
    frame = confounded(12_000, link)
    arms = [confounded(30_000, link, do=value, seed=1) for value in (0, 1)]
    both = pd.concat(arms)
    true_gap = kolmogorov_gap([arm[["score"]].to_numpy() for arm in arms])
    true_unfairness = unfairness(both["score"], PropensityWeights(np.ones(len(both)), both["a"]))
    weighted, plain = (fit_weights(frame, [columns], ["a"]) for columns in (["z"], []))
    assert decision_gap(frame["score"], weighted).value == pytest.approx(true_gap, abs=0.03)
    assert decision_gap(frame["score"], plain).value > true_gap + 0.15
    assert unfairness(frame["score"], weighted) == pytest.approx(true_unfairness, rel=0.3)
    assert unfairness(frame["score"], plain) > 2.5 * true_unfairness


def test_a_mediator_before_an_admissible_column_keeps_its_effect():
    rng, n = np.random.default_rng(0), 30_000
    a = rng.integers(2, size=n)
    m = 2 * a + rng.normal(size=n)
    frame = pd.DataFrame({"a": a, "m": m, "x": (rng.random(n) < expit(m - 1)).astype(int)})
    cpdag = graphs.discover(frame, knowledge=graphs.Knowledge(tiers=["a", "m", "x"]))
    (chain,) = graphs.adjustment_sets(cpdag, "a", ["x"])
    weights = fit_weights(frame, [chain, ["m"]], ["a"], ["x"]).weights.numpy()

    def effect(index, x):
        low, high = (np.average(m, weights=weights[:, index] * (a == value) * (frame["x"] == x)) for value in (0, 1))
        return high - low

    assert [effect(0, 0), effect(0, 1)] == pytest.approx([2, 2], rel=0.08)
    assert abs(effect(1, 0)) < 0.4  # the joint propensity adjusts the effect away


def test_noise_columns_do_not_make_noisy_weights():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 30))).assign(a=rng.integers(2, size=400))
    assert fit_weights(frame, [list(range(30))], "a").effective_sizes().sum() > 380


def test_columns_of_any_type_and_any_index_give_the_same_weights():
    frame = confounded(1500).assign(
        text=lambda f: np.where(f["z"] > 0, "high", None),
        flag=lambda f: pd.array(f["z"] > 1, dtype="boolean"),
        day=lambda f: pd.Timestamp("2024-01-01") + pd.to_timedelta(f["z"].round(), unit="D"),
        holes=lambda f: f["z"].mask(f.index % 7 == 0),
        kind=lambda f: pd.Categorical(f.index % 3),
        constant=1,
    )
    parents = ["text", "flag", "day", "holes", "kind", "constant"]
    with torch.inference_mode():
        table = fit_weights(frame, [parents], ["a"])
    relabelled = frame.set_axis([7] * len(frame)).iloc[:, ::-1]
    assert torch.equal(table.weights, fit_weights(relabelled, [parents[::-1]], ["a"]).weights)
    assert all(abs(np.average(frame["z"], weights=table.weights[:, 0] * (table.group == g))) < 0.15 for g in (0, 1))


def test_only_fit_rows_are_learned_from_and_a_new_group_keeps_its_identity():
    frame = confounded(1000)
    changed = frame.copy()
    changed.loc[800:, "z"] *= -5
    changed.loc[990:, "a"] = 9
    with pytest.warns(FairnessWarning, match="No training row is in a=9"):
        second = fit_weights(changed, [["z"]], ["a"], fit_rows=np.arange(1000) < 800)
    first = fit_weights(frame, [["z"]], ["a"], fit_rows=range(800))
    torch.testing.assert_close(first.weights[:800], second.weights[:800])
    assert second.summary()["rows"].tolist()[2] == 10


def test_a_factor_shared_by_sets_is_fitted_once(monkeypatch):
    calls, original = [], _propensity.PropensityFitter.fitted
    monkeypatch.setattr(_propensity.PropensityFitter, "fitted", lambda *args: calls.append(1) or original(*args))
    frame = confounded(300).assign(x=lambda f: f.index % 2)
    sets = [{("a",): ("z",), ("x",): parents} for parents in ((), ("a",), ("a", "z"), ("z", "a"))]
    assert fit_weights(frame, sets, ["a"], ["x"]).weights.shape == (300, 4)
    assert len(calls) == 4


@pytest.mark.parametrize("width", [0, 3])
@pytest.mark.parametrize("seen", [[2], [0, 3], [0, 1, 3]])
def test_a_logistic_fit_minimises_one_objective_however_many_classes_have_rows(seen, width):
    rng = np.random.default_rng(0)
    features, weights = rng.normal(2, size=(200, width)), rng.uniform(1, 5, 200)
    labels = np.append(rng.choice(seen, 199), 4)
    weights[-1] = 0
    coefficients = fit_logistic(features, labels, weights, 5, ridge=20)
    probabilities = logistic_probabilities(coefficients, features)
    errors = (probabilities - np.eye(5)[labels]) * (weights / weights.mean())[:, None]
    design = np.column_stack([np.ones(200), features])
    gradient = np.vstack([errors.sum(0), features.T @ errors + 20 * coefficients[1:]])
    standard_errors = np.sqrt(design.T**2 @ errors**2)
    assert (abs(gradient) <= 0.01 * standard_errors + 1e-12).all()  # the distance from the optimum at which it stops
    assert np.flatnonzero(probabilities.any(0)).tolist() == seen


def test_poor_overlap_is_reported_and_clipping_raises_the_effective_size():
    frame = confounded(3000, lambda z: 4 * z)
    with pytest.warns(FairnessWarning, match="effective sample size"):
        plain = fit_weights(frame, [["z"]], ["a"])
    assert (fit_weights(frame, [["z"]], ["a"], clip=5).effective_sizes() > 1.5 * plain.effective_sizes()).all()
    never = frame.assign(z=frame.index % 2, a=frame["a"] * (frame.index % 2))
    with pytest.warns(FairnessWarning, match="a=1 almost never occurs"):
        fit_weights(never, [["z"]], ["a"])


def test_one_huge_weight_does_not_silence_its_group_in_training():
    weights = torch.ones(2000).index_fill(0, torch.tensor([0, 1999]), 2000)
    table = PropensityWeights(weights, torch.arange(2000) % 2)
    training = table.for_training(range(1800))
    assert table.effective_sizes().max() < 3
    cap = 15 * 2899 / 900
    assert training.effective_sizes().flatten().tolist() == pytest.approx([(899 + cap) ** 2 / (899 + cap**2), 900])
    assert training.weights[1:1800].eq(1).all()


@pytest.mark.filterwarnings("ignore:The weights do not balance")
def test_a_given_estimator_is_used_and_scores_only_rows_that_it_did_not_see():
    rng = np.random.default_rng(0)
    z = rng.normal(size=2000)
    frame = pd.DataFrame({"z": z, "a": rng.random(2000) < 1 / (1 + np.exp(-z))})
    blind, forest = (
        fit_weights(frame, [["z"]], "a", estimator=one)
        for one in (DummyClassifier(), RandomForestClassifier(30, min_samples_leaf=10, random_state=0))
    )
    assert blind.unbalanced
    assert blind.weights[frame["a"]].std() < 0.01
    assert forest.unbalanced is None
    memoriser = fit_weights(frame, [["z"]], "a", estimator=KNeighborsClassifier(1))
    assert memoriser.weights.mean() == pytest.approx(2, abs=0.1)  # on its own rows it would give each a weight of 1


def test_labels_that_share_a_long_prefix_stay_apart_and_survive_saving(tmp_path):
    table = fit_weights(pd.DataFrame({"a": ["x" * 300 + end for end in "1212"]}), [[]], ["a"])
    table.save(tmp_path / "weights.pt")
    loaded = PropensityWeights.load(tmp_path / "weights.pt")
    assert loaded.group.tolist() == [0, 1, 0, 1]
    assert (loaded.group_names, loaded.set_names) == (table.group_names, ["a given nothing"])


@pytest.mark.parametrize(
    ("change", "sets", "message"),
    [
        ({"a": [None, 0, 1, 1] * 25}, [[]], "'a' is missing in 25 of 100 rows.*fillna"),
        ({"a": 1}, [[]], "'a' is constant"),
        ({"a": np.linspace(0, 1, 100)}, [[]], "continuous: bin it"),
        ({}, [["scor"]], "Did you mean 'score'"),
        ({}, [["a"]], "on itself"),
        ({}, [{("z",): ()}], "keys of an adjustment set"),
        ({}, [], r"\[\[\]\]"),
        ({}, ["z"], "as a list or dict"),
    ],
)
def test_bad_input_names_the_column_and_the_way_out(change, sets, message):
    with pytest.raises(ValueError, match=message):
        fit_weights(confounded(100).assign(**change), sets, ["a"])


def test_rows_survive_a_split_and_a_shuffle():
    part, _ = random_split(WithRows(TensorDataset(torch.arange(50) * 2, torch.zeros(50))), [30, 20])
    x, _, rows = next(iter(DataLoader(part, batch_size=30, shuffle=True)))
    assert torch.equal(x, rows * 2)


def test_balanced_batches_hold_small_groups_and_keep_the_mean():
    group = torch.tensor([0] * 1900 + [1] * 94 + [2] * 6)
    sampler = GroupBalancedBatchSampler(PropensityWeights(torch.ones(2000), group), 100, rows=range(100, 2000))
    batches = [torch.tensor(batch) for _ in range(20) for batch in sampler]
    assert all(len(rows.unique()) == 100 and rows.min() >= 100 for rows in batches)
    assert min(int(group[rows].bincount().min()) for rows in batches) >= 5
    estimate = np.mean([float((group[rows] * sampler.loss_weights[rows]).mean()) for rows in batches])
    assert estimate == pytest.approx(float(group[100:].float().mean()), rel=0.01)


def test_rows_join_dict_items_under_a_key():
    items = [{"text": "a"}, {"text": "b"}]
    assert (WithRows(items, key="rows")[1], WithRows(items)[1]) == ({"text": "b", "rows": 1}, ({"text": "b"}, 1))
    assert items[1] == {"text": "b"}
    for dataset, key in ((items, "text"), ([(1, 2)], "rows")):
        with pytest.raises(ValueError, match="Change the key"):
            WithRows(dataset, key=key)[0]


def test_numbering_a_part_of_a_data_set_is_noticed(recwarn):
    whole = torch.utils.data.TensorDataset(torch.arange(10))
    part, _ = torch.utils.data.random_split(whole, [5, 5], torch.Generator().manual_seed(0))
    for dataset in (part, part + whole, torch.utils.data.StackDataset(x=part), torch.utils.data.Subset(part, [0, 1])):
        with pytest.warns(FairnessWarning, match="Wrap the whole data set"):
            WithRows(dataset)
    WithRows(whole + whole), WithRows(torch.utils.data.Subset(whole, range(5)))
    assert not recwarn.list
