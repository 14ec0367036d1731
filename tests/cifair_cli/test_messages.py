"""Python users read about Python arguments, and the command's users about flags."""

import ast
import inspect
import re
import shlex

import pytest

import cifair_cli
import cifair_reg
import graphs
from cifair_cli._main import main
from cifair_cli.command import in_flags
from datamodules import FileFormat, TabularDataModule
from tests.helpers.marks import ROOT
from tests.helpers.surface import PACKAGES
from tests.helpers.tables import applicants


def messages():
    """The text of every string in the source but docstrings and the command line's own, with 1 for each field."""
    for path in (
        path for package in PACKAGES for path in (ROOT / package).rglob("*.py") if "command" not in path.parts
    ):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
        skipped |= {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in set(nodes) - skipped:
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else "1" for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield re.sub(r"\{\w+[^{}]*\}", "1", node.value)


def test_no_message_outside_the_command_line_names_a_flag():
    assert [text for text in messages() if re.search(r"--[a-z]", text)] == []


def test_every_option_in_a_message_is_a_python_argument_and_has_a_flag():
    takers = (cifair_cli.fit, cifair_cli.audit, TabularDataModule, FileFormat, graphs.Knowledge, cifair_reg.fit_weights)
    arguments = {name for taker in takers for name in inspect.signature(taker).parameters} | {
        "bin",
        "cluster",
        "tier",
        "require",
        "forbid",
        "separately",
        "hide_sensitive",
        "level_up",
        "strict",
    }
    options = {option for text in messages() for option in re.findall(r"`[^`]+`", text)}
    options -= {"`cause -> effect`", "`one -- other`", "`cifair fit`", "`table`", "`FileFormat(1=1)`", "`1=`", "`1`"}
    assert len(options) > 30
    assert [one for one in options if re.match(r"`(?:\w+\()?(\w+)", one)[1] not in arguments] == []
    assert [one for one in options if not in_flags(one).startswith("--")] == []


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("Use `missing='drop'` or `overwrite=True`.", "Use --missing drop or --overwrite."),
        ("`Knowledge(exogenous=['sex', 'race'])`", "--exogenous sex,race"),
        (
            """`Knowledge(exogenous=["mother's `age`", 'a, b'])`""",
            "--exogenous " + shlex.quote('mother\'s `age`,"a, b"'),
        ),
        ("`bins={'net pay': [EDGE, EDGE]}`", "--bin 'net pay=EDGE,EDGE'"),
        ("`FileFormat(decimal=',')`, `max_gap`, `drop=`", "--decimal ',', --max-gap, --drop"),
        ("Column 'a`b' is `odd`; see `clip=20`", "Column 'a`b' is `odd`; see --clip 20"),
    ],
)
def test_options_become_flags_and_other_text_stays(python, flags):
    assert in_flags(python) == flags


@pytest.mark.filterwarnings("always::cifair_reg.FairnessWarning")
def test_one_mistake_and_one_note_reach_each_user_in_their_own_terms(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = applicants().assign(name=[f"person {row}" for row in range(600)])
    frame.assign(sex=frame["sex"].mask(frame.index < 30)).to_csv("t.csv", index=False)
    line, options = "audit t.csv --prediction income --sensitive sex", {"prediction": "income", "sensitive": "sex"}
    assert main(line.split()) == 2
    assert "with --missing drop, or make them a group with --missing group, or" in capsys.readouterr().err
    with pytest.raises(ValueError, match="with `missing='drop'`, or make them a group with `missing='group'`, or"):
        cifair_cli.audit("t.csv", **options)

    assert main(f"{line} --missing drop --out command".split()) == 0
    assert "Pass --drop to confirm" in capsys.readouterr().err
    assert "Pass --drop to confirm" in (tmp_path / "command/report.html").read_text(encoding="utf-8")
    assert "Pass `drop=` to confirm" in cifair_cli.audit("t.csv", missing="drop", **options)["notes"][0]
