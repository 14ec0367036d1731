"""A reviewer's year: comparing models, the next quarter, what a repair reads and costs, and a notebook."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import cifair_cli
import graphs
from benchmarks import pay, reviews
from benchmarks.verdicts import with_weak_causes
from cifair_reg import Budget, FairnessWarning, decision_gap, fit_weights, selection_rates
from cifair_reg.repair._protected import is_protected
from tests.helpers.command import cifair
from tests.helpers.marks import briefly_trained, without_charts

pytestmark = pytest.mark.usefixtures("folder")
ROLES = {"sensitive": "race", "exogenous": "race", "target": "repaid"}
RATIO = {"min_ratio": 0.8, "threshold": 0.5, "reference": "a"}


def lending(seed=0, penalty=0.6, poorer=0.0, rows=4000):
    """`score` takes `penalty` off group b. `fair` does not, and `noisy` is fair but less accurate."""
    rng = np.random.default_rng(seed)
    race = rng.choice(["a", "b"], rows)
    income, debt = rng.normal(size=rows) - poorer * (race == "b"), rng.normal(size=rows)
    merit = income - 0.5 * debt
    frame = pd.DataFrame({"race": race, "sex": rng.choice(["f", "m"], rows), "income": income, "debt": debt})
    frame["repaid"] = 1 * (rng.random(rows) < expit(2 * merit))
    return frame.assign(
        score=expit(merit - penalty * (race == "b")), fair=expit(merit), noisy=expit(merit + 2 * rng.normal(size=rows))
    )


def one_model(*arguments, **options):
    return lending(*arguments, **options).drop(columns=["fair", "noisy"])


def test_compared_models_have_the_figures_of_their_own_audits_and_the_better_one_is_named():
    frame = lending()
    frame.loc[:999, "repaid"] = None
    found = cifair_cli.audit(frame, prediction="score", compare=["fair", "noisy"], **ROLES, **RATIO)
    for line in found["comparison"]:
        name = line["prediction"]
        rates = (frame[name] >= 0.5).groupby(frame["race"]).mean()
        assert line["ratio"] == pytest.approx(min(rates["b"] / rates["a"], 1))
        assert line["auc"] == pytest.approx(roc_auc_score(frame["repaid"][1000:], frame[name][1000:]))
    assert found["auc"] == found["comparison"][0]["auc"]
    assert found["comparison"][1]["difference"]["value"] == pytest.approx(
        found["comparison"][1]["ratio"] - found["ratio"]
    )
    assert "fair is significantly fairer than score, and significantly more acc" in found["comparison_in_words"]
    assert "noisy is significantly fairer than score, but less accurate" in found["comparison_in_words"]
    assert not {"fair", "noisy"} & {line["name"] for line in found["gap_sources"]}


def test_a_model_in_other_units_or_the_other_way_round_is_no_better_alternative():
    frame, options = one_model(), {"prediction": "score", "compare": "other", **ROLES, **RATIO}
    words = cifair_cli.audit(frame.assign(other=600 + frame["score"]), **options)["comparison_in_words"]
    assert words.startswith("No other model")
    assert "other selects 100.0%" in words
    with pytest.raises(ValueError, match="'other' is high where 'score' is low"):
        cifair_cli.audit(frame.assign(other=1 - frame["score"]), **options)


def test_two_models_named_as_predictions_keep_their_own_error_rates_and_get_a_pointer():
    frame = lending().drop(columns="noisy")
    with pytest.warns(FairnessWarning, match="different models.*compare="):
        found = cifair_cli.audit(frame, prediction=["score", "fair"], threshold=0.5, **ROLES)
    good = frame[frame["repaid"] == 1]
    expected = (good[["score", "fair"]] < 0.5).groupby(good["race"]).mean().T.to_numpy().ravel()
    assert [line["false_negative_rate"] for line in found["rates"]] == pytest.approx(expected)
    table = fit_weights(frame, [[]], "race")
    rates = selection_rates(frame[["score", "fair"]], table, threshold=0.5, target=frame["repaid"])
    assert rates["false_negative_rate"].tolist() == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["A ratio in the top 30%", "A mean gap"])
def test_paired_intervals_hold_the_true_differences_and_are_narrower_than_unpaired_ones(case):
    figure, accuracy, width = pd.DataFrame([reviews.two_models(1000 + seed, case) for seed in range(30)]).mean()
    assert min(figure, accuracy) >= 0.86
    assert width < 0.95


@without_charts
@pytest.mark.parametrize(("change", "moved"), [({}, []), ({"penalty": 1.2}, ["treatment"]), ({"poorer": 0.6}, ["mix"])])
def test_the_next_quarter_says_whether_the_mix_or_the_treatment_moved(change, moved):
    first = cifair_cli.audit(one_model(), prediction="score", out="q1", **ROLES, **RATIO)
    frame = one_model(1, **change).drop(columns="repaid").assign(challenger=0.5)
    found = cifair_cli.audit(frame, like="q1", out="q2")
    assert {"like-columns-dropped", "target-not-found"} <= set(found["note_codes"])
    assert found["change"]["value"] == pytest.approx(found["ratio"] - first["ratio"])
    assert (found["change"]["high"] < 0, found["change"]["moved"]) == (bool(moved), moved)
    now = (frame["score"] >= 0.5).groupby(frame["race"]).mean()
    assert [line["now"] for line in found["change"]["groups"]] == pytest.approx(now.tolist())
    assert [line["then"] for line in found["change"]["groups"]] == pytest.approx(
        [one["rate"] for one in first["rates"]]
    )
    assert cifair_cli.audit(frame, like="q2")["change"]["value"] == 0


@without_charts
def test_the_command_repeats_a_run_made_in_python_and_a_flag_overrides(folder, capsys):
    one_model().to_csv("q.csv", index=False)
    options = {
        "budget": Budget(**RATIO),
        "bins": {"debt": [0]},
        "knowledge": graphs.Knowledge(tiers=[["debt"], ["race"]]),
    }
    first = cifair_cli.audit("q.csv", prediction="score", sensitive="race", target="repaid", out="first", **options)
    cifair("audit q.csv --like first --min-ratio 0.3 --out second")
    second = json.loads((folder / "second" / "summary.json").read_bytes())
    assert (second["adjusted_for"], second["ratio"]) == (
        ["debt (as a cause of the groups)"],
        pytest.approx(first["ratio"]),
    )
    assert (first["verdict"], second["verdict"]) == ("not met", "met")
    assert "Selected then" in capsys.readouterr().out
    other = cifair_cli.audit("q.csv", like="first", exogenous="race", top=0.2)
    assert (other["adjusted_for"], other["change"], other["budget"]["threshold"]) == (["nothing"], None, None)
    assert {"like-graph-relearned", "like-not-comparable"} <= set(other["note_codes"])
    with pytest.raises(FileNotFoundError, match="has no summary.json"):
        cifair_cli.audit("q.csv", like=".")


@without_charts
@pytest.mark.slow
def test_like_a_repair_audits_the_decisions_that_it_makes_quarter_after_quarter():
    run = cifair_cli.repair(lending(), prediction="score", drop=["fair", "noisy"], top=0.4, min_ratio=0.8, **ROLES)
    frame = lending(1)
    frame["score"] = frame["score"] ** 0.7
    found = cifair_cli.audit(frame, like=run.path, compare="fair", out="second")
    rates = run.predict(frame)["decision"].groupby(frame["race"]).mean()
    assert found["ratio"] == pytest.approx(rates.min() / rates.max())
    assert found["change"]["then"] == run.summary["test"]["ratio"]
    assert f"the run {run.path.name} gives" in found["verdict_in_words"]
    assert "score" not in {line["name"] for line in found["gap_sources"]}
    assert cifair_cli.audit(frame, like="second")["change"]["value"] == 0


@without_charts
def test_a_top_share_whose_threshold_moves_is_no_change_of_treatment_and_new_scores_enter_no_graph():
    cifair_cli.audit(one_model(), prediction="score", top=0.4, out="first", **ROLES)
    frame = one_model(1, poorer=1).assign(challenger=lambda rows: rows["score"], weight=lambda rows: 1 + rows.index % 2)
    found = cifair_cli.audit(frame, like="first", alpha=0.05, out="second")
    assert found["change"]["moved"] == ["mix", "cut_off"]
    parts = found.to_frame("change")
    assert parts["now"].tolist() == pytest.approx([line["rate"] for line in found["rates"]])
    np.testing.assert_allclose(parts[["mix", "treatment", "cut_off"]].sum(axis=1), parts["now"] - parts["then"])
    assert "challenger" not in graphs.ClusterCPDAG.load("second/graph.json").clusters
    assert cifair_cli.audit(frame, like="first", weight="weight")["change"] is None


@without_charts
def test_a_given_graph_keeps_its_knowledge_and_takes_more():
    frame, roles = one_model(), {"prediction": "score", "sensitive": "race", "target": "repaid"}
    cifair_cli.audit(frame, exogenous="race", out="first", **roles)
    assert (
        "You declared" in cifair_cli.audit(frame, graph="first/graph.json", **roles)["hidden_confounding"]["in_brief"]
    )
    graph = graphs.ClusterCPDAG(undirected=[("race", "debt"), ("race", "income")])
    found = cifair_cli.audit(frame, graph=graph, forbid=["income", "race"], require=["debt", "race"], **roles)
    assert found["adjustment_sets_in_words"] == ["race given debt"]


@pytest.mark.slow
def test_many_weak_causes_that_the_tests_miss_give_no_met_in_silence():
    runs = pd.DataFrame([with_weak_causes(seed, 30, 2000, 0.04, tiers=False) for seed in (0, 1, 2)])
    assert runs["false met"].any()
    assert not runs["in silence"].any()


@without_charts
def test_a_repair_names_a_protected_column_that_it_reads_and_read_keeps_it_out():
    frame = one_model(poorer=0.5)
    frame["sex"] = np.where((frame["race"] == "b") ^ (frame.index % 5 == 0), "f", "m")
    options = {"prediction": "score", "hide_sensitive": True, **ROLES, **RATIO}
    with pytest.warns(FairnessWarning, match="repair reads sex, which may be a protected trait"):
        everything = cifair_cli.repair(frame, **options)
    limited = cifair_cli.repair(frame, read=["income", "debt"], **options)
    assert (everything.summary["reads"], limited.summary["reads"]) == (["debt", "income", "sex"], ["debt", "income"])
    assert "It uses debt and income" in (limited.path / "report.html").read_text(encoding="utf-8")
    assert "protected-column-read" not in limited.summary["note_codes"]
    decisions = limited.predict(frame[["score", "income", "debt"]])["decision"]

    changes, selected = limited.summary["changes"], {"before": frame["score"] >= 0.5, "after": decisions == 1}
    assert {when: changes[when] for when in selected} == {when: mask.sum() for when, mask in selected.items()}
    assert changes["bad_outcomes"] == pytest.approx(
        {when: 1 - frame["repaid"][mask].mean() for when, mask in selected.items()}
    )


@without_charts
@briefly_trained
def test_a_fit_says_what_it_reads_and_can_be_audited_alike():
    frame = one_model(rows=1000).drop(columns="score")
    run = cifair_cli.fit(frame, read=["sex", "income"], max_gap=0.9, trainer={"max_epochs": 2}, **ROLES)
    assert (run.summary["reads"], run.summary["reads_sensitive"]) == (["income", "sex"], False)
    assert "protected-column-read" in run.summary["note_codes"]
    assert cifair_cli.audit(frame, like=run)["auc"] == pytest.approx(roc_auc_score(frame["repaid"], run.predict(frame)))


def test_protected_traits_are_told_by_name():
    assert all(map(is_protected, ["Sex", "applicant_age", "derivedRace", "marital-status", "native country", "DOB"]))
    assert not any(map(is_protected, ["account_age", "mortgage", "essex", "trace", "car colour", "years", 3]))


def payroll():
    """Like for like, b earns 12% less than a, c 2% less, and the dozen in d half."""
    staff = pay.invented_pay(3000, 0)[0].query("man").drop(columns="man")[["years", "grade"]].reset_index(drop=True)
    rng = np.random.default_rng(0)
    race = np.where(staff.index < 12, "d", rng.choice(["a", "b", "c"], len(staff)))
    staff["years"] -= 3 * (race == "b")
    factor = pd.Series(race).map({"a": 1, "b": 0.88, "c": 0.98, "d": 0.5})
    return staff.assign(race=race, pay=(40_000 + 500 * staff["years"] + rng.normal(0, 2000, len(staff))) * factor)


PAY = {"prediction": "pay", "sensitive": "race", "exogenous": "race", "admissible": [["years", "grade"]]}
PAY |= {"max_mean_gap": 0.05, "reference": "a"}


def test_a_pay_audit_has_each_groups_gap_and_what_each_column_explains(folder):
    staff = payroll()
    found = cifair_cli.audit(staff, out="audit", **PAY)
    pairs, explained = found.to_frame().set_index("group"), found.to_frame("explained").set_index("column")
    assert (pairs["difference"] / pairs["other_mean"])[["race=b", "race=c"]].tolist() == pytest.approx(
        [-0.12, -0.02], abs=0.01
    )
    years = staff.groupby("race")["years"].mean()
    assert explained["low"]["years"] < 480 * (years["a"] - years["b"]) < explained["high"]["years"]
    assert abs(explained["difference"]["grade"]) < 50
    assert {(line["ahead"], line["behind"]) for line in found["slices"]} == {("race=a", "race=b")}
    page = (folder / "audit" / "report.html").read_text(encoding="utf-8")
    assert page.count("too small to measure (12 rows)") == page.count("Explained by years") == 1


@without_charts
def test_levelling_up_a_payroll_gives_the_least_that_brings_all_its_rows_within_the_limit():
    staff = payroll()
    run = cifair_cli.repair(staff, level_up=True, **PAY)
    after = run.predict(staff)["prediction"]
    raises = (after - staff["pay"]).groupby(staff["race"])
    assert (raises.max() > 0).tolist() == [False, True, False, True]
    assert 0.049 < cifair_cli.audit(staff.assign(pay=after), **PAY)["mean_gap"] <= 0.05
    assert run.summary["split_rows"]["train"] == len(staff)
    assert not {"maps-miss-budget", "too-few-rows-to-choose"} & set(run.summary["note_codes"])
    assert cifair_cli.audit(staff, like=run)["verdict"] == "not met"  # the raises were not paid
    costs = pd.DataFrame(run.summary["changes"]["by_group"])[["gained", "typical_gain", "largest_gain"]]
    np.testing.assert_allclose(costs, raises.agg(["sum", "median", "max"]))
    assert f"<td>{after.sum() / staff['pay'].sum() - 1:+.2%}</td>" in (run.path / "report.html").read_text()


@without_charts
def test_a_notebook_shows_a_summary_a_frame_and_a_plot():
    frame = one_model(rows=1000).replace({"race": {"b": "<b>$\\frac$"}})
    audit, run = (work(frame, prediction="score", **ROLES, **RATIO) for work in (cifair_cli.audit, cifair_cli.repair))
    gap = decision_gap(frame["score"], fit_weights(frame, [[]], "race"), budget=Budget(**RATIO))
    for result, ratio in ((audit, audit["ratio"]), (run, run.summary["test"]["ratio"]), (gap, gap.ratio)):
        assert "&lt;b&gt;" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
        assert result.to_frame()["value"].tolist() == pytest.approx([ratio])
        figure = result.plot()
        figure.draw_without_rendering()
        assert figure.axes[0].lines[0].get_xdata() == pytest.approx([ratio])
    assert isinstance(audit, dict)
    assert yaml.safe_load(yaml.safe_dump(audit))["ratio"] == audit["ratio"]


def test_a_fairer_model_is_named_where_few_outcomes_leave_its_accuracy_open():
    frame = lending()
    frame.loc[30:, "repaid"] = None
    found = cifair_cli.audit(frame, prediction="score", compare="fair", drop="noisy", **ROLES, **RATIO)
    assert "fairer than score, and not significantly less accurate" in found["comparison_in_words"]
