"""A random SCM as a study."""

from __future__ import annotations

import itertools
from typing import Any

import pandas as pd

from ..study import Study
from ._defaults import overridden
from ._scm import SCM, Functions


class Synthetic(Study):
    """A study of rows drawn from an `SCM`. `SyntheticDataModule` documents its options, beyond those of `Study`."""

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

    def interventions(self) -> list[list[pd.DataFrame]] | None:
        sensitive, admissible = self.sensitive, self.admissible
        own = {*self.scm.sensitive, *(column for cluster in self.scm.admissible for column in cluster)}
        if not own >= {*sensitive, *admissible} or self.roles.bins or len(sensitive + admissible) > 6:
            return None

        def sample(values: tuple[int, ...]) -> pd.DataFrame:
            forced = dict(zip(sensitive + admissible, values, strict=True))
            return self.scm.sample(20_000, do=forced, seed=self.seed + 1)

        groups, strata = (list(itertools.product((0, 1), repeat=len(names))) for names in (sensitive, admissible))
        return [[sample(group + stratum) for group in groups] for stratum in strata]
