"""Run folders: building one, what it holds, and using it."""

from ._files import FORMAT_VERSION, read_json, write_csv, write_json, write_whole
from ._folder import Work, begun_by_first_rank, building, check_writable, next_free, partial_of
from ._network import Backbone, Mapped, outputs_for, perceptron
from ._run import Run, save_model, save_repair, write_predictions
from ._summary import measures_summary, study_summary, terms_in, verdict_summary, worst_of_each_slice

__all__ = [
    "FORMAT_VERSION",
    "Backbone",
    "Mapped",
    "Run",
    "Work",
    "begun_by_first_rank",
    "building",
    "check_writable",
    "measures_summary",
    "next_free",
    "outputs_for",
    "partial_of",
    "perceptron",
    "read_json",
    "save_model",
    "save_repair",
    "study_summary",
    "terms_in",
    "verdict_summary",
    "worst_of_each_slice",
    "write_csv",
    "write_json",
    "write_predictions",
    "write_whole",
]
