"""Adult, German, OULAD, and random causal models."""

from ._loans import Loans, loans
from ._public import OULAD, Adult, German, PublicStudy
from ._scm import SCM, Functions
from ._synthetic import Synthetic
