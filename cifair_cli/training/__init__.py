"""How `fit` trains, and how it chooses among its models. The benchmarks train through this too.

`_trainer.py` has one training and its settings. `_trainings.py` decides which trainings a run needs, and judges them.
"""

from ._trainer import (
    DEFAULT,
    PAPER,
    PAPER_BATCH_SIZE,
    PLACING,
    Ranks,
    Resolved,
    Schedule,
    Settings,
    check_trainer_options,
    in_output_units,
    module_for,
    preset_options,
    propensity_network,
    rows_per_step,
    settings_of,
    train,
)
from ._trainings import (
    MAPPED,
    PUBLISHED_GRID,
    Trainings,
    chosen_prior,
    from_published_grid,
    label_of,
    lost_skill,
    within_budget,
)
