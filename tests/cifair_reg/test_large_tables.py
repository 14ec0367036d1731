"""Learning from a sample, weighing in chunks, and sharing a table. A small bound stands in for the real one."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from cifair_reg import (
    Budget,
    FairnessBudget,
    InterventionalFairnessLoss,
    PropensityWeights,
    balance_weights,
    decision_gap,
    fit_weights,
)
from cifair_reg.budget._draws import DrawCounts
from cifair_reg.columns import assign_folds, subsample
from cifair_reg.weights import _roster, without_columns
from tests.helpers.people import TABLE, X, fed


def people(rows, seed=0):
    rng = np.random.default_rng(seed)
    z, other, noise = rng.normal(size=(3, rows))
    town = rng.choice(["a", "b", "c"], rows)
    group = np.where(rng.random(rows) < 0.01 * expit(z), 2, rng.random(rows) < expit(z + (town == "a")))
    columns = {"g": group, "z": z, "town": town, "other": other, "hours": noise + 0.5 * group + 0.3 * other}
    return pd.DataFrame(columns).assign(w=rng.integers(1, 4, rows))


def test_thinning_keeps_small_groups_and_whole_people_and_stands_for_all():
    group, person = np.where(np.arange(100_000) % 1000 < 4, 2, np.arange(100_000) // 4 % 2), np.arange(100_000) // 4
    rows, design_weights = subsample(100_000, 8000, groups=group, person_ids=person)
    assert len(rows) == pytest.approx(8000, rel=0.1)
    assert (group[rows] == 2).sum() == (group == 2).sum()
    assert set(np.bincount(person[rows])) == {0, 4}
    np.testing.assert_allclose(np.bincount(group[rows], design_weights), np.bincount(group), rtol=0.1)


@pytest.mark.parametrize("period", [2, 3, 4, 10])
def test_no_period_in_the_rows_survives_thinning_or_dealing(period):
    kind = np.arange(60_000) % period
    np.testing.assert_allclose(
        np.bincount(kind[subsample(60_000, 60_000 // period).rows]), 60_000 / period**2, rtol=0.15
    )
    np.testing.assert_allclose(np.bincount(kind[assign_folds(np.arange(60_000), 2) == 0]), 30_000 / period, rtol=0.05)


def test_groups_in_alternate_rows_are_found_balanced():
    rng, group = np.random.default_rng(0), np.arange(40_000) % 2
    frame = pd.DataFrame({"g": group, "age": rng.normal(size=40_000) + 0.7 * group, "b": rng.normal(size=40_000)})
    assert decision_gap(rng.normal(size=40_000), fit_weights(frame, [["age", "b"]], "g")).high < 0.03


WAYS = {
    "plain": {"adjustment_sets": [["z", "town"], ["town"]]},
    "strata": {"adjustment_sets": [{"g": ["z"], "town": ["z"]}], "admissible": ["town"]},
    "pooled": {"adjustment_sets": [{"g": ["z"], "hours": ["g", "other"]}], "admissible": ["hours"]},
    "weighted and clipped": {"adjustment_sets": [["z"]], "weight": "w", "clip": 3},
}


@pytest.mark.filterwarnings("ignore::cifair_reg.FairnessWarning")
@pytest.mark.parametrize("way", WAYS)
def test_rows_outside_fit_rows_move_no_other_weight(way):
    frame = people(4000)
    changed = pd.concat([frame[:3000], people(1000, 1).assign(z=lambda own: -3 * own["z"])], ignore_index=True)
    first, second = (fit_weights(one, sensitive="g", fit_rows=range(3000), **WAYS[way]) for one in (frame, changed))
    ratios = (first.weights / second.weights)[:3000].nan_to_num(nan=-1)
    np.testing.assert_allclose(ratios[ratios > 0], ratios.max(), rtol=1e-4)  # sample weights have another mean


@pytest.mark.filterwarnings("ignore::cifair_reg.FairnessWarning")
@pytest.mark.parametrize("way", [*WAYS, "a network", "unknown groups"])
def test_a_row_that_is_weighed_in_a_chunk_gets_the_weight_that_it_would_in_memory(way, monkeypatch):
    frame, options = people(12_000), WAYS.get(way, {"adjustment_sets": [["z", "other"]]})
    if way == "a network":
        frame["g"] = np.random.default_rng(0).random(12_000) < 0.2 + 0.6 * (np.sin(3 * frame["z"] + frame["other"]) > 0)
    if way == "unknown groups":
        frame["g"], options = frame["g"].mask(frame["other"] + frame["hours"] > 1), options | {"missing": "keep"}
    whole = fit_weights(frame, sensitive="g", fit_rows=range(3000), **options)
    monkeypatch.setattr(_roster, "SAMPLE_ROWS", 3000)
    chunked = fit_weights(frame, sensitive="g", fit_rows=range(3000), **options)
    torch.testing.assert_close(chunked.weights, whole.weights, rtol=1e-3, atol=0)
    torch.testing.assert_close(chunked.slices, whole.slices)


@pytest.mark.slow
def test_a_table_from_a_sample_has_intervals_that_allow_for_it(monkeypatch):
    monkeypatch.setattr(_roster, "SAMPLE_ROWS", 3000)
    frame, budget = people(100_000), Budget(max_gap=0.05, threshold=0)
    fair = frame["z"] + 0.2 * frame["other"]
    tables = [fit_weights(frame, [["z", "town"]], "g", seed=seed) for seed in range(8)]
    corrected = [pair for table in tables for pair in decision_gap(fair, table, budget=budget).pairs]
    assert max(pair.value for pair in corrected if 2 not in pair.groups) < 0.008
    pairs = [pair for table in tables for pair in decision_gap(fair, without_columns(table), budget=budget).pairs]
    assert sum(pair.low > 0 for pair in pairs) == 0
    assert max(pair.value for pair in pairs if 2 not in pair.groups) > 0.008  # which the rows alone could not explain
    assert max(pair.high - pair.value for pair in pairs if 2 not in pair.groups) < 3 * 0.5 * (2 / 1250) ** 0.5


def test_a_set_is_balanced_and_pooled_alike_whatever_other_sets_are_listed():
    frame = people(5000).query("g < 2").reset_index(drop=True)
    sets = [["town"], ["z", "other"], ["z", "town"]]
    among, alone = (balance_weights(fit_weights(frame, own, "g"), frame) for own in (sets, sets[-1:]))
    torch.testing.assert_close(among.weights[:, -1], alone.weights[:, 0], rtol=1e-4, atol=0)
    sets = [{"g": ["z"], "hours": ["g", *more]} for more in (["town"], ["other", "town"], ["other"])]
    among, alone = (fit_weights(frame, own, "g", ["hours"]) for own in (sets, sets[-1:]))
    assert torch.equal(among.weights[:, -1], alone.weights[:, 0])


def test_counts_of_draws_are_exact_far_beyond_a_byte_and_stop_at_the_largest_int16():
    draws, rng, true = DrawCounts(np.zeros(300, np.int16)), np.random.default_rng(0), np.zeros(300)
    for call in range(3000):
        rows = rng.choice(200, size=100, replace=call % 2 == 0)
        true += np.bincount(rows, minlength=300)
        draws.note(rows)
        if call % 7 == 0:
            draws.adopt(draws.recount(None))
            assert np.array_equal(draws.counts_of(np.arange(300)), true)
    assert draws.distinct == 200
    for rows in (np.zeros(40_000, int), np.arange(2)):
        draws.note(rows)
        draws.recount(None)
        assert draws.counts_of(rows)[0] == 2**15 - 1


def own_bytes(module, table):
    """Of all arrays that it can reach, apart from the table's."""
    found, seen, waiting = 0, {id(table)}, [module]
    while waiting:
        one = waiting.pop()
        if id(one) not in seen:
            seen.add(id(one))
            found += one.nbytes if isinstance(one, (np.ndarray, torch.Tensor)) else 0
            parts = one.values() if isinstance(one, dict) else one if isinstance(one, (list, tuple)) else ()
            waiting += [*parts, *([] if isinstance(one, type) else getattr(one, "__dict__", {}).values())]
    return found


def test_a_budget_and_a_loss_keep_four_bytes_a_row_and_make_the_loaded_table_no_larger(tmp_path):
    rows = 2_000_000
    PropensityWeights(torch.rand(rows, 2) + 0.5, torch.arange(rows) % 3).save(tmp_path / "weights.pt")
    table = PropensityWeights.load(tmp_path / "weights.pt")
    fairness, loss = FairnessBudget(table, budget=Budget(min_ratio=0.8, top=0.3)), InterventionalFairnessLoss(table)

    def some_steps():
        for _ in range(40):
            batch, out = torch.randint(rows - 5000, (500,)), torch.randn(500, requires_grad=True)
            (fairness(out, batch) + loss(out, batch)).backward()
        fairness.observe(torch.randn(5000), range(rows - 5000, rows))
        fairness.objective(0.5)

    some_steps()
    tracemalloc.start()
    some_steps()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows / 2
    assert own_bytes(fairness, table) < 4.1 * rows  # all ranks' count of draws, and this rank's latest
    assert own_bytes(loss, table) < 0.1 * rows
    assert own_bytes(vars(table), None) < 10.1 * rows


def test_weights_worked_out_by_the_batch_train_as_those_kept_ready(monkeypatch):
    ready = fed(FairnessBudget(TABLE, 0.1), X[:, 1])
    monkeypatch.setattr("cifair_reg.weights._readers._MAX_CACHED_ON_CPU", 0)
    assert fed(FairnessBudget(TABLE, 0.1), X[:, 1]).scalars() == ready.scalars()


def test_effective_sizes_from_blocks_are_those_of_all_people(monkeypatch):
    monkeypatch.setattr("cifair_reg.weights._table._VALUES_PER_PART", 1)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"w": rng.lognormal(size=30_000), "g": rng.integers(2, size=30_000)})
    frame["id"] = rng.integers(5000, size=30_000)
    by_person = frame.groupby(["g", "id"])["w"].sum().groupby("g")
    sizes = PropensityWeights(frame["w"], frame["g"], ids=frame["id"]).effective_sizes()
    np.testing.assert_allclose(sizes.flatten(), by_person.sum() ** 2 / by_person.agg(lambda w: w @ w), rtol=1e-5)


def test_a_loaded_table_survives_being_saved_over(tmp_path):
    TABLE.save(tmp_path / "weights.pt")
    loaded = PropensityWeights.load(tmp_path / "weights.pt")
    PropensityWeights(torch.ones(4), [0, 0, 1, 1]).save(tmp_path / "weights.pt")
    assert torch.equal(copy.deepcopy(loaded).group, TABLE.group)


def test_work_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr("cifair_reg.columns._system.free_memory", lambda: 1e6)
    with pytest.raises(MemoryError, match=r"100,000 rows .* needs about 202 MB .* only 1 MB is free\. Give fewer"):
        fit_weights(people(100_000), [["z"]], "g")


def test_a_few_fit_rows_widen_the_interval_as_a_sample_does():
    frame = people(150_000).query("g < 2")
    few, most = (fit_weights(frame, [["z", "town"]], "g", fit_rows=range(count)) for count in (2000, 100_000))
    assert decision_gap(frame["z"], few).low == 0
    few, most = without_columns(few), without_columns(most)
    assert decision_gap(frame["z"], few).low == 0
    assert decision_gap(frame["z"], few).high > 4 * decision_gap(frame["z"], most).high
