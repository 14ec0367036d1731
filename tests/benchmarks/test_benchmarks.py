import functools
import itertools
import math

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

import cifair_cli
from benchmarks import device_step, own_loop
from benchmarks.__main__ import main
from benchmarks.experiments import ifair, settings, summaries
from benchmarks.experiments.catalogue import EXPERIMENTS, METHODS
from benchmarks.experiments.problem import GAP, PROBE, Problem
from benchmarks.experiments.results import at_equal_gap, chosen, error_at
from benchmarks.graph_comparison import compare, hamming_distance, set_counts
from cifair_cli import training
from cifair_reg import InterventionalFairnessLoss
from datamodules import SCM
from graphs import ClusterCPDAG
from tests.helpers.marks import briefly_trained, needs_data

pytestmark = pytest.mark.xdist_group("benchmarks")


def small_scm(seed):
    """u -> A <- v confounds, A -> m mediates, and w is free."""
    dag = nx.DiGraph([("u", "A"), ("v", "A"), ("A", "m")])
    dag.add_node("w")
    return SCM(dag, {name: [name] for name in dag}, seed=seed)


@pytest.fixture(scope="module")
def judged():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(settings.SCMS, "small", small_scm)
        problem = Problem("small", 1, settings.Protocol("short", rows=3000, hidden=(16,), steps=200))
    return problem, functools.cache(lambda method: [problem.judge(*model) for model in METHODS[method](problem)])


def test_each_choice_of_columns_does_its_job(judged):
    (full,), (unaware,), (kept,), (oracle,) = map(judged[1], ("Full", "Unaware", "No-DesCs", "Oracle"))
    assert full.gap > unaware.gap > 0.05
    assert kept.gap == oracle.gap == 0
    assert full.error < unaware.error < oracle.error < 0.95


@pytest.mark.slow
@pytest.mark.parametrize("method", ["e-IFair", "paper", "weights only", "default"])
def test_each_causal_penalty_closes_most_of_the_true_gap(judged, method):
    (full,), points = judged[1]("Full"), judged[1](method)
    assert min(point.gap for point in points if point.error < 0.98) < full.gap / 3


def test_l_ifair_lowers_the_unfairness_under_a_fixed_kernel(judged):
    (full,), points = judged[1]("Full"), judged[1]("l-IFair")
    assert min(point.unfairness for point in points if point.error < 0.98) < full.unfairness / 5


@pytest.mark.parametrize("method", ["fairret", "re-ranking"])
def test_the_observational_methods_equalise_observed_groups(judged, method):
    problem = judged[0]
    on_grid = [model for knob, model in METHODS[method](problem) if not str(knob).startswith(PROBE)]
    first, *_, last = (model(problem.inputs, problem.groups).sigmoid() for model in on_grid)
    before, after = (abs(one[problem.groups == 1].mean() - one[problem.groups == 0].mean()) for one in (first, last))
    assert after < min(0.02, before)


def test_epsilon_ifair_samples_the_true_interventions(judged):
    problem = judged[0]
    drawn, _ = ifair.sampled_interventions(problem, problem.dag, 4000)
    for value, rows in drawn.groupby("A"):
        truth = problem.scm.sample(20_000, do={"A": value})
        np.testing.assert_allclose(rows[["u", "m"]].mean(), truth[["u", "m"]].mean(), atol=0.1)


def test_the_benchmarks_weights_only_is_the_librarys_loss(judged):
    problem, loss = judged[0], InterventionalFairnessLoss(judged[0].study.fit_table)
    ours = problem.judge(3, problem.train(lambda _, outputs, rows: 3 * loss(outputs, rows)))
    assert problem.judge(*next(METHODS["weights only"](problem, [3]))).error == pytest.approx(ours.error, abs=1e-3)


@pytest.mark.slow
def test_probes_close_in_on_the_compared_gap_and_are_never_chosen(judged):
    points = [point._asdict() for point in judged[1]("default")]
    grid, probes = ([abs(p["gap"] - GAP) for p in part] for part in (points[:-2], points[-2:]))
    assert min(probes) < min(grid)
    assert chosen("default", [*points[:-1], points[-1] | {"validation": -1}]) in points[:-2]


def test_curves_are_compared_at_a_gap_that_both_reach():
    ours = [{"gap": 0.05, "error": 0.8}, {"gap": 0.25, "error": 0.4}, {"gap": 0.2, "error": 0.9}]
    assert error_at(ours, 0.1) == pytest.approx(0.7)
    assert math.isnan(error_at(ours, 0.01))
    assert at_equal_gap(ours, [{"gap": 0.15, "error": 0.65}]) == pytest.approx((0.15, 0.6, 0.65))


def test_summaries_of_known_curves():
    def run(seed, method, error, gap=0.05, **more):
        points = [{"gap": gap, "error": error}]
        return {"setting": "linear-5", "seed": seed, "method": method, "points": points, **more}

    results = pd.DataFrame(
        [
            *(
                run(seed, "default", 0.5, sets=sets, effective_size=size)
                for seed, sets, size in [(0, 1, 500), (1, 9, 20)]
            ),
            *(run(0, "e-IFair", 0.55, gap=0.3), run(1, "e-IFair", 0.25)),
            *(run(seed, "re-ranking", 0.625, gap=0.07) for seed in (0, 1)),
        ]
    )
    assert "| linear-5 | 0.50 ± 0.00 | - | - | **-25%** | - | - | - | - | 20% | - |" in summaries.savings(results)
    assert "| Less, with more sets | 1 | - | 1 | -0.250 | 0 | 0 |" in summaries.against_epsilon(results)
    assert "| All | 2 | -0.100 ± 0.150 | 1 | -0.250 | 0 | 1 |" in summaries.against_epsilon(results)
    assert summaries.against_reranking(results).splitlines()[2].endswith("| +0.125 ± 0.000 (2) | - (0) | - (0) |")


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return tmp_path_factory.mktemp("raw")


@pytest.mark.slow
@briefly_trained
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[needs_data] * ("adult" in EXPERIMENTS[name].settings)) for name in EXPERIMENTS]
)
def test_a_tiny_run_writes_its_page_and_repeats_nothing(name, raw, tmp_path):
    """The experiments share their results, as they do in a real run."""
    earlier = {path: path.stat().st_mtime_ns for path in raw.rglob("*.json")}
    main([name, "--protocol=tiny", "--workers=1", f"--raw={raw}", f"--pages={tmp_path}"])
    assert {path: path.stat().st_mtime_ns for path in earlier} == earlier
    assert all(f"| {method} | " in (tmp_path / f"{name}.md").read_text() for method in EXPERIMENTS[name].methods)


@pytest.mark.slow
@briefly_trained
@pytest.mark.parametrize(("method", "limit"), [("e-IFair", {"epochs": 2}), ("default", {"steps": 11})])
def test_the_plain_steps_give_the_parameters_that_lightning_does(method, limit, monkeypatch):
    def outputs():
        problem = Problem("linear-5", 0, settings.Protocol("short", rows=1500, hidden=(8,), true_rows=40, **limit))
        _, model = list(itertools.islice(METHODS[method](problem), 2))[1]
        return model(problem.inputs, problem.groups)

    def under_lightning(module, study, schedule):
        training.train(module, study, schedule, {"max_steps": schedule.steps, "accelerator": "cpu"})

    plain = outputs()
    monkeypatch.setattr("benchmarks.experiments.problem.train", under_lightning)
    assert plain.equal(outputs())


def test_the_distance_counts_missing_extra_reversed_and_undirected_edges_once_each():
    truth = {("a", "b"), ("b", "c"), ("c", "d"), ("d", "e")}
    assert hamming_distance(ClusterCPDAG(directed=truth), truth) == 0
    assert (
        hamming_distance(ClusterCPDAG(directed=[("a", "b"), ("c", "b"), ("a", "e")], undirected=[("c", "d")]), truth)
        == 4
    )


def test_the_graph_comparison_tells_the_methods_apart_where_only_columns_show_a_direction(monkeypatch):
    dag = nx.DiGraph([("a", "b1"), ("b2", "b1")])
    dag.add_node("b3")
    monkeypatch.setattr(
        SCM, "random", lambda *_, seed, **__: SCM(dag, {"A": ["a"], "B": ["b1", "b2", "b3"]}, seed=seed)
    )
    found = compare([2], range(3), 4000).loc[2]
    assert found["distance", "mean"].to_dict() == {
        "published CLOC": 1,
        "whole clusters": 1,
        "within clusters": 0,
        "PC-then-cluster": 0,
    }
    assert not found["reversed", "mean"].any()
    assert set_counts([2], range(3), 4000)["median"].tolist() == [2, 2, 1]


@pytest.mark.slow
@briefly_trained
def test_an_experiment_trains_the_very_model_that_fit_does(tmp_path, monkeypatch):
    monkeypatch.setitem(settings.SCMS, "small", small_scm)
    problem = Problem("small", 1, settings.Protocol("short", rows=3000, steps=40))
    options = {"scm": problem.scm, "rows": 3000, "test_fraction": 0.1, "seed": 1, "trainer": {"max_steps": 40}}
    run = cifair_cli.fit(penalty_weight=7, batch_size=problem.batch_size, out=tmp_path / "run", **options)
    _, model = next(METHODS["default"](problem, [7]))
    torch.testing.assert_close(model(problem.inputs, problem.groups), run.model(problem.inputs))


def test_the_loop_benchmark_judges_by_the_true_interventions(monkeypatch):
    monkeypatch.setattr(SCM, "random", lambda *_, seed, **__: small_scm(seed))
    found = own_loop.linear(1, epochs=2)
    assert found["true gap"] < 0.15
    assert found["RMSE"] < found["Oracle's RMSE"]


def test_the_step_on_a_device_gives_a_line_for_each_term(capsys):
    device_step.main(["--models", "small", "--steps", "2", "--turns", "1"])
    lines = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| Small")]
    assert [line[1] for line in lines] == ["No term", "fairret", *device_step.BUDGETS]
    assert lines[0][3] == "+0.0% |"
