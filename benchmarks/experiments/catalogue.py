"""Every method, and which methods each experiment runs on which settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from . import baselines, cifair, ifair
from .problem import Models, Problem
from .settings import SCMS

Method = Callable[[Problem], Models]

_PAPERS_TABLE: dict[str, Method] = {
    "Oracle": baselines.oracle,
    "Full": baselines.full,
    "Unaware": baselines.unaware,
    "No-DesCs": baselines.no_descendants,
    "e-IFair": ifair.epsilon_ifair,
    "l-IFair": ifair.l_ifair,
    "paper": cifair.published,
    "paper, one bandwidth": cifair.published_with_one_bandwidth,
    "weights only": cifair.weights_only,
    "default": cifair.default,
}
_ALTERNATIVES: dict[str, Method] = {"fairret": baselines.fairret, "re-ranking": baselines.reranking}
METHODS = _PAPERS_TABLE | _ALTERNATIVES | {"default, known DAG": partial(cifair.default, known_dag=True)}


class Experiment(NamedTuple):
    title: str
    settings: Sequence[str]
    methods: Sequence[str]
    seeds: int = 10


_ALL = [*_PAPERS_TABLE, *_ALTERNATIVES]
EXPERIMENTS = {
    "synthetic": Experiment("Linear and nonlinear SCMs", list(SCMS), _ALL),
    "real": Experiment("Adult, German and OULAD", ["adult", "german", "oulad"], _ALL),
    "known-dag": Experiment(
        "What it costs to cover every adjustment set", ["linear-10"], ["e-IFair", "default, known DAG", "default"]
    ),
}
