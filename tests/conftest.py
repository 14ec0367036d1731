import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

ROOT = Path(__file__).parents[1]
torch.set_num_threads(1)

needs_data = pytest.mark.skipif(not os.environ.get("CIFAIR_DATA"), reason="CIFAIR_DATA does not name the public data")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


def environment(*first_paths):
    paths = os.pathsep.join(map(str, [*first_paths, ROOT]))
    return {**os.environ, "PYTHONPATH": paths, "OMP_NUM_THREADS": "1", "CIFAIR_DEBUG": ""}


def python(*arguments, cwd, status=0, first_paths=()):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=cwd, env=environment(*first_paths), capture_output=True, text=True, timeout=400
    )
    assert result.returncode == status, result.stderr[-3000:]
    return result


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
