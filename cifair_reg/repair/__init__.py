"""Making any model's scores keep a budget: monotone maps, a correcting network, and the choice between them."""

from ._candidates import Candidate, Result, best_of, judged, notify_of_choice, tried_in_turn
from ._choosing import Method, Repairs, assembled
from ._correction import Correction, fit_correction
from ._fitting import USUAL_GAP, check_level_up, fit_repair, fitted_maps, maps_margin
from ._leakage import notify_if_memorised
from ._maps import Repair, for_standardised
from ._repaired import Repaired
