"""The flags that state a budget."""

import json

import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import cifair_cli
from cifair_reg import Budget
from tests.helpers.command import cifair
from tests.helpers.exports import run_export
from tests.helpers.marks import without_charts
from tests.helpers.people import counted
from tests.helpers.tables import applicants, scored

pytestmark = [without_charts, pytest.mark.usefixtures("folder")]
ROLES = "--target approved --sensitive sex --exogenous sex"
NEW = scored(20_000, 1)


@pytest.mark.slow
def test_a_fit_at_a_ratio_writes_its_decisions_and_so_does_its_export(folder, capsys):
    applicants(5000).to_csv("t.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    cifair(f"fit t.csv {ROLES} --hide-sensitive --min-ratio 0.8 --top 0.3 --trainer.max_steps 250 --out run")
    assert "fair only when selecting the top 30%" in capsys.readouterr().out
    cifair("predict run new.csv --out p.csv")
    found = pd.read_csv("p.csv")
    rates = found["decision"].groupby(NEW["sex"]).mean()
    assert rates.min() / rates.max() > 0.74
    assert 0.27 < rates.mean() < 0.33
    assert roc_auc_score(NEW["approved"], found["prediction"]) > 0.75
    cifair("export run --out served")
    run_export("served", "new.csv", "served.csv")
    assert pd.read_csv("served.csv")["decision"].equals(found["decision"])


@pytest.mark.slow
def test_a_repair_for_equal_opportunity_needs_no_outcome_to_predict_and_can_be_run_again(folder):
    scored(8000).to_csv("s.csv", index=False)
    flags = "--max-gap 0.15 --threshold 0.5 --only-at-cut-off --equal opportunity --prove"
    cifair(f"repair s.csv --prediction score {ROLES} {flags} --out run")
    run, budget = cifair_cli.Run.load("run"), Budget(max_gap=0.15, threshold=0.5, equal="opportunity")
    decisions = run.predict(NEW.drop(columns="approved"))["decision"]
    assert counted(budget, decisions, NEW["sex"] == "male", NEW["approved"] == "yes") < 0.1
    assert (decisions == (NEW["approved"] == "yes")).mean() > 0.75
    assert run.summary["verdict"] == "met"
    cifair("repair --config run/options.yaml --out again")
    assert (folder / "run/model.pt").read_bytes() == (folder / "again/model.pt").read_bytes()


def test_an_audit_judges_in_the_budgets_terms_and_adds_a_poor_ratio_to_a_met_gap(folder, capsys):
    NEW.assign(score=NEW["debt"] + NEW["income"] / 500).to_csv("s.csv", index=False)
    cifair(f"audit s.csv --prediction score {ROLES} --min-ratio 0.8 --top 0.05 --out ratio", 1)
    assert json.loads((folder / "ratio/summary.json").read_bytes())["ratio_high"] < 0.8
    capsys.readouterr()
    cifair(f"audit s.csv --prediction score {ROLES} --max-gap 0.1 --top 0.05 --out gap")
    assert "significantly under 0.8" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--target approved --min-ratio 0.8", "--min-ratio needs a cut-off"),
        ("--target approved --only-at-cut-off", "needs a cut-off"),
        ("--target income --equal odds", "For a regression"),
        ("--target approved --max-gap 0.1 --min-ratio 0.8 --top 0.1", "one limit"),
    ],
)
def test_flags_that_make_no_budget_are_refused(flags, message, capsys):
    applicants().to_csv("t.csv", index=False)
    cifair(f"fit t.csv --sensitive sex {flags}", 2)
    assert message in capsys.readouterr().err
