"""Every method, and which methods each experiment runs on which settings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from . import baselines, cifair, ifair
from .problem import Models, Problem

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
_TRUE_GRAPH: dict[str, Method] = {
    "e-IFair, true graph": partial(ifair.epsilon_ifair, true_graph=True),
    "l-IFair, true graph": partial(ifair.l_ifair, true_graph=True),
    "paper, true graph": partial(cifair.published, true_graph=True),
    "weights only, true graph": partial(cifair.other_graph, true_graph=True),
}
_ABLATIONS: dict[str, Method] = {
    "published arcs": cifair.published_arcs,
    "published arcs and Algorithm 1": partial(cifair.other_graph, method="paper", test="linear"),
    "whole clusters only": partial(cifair.other_graph, within_clusters=False),
    "Fisher-z": partial(cifair.other_graph, test="fisherz"),
    "plug-in MMD": partial(cifair.weights_only, debias=False),
    "fixed bandwidth": partial(cifair.weights_only, bandwidth=1.0),
    "robust bandwidth": partial(cifair.weights_only, bandwidth="robust"),
    "equal groups": partial(cifair.weights_only, count_by_size=False),
    "unbalanced weights": cifair.unbalanced,
    "unbalanced, uncapped weights": cifair.plain_weights,
    "true parents": cifair.true_parents,
    "absolute temperature": partial(cifair.weights_only, relative_temperature=False),
}
_AT_TEN = partial(cifair.published_with_one_bandwidth, weights=[10])
_SENSITIVITY: dict[str, Method] = {
    **{f"temperature {value:g}": partial(_AT_TEN, temperature=value) for value in (2, 10, 100, math.inf)},
    **{f"clipped at {value}": partial(_AT_TEN, clip_quantile=value) for value in (0.95, 0.975, 0.99)},
}
_SCHEDULE: dict[str, Method] = {"weights only at 10": partial(cifair.weights_only, weights=[10])}
METHODS = _PAPERS_TABLE | _ALTERNATIVES | _SENSITIVITY | _TRUE_GRAPH | _ABLATIONS | _SCHEDULE
METHODS["joint propensity"] = cifair.joint_propensity
METHODS["default, known DAG"] = partial(cifair.default, known_dag=True)


class Experiment(NamedTuple):
    title: str
    settings: Sequence[str]
    methods: Sequence[str]
    seeds: int = 5
    long: str | None = None  # a protocol to run beside the short one


def _grid(prefix: str, sizes: Sequence[int], kinds: Sequence[str] = ("linear", "nonlinear")) -> list[str]:
    return [f"{prefix}{kind}-{size}" for kind in kinds for size in sizes]


_ALL = [*_PAPERS_TABLE, *_ALTERNATIVES]
_LEARNERS = ["e-IFair", "l-IFair", "paper", "weights only"]
EXPERIMENTS = {
    "synthetic": Experiment("Linear and nonlinear SCMs", _grid("", (5, 10, 15)), _ALL, 10),
    "real": Experiment("Adult, German and OULAD", ["adult", "german", "oulad"], _ALL, 10),
    "small-gaps": Experiment(
        "Adult, trained for four times as long", ["adult"], ["re-ranking", "weights only", "default"], long="longer"
    ),
    "known-dag": Experiment(
        "What it costs to cover every adjustment set", ["linear-10"], ["e-IFair", "default, known DAG", "default"], 10
    ),
    "ablation": Experiment(
        "One piece of the weighted penalty changed at a time", ["linear-5", "linear-10"], ["weights only", *_ABLATIONS]
    ),
    "ablation-real": Experiment(
        "The penalty's pieces on real data",
        ["adult", "german"],
        ["weights only", "plug-in MMD", "fixed bandwidth", "robust bandwidth", "equal groups"],
    ),
    "ablation-admissible": Experiment(
        "One joint propensity, or one a cluster", ["admissible-linear-5"], ["weights only", "joint propensity"]
    ),
    "schedule": Experiment(
        "The short schedule beside the published one",
        ["linear-10"],
        ["Full", "temperature 10", "weights only at 10"],
        3,
        long="full",
    ),
    "connection-mark": Experiment("The graph with a connection mark", ["connection-mark"], list(_PAPERS_TABLE)),
    "sensitivity": Experiment(
        "The published method's temperature and clipping, at a penalty weight of 10",
        _grid("", (5, 10, 15), ["linear"]),
        list(_SENSITIVITY),
    ),
    "admissible": Experiment(
        "An admissible cluster",
        _grid("admissible-", (5, 10, 15)),
        [name for name in _PAPERS_TABLE if name != "l-IFair"],
    ),
    "cyclic": Experiment(
        "Clusters that cause each other", [f"cyclic-{size}" for size in (5, 10, 15)], list(_PAPERS_TABLE)
    ),
    "cluster-size": Experiment(
        "30 columns in clusters of 6, 3 and 2, with unbounded functions",
        [f"size-{size}" for size in (6, 3, 2)],
        list(_PAPERS_TABLE),
    ),
    "dense": Experiment("Graphs of degree 4", _grid("dense-", (10, 15)), list(_PAPERS_TABLE)),
    "true-graph": Experiment(
        "True against learned graphs", _grid("", (5, 10, 15)) + _grid("dense-", (10,)), [*_LEARNERS, *_TRUE_GRAPH]
    ),
}
