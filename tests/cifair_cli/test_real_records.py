"""The commands on numeric admissible columns, grades, rows without a group, and scores that are not what they seem."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ks_2samp
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import roc_auc_score

import cifair_cli
from benchmarks.coverage import partly_recorded
from benchmarks.like_for_like import World
from cifair_reg import FairnessWarning
from tests.helpers.command import cifair
from tests.helpers.marks import briefly_trained, without_charts
from tests.helpers.processes import forked
from tests.helpers.tables import scored

pytestmark = [without_charts, pytest.mark.usefixtures("folder")]
WORLD = World(seed=51, count=2)
ROLES = {"target": "approved", "sensitive": "sex", "exogenous": "sex"}


def test_an_audit_pools_numbers_and_says_where_the_gap_comes_from(folder, capsys):
    frame = WORLD.sample(8000, 0)
    frame.assign(score=frame["a0"] + frame["free"]).to_csv("t.csv", index=False)
    roles = "--prediction score --target y --sensitive group --admissible a0,a1 --max-gap 0.1"
    cifair(
        f"audit t.csv {roles} --tier cause,other,free --tier group --tier before,a0,a1,after --admissible-first --out r"
    )
    found, page = json.loads((folder / "r/summary.json").read_bytes()), (folder / "r/report.html").read_text()
    steps = [line["difference"] for line in found["gap_sources"] if line["part"] == "step"]
    assert found["verdict"] == "met"
    assert found["pooled"]
    assert found["adjustment_sets_in_words"] == ["group, a0, a1 given cause, free, other"]
    assert abs(steps[0]) > abs(steps[1]) > 0.1
    assert abs(steps[2]) < 0.03
    assert "How much the order of causes matters" in page
    assert "like for like" in capsys.readouterr().out


def test_strata_that_are_too_small_bring_the_pooled_gap_and_its_flag(capsys):
    scored(3000).assign(debt=lambda f: f["debt"] // 2, score=lambda f: f["debt"]).to_csv("t.csv", index=False)
    line = "audit t.csv --prediction score --sensitive sex --exogenous sex --max-gap 0.1"
    line += " --admissible debt --admissible-first"
    cifair(f"{line} --target approved")
    assert "Over all of them together, as by --pooled: met" in capsys.readouterr().out
    cifair(f"{line} --target approved --pooled --strict")


@pytest.mark.slow
def test_a_fit_like_for_like_keeps_the_true_gap_and_the_admissible_signal():
    frame, new = WORLD.sample(8000, 0), WORLD.sample(10_000, 1)
    options = {
        "tier": [["cause", "other", "free"], ["group"], ["before"], ["a0", "a1"], ["after"]],
        "admissible": [["a0", "a1"]],
    }
    run = cifair_cli.fit(
        frame, target="y", sensitive="group", hide_sensitive=True, trainer={"max_steps": 200}, **options
    )
    assert WORLD.true_gap(lambda rows: run.predict(rows)["prediction"]) < 0.11
    assert roc_auc_score(new["y"], run.predict(new)["prediction"]) > 0.91


@pytest.mark.slow
def test_rows_without_a_group_train_the_model_and_get_scores(capsys):
    frame, new = partly_recorded(6000, 0, False), partly_recorded(20_000, 1, False)
    frame.drop(columns="group").to_csv("t.csv", index=False)
    cifair("fit t.csv --target y --sensitive recorded --exogenous recorded --missing keep --out run")
    printed, run = capsys.readouterr(), cifair_cli.Run.load("run")
    assert "rows without a group are selected at" in printed.out
    assert "That assumes" in str(run.summary["notes"])
    scores = run.predict(new.filter(regex="^x"))["prediction"]
    assert run.summary["rows"] == 6000
    assert roc_auc_score(new["y"], scores) > 0.68
    assert ks_2samp(scores[new["group"]], scores[~new["group"]]).statistic < 0.12


def test_grades_are_judged_alike_as_letters_and_as_an_ordered_category(folder):
    frame = scored(6000)
    frame["grade"] = pd.qcut(frame.pop("score"), 7, labels=list("GFEDCBA"))
    frame.to_parquet("ordered.parquet")
    ordered = cifair_cli.audit("ordered.parquet", prediction="grade", max_gap=0.15, **ROLES)
    with pytest.warns(FairnessWarning, match="no known order"):
        letters = cifair_cli.audit(frame.astype({"grade": str}), prediction="grade", max_gap=0.15, **ROLES)
    expected = ks_2samp(*(own for _, own in frame["grade"].cat.codes.groupby(frame["sex"]))).statistic
    assert [(one["gap"], one["verdict"]) for one in (ordered, letters)] == [(pytest.approx(expected), "not met")] * 2
    assert ordered["hidden_confounding"]["in_words"].startswith("You declared that nothing causes the groups.")


def test_float32_scores_at_the_threshold_are_selected():
    frame = scored(1000).assign(score=lambda f: f["score"].round(1).astype(np.float32))
    found = cifair_cli.audit(frame, prediction="score", threshold=0.7, **ROLES)
    assert sum(line["selected"] for line in found["rates"]) == (frame["score"] > 0.65).sum()


@pytest.mark.slow
def test_a_repair_takes_its_kind_and_brings_deciles_within_the_budget():
    def deciles(frame):
        return frame.assign(score=(10 * frame["score"]).astype(int))

    new = deciles(scored(20_000, 1))
    run = cifair_cli.repair(deciles(scored(6000)), prediction="score", max_gap=0.05, **ROLES)
    scores = run.predict(new)["prediction"]
    assert ks_2samp(*(own for _, own in scores.groupby(new["sex"]))).statistic < 0.07
    assert roc_auc_score(new["approved"], scores) > 0.8
    with pytest.warns(FairnessWarning, match="No repair reached"):
        forced = cifair_cli.repair(deciles(scored(6000)), prediction="score", max_gap=0.02, method="maps", **ROLES)
    assert forced.summary["method"] == "Maps"


@briefly_trained
def test_a_repair_names_training_rows_and_copies():
    frame = scored(2000)
    forest = RandomForestClassifier(20, random_state=0).fit(frame[["income", "debt"]], frame["approved"])
    with pytest.warns(FairnessWarning, match="far better than boosted trees"):
        cifair_cli.repair(
            frame.assign(score=forest.predict_proba(frame[["income", "debt"]])[:, 1]), prediction="score", **ROLES
        )
    with pytest.warns(FairnessWarning, match="rows are copies of others"):
        cifair_cli.repair(pd.concat([frame, *[frame.query("approved == 'yes'")] * 2]), prediction="score", **ROLES)


@pytest.mark.slow
def test_an_export_explains_a_torch_that_cannot_load_it(folder):
    served = cifair_cli.repair(scored(2000), prediction="score", max_gap=0.9, **ROLES).export("served")
    spec = json.loads((served / "model.json").read_bytes())
    (served / "model.json").write_text(
        json.dumps(spec | {"torch_version": spec["torch_version"].replace("2.", "9.", 1)})
    )
    (served / "model.pt2").write_bytes(b"of a later format")
    with pytest.raises(AssertionError, match=r"exported with torch 9\..*Install torch==9\."):
        forked("served/predict.py", "in.csv", "out.csv", cwd=folder)
