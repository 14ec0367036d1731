"""`cifair repair`, and how `fit` uses maps and the budget."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from scipy.stats import ks_2samp
from sklearn.metrics import roc_auc_score

import cifair_cli
from cifair_reg import FairnessWarning
from datamodules import Study
from tests.helpers.command import cifair
from tests.helpers.exports import run_export
from tests.helpers.marks import without_charts
from tests.helpers.tables import applicants, scored

pytestmark = [without_charts, pytest.mark.usefixtures("folder")]
ROLES = {"target": "approved", "sensitive": "sex", "exogenous": "sex"}


def gap_of(scores, frame):
    return ks_2samp(*(part for _, part in scores.groupby(frame["sex"]))).statistic


def test_a_repair_is_an_ordinary_run_that_needs_only_the_score_and_the_group(folder, capsys):
    scored(6000).to_csv("s.csv", index=False)
    (new := scored(20_000, 1)[["sex", "score"]]).to_csv("new.csv", index=False)
    cifair("repair s.csv --prediction score --target approved --sensitive sex --exogenous sex --max-gap 0.05 --out run")
    assert "uses sex, beside the given scores. It adjusts scores by sex" in capsys.readouterr().out
    cifair("predict run new.csv --out p.csv")
    found, summary = pd.read_csv("p.csv")["prediction"], cifair_cli.Run.load("run").summary
    assert gap_of(found, new) < 0.05
    assert summary["method"] == "Maps"
    assert summary["reads_sensitive"]
    assert found.mean() == pytest.approx(new["score"].mean(), abs=0.005)
    assert found.corr(new["score"]) > 0.9
    gaps = [point["gap"] for point in summary["frontier"]]
    assert gaps[0] == summary["unpenalised"]["gap"]
    assert min(gaps) < 0.08
    assert len(set(gaps)) > 5
    cifair("export run --out served")
    run_export("served", "new.csv", "served.csv")
    np.testing.assert_allclose(pd.read_csv("served.csv")["prediction"], found)
    cifair("repair --config run/options.yaml --out again")
    assert (folder / "run/model.pt").read_bytes() == (folder / "again/model.pt").read_bytes()
    with pytest.raises(ValueError, match="'score' is missing or infinite in 1 rows"):
        cifair_cli.Run.load("run").predict(new.head(2).assign(score=[0.5, None]))


@pytest.mark.slow
def test_a_repair_that_hides_the_group_and_has_no_target_stays_close_to_the_scores():
    run = cifair_cli.repair(
        scored(4000).drop(columns="approved"), prediction="score", hide_sensitive=True, **ROLES | {"target": None}
    )
    found = run.predict((new := scored(20_000, 1)).drop(columns="sex"))["prediction"]
    assert gap_of(found, new) < 0.11
    assert found.corr(new["score"]) > 0.75
    assert "does not use sex. It uses city, debt, income and owner" in (run.path / "report.html").read_text()
    program = torch.export.load(run.export("served") / "model.pt2").module()
    assert program(torch.rand(3, 1).double(), torch.zeros(3, 6)).shape == (3, 1)


@pytest.mark.slow
def test_class_probabilities_in_any_order_are_repaired_together():
    frame = applicants(3000)
    logits = np.outer(frame["income"] - 3450, [0, 1, -1]) / 400 + np.outer(frame["debt"] - 20, [0, 0, 0.1])
    frame[["mid", "high", "low"]] = softmax(logits, 1)
    drawn = (logits + np.random.default_rng(0).gumbel(size=logits.shape)).argmax(1)
    frame["approved"] = np.array(["mid", "high", "low"])[drawn]
    run = cifair_cli.repair(frame, prediction=["mid", "high", "low"], max_gap=0.15, **ROLES)
    np.testing.assert_allclose((found := run.predict(frame)).sum(axis=1), 1)
    assert max(gap_of(column, frame) for _, column in found.items()) < 0.17
    assert run.summary["unpenalised"]["auc"] > 0.8
    assert run.summary["test"]["auc"] > 0.72


def test_fair_scores_come_back_as_they_are_and_decisions_are_refused():
    frame = scored(3000).assign(score=lambda f: f["debt"] / 7)
    run = cifair_cli.repair(frame, prediction="score", **ROLES)
    assert run.predict(frame[["score"]])["prediction"].equals(frame["score"])
    with pytest.raises(ValueError, match="Decisions cannot be repaired"):
        cifair_cli.repair(frame, prediction="owner", **ROLES)


@pytest.mark.slow
def test_fit_trains_once_where_maps_suffice_and_its_model_holds_them():
    frame, new = applicants(4000), applicants(20_000, 1)
    options = ROLES | {"admissible": ["owner"], "exogenous": ["sex", "owner"], "trainer": {"max_steps": 60}}
    run = cifair_cli.fit(frame, max_gap=0.1, **options)
    assert [trial["name"] for trial in run.summary["search"]] == ["weight_0", "weight_0+maps"]
    found = run.predict(new)["prediction"]
    assert roc_auc_score(new["approved"], found) > 0.78
    assert max(gap_of(part, new) for _, part in found.groupby(new["owner"])) < 0.1
    inputs = Study(frame, "approved", "sex").encoded.encode(new)
    for model in (run.model, torch.export.load(run.export("served") / "model.pt2").module()):
        np.testing.assert_allclose(model(inputs).detach().sigmoid()[:, 0], found, atol=1e-6)
    with pytest.warns(FairnessWarning):
        assert run.predict(new.head(3).assign(sex="other"))["prediction"].between(0, 1).all()


@pytest.mark.slow
def test_fit_without_the_sensitive_column_trains_with_the_budget_and_says_what_it_is():
    run = cifair_cli.fit(applicants(4000), max_gap=0.1, hide_sensitive=True, trainer={"max_steps": 250}, **ROLES)
    new = applicants(20_000, 1)
    found = run.predict(new.drop(columns="sex"))["prediction"]
    assert gap_of(found, new) < 0.11
    assert roc_auc_score(new["approved"], found) > 0.75
    assert run.summary["method"] == "Budgeted training"
    assert not (run.summary["reads_sensitive"])
