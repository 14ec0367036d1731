"""The built-in studies as data modules. Each takes the options of `TabularDataModule`."""

from __future__ import annotations

from typing import Any

from ._forwarding import showing_options_of
from ._tabular import TabularDataModule
from .builtin import OULAD, Adult, German, Synthetic


class AdultDataModule(TabularDataModule):
    """Income over 50K, by sex and race (White or not). `adult.test` is the test split."""

    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        super().__init__(Adult(**options), batch_size=batch_size, balanced=balanced)


class GermanDataModule(TabularDataModule):
    """Good credit risk, by sex and age (over 25 or not). The file's coding does not truly recover sex."""

    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        super().__init__(German(**options), batch_size=batch_size, balanced=balanced)


class OULADDataModule(TabularDataModule):
    """A pass or distinction, by disability. A student's rows stay in one split."""

    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        super().__init__(OULAD(**options), batch_size=batch_size, balanced=balanced)


class SyntheticDataModule(TabularDataModule):
    """Rows drawn from `SCM.random`, or from a given `scm`. The attribute `scm` samples the true interventions.

    Args:
        rows: how many to draw.
        with_admissible: make a child of the sensitive cluster admissible.
        scm_seed: chooses the SCM, while `seed` chooses its rows. The default is confounded and has good overlap, which
            many random SCMs lack.
    """

    @showing_options_of(Synthetic)
    def __init__(self, *, batch_size: int | None = None, balanced: bool = False, **options: Any) -> None:
        study = Synthetic(**options)
        super().__init__(study, batch_size=batch_size, balanced=balanced)
        self.scm = study.scm
