"""Making any model's scores keep a budget: monotone post-processing, a correction from the features, and the choice.

*Maps* are the monotone post-processing: an increasing function of the score for each group in each stratum (a *cell*).
They must read the group. A *correction* reads the features instead, and is a shift or a small network.

Read in this order:

- What is fitted and stored: `_stored`, `_maps`, and `_repaired`, which puts a correction and maps in one module.
- Fitting maps: `_fitting`; then `_quantiles` for selection rates, and `_multipliers` for means.
- Fitting a correction: `_correction`, and `_shift`, which also uses `_multipliers`.
- Choosing among them: `_candidates`; and `_protected`, for a notice about the columns that the choice reads.
"""

from ._candidates import (
    Candidate,
    Method,
    Repairs,
    Result,
    assembled,
    best_of,
    judged_candidate,
    notify_if_memorised,
    notify_of_choice,
    tried_in_turn,
)
from ._correction import Correction, fit_correction
from ._fitting import USUAL_GAP, check_level_up, fit_repair, fitted_maps, maps_margin
from ._maps import Repair, for_standardised
from ._protected import notify_of_protected
from ._repaired import Repaired
