"""`cifair_cli.fit` and `audit` take the flags under their plain names."""

import json
import shlex

import numpy as np
import pytest

import cifair_cli
import graphs
from cifair_cli._inputs import study_options
from cifair_cli._main import main
from cifair_reg import FairnessWarning
from graphs import Knowledge
from tests.helpers.marks import without_charts
from tests.helpers.tables import applicants

pytestmark = without_charts
FLAGS = (
    "t.csv --target approved --sensitive sex,debt --bin debt=10,20 --cluster home=city,owner --exogenous sex,debt "
    "--tier home --tier income --require sex,income --id who --whole-clusters --separator ';' --decimal ,"
)
PLAIN = {
    "target": "approved",
    "sensitive": ["sex", "debt"],
    "bin": {"debt": [10, 20]},
    "cluster": {"home": ["city", "owner"]},
    "exogenous": ["sex", "debt"],
    "tier": [["home"], ["income"]],
    "require": [("sex", "income")],
    "id": "who",
    "whole_clusters": True,
    "separator": ";",
    "decimal": ",",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = applicants().assign(who=lambda f: f.index, score=lambda f: f["income"] - 30 * f.index)
    frame.to_csv("t.csv", index=False, sep=";", decimal=",")
    return tmp_path


@pytest.mark.slow
def test_a_fit_from_python_is_the_commands_and_so_is_one_from_its_saved_options(folder):
    line = f"fit {FLAGS} --hide-sensitive --penalty-weight 3 --trainer.max_steps 3 --out command"
    assert main(shlex.split(line)) == 0
    cifair_cli.fit("t.csv", hide_sensitive=True, penalty_weight=3, trainer={"max_steps": 3}, out="python", **PLAIN)
    assert main(["fit", "--config", "python/options.yaml", "--out", "again"]) == 0
    for name in ("model.pt", "model.json", "graph.json"):
        assert len({(folder / run / name).read_bytes() for run in ("command", "python", "again")}) == 1
    spec = json.loads((folder / "python/model.json").read_text())
    assert ([one["name"] for one in spec["encoder"]], spec["ids"]) == (["city", "income", "owner", "score"], ["who"])


def test_an_audit_from_python_is_the_commands(folder):
    assert main(shlex.split(f"audit {FLAGS} --prediction score --out command")) == 0
    found = cifair_cli.audit("t.csv", prediction="score", out="python", **PLAIN)
    assert found["adjustment_sets_in_words"] == ["sex, debt given nothing"]
    for name in ("summary.json", "graph.json"):
        assert (folder / "python" / name).read_bytes() == (folder / "command" / name).read_bytes()
    assert "approved" not in (folder / "python/graph.json").read_text()


def test_an_audit_takes_the_options_of_a_fit_even_if_the_table_lacks_its_target():
    options = {"target": "approved", "sensitive": "sex", "batch_size": 64, "exogenous": "sex"}
    with pytest.warns(FairnessWarning, match="lack the target 'approved'"):
        found = cifair_cli.audit(applicants().drop(columns="approved"), prediction="income", **options)
    assert found["gap"] == cifair_cli.audit(applicants(), prediction="income", **options)["gap"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"exogenous": "a,b"}, {"knowledge": Knowledge(exogenous=["a", "b"])}),
        ({"exogenous": ["a, b", 3]}, {"knowledge": Knowledge(exogenous=["a, b", 3])}),
        ({"exogenous": "a", "knowledge": Knowledge(exogenous="b")}, {"knowledge": Knowledge(exogenous=["b", "a"])}),
        ({"forbid": ("a", "b")}, {"knowledge": Knowledge(forbidden=[("a", "b")])}),
        ({"forbid": ["a,b", ("c", "d")]}, {"knowledge": Knowledge(forbidden=[("a", "b"), ("c", "d")])}),
        ({"bin": "a=1,2", "bins": {"b": [3]}}, {"bins": {"a": [1, 2], "b": [3]}}),
        ({"bin": {"a": np.arange(0.5, 6)}}, {"bins": {"a": [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]}}),
        ({"exogenous": None, "hide_sensitive": False, "rows": 5}, {"rows": 5}),
    ],
)
def test_the_forms_of_an_option_and_its_two_names_add_up(given, expected):
    assert study_options(given) == expected


def test_what_only_a_command_can_do_says_how_to_do_it_in_python():
    with pytest.raises(TypeError, match="'verdict' is 'met'"):
        cifair_cli.audit(applicants(), prediction="income", sensitive="sex", strict=True)


def test_options_that_contradict_each_other_say_which_one_won():
    with pytest.warns(FairnessWarning, match="hide_sensitive wins"):
        assert study_options({"hide_sensitive": True, "sensitive_inputs": True}) == {"sensitive_inputs": False}
    with pytest.warns(FairnessWarning, match="bin wins"):
        assert study_options({"bin": {"debt": [9]}, "bins": {"debt": [5]}}) == {"bins": {"debt": [9]}}
    given = {"graph": graphs.ClusterCPDAG(directed=[("debt", "sex")]), "exogenous": "sex"}
    with pytest.warns(FairnessWarning, match="debt -> sex, which the knowledge rules out"):
        found = cifair_cli.audit(applicants(), prediction="income", sensitive="sex", **given)
    assert found["adjustment_sets_in_words"] == ["sex given debt"]
