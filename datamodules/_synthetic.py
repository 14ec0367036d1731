"""A random SCM as a data module."""

from __future__ import annotations

from typing import Any

from ._defaults import overridden
from ._scm import SCM, Functions
from ._tabular import TabularDataModule


class SyntheticDataModule(TabularDataModule):
    """Rows drawn from `SCM.random`, or from a given `scm`. The attribute `scm` samples the true interventions.

    Args:
        rows: how many to draw.
        with_admissible: make a child of the sensitive cluster admissible.
        scm_seed: chooses the SCM, while `seed` chooses its rows. The default is confounded and has good overlap, which
            many random SCMs lack.
        options: those of `TabularDataModule`.
    """

    def __init__(
        self,
        *,
        rows: int = 20_000,
        n_clusters: int = 5,
        cluster_size: int = 3,
        degree: float = 2.0,
        functions: Functions = "linear",
        outputs: int = 1,
        with_admissible: bool = False,
        cyclic: bool = False,
        scm_seed: int = 15,
        scm: SCM | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        self.scm = scm = scm or SCM.random(
            n_clusters,
            cluster_size=cluster_size,
            degree=degree,
            functions=functions,
            outputs=outputs,
            admissible=with_admissible,
            cyclic=cyclic,
            seed=scm_seed,
        )
        defaults = {"target": scm.targets, "sensitive": scm.sensitive, "admissible": scm.admissible}
        options = overridden({**defaults, "clusters": scm.clusters}, options)
        super().__init__(scm.sample(rows, seed=seed), seed=seed, **options)
