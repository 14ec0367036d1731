import itertools

import networkx as nx
import pytest

import graphs
from benchmarks.truth import is_valid, random_clustered_dag
from datamodules import SCM
from graphs import ClusterCPDAG


def connection_mark_scm(seed):
    """The sensitive cluster's parent W holds a child of a collider inside Z, and so carries a connection mark."""
    edges = ["X Z1", "Z2 Z1", "Z3 Z2", "S Z2", "Z1 W", "W A", "X R", "S R", "R Q"]
    clusters = {"Z": ["Z1", "Z2", "Z3"]} | {name: [name] for name in "XSWARQ"}
    return SCM(nx.DiGraph([edge.split() for edge in edges]), clusters, seed=seed)


def dag_of(text):
    return nx.DiGraph([edge.split(">") for edge in text.split()])


@pytest.mark.parametrize(
    ("text", "kind"),
    [("X>Z1 Z1>Z2 Z2>Y", "marg"), ("X>Z1 Y>Z1 Z1>Z2", "cond"), ("X>Z1 Y>Z2", "never"), ("X>Z1 Z2>Y", "never")],
)
def test_each_kind_of_triple_gets_its_arc(text, kind):
    cpdag = graphs.cpdag_of(dag_of(text), {"Z": ["Z1", "Z2"]}, method="paper")
    assert cpdag.arcs == {("X", "Z", "Y"): kind}
    assert cpdag.directed == ({("X", "Z"), ("Y", "Z")} if kind == "cond" else set())
    assert graphs.d_separated(cpdag, "X", "Y") == (kind != "marg")
    assert graphs.d_separated(cpdag, "X", "Y", ["Z"]) == (kind != "cond")


def test_the_published_rule_can_reverse_an_edge_and_the_default_does_not():
    dag, clusters = dag_of("X>Z1 W>Z1 W>Y Z2>Y"), {"Z": ["Z1", "Z2"]}
    assert ("Y", "Z") in graphs.cpdag_of(dag, clusters, method="paper").directed
    assert ("Y", "Z") not in graphs.cpdag_of(dag, clusters).directed


def test_the_connection_mark_graph_is_marked_oriented_and_adjusted():
    scm = connection_mark_scm(0)
    cpdag = graphs.cpdag_of(scm.dag, scm.clusters, method="paper")
    assert (cpdag.arcs["S", "Z", "X"], cpdag.connection_marks["S", "Z", "X"]) == ("never", {"W"})
    assert {("Z", "W"), ("W", "A"), ("R", "Q")} <= cpdag.directed
    assert not graphs.d_separated(cpdag, "S", "X", ["W"])
    (completed,) = graphs.adjustment_sets(cpdag, "A")
    assert completed == {("A",): ("W", "Z1", "Z2", "Z3")}
    assert is_valid(scm.dag, completed)
    assert graphs.identify(scm.sample(20_000).drop(columns="y"), scm.clusters, "A", method="paper")[1] == [completed]


def test_a_chain_that_breaks_inside_its_clusters_gets_separation_marks():
    dag = dag_of("X>B1 B1>C1 B2>C2 C2>Y")
    cpdag = graphs.cpdag_of(dag, {"B": ["B1", "B2"], "C": ["C1", "C2"]}, method="paper")
    assert cpdag.separation_marks == {("B", "C", "Y"): {"X"}, ("C", "B", "X"): {"Y"}}
    assert graphs.d_separated(cpdag, "X", "Y")
    assert not graphs.d_separated(cpdag, "X", "C")


@pytest.mark.parametrize("seed", range(10))
def test_cluster_d_separation_in_a_dag_of_single_columns_is_networkxs(seed):
    dag, _ = random_clustered_dag(seed, 2.5, sizes=(1, 1))
    cpdag = ClusterCPDAG.from_networkx(dag)
    for x, y, *given in itertools.islice(itertools.permutations(dag, 4), 0, None, 13):
        assert graphs.d_separated(cpdag, x, y, given) == nx.is_d_separator(dag, x, y, set(given))


def test_an_uncertified_set_is_unidentifiable():
    cpdag = ClusterCPDAG(
        directed=[("P", "A"), ("Q", "A"), ("P", "Q"), ("R", "Q")],
        arcs={("P", "Q", "R"): "cond"},
        connection_marks={("P", "Q", "R"): ["P"]},
        method="paper",
    )
    with pytest.raises(graphs.Unidentifiable, match="P -> Q <- R"):
        graphs.adjustment_sets(cpdag, "A")


@pytest.mark.slow
def test_identify_refines_until_it_has_sets():
    refined = 0
    for seed in range(25):
        dag, clusters = random_clustered_dag(seed, 2, sizes=(1, 2))
        for name in clusters:
            cpdag, sets = graphs.identify(dag, clusters, name, method="paper")
            refined += len(cpdag.clusters) > len(clusters)
            assert list(sets[0]) == [tuple(clusters[name])]
    assert refined


def test_a_graph_survives_json_and_networkx_and_its_edges_causal_learn(tmp_path):
    scm = connection_mark_scm(0)
    cpdag = graphs.cpdag_of(scm.dag, scm.clusters, method="paper")
    cpdag.save(tmp_path / "graph.json")
    assert ClusterCPDAG.load(tmp_path / "graph.json") == cpdag == ClusterCPDAG.from_networkx(cpdag.to_networkx())
    back = ClusterCPDAG.from_causallearn(cpdag.to_causallearn(), cpdag.clusters)
    assert (back.clusters, back.directed, back.undirected) == (cpdag.clusters, cpdag.directed, cpdag.undirected)
    (tmp_path / "graph.json").write_text('{"format_version": 9}')
    with pytest.raises(ValueError, match="upgrade"):
        ClusterCPDAG.load(tmp_path / "graph.json")


def test_arrows_of_any_length_are_read_and_those_of_other_kinds_are_refused(tmp_path):
    file = tmp_path / "edges.txt"
    file.write_text("age --> sex -> pay\npay --- tax\nco-op -> pay\n")
    found = ClusterCPDAG.load(file)
    assert set(found.directed) == {("age", "sex"), ("sex", "pay"), ("co-op", "pay")}
    assert set(found.undirected) == {frozenset(("pay", "tax"))}
    for line in ("age <-> sex", "age <-- sex", "age<--sex", "age o-> sex", "age o--o sex", "age --o sex"):
        file.write_text(f"sex -> pay\n{line}\n")
        with pytest.raises(ValueError, match="on line 2"):
            ClusterCPDAG.load(file)


def test_awkward_names_stay_text_in_dot_and_in_the_picture(tmp_path):
    import pydot

    name = r'$\x$ "q"'
    cpdag = ClusterCPDAG({"A": ["sex", "race"]}, [("age", "A")], [("A", name)])
    (parsed,) = pydot.graph_from_dot_data(cpdag.to_dot())
    assert (len(parsed.get_nodes()), [edge.get("dir") for edge in parsed.get_edges()]) == (3, [None, "none"])
    figure = graphs.draw(cpdag, "A")
    figure.savefig(tmp_path / "graph.png")
    assert name in [text.get_text() for text in figure.axes[0].texts]
    assert [text.get_text() for text in figure.legends[0].texts] == ["sensitive", "parent", "possible parent"]
