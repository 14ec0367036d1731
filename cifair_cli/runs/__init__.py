"""Run folders: writing one safely, and using the model in it.

`_folder.py` builds a folder and resumes unfinished work. `_run.py` saves and loads the model, and predicts with it.
`_outputs.py` turns its raw outputs into predictions. An export carries a copy of that, beside `predict.py.txt`.
"""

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
