import doctest
import importlib
import re
import shlex
import sys
import warnings

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from cifair_cli.command import parse
from tests.helpers.marks import ROOT
from tests.helpers.pages import blocks, run_blocks
from tests.helpers.processes import forked
from tests.helpers.surface import PACKAGES

EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def gaps_in(printed):
    return [float(gap) for gap in re.findall(r"gap ([\d.]+)", printed)]


@pytest.mark.slow
def test_the_torch_loop_closes_the_gap(tmp_path):
    printed = forked(EXAMPLES / "torch_loop.py", cwd=tmp_path)
    (before, after), rmse = gaps_in(printed), float(re.findall(r"RMSE ([\d.]+)", printed)[1])
    assert before > 0.7
    assert after < 0.13
    assert rmse < 0.97  # a constant has a relative RMSE of 1


@pytest.mark.slow
def test_two_ranks_keep_the_budget_on_a_stream_of_shards(tmp_path):
    (found,) = re.findall(r"AUC (.+), gap (.+)", forked(EXAMPLES / "stream_of_shards.py", cwd=tmp_path))
    auc, gap = map(float, found)
    assert auc > 0.72
    assert gap < 0.07


@pytest.mark.slow
def test_lightning_on_two_devices_reports_once(tmp_path):
    (found,) = re.findall(r"RMSE (.+), gap (.+), from (.+) to", forked(EXAMPLES / "lightning_devices.py", cwd=tmp_path))
    rmse, gap, low = map(float, found)
    assert rmse < 0.95
    assert gap < 0.17
    assert low < 0.1  # 8 confounded groups make the gap noisy


def accuracy_and_gap(*arguments, cwd):
    (found,) = re.findall(r"accuracy (.+), gap (.+)", forked(*arguments, cwd=cwd))
    return map(float, found)


@pytest.mark.slow
def test_accelerate_keeps_the_budget(tmp_path):
    pytest.importorskip("accelerate")
    accuracy, gap = accuracy_and_gap(EXAMPLES / "accelerate_loop.py", cwd=tmp_path)
    assert accuracy > 0.72
    assert gap < 0.12  # without the budget the gap is 0.37


@pytest.mark.slow
def test_the_monitor_sees_an_unfair_module(tmp_path):
    assert gaps_in(forked(EXAMPLES / "monitor_existing.py", cwd=tmp_path))[0] > 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "least_accuracy"), [(0.001, 0.76), (0.005, 0.72)])
def test_hugging_faces_trainer_keeps_the_budget(rate, least_accuracy, tmp_path):
    """A tiny encoder made here stands in for the pretrained one, so the test needs no download."""
    transformers = pytest.importorskip("transformers")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "he", "she", *"123456789"]
    transformers.BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained(tmp_path)
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    sizes |= {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    torch.manual_seed(0)
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).save_pretrained(tmp_path)
    accuracy, gap = accuracy_and_gap(EXAMPLES / "text_encoder.py", tmp_path, rate, cwd=tmp_path)
    assert accuracy > least_accuracy
    assert gap < 0.15  # without the budget the gap is 0.55


OWN_NAMES = ("budget.md", "penalty.md", "graphs.md")  # these say that they use the reader's frame and model


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sources, names = blocks(page, "python"), {}
    if page.name in OWN_NAMES:
        names = run_blocks(sources)
    else:
        exec("\n".join(sources), names)
    assert {name for block in sources for name in re.findall(r"(?m)^(\w+) = ", block)} <= set(names)
    if page.name == "lender.md":
        assert (names["audit"]["verdict"], names["audit"]["comparison"][1]["is_fairer"]) == ("not met", True)
        assert (names["later"]["change"]["high"] < 0, names["later"]["change"]["moved"][0]) == (True, "treatment")
        assert names["run"].summary["reads"] == sorted(names["inputs"])
    if page.name == "pay.md":
        assert names["found"]["verdict"] == "not met"
        assert names["found"]["mean_gap_low"] < 1 - np.exp(-0.1) < names["found"]["mean_gap_high"]
        assert names["run"].summary["method"] == "Maps"
    if page.name == "tutorial.md":
        assert roc_auc_score(names["study"].encoded.labels[names["test"]], names["scores"]) > 0.74
        printed = capsys.readouterr().out
        assert "['married given age, region']" in printed
        assert re.search(r"years_employed: groups differ by [23]\d%, and marriage causes [012]%", printed)
        assert re.search(r"Met: .*\n.*overturn.*\nThe true gap is [0-6]\.", printed)


def test_the_walk_through_of_fine_tuning_quotes_its_example():
    lines = {line.strip() for line in (EXAMPLES / "text_encoder.py").read_text(encoding="utf-8").splitlines()}
    quoted = {line.strip() for block in blocks(ROOT / "docs" / "fine-tuning.md", "py") for line in block.splitlines()}
    assert len(quoted) > 10
    assert quoted <= lines


@pytest.mark.slow
def test_the_readmes_lightning_block_gives_a_verdict_on_two_devices(tmp_path):
    _, source = blocks(ROOT / "README.md", "python")
    (tmp_path / "main.py").write_text(source.replace('devices="auto"', "devices=2"), encoding="utf-8")
    assert re.search(
        r"Met:|Undecided: (there are too few|the estimate is too near)", forked(tmp_path / "main.py", cwd=tmp_path)
    )
    assert list(tmp_path.glob("lightning_logs/*/events.*"))


def test_the_readmes_block_needs_nothing_else_and_closes_the_gap(capsys):
    source, _ = blocks(ROOT / "README.md", "python")
    with warnings.catch_warnings(action="error", category=UserWarning):
        exec(source.replace("max_gap=0.05", "max_gap=1"), {})
        exec(source, {})
    before, after = map(int, re.findall(r"(\d+) points", capsys.readouterr().out))
    assert before > 20
    assert 1 < after < 9


ENTRIES = {
    name: getattr(package, name) for package in map(importlib.import_module, PACKAGES) for name in package.__all__
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if ">>>" in (entry.__doc__ or "")])
def test_the_example_in_a_docstring_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = dict(vars(sys.modules[ENTRIES[name].__module__]))
    example, complaints = doctest.DocTestParser().get_doctest(ENTRIES[name].__doc__, names, name, None, 0), []
    assert doctest.DocTestRunner().run(example, out=complaints.append).failed == 0, "".join(complaints)


def test_the_commands_in_the_docs_parse_and_their_links_lead_somewhere():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cifair ")]
    assert {parse(command)[0] for command in commands if "--config" not in command} == {
        "fit",
        "repair",
        "predict",
        "audit",
        "export",
    }
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
