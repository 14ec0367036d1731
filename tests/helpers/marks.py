"""Marks and options that many tests share."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


needs_data = pytest.mark.skipif(not os.environ.get("CIFAIR_DATA"), reason="CIFAIR_DATA does not name the public data")


without_charts = pytest.mark.usefixtures("blank_charts")


briefly_trained = pytest.mark.usefixtures("few_steps")


QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
