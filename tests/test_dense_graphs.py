import itertools
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import cifair_cli
import graphs
from benchmarks.graph_quality import false_causes
from benchmarks.truth import is_valid
from cifair_cli import _fit
from graphs import GraphWarning, Knowledge

from .conftest import needs_data

EFFECTS = ["x", "y", "m1", "m2", "m3"]
DAG = nx.DiGraph(itertools.combinations(["a", *EFFECTS], 2))
pytestmark = pytest.mark.filterwarnings("ignore::graphs.GraphWarning")


@pytest.fixture(scope="module")
def frame():
    """`a` causes all. Its two paths to y leave x and y uncorrelated, so that they look like causes of `a`."""
    rng, values = np.random.default_rng(0), {}
    noise = iter(rng.normal(size=(6, 20_000)))
    values["a"] = next(noise)
    values["x"] = values["a"] + next(noise)
    values["y"] = 2 * values["a"] - values["x"] + next(noise)
    for name, slope in zip(EFFECTS[2:], (0.3, 0.2, 0.15), strict=True):
        values[name] = slope * sum(values.values()) + next(noise)
    return pd.DataFrame(values)


def test_false_causes_in_a_dense_graph_leave_a_valid_set(frame):
    cpdag = graphs.discover(frame)
    assert cpdag.parents("a") == ["x", "y"]
    with pytest.warns(GraphWarning, match="too dense to be sure"):
        sets = graphs.adjustment_sets(cpdag, "a")
    assert sets[:2] == [{("a",): ()}, {("a",): ("x", "y")}]
    assert [one for one in sets if is_valid(DAG, one)] == sets[:1]
    assert graphs.adjustment_sets(cpdag, "a", max_sets=len(sets) - 1) == sets


def test_an_admissible_false_cause_is_conditioned_on_the_sensitive_cluster(frame):
    assert any(is_valid(DAG, one) for one in graphs.identify(frame, None, "a", ["x"])[1])


def test_known_causes_stay_in_every_set(frame):
    sets = graphs.identify(frame, None, "a", knowledge=Knowledge(required=[("x", "a")]))[1]
    assert sets[0] == {("a",): ("x",)}
    assert all("x" in one["a",] for one in sets)


def test_small_graphs_and_perfect_tests_are_believed(frame):
    with pytest.warns(GraphWarning, match="every set adjusts"):
        assert graphs.identify(frame[["a", "x", "y"]], None, "a")[1] == [{("a",): ("x", "y")}]
    collider = nx.DiGraph(list(itertools.combinations(["x", "y", "a", *EFFECTS[2:]], 2))[1:])
    assert graphs.identify(collider, None, "a")[1][0] == {("a",): ("x", "y")}


def test_a_saved_graph_keeps_its_sets(frame, tmp_path):
    cpdag, sets = graphs.identify(frame, None, "a")
    cpdag.save(file := tmp_path / "graph.json")
    assert graphs.adjustment_sets(graphs.ClusterCPDAG.load(file), "a") == sets
    # A file without the key must give the sets that were listed when it was saved: stored weights have one per column.
    file.write_text(json.dumps({key: value for key, value in json.loads(file.read_text()).items() if key != "dense"}))
    assert graphs.adjustment_sets(graphs.ClusterCPDAG.load(file), "a") == sets[1:]


@needs_data
def test_adults_false_causes_never_displace_the_right_set():
    claimed, hidden = false_causes("adult", 8000, clustered=True)
    assert claimed > 10
    assert hidden == 0


def test_a_run_begun_before_the_guard_finishes_with_its_sets_and_their_warning(frame, tmp_path, monkeypatch):
    table = frame.assign(target=frame["m3"] > 0)
    options = {
        "target": "target",
        "sensitive": "a",
        "bins": {"a": [0]},
        "penalty_weight": 0,
        "trainer": {"max_steps": 2},
    }
    new = cifair_cli.fit(table, out=tmp_path / "new", **options).summary
    monkeypatch.setattr(_fit, "recipe_begun", lambda _: 2)
    old = cifair_cli.fit(table, out=tmp_path / "old", **options).summary
    assert old["adjustment_sets"] == new["adjustment_sets"] - 1
    assert ["hides unfairness" in note for note in old["notes"] if "The data alone" in note] == [True]
