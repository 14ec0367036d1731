"""Run folders: building one, what it holds, and using it."""

from ._files import FORMAT_VERSION, read_json, write_csv, write_json, write_whole
from ._folder import Work, begun_by_first_rank, building, check_writable, next_free, partial_of
from ._network import Backbone, Mapped, outputs_for, perceptron
from ._predictor import Predictor
from ._run import Run, read_spec, save_model, save_repair
from ._summary import measures_summary, study_summary, terms_in, verdict_summary, worst_of_each_slice
