import gc
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

ROOT = Path(__file__).parents[1]
torch.set_num_threads(1)
gc.set_threshold(50_000)

needs_data = pytest.mark.skipif(not os.environ.get("CIFAIR_DATA"), reason="CIFAIR_DATA does not name the public data")
without_charts = pytest.mark.usefixtures("blank_charts")
briefly_trained = pytest.mark.usefixtures("few_steps")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that torch and Lightning imported


@pytest.fixture
def blank_charts(monkeypatch):
    """Charts are built but not rendered, which is a third of a small run's time. For tests about something else."""
    monkeypatch.setattr("cifair_cli.report._page._picture", lambda _: "data:,")
    monkeypatch.setattr("lightning_modules._module.log_graph", lambda _: None)


@pytest.fixture
def few_steps(monkeypatch):
    """The networks behind the weights and a repair stop early. For tests that do not judge how well they fit."""
    monkeypatch.setattr("cifair_reg.weights._propensity._STEPS", 10)
    monkeypatch.setattr("cifair_reg.weights._propensity._STEPS_PER_CHECK", 10)
    monkeypatch.setattr("cifair_reg.repair._correction._STEPS", 100)


def tensors(data):
    return data.study.encoded.inputs, data.study.encoded.labels


def applicants(rows=600, seed=0):
    """Sex moves income, and income and debt decide."""
    rng = np.random.default_rng(seed)
    male = rng.random(rows) < 0.5
    income = (3000 + 900 * male + rng.normal(0, 700, rows)).round(2)
    debt = rng.integers(0, 40, rows)
    return pd.DataFrame(
        {
            "sex": np.where(male, "male", "female"),
            "income": income,
            "debt": debt,
            "city": rng.choice(["Zürich", "Genève", "Basel"], rows),
            "owner": np.where(rng.random(rows) < 0.4, "yes", "no"),
            "approved": np.where((income - 3450) / 500 - (debt - 20) / 8 + rng.logistic(size=rows) > 0, "yes", "no"),
        }
    )
