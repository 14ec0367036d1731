"""Weights that travel with their rows, held to the same training by positions."""

import copy
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import default_collate

from cifair_reg import (
    Budget,
    FairnessBudget,
    FairnessWarning,
    GroupBalancedBatchSampler,
    InterventionalDecisionGap,
    InterventionalFairnessLoss,
    InterventionalUnfairness,
    PropensityModel,
    PropensityWeights,
    decision_gap,
    fit_weights,
)
from cifair_reg.budget import _draws
from cifair_reg.weights import without_columns
from tests.helpers.months import inputs, labels, month, true_gap

FRAME = month(5000)
X, Y = inputs(FRAME), labels(FRAME)
POOLED = {"adjustment_sets": [{"married": ["age"], "hours": ["married", own]} for own in ("savings", "town")]}
WAYS = {
    "many sets": {"adjustment_sets": [["age"], ["age", "town"], ["town"], []]},
    "strata": {"adjustment_sets": [{"married": ["age"], "town": []}], "admissible": ["town"]},
    "like for like": POOLED | {"admissible": ["hours"]},
    "sample weights": {"adjustment_sets": [["age"]], "weight": "w", "ids": FRAME.index // 2},
}
BUDGETS = [
    Budget(max_gap=0.05),
    Budget(max_gap=0.05, threshold=0, equal="odds"),
    Budget(min_ratio=0.8, top=0.3, reference="yes"),
    Budget(max_mean_gap=0.02),
]
MODEL = PropensityModel([["age"]], "married").fit(FRAME)
LINES = torch.from_numpy(MODEL.transform(FRAME))


def both_routes(way):
    model = PropensityModel(sensitive="married", **WAYS[way]).fit(FRAME)
    lines = torch.from_numpy(model.transform(FRAME, ids=WAYS[way].get("ids")))
    table = without_columns(fit_weights(FRAME, sensitive="married", **WAYS[way]))  # as the lines have none
    return (table, torch.arange(5000)), (model, lines)


def trained(term, keys, batches, network=None, x=X, y=Y, path=None):
    torch.manual_seed(0)
    network = network or nn.Linear(3, 1)
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for rows in batches:
        out = network(x[rows])[:, 0]
        optimizer.zero_grad()
        (binary_cross_entropy_with_logits(out, y[rows]) + term(out, keys[rows], y[rows])).backward()
        optimizer.step()
        if path is not None:
            path.append(copy.deepcopy(network))
    return network


def epochs(count, rows=4000, size=100):
    generator = torch.Generator().manual_seed(0)
    return [batch for _ in range(count) for batch in torch.randperm(rows, generator=generator).split(size)]


@pytest.mark.parametrize(
    ("way", "budget"), [*((way, BUDGETS[0]) for way in WAYS), *(("many sets", one) for one in BUDGETS[1:])], ids=str
)
def test_a_budget_trains_and_observes_as_by_positions(way, budget):
    found = []
    for weights, keys in both_routes(way):
        fairness, shift = FairnessBudget(weights, budget=budget), 10 * budget.is_mean
        network = trained(lambda out, *batch: fairness(out + shift, *batch), keys, epochs(3))  # noqa: B023
        padded = torch.arange(4000, 5003).clamp_max(4999)
        fairness.observe(network(X[padded]).detach() + shift, keys[padded], Y[padded])
        fairness.objective(0.5)
        found.append((network.state_dict(), fairness.scalars()))
    assert found[0][1]["budget/penalty_weight"] > 0.01
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("memory", [0, 250])
def test_the_loss_trains_as_by_positions_and_its_memory_resumes(way, memory):
    found = []
    for weights, keys in both_routes(way):
        loss, resumed = (InterventionalFairnessLoss(weights, memory=memory) for _ in range(2))
        network = trained(lambda out, own, _: 10 * loss(out, own), keys, epochs(1))  # noqa: B023
        resumed.load_state_dict(loss.state_dict())
        assert resumed(network(X[:50]), keys[:50]) == loss(network(X[:50]), keys[:50])
        found.append(network.state_dict())
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("way", WAYS)
def test_the_metrics_measure_as_by_positions_whatever_the_order_and_padding(way):
    (table, _), (model, lines) = both_routes(way)
    gap, unfairness = InterventionalDecisionGap(model, budget=BUDGETS[1]), InterventionalUnfairness(model)
    for rows in [*epochs(1, 5000, 700), torch.arange(3)]:
        gap.update(X[rows, 1], lines[rows], Y[rows])
        unfairness.update(X[rows, 1], lines[rows])
    found, expected = gap.details(), decision_gap(X[:, 1], table, budget=BUDGETS[1], target=Y)
    figures = [
        [one.value, one.low, one.high, one.rows, *(pair.low for _, pair in one.slices)] for one in (found, expected)
    ]
    assert figures[0] == pytest.approx(figures[1], abs=1e-5)
    torch.testing.assert_close(unfairness.compute(), InterventionalUnfairness(table)(X[:, 1], range(5000)))


def test_lines_survive_parquet_and_any_collation(tmp_path):
    FRAME.assign(fairness=list(LINES.numpy())).to_parquet(tmp_path / "rows.parquet")
    column, loss = pd.read_parquet(tmp_path / "rows.parquet")["fairness"], InterventionalFairnessLoss(MODEL)
    for count in (200, LINES.shape[1]):
        lists = [line.tolist() for line in column[:count]]
        forms = column[:count], lists, default_collate(lists), list(LINES[:count]), LINES[:count].long()
        expected = loss(X[:count, 1], LINES[:count])
        assert [loss(X[:count, 1], form) for form in forms] == [expected] * 5


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (LINES[:100].float(), "cast to torch.float32 has destroyed"),
        (LINES[:99], "each of 100 predictions, but got 99"),
        (torch.arange(100), "positions, give PropensityWeights"),
        (PropensityModel([["age"]], "town").fit(FRAME).transform(FRAME[:100]), "not weights from this model"),
    ],
)
def test_what_is_not_this_models_lines_is_refused(rows, words):
    for use in (FairnessBudget(MODEL), InterventionalFairnessLoss(MODEL), InterventionalDecisionGap(MODEL).update):
        with pytest.raises(ValueError, match=words):
            use(X[:100, 1], rows)


def test_a_table_that_is_given_lines_names_the_model():
    with pytest.raises(ValueError, match="give the PropensityModel"):
        FairnessBudget(MODEL.weigh(FRAME))(X[:100, 1], LINES[:100])


def test_other_files_and_chunks_are_other_rows_and_training_rows_are_recognised():
    model, fairness = (own := PropensityModel([[]], "married").fit(FRAME)), FairnessBudget(own, 0.05)
    lines = torch.from_numpy(model.transform(FRAME))
    trained(fairness, lines, epochs(1, 5000))
    new = month(1200, 1)
    parts = [new[:1000], *(new[row : row + 1] for row in range(1000, 1200))]
    chunks = np.vstack([model.transform(part.reset_index(drop=True)) for part in parts])
    with warnings.catch_warnings(action="error"):
        fairness.observe(inputs(new)[:, 1], chunks)
    gap, expected = (decision_gap(new["income"].to_numpy(), *own) for own in ([model, chunks], [model.weigh(new)]))
    assert (gap.value, gap.high) == pytest.approx((expected.value, expected.high))
    with pytest.warns(FairnessWarning, match="that training has used"):
        fairness.observe(X[:500, 1], lines[:500])


def test_each_person_counts_once_under_a_sampler_that_repeats_some():
    often = torch.arange(4000)[(X[:4000, 1] > 1) & torch.tensor(FRAME["married"][:4000].to_numpy() == "no")]
    drawn = torch.cat([torch.arange(4000), often.repeat(6)])
    fairness = FairnessBudget(MODEL, 1.0)
    for rows in epochs(12, len(drawn), 200):
        fairness(X[drawn[rows], 1].requires_grad_(), LINES[drawn[rows]])
    expected = decision_gap(X[:4000, 1], MODEL, LINES[:4000]).value
    assert decision_gap(X[drawn, 1], MODEL, LINES[drawn]).value < expected - 0.15
    assert fairness.scalars()["train/gap"] == pytest.approx(expected, abs=0.04)


def test_a_balanced_sampler_gives_its_loss_weights_for_carried_rows():
    sampler = GroupBalancedBatchSampler(MODEL.weigh(FRAME[:900]), 100)
    assert torch.equal(sampler.loss_weights_of(LINES[:900]), sampler.loss_weights)
    assert len(sampler.loss_weights.unique()) == 2


def test_more_rows_than_slots_do_not_count_as_repeats(monkeypatch):
    monkeypatch.setattr(_draws, "_SLOTS", 256)
    draws, counts = _draws.SlottedDrawCounts(np.zeros((2, 256), np.int16)), []
    for ids in np.arange(20_000).reshape(-1, 100):
        counts.append(draws.counts_of(ids))
        assert draws.note(ids) is None
        draws.adopt(draws.recount(None))
    assert (np.max(counts), draws.distinct) == (0, 256)
    assert draws.counts_of(np.array([19_999, 19_999 - 256])).tolist() == [1, 0]


def saved(fairness):
    torch.save(fairness.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def test_a_state_resumes_exactly():
    first, second = FairnessBudget(MODEL, 0.05), FairnessBudget(MODEL, 0.05)
    trained(first, LINES, epochs(1))
    second.load_state_dict(saved(first))
    torch.testing.assert_close(*(trained(one, LINES, epochs(1)).weight for one in (first, second)), rtol=0, atol=0)


@pytest.mark.parametrize("route", ["the same model", "a new model with more sets", "positions"])
@pytest.mark.slow
def test_fine_tuning_on_a_new_month_keeps_the_weight_and_the_budget(route):
    frame, new = month(20_000), month(8000, 1)
    model = PropensityModel([["age"]], "married").fit(frame)
    fairness = FairnessBudget(model, 0.05)
    network = trained(
        fairness, torch.from_numpy(model.transform(frame)), epochs(5, 20_000, 256), None, inputs(frame), labels(frame)
    )
    if route != "the same model":
        model = PropensityModel([["age"], ["age", "town"]], "married").fit(new)
    weights, keys = (model.weigh(new), torch.arange(8000)) if route == "positions" else (model, model.transform(new))
    continued, gaps = FairnessBudget(weights, 0.05), []
    continued.load_state_dict(saved(fairness))
    assert continued.penalty_weight == fairness.penalty_weight > 1
    for term in (continued, FairnessBudget(weights, 0.05)):
        path = []
        trained(
            term, torch.as_tensor(keys), epochs(2, 8000, 256), copy.deepcopy(network), inputs(new), labels(new), path
        )
        gaps.append(max(map(true_gap, path[::6])))
    assert gaps[0] < 0.08
    assert gaps[1] > 0.15


def test_a_state_is_refused_for_other_groups_and_its_best_model_is_no_rival_on_new_rows():
    fairness, new = FairnessBudget(MODEL, 0.1), month(2000, 1)
    fairness.observe(X[:, 2], LINES)
    fairness.objective(0.1)
    with pytest.raises(ValueError, match="groups and the kind of budget must be the same"):
        FairnessBudget(PropensityModel([[]], "repaid").fit(FRAME), 0.1).load_state_dict(saved(fairness))
    continued = FairnessBudget(MODEL, 0.1)
    continued.load_state_dict(saved(fairness))
    continued.observe(inputs(new)[:, 1], MODEL.transform(new))
    continued.objective(0.5)
    with pytest.warns(FairnessWarning, match="surely beyond"):
        continued.notify_if_unmet()


@pytest.mark.parametrize("are_decisions", [False, True])
def test_several_scores_for_a_row_all_count_as_one_persons(are_decisions):
    group, user = torch.arange(600) % 2, torch.arange(600).repeat_interleave(20)
    scores = torch.rand(600, 20).sort(1).values
    scores[:, :-1] -= 0.4 * group[:, None]
    scores = (scores > 0.3).float().flatten() if are_decisions else scores.flatten()
    expected = decision_gap(scores, PropensityWeights(torch.ones(12_000), group[user], ids=user))
    table = PropensityWeights(torch.ones(600), group)
    metric, fairness = InterventionalDecisionGap(table), FairnessBudget(table, 0.1)
    metric.update(scores, user)
    fairness.observe(scores, user)
    assert fairness.gap == pytest.approx(expected.value) == pytest.approx(0.4, abs=0.03)
    for found in (metric.details(), decision_gap(scores, table, user)):
        assert (found.value, found.low, found.high) == pytest.approx((expected.value, expected.low, expected.high))


@pytest.mark.parametrize("kept", [0, 10])
@pytest.mark.parametrize("shift", [0, 2])
def test_a_group_that_the_held_out_rows_lack_counts_by_its_training_rows(kept, shift):
    group = torch.arange(9000) % 3
    scores = torch.randn(9000) - shift * (group == 2)
    fairness, val = FairnessBudget(PropensityWeights(torch.ones(9000), group), 0.1), torch.arange(6000, 9000)
    for rows in epochs(1, 6000):
        fairness(scores[rows].requires_grad_(), rows)
    val = val[(group[val] != 2) | (val < 6000 + 3 * kept)]
    fairness.observe(scores[val], val)
    with pytest.warns(FairnessWarning, match=r"too few of \[group 2\]"):
        assert (fairness.objective(0.5) > 1000) == bool(shift)
    with warnings.catch_warnings(record=True, action="always") as said:
        fairness.notify_if_unmet()
    assert any("groups that the held-out rows lack" in str(one.message) for one in said) == bool(shift)
