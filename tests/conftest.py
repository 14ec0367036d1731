import gc

import pytest

gc.set_threshold(50_000)
IGNORED = [
    "cifair_reg.FairnessWarning",
    "graphs.GraphWarning",
    "lightning.fabric.utilities.warnings.PossibleUserWarning",
]


def pytest_configure(config):
    """These need torch and Lightning. The process that only hands out tests would spend ten seconds importing them."""
    if not config.getoption("numprocesses"):
        import torch

        torch.set_num_threads(1)
        for category in IGNORED:
            config.addinivalue_line("filterwarnings", f"ignore::{category}")


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that torch and Lightning imported


@pytest.fixture(autouse=True)
def seeded():
    """Seeds torch whatever ran before. A seed that made some test's data would repeat that data as noise."""
    import torch

    torch.manual_seed(987_654)


@pytest.fixture
def blank_charts(monkeypatch):
    """Charts are built but not rendered, which is a third of a small run's time. For tests about something else."""
    monkeypatch.setattr("cifair_cli.report._page._picture", lambda _: "data:,")
    monkeypatch.setattr("lightning_modules._tracking.log_graph", lambda _: None)


@pytest.fixture
def few_steps(monkeypatch):
    """The networks behind the weights and a repair stop early. For tests that do not judge how well they fit."""
    monkeypatch.setattr("cifair_reg.weights._classifiers._STEPS", 10)
    monkeypatch.setattr("cifair_reg.weights._classifiers._STEPS_PER_CHECK", 10)
    monkeypatch.setattr("cifair_reg.repair._correction._STEPS", 100)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, new for each test."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
