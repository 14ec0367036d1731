"""How `fit` trains, and how it chooses among its models. The benchmarks train through this too."""

from ._search import MAPPED, PUBLISHED_GRID, chosen_prior, from_published_grid, label_of, lost_skill, within_budget
from ._settings import (
    DEFAULT,
    PAPER,
    PAPER_BATCH_SIZE,
    Resolved,
    Schedule,
    Settings,
    preset_options,
    propensity_network,
    rows_per_step,
    settings_of,
)
from ._trainer import PLACING, Ranks, check_trainer_options, in_output_units, module_for, train
from ._trainings import Trainings
