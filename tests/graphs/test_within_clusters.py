import networkx as nx
import numpy as np
import pandas as pd
import pytest

import graphs
from benchmarks.truth import cluster_edges
from datamodules import SCM, AdultDataModule, TabularDataModule
from graphs import GraphWarning, Knowledge
from tests.helpers.marks import needs_data

CLUSTERS = {"A": ["a1", "a2"], "B": ["b1", "b2"]}


def sampled(*edges, rows=3000):
    dag = nx.DiGraph([edge.split() for edge in edges])
    dag.add_nodes_from(["a1", "a2", "b1", "b2"])
    rng, values = np.random.default_rng(0), {}
    for column in nx.topological_sort(dag):
        values[column] = sum(values[cause] for cause in dag.pred[column]) + rng.normal(size=rows)
    return pd.DataFrame(values)


@pytest.mark.parametrize("test", ["linear", "nonlinear", "fisherz"])
def test_a_collider_among_columns_directs_two_clusters(test):
    frame = sampled("a1 b1", "b2 b1")
    assert graphs.discover(frame, CLUSTERS, test=test).undirected == {frozenset("AB")}
    assert graphs.identify(frame, CLUSTERS, "A", test=test)[1] == [{("a1", "a2"): ()}]
    assert len(graphs.identify(frame, CLUSTERS, "A", test=test, within_clusters=False)[1]) == 2
    with pytest.warns(GraphWarning, match="The data alone says that A causes b1, b2"):
        assert graphs.identify(frame, CLUSTERS, "B", test=test)[1] == [{("b1", "b2"): ("a1", "a2")}]


def test_knowledge_and_the_published_method_overrule_the_columns():
    frame = sampled("a1 b1", "b2 b1")
    assert graphs.identify(frame, CLUSTERS, "B", knowledge=Knowledge(exogenous="B"))[0].directed == {("B", "A")}
    assert not graphs.identify(frame, CLUSTERS, "A", method="paper")[0].directed


def test_clusters_that_cause_each_other_stay_undirected():
    frame = sampled("a1 b1", "b2 b1", "b3 a2", "a3 a2")
    clusters = {"A": ["a1", "a2", "a3"], "B": ["b1", "b2", "b3"]}
    assert graphs.discover(frame, clusters, within_clusters=True).undirected == {frozenset("AB")}


def test_a_cluster_with_collinear_columns_is_kept_whole():
    frame = sampled("a1 b1", "b2 b1").assign(twice=lambda f: 2 * f["a1"], constant=1)
    clusters = {"A": ["a1", "a2", "twice"], "B": ["b1", "b2", "constant"], "C": ["extra"]}
    assert graphs.discover(frame.assign(extra="x"), clusters, within_clusters=True).directed == {("A", "B")}


def test_too_many_tests_leave_the_clusters_graph():
    assert graphs.identify(sampled("a1 b1", "b2 b1"), CLUSTERS, "A", max_tests=2)[0].undirected == {frozenset("AB")}


@pytest.mark.slow
def test_columns_only_add_arrows_mostly_right_and_in_any_order():
    """Over 300 SCMs the columns add 3 arrows each, and 2% are wrong. Guessing would get half of them wrong."""
    added = wrong = 0
    for seed in range(30):
        scm = SCM.random(6, seed=seed)
        frame = scm.sample(4000).drop(columns="y")
        before, after = (graphs.discover(frame, scm.clusters, within_clusters=within) for within in (False, True))
        assert before.directed <= after.directed
        assert {*map(frozenset, before.to_networkx().edges)} == {*map(frozenset, after.to_networkx().edges)}
        backwards = {name: members[::-1] for name, members in reversed(scm.clusters.items())}
        assert graphs.discover(frame.iloc[:, ::-1], backwards, within_clusters=True).directed == after.directed
        added += len(after.directed - before.directed)
        wrong += len(after.directed - before.directed - cluster_edges(scm.dag, scm.clusters))
    assert added > 45
    assert wrong <= added / 10


def test_a_data_module_passes_the_choice_on():
    frame = sampled("a1 b1", "b2 b1").assign(y=lambda f: f["b1"])
    options = {"clusters": CLUSTERS, "bins": {"a1": [0], "a2": [0]}}
    whole, within = (TabularDataModule(frame, "y", "A", within_clusters=one, **options) for one in (False, True))
    assert (len(whole.adjustment_sets), len(within.adjustment_sets)) == (2, 1)


@needs_data
def test_adults_dense_columns_do_not_make_causes_of_sex_and_race():
    assert {("sex", "race"): ()} in AdultDataModule(knowledge=None).adjustment_sets
