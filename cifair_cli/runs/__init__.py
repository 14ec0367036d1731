"""Run folders: building one, what it holds, and using it."""

from ._folder import (
    FORMAT_VERSION,
    Work,
    begun_by_first_rank,
    building,
    check_writable,
    next_free,
    partial_of,
    read_json,
    write_csv,
    write_json,
    write_whole,
)
from ._run import Backbone, Mapped, Predictor, Run, outputs_for, perceptron, read_spec, save_model, save_repair
