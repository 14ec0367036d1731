"""The commands on pay, and what they say of who gains."""

import json

import numpy as np
import pandas as pd
import pytest

import cifair_cli
from benchmarks import least_harm, pay
from tests.helpers.command import cifair
from tests.helpers.marks import needs_data
from tests.helpers.processes import forked
from tests.helpers.tables import scored

STAFF = pay.invented_pay(4000, 0)[0]
ROLES = {"sensitive": "man", "exogenous": "man"}


pytestmark = pytest.mark.usefixtures("folder")


def test_an_audit_gives_the_gap_in_money_and_fails_on_it(capsys, folder):
    STAFF.to_csv("staff.csv", index=False)
    cifair("audit staff.csv --prediction pay --sensitive man --exogenous man --max-mean-gap 0.05 --out a", status=1)
    found = json.loads((folder / "a" / "summary.json").read_bytes())
    means = STAFF.groupby("man")["pay"].mean()
    assert found["mean_difference"] == pytest.approx(means[True] - means[False])
    assert found["mean_gap_low"] < found["mean_gap"] < found["mean_gap_high"]
    assert found["mean_gap"] == pytest.approx(1 - means[False] / means[True])
    assert "select" not in capsys.readouterr().out


def test_amounts_get_their_difference_in_means_under_any_budget():
    found = cifair_cli.audit(STAFF, prediction="pay", max_gap=0.05, **ROLES)
    assert f"{found['mean_difference']:,.0f}" in found["verdict_in_words"]


def test_levelling_up_cuts_no_pay_and_gives_the_total_of_the_raises():
    run = cifair_cli.repair(STAFF, prediction="pay", max_mean_gap=0.05, level_up=True, **ROLES)
    raises = run.predict(STAFF)["prediction"] - STAFF["pay"]
    assert raises.min() >= 0
    assert sum(line["gained"] for line in run.summary["changes"]["by_group"]) == pytest.approx(raises.sum())


@pytest.mark.slow
def test_a_fit_keeps_a_mean_budget_on_new_rows_and_says_who_loses():
    run = cifair_cli.fit(STAFF, target="pay", max_mean_gap=0.1, hide_sensitive=True, **ROLES)
    new = pay.invented_pay(30_000, 1)[0]
    means = run.predict(new)["prediction"].groupby(new["man"]).mean()
    assert 0.04 < 1 - means[False] / means[True] < 0.12
    assert any("falls on one segment" in note for note in run.summary["notes"])


@pytest.mark.slow
def test_a_shift_is_on_its_frontier_and_its_export_decides_alike(tmp_path):
    frame, terms = scored(12_000), {"min_ratio": 0.8, "threshold": 0.5, "hide_sensitive": True}
    run = cifair_cli.repair(frame, prediction="score", target="approved", sensitive="sex", exogenous="sex", **terms)
    chosen = run.summary["test"]
    assert run.summary["method"] == "Shift"
    fairer = [point for point in run.summary["frontier"] if point["gap"] < 1 - chosen["ratio"] - 1e-9]
    assert all(point["auc"] < chosen["auc"] for point in fairer)
    frame[:500].to_csv("new.csv", index=False)
    forked(run.export("served") / "predict.py", "new.csv", "p.csv", cwd=tmp_path)
    np.testing.assert_allclose(pd.read_csv("p.csv"), run.predict("new.csv"), rtol=1e-5)


@pytest.mark.slow
@needs_data
def test_on_the_census_the_like_for_like_gap_agrees_with_least_squares():
    found = pay.audited(0, 20_000)
    assert found["not met"]
    assert abs(found["ours"] - found["theirs"]) < found["their reach"]
    assert found["our reach"] < 1.2 * found["their reach"]


@pytest.mark.slow
@needs_data
def test_a_lender_reaches_the_ratio_and_few_lose_their_approval():
    found = least_harm.lender(0, level_up=False)
    assert found["ratio"] >= 0.78
    assert found["lose"] <= 0.01
    assert found["value"] >= 111
