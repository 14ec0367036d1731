"""Causes that no single test finds: those of earlier tiers, many weak ones, and one with hundreds of levels."""

import itertools
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import cifair_cli
import graphs
from benchmarks.truth import is_valid
from cifair_reg.diagnostics import held_back
from datamodules import Study
from graphs import ClusterCPDAG, GraphWarning, Knowledge, _knowledge, _missed


def weak_causes(slope=0.08, columns=30, seed=13):
    """Returns the table and its causes' names. Under intervention, group 1 is paid 8% less."""
    rng = np.random.default_rng(seed)
    causes = pd.DataFrame(rng.normal(size=(2000, columns))).add_prefix("x")
    group = rng.random(2000) < expit(slope * causes.sum(axis=1))
    pay = 5e4 * np.exp(0.035 * causes.sum(axis=1) + rng.normal(0, 0.05, 2000)) * np.where(group, 0.92, 1)
    return causes.assign(a=group * 1, pay=pay), list(causes)


def correlated(columns, rows=2000):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))).add_prefix("x")


def branches(levels, spread, seed, share=0.5):
    rng = np.random.default_rng(seed)
    branch = rng.integers(levels, size=6000)
    group = rng.random(6000) < expit(logit(share) + spread * rng.normal(size=levels)[branch])
    return pd.DataFrame({"branch": branch.astype(str), "a": group})


@pytest.fixture
def without_trees(monkeypatch):
    monkeypatch.setattr(_missed._HoldoutSample, "_predictors", lambda *_: [])


def test_an_audit_with_tiers_finds_the_gap_that_thirty_weak_causes_hide():
    frame, causes = weak_causes()
    found = cifair_cli.audit(frame, prediction="pay", sensitive="a", max_mean_gap=0.05, tier=[causes, ["a"]])
    assert found["unadjusted"]["mean_gap"] < 0.03
    assert found["mean_gap_low"] < 0.08 < found["mean_gap_high"]
    assert found["verdict"] == "not met"


def test_earlier_tiers_are_in_the_sets_by_every_route(tmp_path):
    frame, causes = weak_causes(slope=0, columns=4)
    features, known, expected = frame.drop(columns="pay"), Knowledge(tiers=[causes, ["a"]]), [{("a",): tuple(causes)}]
    cpdag = graphs.discover(features, knowledge=known)
    assert not cpdag.parents("a")
    assert graphs.adjustment_sets(cpdag, "a") == graphs.identify(features, None, "a", knowledge=known)[1] == expected
    cpdag.save(tmp_path / "graph.json")
    assert ClusterCPDAG.load(tmp_path / "graph.json") == ClusterCPDAG.from_networkx(cpdag.to_networkx()) == cpdag
    for options in ({"knowledge": known}, {"graph": tmp_path / "graph.json"}):
        assert Study(frame, "pay", "a", **options).fit_table.adjustment_sets == expected


@pytest.mark.parametrize("columns", [3, 20])
def test_forbidden_edges_and_an_exogenous_group_overrule_the_tiers(columns):
    frame, causes = weak_causes(columns=columns)

    def adjusted(**facts):
        known = Knowledge(tiers=[causes, ["a"]], **facts)
        (only,) = graphs.identify(frame.drop(columns="pay"), None, "a", knowledge=known)[1]
        return set(only["a",])

    assert adjusted(forbidden=[("x0", "a")]) == set(causes[1:])
    assert adjusted(exogenous="a") == set()


def test_an_earlier_column_is_adjusted_for_although_a_later_one_copies_it():
    frame = weak_causes(columns=1)[0].assign(total=lambda f: f["x0"] + f["pay"])
    known = Knowledge(tiers=[["x0"], ["a"], ["pay", "total"]])
    assert graphs.identify(frame, None, "a", knowledge=known)[1] == [{("a",): ("x0",)}]


@pytest.mark.parametrize("seed", range(60))
def test_without_a_search_among_earlier_columns_some_set_is_still_valid(seed, monkeypatch):
    """A third of the columns have no tier, so some cause an earlier one. Validity is judged by d-separation."""
    monkeypatch.setattr(_knowledge, "_MAX_SEARCHED_EARLIER", 0)
    rng = np.random.default_rng(seed)
    order = [f"c{place}" for place in rng.permutation(10)]
    dag = nx.DiGraph([pair for pair in itertools.combinations(order, 2) if rng.random() < 0.3])
    dag.add_nodes_from(order)
    sensitive, admissible = order[5], rng.choice(order[:5] + order[6:], seed % 2).tolist()
    before, after = ([name for name in part if rng.random() < 2 / 3] for part in (order[:5], order[6:]))
    sets = graphs.identify(dag, None, sensitive, admissible, knowledge=Knowledge(tiers=[before, [sensitive], after]))[1]
    assert all(set(before) <= set(one[sensitive,]) for one in sets)
    assert any(is_valid(dag, one) for one in sets)


def test_a_wide_tier_needs_few_tests_and_the_other_columns_still_get_their_edges():
    frame, rng = correlated(58), np.random.default_rng(1)
    causes = list(frame)
    frame["cause"] = rng.normal(size=2000)
    frame["a"] = rng.logistic(size=2000) < frame["x0"] + frame["cause"]
    frame["proxy"] = frame["x0"] + rng.normal(size=2000)
    with pytest.warns(GraphWarning, match="shows no edges among x0"):
        cpdag, sets = graphs.identify(frame, None, "a", knowledge=Knowledge(tiers=[causes, ["a"]]), max_tests=2000)
    assert {frozenset(one["a",]) for one in sets} >= {frozenset([*causes, "cause"])}
    assert not any("proxy" in one["a",] for one in sets)
    assert cpdag.to_networkx().has_edge("x0", "proxy")


def test_the_limit_quotes_a_number_beyond_it_and_names_what_the_tiers_leave_open():
    frame = correlated(12)
    for limit in range(100, 1500, 100):
        with pytest.raises(graphs.LimitExceeded, match="before 'x2' or after it: x10, x11, x3") as error:
            graphs.identify(frame, None, "x2", knowledge=Knowledge(tiers=[["x0", "x1"], ["x2"]]), max_tests=limit)
        assert int(re.search(r"tests to ([\d,]+),", str(error.value))[1].replace(",", "")) > limit
        assert "tiers=" not in str(error.value)


def test_too_many_pairs_are_refused_before_the_rows_are_read(monkeypatch):
    monkeypatch.delattr(graphs._discover, "moments_of")
    with pytest.raises(graphs.LimitExceeded, match=r"1,500 clusters is too wide.*1,124,250"):
        graphs.discover(np.ones((5, 1500)))


def test_with_more_columns_than_rows_a_copy_is_still_merged():
    with pytest.warns(GraphWarning, match="twice, x3 were merged"):
        graphs.discover(correlated(40, rows=30).assign(twice=lambda f: 2 * f["x3"]))


@pytest.mark.usefixtures("without_trees")
def test_without_knowledge_weak_causes_join_a_set_together(tmp_path):
    frame, causes = weak_causes()
    with pytest.warns(GraphWarning, match="a joint test does"):
        cpdag, sets = graphs.identify(frame.drop(columns="pay"), None, "a")
    assert len(cpdag.siblings("a") + cpdag.parents("a")) < 10
    assert set(sets[-1]["a",]) == set(causes)
    cpdag.save(tmp_path / "graph.json")
    assert Study(frame, "pay", "a", graph=tmp_path / "graph.json").adjustment_sets == sets


@pytest.mark.parametrize("share", [0.5, 0.02])
def test_the_joint_test_is_calibrated_beside_a_known_cause_a_long_tail_and_rare_levels(share):
    p_values = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        cause = rng.normal(size=(1500, 1))
        others = np.hstack(
            [np.exp(2 * rng.normal(size=(1500, 5))), rng.random((1500, 5)) < 0.003, cause + rng.normal(size=(1500, 5))]
        )
        chance = expit(logit(share) + 0.5 * cause[:, 0])
        residual = (rng.random(1500) < chance) - chance
        p_values.append(_missed._joint_p_value(others, cause, residual, chance * (1 - chance)))
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert np.mean(np.less(p_values, 0.01)) <= 0.025


@pytest.mark.usefixtures("without_trees")
def test_copies_of_a_person_do_not_make_chance_look_like_causes():
    people = weak_causes(slope=0)[0].drop(columns="pay").head(500).assign(town=np.arange(500).astype(str))
    with held_back() as notices:
        graphs.identify(people.loc[people.index.repeat(8)], None, "a", ids=people.index.repeat(8), alpha=1e-30)
    assert not {one.code for one in notices} & {"weak-causes-added", "possible-cause-added"}


@pytest.mark.usefixtures("without_trees")
def test_a_cause_with_hundreds_of_levels_is_found_where_its_commonest_levels_show_nothing():
    frame = branches(1500, 0.7, seed=0)
    assert not graphs.discover(frame).undirected
    assert graphs.identify(frame, None, "a")[1] == [{("a",): ()}, {("a",): ("branch",)}]


@pytest.mark.parametrize(("levels", "share"), [(60, 0.5), (600, 0.5), (3000, 0.02)])
def test_levels_that_do_not_differ_seldom_seem_to(levels, share):
    frames = (branches(levels, 0, seed, share) for seed in range(100))
    variance = np.full(6000, share * (1 - share))
    scores = [_missed._levels_z_score(pd.factorize(one["branch"])[0], one["a"] - share, variance) for one in frames]
    assert np.mean(np.greater(scores, _missed._Z_LEVELS)) <= 0.02
