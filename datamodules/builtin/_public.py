"""Adult, German and OULAD, with the columns and clusters of Chikahara (2026). `docs/data.md` gives their credits."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

import graphs
from cifair_reg.columns import Encoder, text_key

from ..study import RowsBySplit, Study
from ._defaults import overridden
from ._downloads import PublicFile

_UCI = "https://archive.ics.uci.edu"
_OLD_UCI = f"{_UCI}/ml/machine-learning-databases"
_ADULT_ARCHIVE = f"{_UCI}/static/public/2/adult.zip"


class PublicStudy(Study):
    """A study of a public data set, which is downloaded when first needed.

    It takes as known that nothing causes the sensitive columns. Pass `knowledge=None` to learn the graph without that.
    """

    _FILES: ClassVar[tuple[PublicFile, ...]]
    _DEFAULTS: ClassVar[dict[str, Any]]

    def __init__(self, **options: Any) -> None:
        defaults = {"knowledge": graphs.Knowledge(exogenous=self._DEFAULTS["sensitive"]), **self._DEFAULTS}
        super().__init__(self._FILES[0].path, **overridden(defaults, options))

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
