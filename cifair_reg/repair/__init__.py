"""Making any model's scores keep a budget: monotone maps, a correcting network, and the choice between them."""

from ._candidates import (
    Candidate,
    Method,
    Repairs,
    Result,
    assembled,
    best_of,
    judged,
    notify_if_memorised,
    notify_of_choice,
    tried_in_turn,
)
from ._correction import Correction, fit_correction
from ._fitting import USUAL_GAP, check_level_up, fit_repair, fitted_maps, maps_margin
from ._maps import Repair, for_standardised
from ._repaired import Repaired
