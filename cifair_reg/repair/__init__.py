"""Making any model's scores keep a budget: monotone maps, a correcting network, and the choice between them."""

from ._choosing import MARGIN, Candidate, Method, Repairs, assembled, best_of, maps_suffice
from ._correction import Correction, fit_correction
from ._fitting import are_classes, fit_repair, fitted_maps
from ._maps import Repair
from ._repaired import Repaired

__all__ = [
    "MARGIN",
    "Candidate",
    "Correction",
    "Method",
    "Repair",
    "Repaired",
    "Repairs",
    "are_classes",
    "assembled",
    "best_of",
    "fit_correction",
    "fit_repair",
    "fitted_maps",
    "maps_suffice",
]
