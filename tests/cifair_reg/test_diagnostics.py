"""Findings have codes, reach the user at the user's own line, and can be taken as data."""

import ast
import inspect
import json
import pickle
import re
import string
import warnings

import lightning
import numpy as np
import pytest
import torch

import cifair_cli
import graphs
from cifair_reg import FairnessWarning, PropensityWeights, fit_weights
from cifair_reg.diagnostics import CLAUSES, SECTIONS, BudgetWarning, Diagnostic, held_back, notify, recorded
from lightning_modules import FairnessMonitor
from tests.helpers.marks import ROOT
from tests.helpers.surface import PACKAGES
from tests.helpers.tables import applicants

TEMPLATES = CLAUSES | {code: text for _, texts in SECTIONS.values() for code, text in texts.items()}
TREES = [
    ast.parse(path.read_text(encoding="utf-8"))
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
    if path.name != "_catalogue.py"
]
NODES = [node for tree in TREES for node in ast.walk(tree)]


def test_codes_are_distinct_and_each_is_used():
    assert len(TEMPLATES) == len(CLAUSES) + sum(len(texts) for _, texts in SECTIONS.values())
    assert TEMPLATES.keys() - {node.value for node in NODES if isinstance(node, ast.Constant)} == set()


def test_each_call_with_a_code_gives_just_the_fields_of_its_words():
    checked = 0
    for call in (node for node in NODES if isinstance(node, ast.Call) and node.args):
        name, code = ast.unparse(call.func).rpartition(".")[2], call.args[0]
        if name in ("notify", "once", "Diagnostic") and isinstance(code, ast.Constant):
            fields = {field for _, field, _, _ in string.Formatter().parse(TEMPLATES[code.value]) if field}
            fields |= {"budget"} if ":distance}" in TEMPLATES[code.value] else set()
            given = {keyword.arg for keyword in call.keywords} - ({"size"} - fields)  # imbalances are sorted by that
            assert given - {None} <= fields if None in given else given == fields, code.value
            checked += 1
    assert checked > 120


def test_a_notice_from_deep_in_the_library_has_its_code_and_points_at_the_users_line():
    frame = applicants().assign(sex=lambda rows: rows["sex"].mask(rows.index < 60, "unknown"))
    with pytest.warns(FairnessWarning) as caught:
        line, _ = inspect.currentframe().f_lineno, fit_weights(frame, [[]], "sex")
    (found,) = caught
    assert (found.message.code, found.filename, found.lineno) == ("no-answer-is-a-group", __file__, line)
    assert pickle.loads(pickle.dumps(found.message)).code == "no-answer-is-a-group"


def test_a_notice_from_a_callback_points_past_lightning_at_the_call_of_fit():
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(1, 1)

        def training_step(self, batch):
            return self.layer(batch).sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    monitor = FairnessMonitor(PropensityWeights(np.ones(4), [0, 1, 0, 1]))
    trainer = lightning.Trainer(max_steps=1, callbacks=[monitor], logger=False, enable_checkpointing=False)
    with pytest.warns(FairnessWarning, match=r"\[nothing-to-monitor\]$") as caught:
        trainer.fit(Module(), torch.utils.data.DataLoader(torch.ones(2, 1)))
    assert [one.filename for one in caught if one.category is FairnessWarning] == [__file__]


def test_a_pipeline_can_fail_on_one_code_as_the_docs_say():
    frame = applicants().assign(tags=[[1]] * 600)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=r".*\[nested-columns-untested\]")
        with pytest.raises(graphs.GraphWarning):
            graphs.discover(frame)


def test_findings_that_are_held_back_are_data_and_only_the_named_kind_is_stopped():
    with pytest.warns(FairnessWarning) as caught, held_back(BudgetWarning) as found:
        notify("groups-not-held-out", groups=iter("ab"))
        notify("eval-mode")
    assert found == [Diagnostic("groups-not-held-out", groups=["a", "b"]), Diagnostic("eval-mode")]
    assert [one.message.code for one in caught] == ["eval-mode"]


@pytest.mark.parametrize(("action", "module", "shown"), [("ignore", "", 0), ("ignore", __name__, 0), ("always", "", 1)])
def test_silencing_warnings_does_not_take_notes_out_of_the_report(action, module, shown):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings(action, module=module)
        with recorded() as notes:
            for _ in range(2):
                notify("eval-mode")
            warnings.warn("Another library's.", stacklevel=1)
    assert notes == [Diagnostic("eval-mode")]
    assert len(caught) == 2 * shown


def test_braces_in_a_users_text_stay_text():
    assert "'{sheet.__class__}'" in str(Diagnostic("sheet-guessed", path="{0}", sheet="{sheet.__class__}"))


def test_a_line_break_in_a_users_text_does_not_hide_the_code_from_a_filter():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=r".*\[identifiers-dropped\]")
        with pytest.raises(FairnessWarning, match="Customer ID"):
            notify("identifiers-dropped", columns=["Customer\nID"])


def test_a_users_module_is_not_taken_for_a_library_by_the_start_of_its_name():
    with pytest.warns(FairnessWarning) as caught:
        exec(compile("notify('eval-mode')", "theirs.py", "exec"), {"__name__": "lightning_train", "notify": notify})
    assert caught[0].filename == "theirs.py"


@pytest.mark.usefixtures("blank_charts")
def test_each_note_of_a_summary_has_its_code(tmp_path):
    frame = applicants().assign(name=[f"person {row}" for row in range(600)], tags=[[1]] * 600)
    cifair_cli.audit(frame, prediction="income", sensitive="sex", target="mistyped", out=tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_bytes())
    assert {"target-not-found", "identifiers-dropped", "nested-columns-dropped"} <= set(summary["note_codes"])
    assert [re.search(r"\[([a-z-]+)\]$", note)[1] for note in summary["notes"]] == summary["note_codes"]
