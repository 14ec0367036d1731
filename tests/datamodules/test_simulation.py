import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from torch import nn

import cifair_cli
from benchmarks.truth import interventions, kolmogorov_gap
from cifair_cli.training import DEFAULT
from cifair_reg import unfairness_per_set
from datamodules import TabularDataModule
from lightning_modules import FairClassifier, FairRegressor
from tests.helpers.simulated import GRAPHS, fit, known

pytestmark = pytest.mark.filterwarnings("ignore::cifair_reg.FairnessWarning")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", GRAPHS)
def test_simulated_rows_are_distributed_as_under_the_true_interventions(name, seed):
    data = known(name, seed)
    (simulated,) = data.simulation._inputs
    truths = [data.encode(frame) for stratum in interventions(data.scm, 20_000) for frame in stratum]
    directions = torch.randn(data.n_features, 20, generator=torch.Generator().manual_seed(0))
    observed = [data.encode(data.frame[(data.table.cells.index == cell).numpy()]) for cell in range(len(truths))]

    def distance(samples):
        pairs = zip(samples, truths, strict=True)
        return max(kolmogorov_gap([(rows @ directions).numpy() for rows in pair]) for pair in pairs)

    assert distance(simulated) < 0.08 < 0.15 < distance(observed)


@pytest.mark.parametrize("name", GRAPHS)
def test_the_penalty_is_the_true_unfairness_and_nothing_for_an_unaffected_column(name):
    data = known(name)
    m, z2 = (data.study.encoded.encoder.names.index(column) for column in ("m", "z2"))
    true = 0
    for stratum in interventions(data.scm, 5000):
        scores = torch.cat([data.encode(frame)[:, m] for frame in stratum])
        groups = torch.arange(4).repeat_interleave(5000)
        true += unfairness_per_set(scores, torch.ones(len(scores), 1), groups, n_groups=4, bandwidth=1.0)
    values = [data.simulation.penalty(lambda rows: rows[:, m], step, bandwidth=1.0) for step in range(10)]
    assert np.mean(values) == pytest.approx(float(true), rel=0.25)
    assert len({float(value) for value in values}) == 10
    assert values[3] == data.simulation.penalty(lambda rows: rows[:, m], 3, bandwidth=1.0)
    assert data.simulation.penalty(lambda rows: rows[:, z2], 0) < 1e-8


@pytest.mark.slow
def test_the_simulated_gap_is_the_true_one_and_tightens_the_search(tmp_path, monkeypatch):
    data = known("mediated admissible")
    x = data.study.encoded.encoder.names.index("x")
    strata = interventions(data.scm, 20_000)
    true = max(kolmogorov_gap([data.encode(frame)[:, [x]].numpy() for frame in frames]) for frames in strata)
    (gap,) = data.simulation.gaps(lambda rows: rows[:, x])
    assert gap.value == pytest.approx(true, abs=0.05)

    def excess(simulate):
        monkeypatch.setitem(DEFAULT.module, "simulate", simulate)
        options = {"scm": data.scm, "rows": 4000, "penalty_weight": 0, "trainer": {"max_steps": 30}}
        return cifair_cli.fit(out=tmp_path / str(simulate), **options).summary["search"][0]["excess"]

    assert excess(True) > 1.1 * excess(False)


def table(effect, rows=4000):
    rng = np.random.default_rng(0)
    z, w, noise, luck = rng.normal(size=(4, rows))
    a = (rng.random(rows) < expit(2 * z)).astype(int)
    x = effect(a, z, w, noise)
    return pd.DataFrame({"a": a, "z": z, "w": w, "x": x, "y": x + a + luck})


def module_of(frame, **options):
    return TabularDataModule(frame, "y", "a", graph=nx.DiGraph(["za", "ax", "zx", "wx"]), **options)


def additive(a, z, w, noise):
    return a + z + w + noise


@pytest.mark.parametrize(
    "effect",
    [
        lambda a, z, w, noise: a + z + w + noise * (0.5 + 2 * a),
        lambda a, z, w, noise: z + w + noise * (0.5 + 2 * a),
        lambda a, z, w, noise: a + z + (2 * a - 1) * w + noise,
        lambda a, z, w, noise: a + z + 2 * np.abs(z) + w + noise,
        lambda a, z, w, noise: np.maximum(a + z + w + noise, 0),
    ],
    ids=["spread", "spread alone", "slope", "bend", "floor"],
)
def test_equations_that_do_not_suit_the_groups_are_not_used(effect):
    assert module_of(table(effect)).simulation is None
    assert module_of(table(additive)).simulation is not None


@pytest.mark.parametrize(
    "column",
    [
        lambda values: pd.qcut(values, 3, labels=list("pqr")).astype(str),
        lambda values: pd.qcut(values, 15, labels=list("abcdefghijklmno")).astype(str),
        lambda values: values.round(),
        lambda values: values.where(np.arange(len(values)) % 5 > 0, 0),
    ],
    ids=["text", "many levels", "count", "spike"],
)
def test_a_column_that_is_neither_binary_nor_continuous_must_not_go_with_the_groups(column):
    frame = table(additive)
    noise = pd.Series(np.random.default_rng(1).normal(size=len(frame)))
    assert module_of(frame.assign(more=column(noise + 0.4 * frame["a"]))).simulation is None
    assert module_of(frame.assign(more=column(noise))).simulation is not None


@pytest.mark.parametrize("rows", [2000, 100_000])
def test_a_table_too_small_to_check_or_large_enough_for_weights_is_not_simulated(rows):
    assert module_of(table(additive, rows), clip=5).simulation is None


@pytest.mark.parametrize("sensitive_inputs", [True, False])
def test_text_gaps_copies_and_constants_are_simulated_with_their_effects(sensitive_inputs):
    frame, rng = table(additive), np.random.default_rng(1)
    logits = np.outer(frame["a"], [0, 2]) + rng.gumbel(size=(len(frame), 2))
    frame = frame.assign(
        job=np.array(["p", "q"])[logits.argmax(1)],
        town=rng.choice(["p", "q", "r"], len(frame)),
        holes=frame["w"].where(rng.random(len(frame)) < 0.9) + rng.normal(size=len(frame)),
        copy=frame["x"],
        constant=1,
        a=frame["a"].map({0: "f", 1: "m"}),
    )
    data = module_of(frame, sensitive_inputs=sensitive_inputs)
    by_column = data.simulation._inputs[0].split(data.study.encoded.encoder.widths, 2)
    rows = dict(zip(data.study.encoded.encoder.names, by_column, strict=True))
    shares = torch.tensor([[0.0, 0], [0, 2]]).softmax(1)
    torch.testing.assert_close(rows["job"].mean(1), shares, atol=0.05, rtol=0)
    assert (rows["job"].sum(2) == 1).all()
    torch.testing.assert_close(rows["copy"], rows["x"], atol=1e-3, rtol=0)
    assert float((rows["x"][1] - rows["x"][0]).mean()) * frame["x"].std() == pytest.approx(1, abs=0.15)
    assert all(rows[name][0].equal(rows[name][1]) for name in ("z", "w", "town", "holes", "constant"))


@pytest.mark.parametrize("edges", [["za", "ax"], ["za", "ax", ("code", "a")]], ids=["free", "parent"])
def test_a_column_that_yields_no_features_changes_nothing(edges):
    frame, graph = table(additive), nx.DiGraph(edges)
    graph.add_nodes_from(["w", "code"])
    codes = frame.assign(code=[f"p{row}" for row in frame.index])
    data = TabularDataModule(codes, "y", "a", graph=graph, clusters={"code": ["code"]})
    assert data.study.encoded.encoder.widths[data.study.encoded.encoder.names.index("code")] == 0
    torch.testing.assert_close(data.simulation._inputs, module_of(frame).simulation._inputs)


def test_a_tiny_group_counts_little_but_combinations_of_common_values_count():
    frame = table(additive)
    frame.loc[:19, "a"] = 2
    assert module_of(frame).simulation._factors.flatten().tolist() == pytest.approx([1, 1, 0.02], abs=0.02)
    assert known("mediated admissible").simulation._factors.min() > 0.9
    frame.loc[20:, "a"] = 0
    assert [gap.value for gap in module_of(frame.assign(x=frame["w"])).simulation.gaps(lambda rows: rows)] == [0]


@pytest.mark.slow
def test_simulated_rows_lower_the_true_gap_where_weights_rest_on_few_rows():
    data = known("mediated admissible")

    def true_gap(simulate):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(data.n_features, 32), nn.SiLU(), nn.Linear(32, 1))
        options = {"penalty_weight": 3, "learning_rate": 0.02, "schedule": "cosine", "warmup_steps": 30}
        module = fit(FairRegressor(network, simulate=simulate, **options), data, max_steps=150, limit_val_batches=0)
        strata = interventions(data.scm, 5000)
        return max(kolmogorov_gap([module(data.encode(one)).detach().numpy() for one in frames]) for frames in strata)

    assert true_gap(True) < 0.75 * true_gap(False)


@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed", "bf16-true"])
def test_simulated_rows_leave_batch_statistics_and_frozen_parts_alone(precision):
    frame = table(additive)
    data = module_of(frame.assign(y=pd.qcut(frame["y"], 3, ["low", "middle", "high"])))
    network = nn.Sequential(nn.Linear(data.n_features, 8), nn.BatchNorm1d(8), nn.Dropout().eval(), nn.Linear(8, 3))
    fit(FairClassifier(network, simulate=True), data, max_steps=3, precision=precision, limit_val_batches=0)
    assert network[1].num_batches_tracked == 3
    assert [part.training for part in network] == [True, True, False, True]
    assert all(parameter.isfinite().all() for parameter in network.parameters())


def test_simulating_without_a_data_module_is_an_error():
    data = module_of(table(additive))
    with pytest.raises(ValueError, match="simulate=True needs"):
        fit(FairRegressor(nn.Linear(4, 1), data.table, simulate=True), data.train_dataloader(), max_steps=1)
