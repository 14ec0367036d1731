import functools
import itertools
import json
import re
import signal
import socket
import time

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score

import cifair_cli
from cifair_cli.training import lost_skill, within_budget
from cifair_reg import FairnessWarning
from cifair_reg.repair import Candidate
from datamodules import AdultDataModule, Study
from graphs import ClusterCPDAG, Knowledge
from tests.helpers.command import cifair
from tests.helpers.marks import needs_data, without_charts
from tests.helpers.processes import forked, python, started
from tests.helpers.tables import applicants

pytestmark = without_charts
LOANS = "fit loans.csv --target approved --sensitive sex --exogenous sex"
QUICK = "--penalty-weight 5 --trainer.max_epochs 3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CIFAIR_DEBUG", raising=False)
    applicants(1500).to_csv("loans.csv", index=False)
    return tmp_path


def summary(run):
    return cifair_cli.Run.load(run).summary


@pytest.mark.slow
def test_the_synthetic_default_loses_most_of_its_unfairness(folder, capsys):
    cifair("fit --penalty-weight 10")
    found = summary("runs/synthetic-1")
    assert found["test"]["unfairness"] <= found["unpenalised"]["unfairness"] / 4
    assert (found["format_version"], found["rows"], found["penalty_weight"]) == (1, 20_000, 10)
    assert found["test"]["rmse"] < 0.95
    assert not any("predicts poorly" in note for note in found["notes"])
    assert "Run folder: runs/synthetic-1" in capsys.readouterr().out
    assert [path.name for path in (folder / "runs").iterdir()] == ["synthetic-1"]
    assert list(folder.glob("runs/synthetic-1/logs/weight_10/events.*"))


@needs_data
@pytest.mark.slow
def test_adult_stays_accurate_and_closes_its_gap():
    frame = AdultDataModule().frame
    frame[:32_561].to_csv("train.csv", index=False)
    frame[32_561:].to_csv("test.csv", index=False)
    cifair("fit train.csv --target income --sensitive sex,race --exogenous sex,race --penalty-weight 10 --out run")
    auc, gap = on_adults_test_file("run")
    assert auc >= 0.85
    assert gap <= 0.09


@pytest.mark.slow
@needs_data
def test_the_built_in_adult_reports_what_its_test_file_shows():
    AdultDataModule().frame[32_561:].to_csv("test.csv", index=False)
    cifair(f"fit adult {QUICK} --out run")
    reported = summary("run")["test"]
    assert (reported["auc"], reported["gap"]) == pytest.approx(on_adults_test_file("run"), abs=1e-3)


def on_adults_test_file(run):
    cifair(f"predict {run} test.csv --out scores.csv")
    test = pd.read_csv("test.csv").assign(score=pd.read_csv("scores.csv")["prediction"])
    gap = cifair_cli.audit(test[["sex", "race", "score"]], prediction="score", sensitive=["sex", "race"])["gap"]
    return roc_auc_score(test["income"] == ">50K", test["score"]), gap


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(("name", "rows"), [("german", 1000), ("oulad", 32_593)])
def test_the_other_public_sets_fit_and_predict(name, rows):
    cifair(f"fit {name} {QUICK} --out run")
    cifair(f"predict run {name} --out scores.csv")
    assert len(pd.read_csv("scores.csv")) == summary("run")["rows"] == rows


@pytest.mark.slow
def test_the_search_keeps_the_budget_on_new_rows_and_never_reads_the_test_split():
    frame, options = applicants(4000), {"target": "approved", "sensitive": "sex", "trainer": {"max_epochs": 40}}
    run = cifair_cli.fit(frame, max_gap=0.08, **options)
    fresh = applicants(30_000, seed=9)
    fresh["score"] = run.predict(fresh)["prediction"]
    assert cifair_cli.audit(fresh[["sex", "score"]], prediction="score", sensitive="sex")["gap"] < 0.1
    assert roc_auc_score(fresh["approved"], fresh["score"]) > 0.78
    assert run.summary["unpenalised"]["gap"] > 0.25

    test = Study(frame, "approved", "sex").splits["test"]
    frame.loc[test, "income"] = 0.0
    assert cifair_cli.fit(frame, max_gap=0.08, **options).summary["search"] == run.summary["search"]


@pytest.mark.parametrize(
    ("excess", "least", "most"),
    [
        (lambda w: 0.9, 0, 0),
        (lambda w: (40 / (w + 0.1)) ** 0.5, 39, 55),
        (lambda w: (0.5 / (w + 0.01)) ** 0.5, 0.49, 0.7),
        (lambda w: 1.5 + 5 / (w + 1), 8, 130),
    ],
)
def test_the_search_finds_the_smallest_weight_that_suffices_in_few_trainings(excess, least, most):
    tried = []

    def train(weight):
        tried.append(weight)
        return Candidate("", weight, excess(weight), 0, penalty_weight=weight)

    assert least <= within_budget(train(0), train).penalty_weight <= most
    assert len(tried) <= 6


def test_a_budget_that_only_a_near_constant_meets_gets_a_note_with_the_next_best_weight():
    points = [(0, 0.1, 4, 0.4), (8, 0.13, 1.5, 0.14), (30, 0.15, 1.2, 0.12), (100, 0.48, 0.95, 0.08)]
    trials = [Candidate("", *figures, penalty_weight=weight) for weight, *figures in points]
    note = str(lost_skill(trials[3], trials, regression=False))
    assert "AUC 0.520, against AUC 0.900" in note
    assert "`penalty_weight=30` gave AUC 0.850 at a gap of 12" in note
    assert lost_skill(trials[2], trials, regression=False) is None


@pytest.mark.slow
@pytest.mark.parametrize("classes", [False, True])
def test_a_target_that_only_the_group_predicts_is_reported_as_poorly_predicted(classes):
    frame = applicants(1500)[["sex", "income"]]
    frame["y"] = 3 * (frame["sex"] == frame["sex"][0]) + np.random.default_rng(7).normal(size=1500)
    frame["y"] = frame["y"] > 1.5 if classes else frame["y"]
    options = {"target": "y", "sensitive": "sex", "knowledge": Knowledge(exogenous=["sex"])}
    run = cifair_cli.fit(frame, penalty_weight=30, trainer={"max_epochs": 40}, **options)
    assert any("predicts poorly" in note for note in run.summary["notes"])
    assert "predicts poorly" in (run.path / "report.html").read_text()


def test_a_group_without_test_rows_keeps_the_verdict_from_being_met():
    frame = applicants(3000)
    frame.loc[0, "sex"] = "diverse"
    found = cifair_cli.fit(frame, target="approved", sensitive="sex", max_gap=0.9, trainer={"max_steps": 2}).summary
    assert found["test"]["gap_high"] < 0.9
    assert found["verdict"] == "too few rows to tell"
    assert "no rows to measure [sex=diverse]" in found["verdict_in_words"]


@pytest.mark.slow
def test_saved_options_repeat_the_run_and_a_run_is_never_replaced_unasked(folder, capsys):
    cifair(f"{LOANS} {QUICK} --cluster 'home=city, owner' --admissible home --forbid debt,income --out a")
    cifair("fit --config a/options.yaml --out b")
    assert (folder / "a/model.pt").read_bytes() == (folder / "b/model.pt").read_bytes()
    assert summary("a")["admissible"] == ["city", "owner"]
    cifair("fit --config a/options.yaml --out a", 2)
    assert "--overwrite" in capsys.readouterr().err
    cifair("fit --config a/options.yaml --seed 1 --out a --overwrite")
    assert (folder / "a/model.pt").read_bytes() != (folder / "b/model.pt").read_bytes()
    cifair(f"{LOANS} --out . --overwrite", 2)
    assert sorted(path.name for path in folder.iterdir()) == ["a", "b", "loans.csv"]


def test_a_config_file_takes_lists_and_mappings(folder):
    (folder / "c.yaml").write_text(
        "data: loans.csv\ntarget: approved\nsensitive: [sex, debt]\nbin: {debt: [20]}\ncluster: {home: [city, owner]}\n"
        "tier: [[sex, debt], [income, home]]\npenalty_weight: 1\ntrainer: {max_epochs: 1}\n"
    )
    cifair("fit --config c.yaml --out run")
    assert summary("run")["adjustment_sets_in_words"] == ["sex, debt given nothing"]
    assert ["home", ["city", "owner"]] in json.loads((folder / "run/graph.json").read_text())["clusters"]


@pytest.mark.slow
def test_the_paper_preset_tries_the_published_grid():
    cifair("fit loans.csv --target approved --sensitive sex --preset paper --trainer.max_epochs 1 --out run")
    assert [trial["penalty_weight"] for trial in summary("run")["search"]] == list(range(0, 21, 2))
    assert cifair_cli.Run.load("run").model[0].out_features == 32


@pytest.mark.parametrize(
    ("target", "columns"),
    [
        ("city", ["prediction", "probability_Basel", "probability_Genève", "probability_Zürich"]),
        ("income,debt", ["prediction_income", "prediction_debt"]),
    ],
)
def test_several_classes_or_outputs_get_a_column_each(target, columns):
    cifair(f"fit loans.csv --target {target} --sensitive sex --penalty-weight 0 --trainer.max_epochs 20 --out run")
    cifair("predict run loans.csv --out p.csv")
    found = pd.read_csv("p.csv")
    assert list(found) == columns
    if target == "city":
        assert (found["prediction"] == found[columns[1:]].idxmax(axis=1).str.removeprefix("probability_")).all()
    else:
        assert found["prediction_income"].mean() == pytest.approx(3450, rel=0.03)
        assert 400 < summary("run")["test"]["rmse"] < 600


@pytest.mark.slow
def test_prediction_takes_other_orders_spellings_and_new_levels_and_so_does_the_export(folder):
    cifair(f"{LOANS} {QUICK} --out run")
    run, frame = cifair_cli.Run.load("run"), applicants(50, seed=3).set_axis(range(50, 0, -1))
    expected = run.predict(frame)
    assert expected.index.equals(frame.index)
    other = frame.assign(owner=frame["owner"] == "yes", sex=frame["sex"].str.upper()).iloc[:, ::-1]
    other.rename(columns=str.title).to_csv("other.csv", sep=";", decimal=",", encoding="utf-16")
    np.testing.assert_allclose(run.predict("other.csv"), expected)
    frame.head(1).to_csv("one.csv", index=False)
    np.testing.assert_allclose(run.predict("one.csv"), expected.head(1), rtol=1e-5)
    with pytest.warns(FairnessWarning, match="bern") as notes:
        unseen = run.predict(frame.assign(city="Bern", sex="other"))["prediction"]
    assert 0.8 < unseen.corr(expected["prediction"]) < 1
    assert len(notes) == 1
    cifair("predict run loans.csv --out loans.csv", 2)

    cifair("export run --out served")
    frame.to_csv("new.csv", index=False)
    (folder / "served" / "cifair_reg.py").write_text("raise ImportError")
    forked("served/predict.py", "new.csv", "served.csv", cwd=folder)
    np.testing.assert_allclose(pd.read_csv("served.csv"), expected, rtol=1e-5)


def test_dates_saved_as_serial_numbers_are_refused_at_prediction():
    frame = applicants().assign(day=pd.date_range("2024-01-01", periods=600))
    run = cifair_cli.fit(frame, target="approved", sensitive="sex", penalty_weight=0, trainer={"max_steps": 2})
    assert run.predict(frame.assign(day=frame["day"].dt.date)).equals(run.predict(frame))
    with pytest.raises(ValueError, match="'day' held dates in training"):
        run.predict(frame.assign(day=45_300))


def test_a_backbone_of_ones_own_is_searched_saved_and_loaded():
    options = {"target": "approved", "sensitive": "sex", "penalty_weight": 1, "trainer": {"max_epochs": 2}}
    run = cifair_cli.fit(applicants(), backbone=torch.nn.Linear, **options)
    assert cifair_cli.Run.load(run.path, backbone=torch.nn.Linear).predict("loans.csv").equals(run.predict("loans.csv"))
    with pytest.raises(ValueError, match="own backbone"):
        cifair_cli.Run.load(run.path)


def test_a_model_file_that_holds_objects_is_refused(folder, capsys):
    cifair(f"{LOANS} --penalty-weight 0 --trainer.max_epochs 1 --out run")
    torch.save(torch.nn.Linear(2, 2), "run/model.pt")
    cifair("predict run loans.csv --out p.csv", 2)
    assert "damaged" in capsys.readouterr().err


def test_an_audit_adjusts_for_a_confounder_and_fails_only_a_clear_excess(folder, capsys):
    rng = np.random.default_rng(0)
    z = rng.normal(size=20_000)
    a = rng.random(20_000) < 1 / (1 + np.exp(-z))
    pd.DataFrame({"z": z, "a": a, "fair": z + rng.normal(size=20_000), "unfair": z + a}).to_csv("s.csv", index=False)
    audit = "audit s.csv --sensitive a --tier z --tier a"
    cifair(f"{audit} --prediction fair --target unfair --max-gap 0.1 --out fair")
    found = json.loads((folder / "fair/summary.json").read_text())
    assert found["verdict"] == "met"
    assert found["gap"] < 0.04
    assert found["unadjusted"]["gap"] > 0.2
    cifair(f"{audit} --prediction unfair --drop fair --max-gap 0.1", 1)
    assert "Not met: at the worst threshold, [a=no] is selected" in capsys.readouterr().out
    cifair(f"{audit} --prediction unfair --drop fair")
    cifair(f"{audit} --prediction fair --drop unfair --max-gap 0.01")
    cifair(f"{audit} --prediction fair --drop unfair --max-gap 0.01 --strict", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.csv --target a --sensitive b", "no file nothing.csv"),
        ("fit loans.csv --target aproved --sensitive sex", "Did you mean 'approved'"),
        ("fit loans.csv --target approved", "at least one sensitive column"),
        (f"{LOANS} --max-gap 5", "0.05 for 5 points"),
        (f"{LOANS} --max-gap 0.1 --penalty-weight 2", "not both"),
        (f"{LOANS} --trainer.device 2", "Did you mean 'devices'"),
        (f"{LOANS} --cluster city", "NAME=COL,COL"),
        (f"{LOANS} --bin debt=young", "numbers as bin edges"),
        (f"{LOANS} --require debt,income --require income,debt", "cycle"),
        (f"{LOANS} --nonsense", "--nonsense"),
        ("predict nowhere loans.csv --out p.csv", "no model.json"),
        ("audit loans.csv --sensitive sex", "--prediction"),
    ],
)
def test_a_mistake_gets_a_message_and_leaves_nothing_behind(line, message, folder, capsys):
    cifair(line, 2)
    captured = capsys.readouterr()
    assert message in captured.err
    assert "Traceback" not in captured.err
    assert not captured.out
    assert [path.name for path in folder.iterdir()] == ["loans.csv"]


def test_help_does_not_import_torch(folder):
    printed = python("-X", "importtime", "-m", "cifair_cli", "fit", "--help", cwd=folder)
    assert "--max-gap" in printed
    assert {"cifair_cli", "torch"} & set(re.findall(r"(?m)^import time:.*\| +(\S+)$", printed)) == {"cifair_cli"}


@pytest.mark.slow
def test_two_devices_write_one_folder_with_the_model_of_one_despite_the_users_datamodules(folder):
    (folder / "datamodules").mkdir()
    (folder / "datamodules/__init__.py").write_text("raise ImportError('the user has their own')")
    line = f"{LOANS} --trainer.max_epochs 15 --trainer.accelerator cpu"
    printed = forked("-m", "cifair_cli", *line.split(), "--trainer.devices", 2, "--trainer.strategy", "ddp", cwd=folder)
    assert printed.count("Run folder") == 1
    assert [path.name for path in (folder / "runs").iterdir()] == ["loans-1"]
    cifair(f"{line} --out one")
    two, one = (cifair_cli.Run.load(path).predict("loans.csv") for path in ("runs/loans-1", "one"))
    np.testing.assert_allclose(two, one, atol=5e-3)


@pytest.mark.slow
def test_two_nodes_replace_unfinished_work_and_write_one_run_with_the_model_of_one(folder, monkeypatch):
    """Node 1 starts first, while the folder still holds the results of other work."""
    line = f"{LOANS} --penalty-weight 5 --trainer.max_epochs 5 --trainer.accelerator cpu"
    with monkeypatch.context() as patch:
        patch.setattr("cifair_cli._results.write_report", lambda *_: 1 / 0)
        cifair(f"{line} --seed 1 --out run", 2)
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    nodes = "--trainer.num_nodes 2 --trainer.strategy ddp --out run --overwrite"
    node = functools.partial(started, "-m", "cifair_cli", *f"{line} {nodes}".split(), cwd=folder, **meeting)
    with node(NODE_RANK="1") as (_, second), node(NODE_RANK="0") as (_, first):
        assert [finished().count("Run folder") for finished in (first, second)] == [1, 0]
    cifair(f"{line} --out one")
    np.testing.assert_allclose(*(cifair_cli.Run.load(path).predict("loans.csv") for path in ("run", "one")), atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["max_epochs 10", "max_steps 75"])
def test_a_killed_run_resumes_to_the_result_of_an_unbroken_one(limit, folder, capsys):
    line = f"{LOANS} --penalty-weight 5 --batch-size 128 --trainer.{limit}"
    with started("-m", "cifair_cli", *line.split(), "--out", "run", cwd=folder) as (process, _):
        while process.is_alive() and not list(folder.glob("run.partial/logs/weight_5*/last.ckpt")):
            time.sleep(0.01)
    assert process.exitcode == -signal.SIGKILL
    assert not (folder / "run").exists()
    cifair(f"{line} --seed 1 --out run", 2)
    cifair(f"{line} --out run")
    assert "finished earlier" in capsys.readouterr().err
    cifair(f"{line} --out unbroken")
    assert (folder / "run/model.pt").read_bytes() == (folder / "unbroken/model.pt").read_bytes()


@pytest.mark.parametrize("balanced", [False, True])
@pytest.mark.slow
def test_many_adjustment_sets_get_larger_batches_for_the_penalised_model(balanced):
    frame = applicants(7000)[["sex", "approved"]].assign(
        **dict(zip("abcd", np.random.default_rng(0).integers(2, size=(4, 7000)), strict=True))
    )
    graph = ClusterCPDAG(
        {name: [name] for name in ["sex", *"abcd"]}, undirected=itertools.combinations(["sex", *"abcd"], 2)
    )
    options = {"graph": graph, "balanced": balanced, "penalty_weight": 5, "trainer": {"max_steps": 10}}
    run = cifair_cli.fit(frame, target="approved", sensitive="sex", **options)
    assert run.summary["adjustment_sets"] == 16
    saved = [torch.load(run.path / f"logs/weight_{weight}/last.ckpt", weights_only=True) for weight in (0, 5)]
    assert [one["global_step"] / one["epoch"] for one in saved] == [5, 2]  # batches in 4,900 rows


def test_predicting_from_numbers_in_other_units_gives_a_notice():
    run = cifair_cli.fit("loans.csv", target="approved", sensitive="sex", penalty_weight=0, trainer={"max_epochs": 1})
    in_cents = applicants(5).assign(income=lambda f: f["income"] * [100, 100, 1, 1, 1])
    with pytest.warns(FairnessWarning, match=r"were clipped: 2 in income\."):
        run.predict(in_cents)
