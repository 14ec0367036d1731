import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from cifair_reg import PropensityWeights, balance_weights, fit_weights
from cifair_reg.columns import wilks_test
from datamodules import SyntheticDataModule

FREE = [f"free{k}" for k in range(6)]


def people(rows=2000, seed=0):
    """z confounds a, which moves `effect` by exactly 1. The free columns and `city` have nothing to do with a."""
    rng = np.random.default_rng(seed)
    z, free = rng.normal(size=rows), rng.normal(size=(rows, 6))
    a = (rng.random(rows) < expit(z)).astype(int)
    effect = a + z + free.sum(1) + 0.3 * rng.normal(size=rows)
    columns = {"z": z, "a": a, "effect": effect, "city": rng.choice(list("pqr"), rows)}
    return pd.DataFrame(free, columns=FREE).assign(**columns)


def exact_table(frame):
    return PropensityWeights(1 / np.where(frame["a"], expit(frame["z"]), expit(-frame["z"])), frame["a"])


def difference(table, values, column=0):
    weights, ones = table.weights[:, column].numpy(), table.group.numpy() == 1
    return np.average(values[ones], 0, weights[ones]) - np.average(values[~ones], 0, weights[~ones])


def test_a_true_effect_is_kept_and_estimated_far_more_precisely():
    plain, balanced = [], []
    for seed in range(30):
        frame = people(seed=seed)
        table = exact_table(frame)
        plain.append(difference(table, frame["effect"]) - 1)
        balanced.append(difference(balance_weights(table, frame, [["z"]], ["a"]), frame["effect"]) - 1)
    assert abs(np.mean(balanced)) < 0.05
    assert np.median(np.abs(balanced)) < np.median(np.abs(plain)) / 3


def test_each_set_is_balanced_on_its_own_terms_and_only_in_the_given_rows():
    frame, sets = people(3000), [[], ["z"]]
    table = fit_weights(frame, sets, ["a"])
    balanced = balance_weights(table, frame, sets, ["a"], rows=range(2000))
    assert torch.equal(balanced.weights[2000:, 0], table.weights[2000:, 0])
    trained = balanced.for_training(range(2000))
    unaffected = pd.get_dummies(frame[[*FREE, "city"]], dtype=float)
    assert all(np.abs(difference(trained, unaffected, m)).max() < 0.005 for m in range(2))
    assert difference(trained, frame["z"], 0) > 0.7  # under the first set, z is an effect
    assert abs(difference(trained, frame["z"], 1)) < 0.005


@pytest.mark.slow
def test_many_effects_too_weak_to_show_alone_are_seldom_balanced_away():
    """Each column is moved by 1.3 standard errors, so nine in ten pass their own test."""
    a, untouched = np.arange(2000) % 2, 0
    for seed in range(40):
        frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(2000, 40)) + 0.06 * a[:, None]).assign(a=a)
        untouched += bool((balance_weights(PropensityWeights(np.ones(2000), a), frame, [[]], ["a"]).weights == 1).all())
    assert untouched >= 32


def test_a_small_table_is_balanced_on_the_adjustment_set_alone():
    frame = people(1000)
    table = exact_table(frame)
    balanced, on_z = (balance_weights(table, one, [["z"]], ["a"]) for one in (frame, frame[["a", "z"]]))
    assert torch.equal(balanced.weights, on_z.weights)
    assert abs(difference(balanced, frame["z"])) < 0.005 < abs(difference(table, frame["z"]))


def test_a_mediator_that_causes_the_admissible_column_keeps_its_effect():
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=6000)
    mediator = a + rng.normal(size=6000)
    frame = pd.DataFrame({"a": a, "m": mediator, "d": rng.random(6000) < expit(mediator), "w": rng.normal(size=6000)})
    arguments = frame, [{("a",): (), ("d",): ("m",)}], ["a"], ["d"]
    balanced = balance_weights(fit_weights(*arguments), *arguments)
    assert difference(balanced, frame["m"]) == pytest.approx(1, abs=0.1)
    assert abs(difference(balanced, frame["w"])) < 0.003


@pytest.mark.parametrize("rows", [4, 30, 2000])
def test_awkward_columns_and_tiny_groups_give_usable_weights(rows):
    frame = people(rows).assign(
        a=lambda f: np.where(f.index == 0, 2, f.index % 2),
        copy=lambda f: f["free0"],
        label=lambda f: f["a"].astype(str),
        holes=lambda f: f["free1"].mask(f.index % 5 == 0),
        id=lambda f: [f"person {k}" for k in f.index],
        tokens=lambda f: [[k] for k in f.index],
        constant=1,
        empty=np.nan,
    )
    frame.index = [7] * rows
    table = fit_weights(frame, [[], ["z"]], ["a"])
    balanced = balance_weights(table, frame, [[], ["z"]], ["a"])
    assert (balanced.effective_sizes() > 0.49 * table.effective_sizes()).all()
    assert (balanced.group_names, balanced.set_names) == (table.group_names, table.set_names)
    assert balance_weights(table, frame[["a"]], [[], []], ["a"]).weights[:, 0].equal(table.weights[:, 0])


def test_another_frame_or_other_sets_are_refused():
    frame = people(100)
    with pytest.raises(ValueError, match=r"100 rows and 1 adjustment sets .* got 50 and 2"):
        balance_weights(exact_table(frame), frame[:50], [[], ["z"]], ["a"])


def test_data_modules_train_on_balanced_weights_but_not_under_the_published_method():
    ours, published = (SyntheticDataModule(rows=3000, method=method) for method in ("sound", "paper"))
    train, test = ours.splits["train"], ours.splits["test"]
    assert torch.equal(published.fit_table.weights[train], published.table.weights[train])
    assert not ours.fit_table.weights[test].any()
    assert not published.fit_table.weights[test].any()
    assert not torch.allclose(ours.fit_table.weights[train], ours.table.weights[train], rtol=0.1)


def test_wilks_test_agrees_with_the_f_test_of_a_regression():
    x, noise = np.random.default_rng(0).normal(size=(2, 3000, 3))
    y = 0.05 * x[:, :1] + noise[:, :2]
    residuals = y - LinearRegression().fit(x, y).predict(x)
    statistics, degrees = wilks_test(np.cov(y.T), np.cov(residuals.T), [[0], [1]], [1, 1], 3, 2999)
    f = (y.var(0) / residuals.var(0) - 1) * 2996 / 3
    np.testing.assert_allclose(stats.chi2.sf(statistics, degrees), stats.f.sf(f, 3, 2996), rtol=1e-3)
