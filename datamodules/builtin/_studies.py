"""The built-in studies: each is a data set, downloaded or invented, with default roles that the user can override.

Adult, German and OULAD have the columns and clusters of Chikahara (2026). `docs/data.md` gives their credits.
"""

from __future__ import annotations

import dataclasses
import itertools
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pooch

import graphs
from cifair_reg.columns import Encoder, as_names, text_key

from ..study import RowsBySplit, Study
from ._generators import SCM, Functions, loans

_TIMEOUT_SECONDS = 30
_UCI = "https://archive.ics.uci.edu"
_OLD_UCI = f"{_UCI}/ml/machine-learning-databases"
_ADULT_ARCHIVE = f"{_UCI}/static/public/2/adult.zip"


@dataclass(frozen=True)
class PublicFile:
    """A file of a public data set.

    Attributes:
        path: its place under CIFAIR_DATA, or in the cache.
        checksums: the SHA-256 of each accepted version.
        addresses: tried in turn. Each may serve the file itself, or a zip archive that holds it.
    """

    path: str
    checksums: tuple[str, ...]
    addresses: tuple[str, ...]

    def fetch(self) -> Path:
        folder = os.environ.get("CIFAIR_DATA")
        if folder:
            local = Path(folder).expanduser() / self.path
            if not self._is_at(local):
                problem = "is not the published file (its checksum differs)" if local.exists() else "does not exist"
                raise FileNotFoundError(
                    f"{local} {problem}. {self._advice(local)}, or unset CIFAIR_DATA to download it."
                )
            return local
        cached = pooch.os_cache("cifair-reg") / self.path
        if self._is_at(cached):
            return cached
        cached.unlink(missing_ok=True)
        failures = []
        for address in self.addresses:
            # pooch takes only one checksum, so `_download` checks them. pooch moves a whole file into place.
            store = pooch.Pooch(cached.parent, "", {cached.name: None}, {cached.name: address})
            try:
                return Path(store.fetch(cached.name, downloader=self._download))
            except (OSError, zipfile.BadZipFile) as error:
                failures.append(f"{address} ({error if type(error) is OSError else type(error).__name__})")
        raise OSError(
            f"Could not download {cached.name} from {' or '.join(failures)}. {self._advice(cached)}, "
            f"or set CIFAIR_DATA to a folder that holds {self.path}."
        )

    def _is_at(self, place: Path) -> bool:
        return place.is_file() and pooch.file_hash(place) in self.checksums

    def _advice(self, place: Path) -> str:
        return f"Put {place.name}, from {self.addresses[0]}, at {place}"

    def _download(self, address: str, partial: str, store: pooch.Pooch) -> None:
        pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS)(address, partial, store)
        if zipfile.is_zipfile(partial):  # pooch.Unzip would unpack all of it, and OULAD's other tables are large
            with zipfile.ZipFile(partial) as archive:
                members = (name for name in archive.namelist() if Path(name).name == Path(self.path).name)
                content = next(map(archive.read, members), b"")
            Path(partial).write_bytes(content)
        if not self._is_at(Path(partial)):
            raise OSError("wrong checksum")


class PublicStudy(Study):
    """A study of a public data set, which is downloaded when first needed.

    It takes as known that nothing causes the sensitive columns. Pass `knowledge=None` to learn the graph without that.
    """

    _FILES: ClassVar[tuple[PublicFile, ...]]
    _DEFAULTS: ClassVar[dict[str, Any]]

    def __init__(self, **options: Any) -> None:
        defaults = {"knowledge": graphs.Knowledge(exogenous=self._DEFAULTS["sensitive"]), **self._DEFAULTS}
        super().__init__(self._FILES[0].path, **_overridden(defaults, options))

    def fetch(self) -> list[Path]:
        """Downloads any file that is not at hand, and returns where all are."""
        return [file.fetch() for file in self._FILES]


class Adult(PublicStudy):
    _FILES = (
        PublicFile(
            "adult/adult.data",
            ("5b00264637dbfec36bdeaab5676b0b309ff9eb788d63554ca0a249491c86603d",),
            (_ADULT_ARCHIVE, f"{_OLD_UCI}/adult/adult.data"),
        ),
        PublicFile(
            "adult/adult.test",
            ("a2a9044bc167a35b2361efbabec64e89d69ce82d9790d2980119aac5fd7e9c05",),
            (_ADULT_ARCHIVE, f"{_OLD_UCI}/adult/adult.test"),
        ),
    )
    _DEFAULTS: ClassVar = {
        "target": "income",
        "positive": ">50K",
        "sensitive": ["sex", "race"],
        "clusters": {"family": ["marital-status", "relationship"], "background": ["education", "native-country"]},
    }
    _COLUMNS: ClassVar = {
        0: "age",
        1: "workclass",
        3: "education",
        5: "marital-status",
        6: "occupation",
        7: "relationship",
        8: "race",
        9: "sex",
        12: "hours-per-week",
        13: "native-country",
        14: "income",
    }
    _OTHER_RACES = ("non-White", "Black", "Asian-Pac-Islander", "Amer-Indian-Eskimo", "Other")

    def _load(self) -> pd.DataFrame:
        parts = [
            pd.read_csv(file.fetch(), header=None, skipinitialspace=True, na_values="?", comment="|")
            for file in self._FILES
        ]
        frame = pd.concat(parts, ignore_index=True)[list(self._COLUMNS)].rename(columns=self._COLUMNS)
        self._in_training_file = frame.index < len(parts[0])
        return frame.assign(
            race=np.where(frame["race"] == "White", "White", "non-White"), income=frame["income"].str.rstrip(".")
        )

    def _split(self, val: float, test: float, rows: slice = slice(None)) -> RowsBySplit:
        if test == 0 or len(self.frame) != len(self._in_training_file):  # the files' boundary is unwanted, or lost
            return super()._split(val, test)
        end = int(self._in_training_file.sum())
        return super()._split(val, 0, slice(end)) | {"test": np.arange(end, len(self.frame))}

    def _fit_encoder(self) -> Encoder:
        """Race is one feature, White or not, so a file with the published race names predicts correctly too."""
        race = {"name": "race", "levels": ["white"], "rare": sorted(map(text_key, self._OTHER_RACES))}
        return Encoder([race if column["name"] == "race" else column for column in super()._fit_encoder().columns])


class German(PublicStudy):
    _FILES = (
        PublicFile(
            "german/german.data",
            ("b21f3d81db8071257d5ff1deaeba1fd4303b62712e6fcc9715c7a86202cb5871",),
            (f"{_UCI}/static/public/144/statlog+german+credit+data.zip", f"{_OLD_UCI}/statlog/german/german.data"),
        ),
    )
    _DEFAULTS: ClassVar = {
        "target": "risk",
        "positive": "good",
        "sensitive": ["sex", "age"],
        "bins": {"age": [25]},
        "clusters": {"loan": ["credit_amount", "duration"]},
    }
    _COLUMNS: ClassVar = {
        0: "checking",
        1: "duration",
        3: "purpose",
        4: "credit_amount",
        5: "savings",
        8: "sex",
        12: "age",
        14: "housing",
        16: "job",
        20: "risk",
    }

    def _load(self) -> pd.DataFrame:
        frame = pd.read_csv(self._FILES[0].fetch(), sep=" ", header=None)
        frame = frame[list(self._COLUMNS)].rename(columns=self._COLUMNS)
        return frame.assign(
            sex=np.where(frame["sex"] == "A92", "female", "male"), risk=np.where(frame["risk"] == 1, "good", "bad")
        )


class OULAD(PublicStudy):
    _FILES = (
        PublicFile(
            "oulad/studentInfo.csv",
            (
                "7e6f3e474a5eee00639d2a414a6c7e928745823c2d2c2563ca1780145f99b0d6",
                "815fbc3e2de29f79900bc63f0345a35db62c9146afaa1d86e7107b8b3beffc60",  # UCI's copy, with ? for missing
            ),
            (
                f"{_UCI}/static/public/349/open+university+learning+analytics+dataset.zip",
                "https://ndownloader.figshare.com/files/8606371",
            ),
        ),
    )
    _DEFAULTS: ClassVar = {
        "target": "final_result",
        "positive": ["Pass", "Distinction"],
        "sensitive": ["disability"],
        "split_by": "id_student",
    }
    _COLUMNS = (
        "id_student",
        "gender",
        "highest_education",
        "imd_band",
        "age_band",
        "num_of_prev_attempts",
        "studied_credits",
        "disability",
        "final_result",
    )

    def _load(self) -> pd.DataFrame:
        # The band 10-20 keeps its published spelling, without the %, so that the published file predicts correctly.
        return pd.read_csv(self._FILES[0].fetch(), usecols=list(self._COLUMNS), na_values="?")


class Loans(Study):
    """`loans` as a study, with the knowledge that age and region come before marriage, and the other columns after."""

    def __init__(self, *, rows: int = 40_000, seed: int = 0, **options: Any) -> None:
        options = _overridden({"target": "repaid", "sensitive": ["married"]}, options)
        frame = loans(rows, seed=seed)
        super().__init__(frame, seed=seed, **options)
        if "knowledge" not in options:
            features = [name for name in frame if name in self.roles.features]
            tiers = [[name for name in features if name in tier] for tier in (("age", "region"), ("married",))]
            later = [name for name in features if not any(name in tier for tier in tiers)]
            has_clusters = bool(self.roles.clusters.keys() - features)  # a tier cannot hold part of a cluster
            self._knowledge = None if has_clusters else graphs.Knowledge(tiers=[*tiers, later])

    def interventions(self) -> list[list[pd.DataFrame]] | None:
        if self.sensitive != ["married"] or self.admissible:
            return None
        return [[loans(100_000, married=married, seed=self.seed + 1) for married in (False, True)]]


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
        options = _overridden({**defaults, "clusters": scm.clusters}, options)
        super().__init__(scm.sample(rows, seed=seed), seed=seed, **options)

    def interventions(self) -> list[list[pd.DataFrame]] | None:
        sensitive, admissible = self.sensitive, self.admissible
        intervenable = {*self.scm.sensitive, *(column for cluster in self.scm.admissible for column in cluster)}
        if not intervenable >= {*sensitive, *admissible} or self.roles.bins or len(sensitive + admissible) > 6:
            return None

        def sample(values: tuple[int, ...]) -> pd.DataFrame:
            forced = dict(zip(sensitive + admissible, values, strict=True))
            return self.scm.sample(20_000, do=forced, seed=self.seed + 1)

        groups, strata = (list(itertools.product((0, 1), repeat=len(names))) for names in (sensitive, admissible))
        return [[sample(group + stratum) for group in groups] for stratum in strata]


def _overridden(defaults: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The defaults, overridden by the user's options.

    A column that the user gives a role leaves its default cluster. The user's knowledge is added to the default
    knowledge, and `knowledge=None` clears it.
    """
    merged = defaults | options
    if "target" in options and "positive" not in options:
        merged.pop("positive", None)

    unused = {text_key(name) for key in ("target", "drop") for name in as_names(merged.get(key, ()))}
    user_clusters = options.get("clusters") or {}
    user_keys = [_keys(members) for members in user_clusters.values()]
    role_keys = [_keys(members) for members in (merged["sensitive"], *as_names(merged.get("admissible", ())))]
    kept = {}
    for name, members in defaults.get("clusters", {}).items():
        keys = _keys(members)
        taken = unused.union(*(other for other in role_keys + user_keys if other != keys))
        rest = [member for member in members if text_key(member) not in taken]
        if rest and keys not in user_keys:
            kept[name] = rest
    merged["clusters"] = kept | dict(user_clusters)

    if defaults.get("knowledge") and merged["knowledge"]:
        roots = [name for name in defaults["knowledge"].exogenous if text_key(name) not in unused]
        given = options.get("knowledge")
        exogenous = [*roots, *(given.exogenous if given else ())]
        merged["knowledge"] = dataclasses.replace(merged["knowledge"], exogenous=exogenous)
    return merged


def _keys(names: Any) -> set[str]:
    return {text_key(name) for name in as_names(names)}
