"""Ready-made studies: Adult, German, OULAD, invented loans, and random causal models.

Read `_generators` (the invented data), and then `_studies`.
"""

from ._generators import SCM, Functions, loans
from ._studies import OULAD, Adult, German, Loans, PublicStudy, Synthetic
