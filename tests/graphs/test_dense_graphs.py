import dataclasses
import itertools
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import graphs
from benchmarks.graph_quality import false_causes
from benchmarks.truth import is_valid
from datamodules import Study
from graphs import GraphWarning, Knowledge
from tests.helpers.marks import needs_data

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
    with pytest.warns(GraphWarning, match="the gap is adjusted for that"):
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


@pytest.mark.slow
@needs_data
def test_adults_false_causes_never_displace_the_right_set():
    claimed, hidden = false_causes("adult", 8000, clustered=True)
    assert claimed > 10
    assert hidden == 0


def test_graphs_are_equal_only_if_their_sets_are(frame):
    dense = graphs.discover(frame)
    believed = graphs.ClusterCPDAG(dense.clusters, dense.directed, dense.undirected, arcs=dense.arcs)
    assert graphs.adjustment_sets(believed, "a") != graphs.adjustment_sets(dense, "a")
    assert believed != dense
    sparse = graphs.discover(frame[["a", "x", "y"]])
    assert sparse == graphs.cpdag_of(nx.DiGraph(["xa", "ya"]))


@pytest.mark.parametrize("copies", [False, True])
@pytest.mark.parametrize(
    "rebuilt",
    [
        lambda graph: graphs.ClusterCPDAG.from_networkx(graph.to_networkx()),
        lambda graph: graphs.ClusterCPDAG.from_json(graph.to_json()),
        dataclasses.replace,
    ],
    ids=["networkx", "JSON", "constructor"],
)
def test_a_graph_comes_back_whole(frame, rebuilt, copies):
    cpdag = graphs.discover(frame.assign(twin=frame["m3"]) if copies else frame)
    assert bool(cpdag.doubted)
    assert bool(cpdag.merged) == copies
    assert rebuilt(cpdag) == cpdag
    for name in ["a", *["twin"] * copies]:
        assert graphs.adjustment_sets(rebuilt(cpdag), name) == graphs.adjustment_sets(cpdag, name)


@pytest.mark.parametrize("clusters", [None, {"late": ["m2", "m3"]}])
@pytest.mark.parametrize("spelling", [str.lower, str.upper])
def test_a_saved_dense_graph_keeps_its_guard_when_given_to_a_study(frame, tmp_path, clusters, spelling):
    graphs.discover(frame).save(file := tmp_path / "graph.json")
    study = Study(frame.rename(columns=spelling), None, "a", bins={"a": [0]}, graph=file, clusters=clusters)
    assert study.adjustment_sets[0] == {(spelling("a"),): ()}
    assert len(study.adjustment_sets) > 1
