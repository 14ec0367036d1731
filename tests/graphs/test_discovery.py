import decimal
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from causallearn.utils.DAG2CPDAG import dag2cpdag
from scipy import stats

import graphs
from benchmarks.graph_quality import from_categories, from_scm, with_perfect_tests
from benchmarks.truth import cluster_edges, is_valid, random_clustered_dag
from cifair_reg.columns import Encoder
from datamodules import SCM
from graphs import ClusterCPDAG, GraphWarning, Knowledge
from graphs._cloc import orient
from graphs._features import Column, moments_of
from graphs._independence import BlockTest


def edges(cpdag):
    return cpdag.directed, cpdag.undirected


def collider(rows=3000, seed=1):
    """x -> z <- y, z -> w."""
    x, y, z, w = np.random.default_rng(seed).normal(size=(4, rows))
    return pd.DataFrame({"x": x, "y": y, "z": x + y + z, "w": x + y + z + w})


def unshielded_colliders(dag):
    pairs = ((frozenset(ends), middle) for middle in dag for ends in itertools.combinations(dag.pred[middle], 2))
    return {(ends, middle) for ends, middle in pairs if not dag.subgraph(ends).edges}


COLLIDER = ({("x", "z"), ("y", "z"), ("z", "w")}, set())


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "within"), [(2, False), (4, False), (2, True), (3, True)])
def test_perfect_tests_give_no_wrong_arrow_and_always_a_valid_set(degree, within):
    counts = with_perfect_tests(range(2000, 2015 if within else 2050), degree, "sound", within)
    assert (counts["wrong"], counts["missed alone"], counts["missed admissible"]) == (0, 0, 0)
    assert 1 < counts["sets alone"] / counts["queries"] < 3 * degree


@pytest.mark.parametrize("seed", range(25))
def test_single_columns_give_causal_learns_cpdag_and_exactly_its_parent_sets(seed):
    dag, _ = random_clustered_dag(seed, 2.5, sizes=(1, 1))
    cpdag = graphs.cpdag_of(dag)
    theirs = ClusterCPDAG.from_causallearn(dag2cpdag(ClusterCPDAG.from_networkx(dag).to_causallearn()))
    assert edges(cpdag) == edges(theirs)

    node, members = max(dag, key=dag.degree), set()
    for choice in itertools.product(*(itertools.permutations(edge) for edge in cpdag.undirected)):
        other = nx.DiGraph([*cpdag.directed, *choice])
        other.add_node(node)
        colliders = [unshielded_colliders(one) for one in (other, dag)]
        if nx.is_directed_acyclic_graph(other) and colliders[0] == colliders[1]:
            members.add(frozenset(other.pred[node]))
    for graph in (cpdag, theirs):
        assert {frozenset(one[node,]) for one in graphs.adjustment_sets(graph, node)} == members


@pytest.mark.slow
def test_linear_scms_usually_give_a_valid_set_among_few():
    share, sets = from_scm(range(30), "linear", "linear")
    assert share >= 0.85
    assert sets <= 10


def test_categorical_networks_usually_give_a_valid_set():
    assert from_categories(range(3))[0] >= 0.85


def test_the_block_test_is_the_f_test_for_one_column_and_calibrated_for_several():
    def p_value(frame, clusters):
        moments = moments_of({name: Column(frame[name]) for name in frame}, clusters, len(frame), False)
        return BlockTest(moments, moments.of_cluster)("X", "Y", frozenset(clusters) - {"X", "Y"})

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=60), "y": rng.choice(list("abc"), 60)})
    expected = stats.f_oneway(*(group for _, group in frame.groupby("y")["x"])).pvalue
    assert p_value(frame, {"X": ("x",), "Y": ("y",)}) == pytest.approx(expected)
    samples = (one.add(3 * one[7], axis=0) for one in (pd.DataFrame(rng.normal(size=(40, 8))) for _ in range(200)))
    values = [p_value(one, {"X": (0, 1, 2), "Y": (3, 4, 5), "Z": (6, 7)}) for one in samples]
    assert stats.kstest(values, "uniform").pvalue > 0.01


@pytest.mark.parametrize("test", ["linear", "nonlinear", "fisherz"])
def test_redundant_columns_within_a_cluster_change_nothing(test):
    frame = collider().assign(twice=lambda f: 2 * f["x"], constant=3, empty=np.nan)
    assert edges(graphs.discover(frame, {"x": ["x", "twice"]}, test=test)) == COLLIDER


def test_mixed_types_missing_cells_and_a_full_one_hot_set_work_as_they_are():
    rng = np.random.default_rng(0)
    x, y = rng.integers(3, size=3000), rng.random(3000) < 0.5
    z = np.array([0, 2, -1])[x] + 2 * y + rng.normal(size=3000)
    w = pd.Series(z + rng.normal(size=3000)).mask(rng.random(3000) < 0.1)
    frame = pd.DataFrame({"x": np.array(["p", None, "r"])[x], "y": y, "z": z, "w": w})
    assert edges(graphs.discover(frame)) == COLLIDER
    hot = pd.get_dummies(x, prefix="x").join(frame.drop(columns="x").astype({"y": "category"}))
    assert edges(graphs.discover(hot, {"x": ["x_0", "x_1", "x_2"]})) == COLLIDER
    with pytest.warns(GraphWarning, match="x_0, x_1, x_2 were merged"):
        assert graphs.discover(hot).parents("z") == ["x_0", "y"]


def test_columns_that_go_missing_together_keep_their_edges():
    frame = collider()
    frame.loc[:150, ["x", "y", "w"]] = np.nan
    assert {frozenset(edge) for edge in COLLIDER[0]} <= set(map(frozenset, graphs.discover(frame).to_networkx().edges))


def test_a_copy_in_another_cluster_is_merged_and_never_adjusted_for():
    frame = collider().assign(z=lambda f: (f["z"] > 0).astype(int)).drop(columns="w")
    frame = frame.assign(label=np.where(frame["z"], "yes", "no"))
    with pytest.warns(GraphWarning, match="merged into 'A'"):
        cpdag = graphs.discover(frame, {"A": ["z"]})
    assert graphs.adjustment_sets(cpdag, "A") == [{("z",): ("x", "y")}]
    assert graphs.adjustment_sets(cpdag, "label") == [{("label",): ("x", "y")}]


def test_a_column_that_determines_the_sensitive_one_is_a_possible_cause_unless_knowledge_says_no(tmp_path):
    frame = pd.DataFrame({"title": ["Mr", "Ms", "Mrs"] * 50, "sex": ["m", "f", "f"] * 50})
    graphs.discover(frame).save(tmp_path / "graph.json")
    assert graphs.adjustment_sets(ClusterCPDAG.load(tmp_path / "graph.json"), "sex") == [
        {("sex",): ()},
        {("sex",): ("title",)},
    ]
    assert graphs.identify(frame, None, "sex", knowledge=Knowledge(exogenous="sex"))[1] == [{("sex",): ()}]


def test_too_wide_a_cluster_and_an_identifier_are_named():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 41)))
    with pytest.raises(ValueError, match="'wide' is too wide"):
        graphs.discover(frame, {"wide": range(40)})
    assert len(graphs.discover(frame).clusters) == 41
    with pytest.warns(GraphWarning, match="'name' has 3000 levels"):
        assert edges(graphs.discover(collider().assign(name=[f"p{i}" for i in range(3000)]))) == COLLIDER


@pytest.mark.parametrize("seed", range(4))
def test_order_and_names_do_not_change_the_graph(seed):
    scm = SCM.random(8, seed=seed)
    frame = scm.sample(500).drop(columns="y")
    text = frame.assign(a_1=frame["a_1"].map({0: "zebra", 1: "ant"})).iloc[::-1, ::-1]
    names = dict(zip(sorted(scm.clusters), "zyxwvuts", strict=True))
    first = graphs.discover(frame, scm.clusters)
    second = graphs.discover(text, {names[name]: members[::-1] for name, members in reversed(scm.clusters.items())})
    assert {(names[a], names[b]) for a, b in first.directed} == second.directed
    assert {frozenset(map(names.get, edge)) for edge in first.undirected} == second.undirected


def test_only_the_nonlinear_test_sees_a_square_and_chisq_is_selectable():
    frame = collider()[["x", "y"]].assign(y=lambda f: f["y"] + np.cos(2 * f["x"]))
    assert not graphs.discover(frame).undirected
    assert graphs.discover(frame, test="nonlinear").undirected == {frozenset("xy")}
    assert graphs.discover(frame.round().astype(str), test="chisq").undirected == {frozenset("xy")}


@pytest.mark.parametrize("seed", range(15))
def test_true_knowledge_is_kept_and_never_costs_the_valid_set(seed):
    dag, clusters = random_clustered_dag(seed, 3)
    order, truth = list(clusters), cluster_edges(dag, clusters)
    absent = [pair for pair in itertools.permutations(order, 2) if pair not in truth]
    knowledge = Knowledge(
        exogenous=clusters[order[0]], tiers=[order[1:2], order[3:]], required=sorted(truth)[:1], forbidden=absent[::3]
    )
    cpdag = graphs.cpdag_of(dag, clusters, knowledge=knowledge)
    assert set(knowledge.required) <= cpdag.directed <= truth
    assert not any(frozenset(edge) in cpdag.undirected for edge in knowledge.forbidden)
    assert all(any(is_valid(dag, one) for one in graphs.adjustment_sets(cpdag, name)) for name in order)
    assert graphs.adjustment_sets(cpdag, order[0]) == [{tuple(clusters[order[0]]): ()}]


def test_knowledge_overrides_the_data_and_invents_no_collider():
    with pytest.warns(GraphWarning, match="x, y cause z.*exogenous=.'z'."):
        graphs.adjustment_sets(graphs.discover(collider()), "z")
    assert not graphs.discover(collider(), knowledge=Knowledge(exogenous=["z"])).parents("z")
    triangle = nx.DiGraph([("z", "x"), ("z", "y"), ("x", "y")])
    assert not graphs.cpdag_of(triangle, knowledge=Knowledge(forbidden=[("x", "y"), ("y", "x")])).directed


@pytest.mark.parametrize(
    ("facts", "message"),
    [
        ({"required": [("z", "w"), ("w", "z")]}, "cycle: (z -> w -> z|w -> z -> w)"),
        ({"tiers": [["z"], ["w"]], "required": [("w", "z")]}, "cycle"),
        ({"tiers": [["z"], ["z"]]}, "'z' is in two tiers"),
        ({"exogenous": ["w"], "required": [("z", "w")]}, "requires and rules out z -> w"),
        ({"exogenous": ["zz"]}, "'zz'.*Did you mean 'z'"),
        ({"exogenous": ["x"]}, "Only part of cluster 'pair'"),
    ],
)
def test_impossible_knowledge_is_named(facts, message):
    with pytest.raises(ValueError, match=message):
        graphs.discover(collider(), {"pair": ["x", "y"]}, knowledge=Knowledge(**facts))


def test_a_cyclic_partition_is_refused_unless_allowed():
    dag, clusters = nx.DiGraph([("a", "m"), ("m", "b")]), {"ends": ["a", "b"]}
    with pytest.raises(ValueError, match="cycle: (ends -> m -> ends|m -> ends -> m)"):
        graphs.cpdag_of(dag, clusters)
    assert graphs.cpdag_of(dag, clusters, allow_cycles=True).undirected == {frozenset(("ends", "m"))}


def test_conflicts_and_cycles_become_undirected_edges():
    hidden = collider().assign(w=lambda f: f["y"] + np.random.default_rng(5).normal(size=(2, 3000)).sum(0))
    hidden = hidden.assign(v=np.random.default_rng(5).normal(size=3000)).drop(columns="y")  # x -> z <-> w <- v
    with pytest.warns(GraphWarning, match="stay undirected: w - z"):
        cpdag = graphs.discover(hidden)
    assert len(graphs.adjustment_sets(cpdag, "z")) == 2
    ring = nx.Graph(["ab", "bc", "ca", "pa", "qb", "rc"])
    arrows, disputed = orient(ring, set(), {tuple(triple): "cond" for triple in ("cap", "abq", "bcr")}, {})
    assert (arrows, len(disputed)) == ({("p", "a"), ("q", "b"), ("r", "c")}, 6)


def test_limits_refuse_and_say_what_would_help():
    rng = np.random.default_rng(0)
    dense = pd.DataFrame(rng.normal(size=(2000, 12)) + rng.normal(size=(2000, 1)))
    with pytest.raises(graphs.LimitExceeded, match="exogenous="):
        graphs.discover(dense, max_tests=1000)
    spokes = [f"s{i}" for i in range(40)]
    with pytest.raises(graphs.LimitExceeded, match="'A' is exogenous"):
        graphs.adjustment_sets(ClusterCPDAG(undirected=[("A", s) for s in spokes]), "A")
    arcs = {(a, "A", b): "marg" for a, b in itertools.combinations(spokes, 2)}
    assert len(graphs.adjustment_sets(ClusterCPDAG(undirected=[("A", s) for s in spokes], arcs=arcs), "A")) == 41


def test_an_edge_between_intervened_clusters_goes_one_way_in_each_set():
    sets = graphs.adjustment_sets(ClusterCPDAG({"A": ["s", "r"]}, undirected=[("A", "d")]), "A", ["d"])
    assert sets == [{("s", "r"): ("d",), ("d",): ()}, {("s", "r"): (), ("d",): ("s", "r")}]


@pytest.mark.parametrize(
    "kind",
    [
        lambda n: n,
        lambda n: n.astype("Int64").mask(n.index % 9 == 0),
        lambda n: n.map(decimal.Decimal),
        lambda n: (n / 3).astype(object),
        lambda n: pd.to_datetime(n, unit="D", utc=True),
        lambda n: pd.to_datetime(n, unit="D").dt.date,
        lambda n: pd.to_timedelta(n, unit="h"),
        lambda n: n > 2,
        lambda n: n.astype("category"),
        lambda n: n.map("level {}".format).mask(n.index % 9 == 0),
    ],
)
def test_the_tests_and_the_model_read_a_column_alike(kind):
    """`graphs` may not import the encoder, so each has its own. Their features must span the same space."""
    column = kind(pd.Series(np.random.default_rng(0).integers(6, size=300), name="c"))
    coded, ones = Column(column), np.ones((300, 1))
    ours = np.hstack([ones, *(part(slice(None)) for part in (coded.main_features(), *coded.extra_features(False)))])
    theirs = np.hstack([ones, Encoder.fit(column.to_frame()).transform(column.to_frame())])
    ranks = [np.linalg.matrix_rank(one, 1e-3) for one in (ours, theirs, np.hstack([ours, theirs]))]
    assert ranks[0] == ranks[1] == ranks[2] > 1


@pytest.mark.parametrize("test", ["chisq", "gsq"])
def test_a_test_for_levels_keeps_the_edge_to_a_continuous_column(test):
    rng = np.random.default_rng(0)
    income = rng.normal(size=2000)
    frame = pd.DataFrame(
        {"income": income, "married": 2 * income + rng.logistic(size=2000) > 0, "free": rng.normal(size=2000)}
    )
    assert graphs.discover(frame, test=test).undirected == {frozenset({"income", "married"})}


def test_a_test_that_draws_random_numbers_gives_one_graph_and_leaves_the_global_generator_alone():
    z = np.random.default_rng(0).normal(size=(300, 4))
    z[:, 1:] += 0.18 * z[:, :-1]
    before = np.random.get_state()[1:3]  # noqa: NPY002
    assert len({graphs.discover(z, test="rcit").to_json() for _ in range(4)}) == 1
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


def test_the_drawing_has_every_cause_above_its_effects():
    arrows = [("a", "b"), ("b", "c"), ("a", "c"), ("d", "c")]
    (axes,) = graphs.draw(graphs.ClusterCPDAG(directed=arrows, undirected=[("b", "e")]), "b").axes
    heights = {text.get_text(): text.get_position()[1] for text in axes.texts}
    assert all(heights[cause] > heights[effect] for cause, effect in arrows)
