import re
import shlex

import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch.utils.data import TensorDataset

from cifair_cli.command import parse
from cifair_reg import decision_gap

from .conftest import ROOT, applicants, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def printed_gaps(name, folder, *arguments):
    return [
        float(gap)
        for gap in re.findall(r"gap ([\d.]+)", python(ROOT / "examples" / name, *arguments, cwd=folder).stdout)
    ]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_torch_loop_closes_the_gap(tmp_path):
    before, after = printed_gaps("torch_loop.py", tmp_path)
    assert (before > 0.7, after < 0.25) == (True, True)  # on 6,000 test rows in 8 confounded groups


def test_lightning_on_two_devices_reports_once(tmp_path):
    (gap,) = printed_gaps("lightning_devices.py", tmp_path)
    assert gap < 0.3


def accuracy_and_gap(*arguments, cwd):
    (found,) = re.findall(r"accuracy (.+), gap (.+)", python(*arguments, cwd=cwd).stdout)
    return map(float, found)


def test_accelerate_keeps_the_budget(tmp_path):
    pytest.importorskip("accelerate")
    accuracy, gap = accuracy_and_gap(ROOT / "examples" / "accelerate_loop.py", cwd=tmp_path)
    assert (accuracy > 0.72, gap < 0.15) == (True, True)  # without the budget the gap is 0.37


def test_the_monitor_sees_an_unfair_module(tmp_path):
    assert printed_gaps("monitor_existing.py", tmp_path)[0] > 0.5


def test_hugging_faces_trainer_keeps_the_budget(tmp_path):
    """A tiny encoder made here stands in for the pretrained one, so the test needs no download."""
    transformers = pytest.importorskip("transformers")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "he", "she", *"123456789"]
    transformers.BertTokenizer(vocab={word: index for index, word in enumerate(words)}).save_pretrained(tmp_path)
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    sizes |= {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    torch.manual_seed(0)
    transformers.BertModel(transformers.BertConfig(vocab_size=len(words), **sizes)).save_pretrained(tmp_path)
    accuracy, gap = accuracy_and_gap(ROOT / "examples" / "text_encoder.py", tmp_path, 0.005, cwd=tmp_path)
    assert (accuracy > 0.68, gap < 0.25) == (True, True)  # without the budget the gap is 0.55


def run_blocks(sources, rows=2000, device="cpu"):
    """Runs them in order, given the names that a reader is assumed to have, and returns all names."""
    torch.manual_seed(0)
    frame = applicants(rows).assign(race=lambda f: f.index % 3 == 0)
    frame.to_csv("loans.csv", index=False)
    x = torch.tensor(frame.assign(male=frame["sex"] == "male")[["income", "debt", "male"]].to_numpy(float)).float()
    x, y = (x - x.mean(0)) / x.std(0), torch.tensor((frame[["approved"]] == "yes").to_numpy()).float()
    model = torch.nn.Linear(3, 1).to(device)
    names = {"frame": frame.drop(columns="approved"), "dataset": TensorDataset(x, y), "model": model, "device": device}
    names |= {"criterion": torch.nn.BCEWithLogitsLoss(), "optimizer": torch.optim.Adam(model.parameters(), 0.02)}
    for source in sources:
        exec(source, names)
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assigned = {name for block in blocks(page, "python") for name in re.findall(r"(?m)^(\w+) = ", block)}
    assert assigned <= set(run_blocks(blocks(page, "python")))


def test_the_readmes_loop_closes_the_gap_that_it_leaves_without_the_penalty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (loop,) = blocks(ROOT / "README.md", "python")

    def gap_and_auc(source):
        names = run_blocks([source], rows=20_000)
        x, y = names["dataset"].tensors
        scores = names["model"](x).detach()
        return decision_gap(scores, names["table"]).value, roc_auc_score(y, scores)

    (gap, auc), (plain_gap, _) = gap_and_auc(loop), gap_and_auc(loop.replace("+ fairness", "+ 0 * fairness"))
    assert gap < plain_gap / 2
    assert auc > 0.7


def test_the_commands_in_the_docs_parse_and_their_links_lead_somewhere():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cifair ")]
    assert {parse(command)[0] for command in commands if "--config" not in command} == {
        "fit",
        "predict",
        "audit",
        "export",
    }
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
