"""The commands judge the decision that is really made, and say which that is."""

import json

import numpy as np
import pandas as pd
import pytest

import cifair_cli
from datamodules import Study
from tests.helpers.command import cifair
from tests.helpers.decisions import borrowers, confounded, rates, ratio
from tests.helpers.exports import run_export
from tests.helpers.marks import without_charts

pytestmark = without_charts
FRAME = borrowers(4000)
ROLES = {"sensitive": "g", "exogenous": "g"}
HIRED = FRAME["risk"] <= 0.3


def figures(summary):
    own = summary.get("test", summary)
    return [own[name] for name in own if name.startswith(("ratio", "budgeted_gap"))]


@pytest.mark.parametrize(
    "terms", [{"min_ratio": 0.8}, {"max_gap": 0.05, "only_at_cut_off": True, "equal": "opportunity"}]
)
def test_an_audit_is_the_same_for_negated_scores_renamed_outcomes_and_shuffled_rows(terms):
    def audit(frame, **options):
        return cifair_cli.audit(frame, prediction="risk", target="repaid", **ROLES, **terms, **options)

    first = audit(FRAME.assign(risk=-FRAME["risk"]), threshold=-0.3)
    low = {"threshold": 0.3, "favourable": "low"}
    for other in (
        audit(FRAME.sample(frac=1, random_state=0), **low),
        audit(FRAME.assign(repaid=np.where(FRAME["repaid"], "a", "z")), positive=["a"], **low),
        audit(FRAME.assign(repaid=1 - FRAME["repaid"]), **low),  # the outcome whose risk it is
    ):
        assert figures(other) == pytest.approx(figures(first))
        assert other["verdict"] == first["verdict"] == "not met"
        np.testing.assert_allclose(
            [line["mean_outcome"] for line in other["rates"]], rates(FRAME["repaid"], FRAME["g"])
        )


def test_scores_against_the_outcome_get_no_verdict_until_the_direction_is_said(folder, capsys):
    FRAME.to_csv("s.csv", index=False)
    line = "audit s.csv --prediction risk --target repaid --sensitive g --exogenous g --min-ratio 0.5 --threshold 0.2"
    cifair(f"{line} --strict", 1)
    assert "Say so with --favourable low or --favourable high" in capsys.readouterr().out
    cifair(f"{line} --strict --favourable high")
    cifair(f"{line} --favourable low", 1)
    assert f"at {ratio(FRAME['risk'] <= 0.2, FRAME['g']):.2f} times" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("decisions", "positive"),
    [
        (np.where(HIRED, "hired", "rejected"), []),
        (np.where(HIRED, "a", "z"), ["a"]),
        (1 - HIRED, ["0"]),
        (~HIRED, ["False"]),
        (np.where(HIRED, 1 + FRAME.index % 2, 3), ["1", "2"]),
    ],
)
def test_an_audit_reads_decisions_however_they_are_written(decisions, positive):
    frame = FRAME[["g", "z"]].assign(decision=decisions)
    found = cifair_cli.audit(frame, prediction="decision", positive=positive, min_ratio=0.8, threshold=0.5, **ROLES)
    assert found["ratio"] == pytest.approx(ratio(HIRED, FRAME["g"]))
    assert found["cut_off"]["selected"] == HIRED.sum()


def test_a_positive_class_goes_to_the_column_that_it_is_of_and_must_occur():
    frame = FRAME.assign(risk=10 - (10 * FRAME["risk"]).astype(int))
    options = {"prediction": "risk", "min_ratio": 0.8, "threshold": 8, **ROLES}
    found = cifair_cli.audit(frame, target="repaid", positive=["1"], **options)
    assert found["ratio"] == pytest.approx(ratio(frame["risk"] >= 8, FRAME["g"]))
    for own, target in ((frame, {}), (frame, {"target": "repaid"}), (FRAME, {"target": "repaid"})):
        with pytest.raises(ValueError, match="'zzz' is not in"):
            cifair_cli.audit(own, positive=["zzz"], **options, **target)
    with pytest.raises(ValueError, match="Decisions cannot be repaired"):
        cifair_cli.repair(frame.drop(columns="repaid"), positive=["1"], **options)


def test_a_positive_class_that_turns_the_decisions_against_the_outcome_gets_no_met():
    frame = FRAME[["g", "z"]].assign(approved=1 * (FRAME["risk"] < 0.15), defaulted=1 - FRAME["repaid"])
    options = {"prediction": "approved", "target": "defaulted", "min_ratio": 0.7, "threshold": 0.5, **ROLES}
    found = cifair_cli.audit(frame, positive=["0"], **options)
    assert (found["verdict"], found["withheld"]) == ("too few rows to tell", ["decisions"])
    assert cifair_cli.audit(frame, favourable="high", **options)["verdict"] == "not met"


def test_a_top_share_that_ties_rule_out_gets_a_notice():
    frame = FRAME.assign(risk=np.digitize(FRAME["risk"], [0.25, 0.9]))
    found = cifair_cli.audit(frame, prediction="risk", min_ratio=0.8, top=0.5, drop=["repaid"], **ROLES)
    assert found["cut_off"]["in_words"] == "scores of 1 or more"
    assert found["cut_off"]["share"] == pytest.approx((frame["risk"] >= 1).mean())
    assert any("as near to 50% as tied scores allow" in note for note in found["notes"])


def assert_rates_are_those_of_predict(run, frame, **options):
    test = frame.iloc[Study(frame, sensitive="g", **options).splits["test"]]
    lines = [line for line in run.summary["rates"] if line["model"] == run.summary["rates"][-1]["model"]]
    decisions = run.predict(test)["decision"]
    np.testing.assert_allclose([line["rate"] for line in lines], rates(decisions, test["g"]))
    assert run.summary["test"]["ratio"] == pytest.approx(ratio(decisions, test["g"], "a"))
    assert f"takes {decisions.sum():,} of {len(test):,} rows" in run.summary["verdict_in_words"]


@pytest.mark.parametrize("cut_off", ["threshold", "top"])
@pytest.mark.slow
def test_a_repair_of_a_risk_is_that_of_its_negative_and_decides_as_it_was_judged(cut_off, folder):
    options = {"prediction": "risk", "target": "repaid", "min_ratio": 0.9, "reference": {"g": "a"}, **ROLES}
    negated = FRAME.assign(risk=-FRAME["risk"])
    low = cifair_cli.repair(FRAME, favourable="low", **{cut_off: 0.3}, **options)
    high = cifair_cli.repair(negated, **{cut_off: 0.3 if cut_off == "top" else -0.3}, **options)
    assert figures(low.summary) == pytest.approx(figures(high.summary))
    assert low.summary["test"]["auc"] == pytest.approx(high.summary["test"]["auc"])
    assert low.predict(FRAME)["decision"].equals(high.predict(negated)["decision"])
    assert ratio(low.predict(FRAME)["decision"], FRAME["g"], "a") > 0.83
    assert_rates_are_those_of_predict(low, FRAME, target="repaid", prediction="risk")


@pytest.mark.slow
def test_a_fit_is_the_same_for_renamed_labels_and_decides_as_it_was_judged(folder):
    frame = FRAME.drop(columns="risk")
    options = {
        "target": "repaid",
        "min_ratio": 0.9,
        "top": 0.3,
        "reference": "a",
        "trainer": {"max_epochs": 30},
        **ROLES,
    }
    first = cifair_cli.fit(frame, **options)
    renamed = cifair_cli.fit(frame.assign(repaid=np.where(frame["repaid"], "a", "z")), positive=["a"], **options)
    low = cifair_cli.fit(frame, positive=["0"], favourable="low", **options)
    assert figures(renamed.summary) == figures(first.summary)
    # The network starts nearer to one class than to the other, so its mirror image is not quite the same.
    assert (low.predict(frame)["decision"] == first.predict(frame)["decision"]).mean() > 0.97
    assert low.summary["search"][-1]["gap"] <= 0.1 < low.summary["search"][0]["gap"]
    assert_rates_are_those_of_predict(low, frame, target="repaid")


@pytest.mark.slow
def test_a_run_for_low_scores_repeats_from_its_options_and_exports_its_decisions(folder):
    FRAME.to_csv("s.csv", index=False)
    flags = "--sensitive g --exogenous g --min-ratio 0.9 --top 0.3 --favourable low --reference g=a"
    cifair(f"repair s.csv --prediction risk --target repaid {flags} --out run")
    cifair("repair --config run/options.yaml --out again")
    cifair("export again --out served")
    run_export("served", "s.csv", "p.csv")
    assert pd.read_csv("p.csv")["decision"].equals(cifair_cli.Run.load("run").predict(FRAME)["decision"])


def two_columns():
    """Sex is on record for all. Women without a race on record score low, and six people are of a rare race."""
    rng = np.random.default_rng(0)
    sex, race, unknown = rng.choice(["f", "m"], 8000), rng.choice(["p", "q"], 8000), rng.random(8000) < 0.4
    race[:6], unknown[:6] = "r", False
    score = rng.normal(size=8000) - 1.5 * ((sex == "f") & unknown)
    return pd.DataFrame({"sex": sex, "race": np.where(unknown, None, race), "x": rng.random(8000), "score": score})


def test_each_column_gets_a_verdict_wherever_it_is_on_record(folder, capsys):
    frame = two_columns()
    frame.to_csv("s.csv", index=False)
    flags = "--sensitive sex,race --exogenous sex,race --min-ratio 0.8 --threshold 0 --reference sex=m,race=p"
    cifair(f"audit s.csv --prediction score {flags} --separately --out run", 1)
    found = json.loads((folder / "run/summary.json").read_bytes())["separately"]
    assert {name: own["rows"] for name, own in found.items()} == {"sex": 8000, "race": frame["race"].count()}
    assert found["sex"]["ratio"] == pytest.approx(ratio(frame["score"] >= 0, frame["sex"]))
    assert found["sex"]["verdict"] == "not met"
    assert found["race"]["verdict_without_small_groups"] == "met"
    assert "By sex alone: Not met" in capsys.readouterr().out

    table = pd.read_csv("run/selection.csv").set_index("group")
    assert table.loc["sex=f", "selected"] == (frame.query("sex == 'f'")["score"] >= 0).sum()
    assert table.index[table["under_budget"]].tolist() == ["sex=f"]
    assert table.loc[["race=r", "(no race)"], "status"].tolist() == ["too small", "not on record"]
    assert table["status"].drop_duplicates().tolist() == ["measured", "too small", "not on record"]


def test_a_row_without_a_race_keeps_its_sex():
    frame, columns = two_columns().iloc[6:], ["sex", "race"]
    options = {"sensitive": columns, "exogenous": columns, "missing": "keep", "min_ratio": 0.8, "threshold": 0}
    found = cifair_cli.audit(frame, prediction="score", **options)
    line = next(one for one in found["rates"] if one["group"] == "sex=f")
    assert line["rows"] == (frame["sex"] == "f").sum()
    assert line["ratio"] == pytest.approx(ratio(frame["score"] >= 0, frame["sex"]))
    assert found["verdict"] == "not met"


def test_a_named_target_still_explains_whose_group_is_on_record():
    rng = np.random.default_rng(0)
    group = rng.choice(["a", "b"], 30_000)
    y = rng.random(30_000) < np.where(group == "a", 0.7, 0.3)
    score, is_known = y + rng.normal(size=30_000), rng.random(30_000) < np.where(y, 0.95, 0.1)
    frame = pd.DataFrame({"g": np.where(is_known, group, None), "x": rng.random(30_000), "score": score, "y": y})
    found = cifair_cli.audit(frame, prediction="score", target="y", missing="keep", min_ratio=0.8, threshold=1, **ROLES)
    assert found["ratio_low"] < ratio(score >= 1, group) < found["ratio_high"] < 0.8


def test_banner_table_and_summary_give_the_large_groups_figure(folder):
    frame = pd.concat([FRAME, FRAME.head(8).assign(g="tiny", risk=1.0)]).drop(columns="repaid")
    found = cifair_cli.audit(frame, prediction="risk", min_ratio=0.8, threshold=0.5, out="run", **ROLES)
    expected = ratio(FRAME["risk"] >= 0.5, FRAME["g"])
    assert found["ratio"] == pytest.approx(expected)
    assert min(line["ratio"] for line in found["rates"]) == pytest.approx(expected)
    banner, _, rest = (folder / "run/report.html").read_text(encoding="utf-8").partition("</h1>")
    assert f"at {expected:.2f} times" in banner
    assert f"<td>{expected:.2f}<small>" in rest
    for needless in ("Unfairness", "under intervention", "Unadjusted", "penalty", "Effective size"):
        assert needless not in rest


def test_probable_groups_are_named_by_an_id_column():
    chance = np.random.default_rng(0).random(4000)
    copies = FRAME[["risk", "z"]].assign(person=FRAME.index)
    frame = pd.concat([copies.assign(g="a", w=chance), copies.assign(g="b", w=1 - chance)])
    found = cifair_cli.audit(frame, prediction="risk", weight="w", drop=["person"], max_gap=0.1, **ROLES)
    assert (found["verdict"], found["withheld"]) == ("too few rows to tell", ["probable groups"])


def test_a_balanced_column_in_a_survey_is_no_id_of_probable_groups():
    frame = FRAME[["g", "z", "risk"]].assign(wave=FRAME.index % 2, w=np.random.default_rng(0).uniform(1, 3, 4000))
    options = {"prediction": "risk", "weight": "w", "max_gap": 0.6, **ROLES}
    found, without = (
        cifair_cli.audit(frame, drop=["wave"], **options),
        cifair_cli.audit(frame.drop(columns="wave"), **options),
    )
    assert found["verdict"] == "met"
    assert found["gap_high"] == without["gap_high"]


def test_marks_go_by_the_reference_even_if_it_is_0_and_some_rows_lack_a_group(folder):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=4000)
    frame = pd.DataFrame({"g": group, "sex": rng.integers(2, size=4000), "score": rng.normal(size=4000) + group})
    options = {"prediction": "score", "max_gap": 0.1, "threshold": 0}
    cifair_cli.audit(frame, reference=0, out="run", **ROLES, **options)
    assert "Ratios are to the rate of [g=0]" in (folder / "run/report.html").read_text(encoding="utf-8")

    both = {"sensitive": ["g", "sex"], "exogenous": ["g", "sex"], "reference": {"g": 0, "sex": 0}}
    frame = frame.assign(g=frame["g"].mask(frame.index < 400), x=rng.random(4000))
    found = cifair_cli.audit(frame, separately=True, **both, **options)
    assert [line["group"] for line in found["rates"] if line["under_budget"]] == []


def test_each_answer_to_a_question_gives_the_gap_that_was_promised(folder, capsys):
    frame, scores = confounded()
    frame[["g", "cause"]].assign(score=scores).to_csv("s.csv", index=False)
    line = "audit s.csv --prediction score --sensitive g --max-gap 0.1 --overwrite --out run"
    cifair(line, 1)
    (question,) = json.loads((folder / "run/summary.json").read_bytes())["questions"]
    assert "Is it true that cause causes g?" in capsys.readouterr().out
    assert question["option_if_no"] in (folder / "run/report.html").read_text(encoding="utf-8")
    for answer, status in (("yes", 0), ("no", 1)):
        cifair(f"{line} {question[f'option_if_{answer}']}", status)
        found = json.loads((folder / "run/summary.json").read_bytes())
        assert found["gap"] == pytest.approx(question[f"gap_if_{answer}"], abs=0.005)
