"""Making any model's scores keep a budget: monotone maps, a correcting network, and the choice between them."""

from ._candidates import best_of, judged, maps_margin, notify_of_choice, tried_in_turn
from ._choosing import Candidate, Method, Repairs, assembled
from ._correction import Correction, fit_correction
from ._fitting import USUAL_GAP, check_level_up, fit_repair, fitted_maps
from ._leakage import notify_if_memorised
from ._maps import Repair, for_standardised
from ._repaired import Repaired

__all__ = [
    "USUAL_GAP",
    "Candidate",
    "Correction",
    "Method",
    "Repair",
    "Repaired",
    "Repairs",
    "assembled",
    "best_of",
    "check_level_up",
    "fit_correction",
    "fit_repair",
    "fitted_maps",
    "for_standardised",
    "judged",
    "maps_margin",
    "notify_if_memorised",
    "notify_of_choice",
    "tried_in_turn",
]
