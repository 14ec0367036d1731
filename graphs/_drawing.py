"""A picture of a cluster CPDAG, from matplotlib alone."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from cifair_reg.columns import as_names
from cifair_reg.diagnostics import joined

from ._clusters import ordered
from ._cpdag import ClusterCPDAG, arrows_of, node_of, skeleton_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CLUSTERS_PER_ROW = 6
_FILLS = {
    "sensitive": "#f4a582",
    "admissible": "#a6dba0",
    "parent": "#6fb1dd",
    "possible parent": "#d1e5f0",
    "other": "#f2f2f2",
}


def draw(cpdag: ClusterCPDAG, sensitive: str | None = None, admissible: Sequence[str] = ()) -> Figure:
    """The clusters in rows, causes above their effects, with the sensitive one and its possible parents marked.

    Undirected edges are dashed. The figure belongs to no pyplot window: save it with `savefig`.
    """
    from matplotlib.figure import Figure
    from matplotlib.patches import FancyArrowPatch, Patch

    roles = dict.fromkeys(cpdag.clusters, "other")
    focus = None if sensitive is None else node_of(cpdag, sensitive)
    if focus is not None:
        untested = {*cpdag.earlier.get(focus, ()), *cpdag.guests.get(focus, ())}
        possible = [*cpdag.siblings(focus), *(name for name in roles if untested.intersection(cpdag.clusters[name]))]
        roles |= dict.fromkeys(possible, "possible parent") | dict.fromkeys(cpdag.parents(focus), "parent")
        roles[focus] = "sensitive"
    roles |= dict.fromkeys((node_of(cpdag, name) for name in as_names(admissible)), "admissible")

    layers = _layers(cpdag, focus)
    places = {
        name: (place - (len(layer) - 1) / 2, -depth)
        for depth, layer in enumerate(layers)
        for place, name in enumerate(layer)
    }
    width = max(map(len, layers), default=1)
    figure = Figure(figsize=(max(6.5, 1.7 * width), min(1.0 + 1.1 * len(layers), 30)), layout="constrained")
    reach = max(width / 2, 1.9)
    axes = figure.add_subplot(xlim=(-reach, reach), ylim=(0.5 - max(len(layers), 1), 0.5))
    axes.set_axis_off()
    boxes = {}
    for name in places:
        box = {"boxstyle": "round,pad=0.35", "facecolor": _FILLS[roles[name]], "edgecolor": "#555555"}
        label = _label(name, cpdag.clusters[name])
        text = axes.text(*places[name], label, ha="center", va="center", size=10, bbox=box, parse_math=False)
        boxes[name] = text.get_bbox_patch()
    figure.draw_without_rendering()  # gives the boxes their sizes, at which the arrows stop

    for a, b in skeleton_of(cpdag).edges:
        if (b, a) in cpdag.directed:
            a, b = b, a
        directed = (a, b) in cpdag.directed
        arrow = FancyArrowPatch(
            places[a],
            places[b],
            patchA=boxes[a],
            patchB=boxes[b],
            arrowstyle="-|>" if directed else "-",
            linestyle="-" if directed else "--",
            color="#222222" if focus in (a, b, None) else "#a0a0a0",
            connectionstyle=f"arc3,rad={_bend(places, a, b)}",
            mutation_scale=13,
            zorder=2,
        )
        axes.add_patch(arrow)
    shown = [
        Patch(facecolor=fill, edgecolor="#555555", label=role)
        for role, fill in _FILLS.items()
        if role in roles.values()
    ]
    if len(shown) > 1:
        figure.legend(handles=shown, loc="outside lower center", ncols=len(shown), frameon=False, fontsize=9)
    return figure


def _layers(cpdag: ClusterCPDAG, focus: str | None) -> list[list[str]]:
    """The clusters in rows, such that every arrow points to a later row.

    A dashed edge is laid out as an arrow away from `focus`, where that closes no cycle.
    """
    dag = arrows_of(cpdag)
    if focus is not None:
        for a, b in nx.bfs_edges(skeleton_of(cpdag), focus, sort_neighbors=ordered):
            if not nx.has_path(dag, b, a):
                dag.add_edge(a, b)
    layers: list[list[str]] = []
    across: dict[str, float] = {}
    for generation in nx.topological_generations(dag):
        # Each cluster goes under the middle of its causes, so that few edges cross.
        names = sorted(ordered(generation), key=lambda name: np.mean([across[one] for one in dag.pred[name]] or [0]))
        for part in np.array_split(np.arange(len(names)), math.ceil(len(names) / _MAX_CLUSTERS_PER_ROW)):
            layers.append([names[index] for index in part])
            across |= {name: place - (len(part) - 1) / 2 for place, name in enumerate(layers[-1])}
    return layers


def _bend(places: dict[str, tuple[float, int]], a: str, b: str) -> float:
    """The curvature of an edge: 0, unless a straight one would run through another cluster."""
    start, end = np.array(places[a]), np.array(places[b])
    others = np.array([place for name, place in places.items() if name not in (a, b)]).reshape(-1, 2)
    along = np.linspace(0, 1, 40)[:, None]

    def clearance(bend: float) -> float:
        # One unit across is about one and a half down.
        control = (start + end) / 2 + bend * (end - start)[::-1] * [1 / 1.5, -1.5]
        curve = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
        return float(min((np.abs(curve[:, None] - others) / [0.42, 0.2]).max(2).min(initial=1), 1))

    return max((0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45), key=clearance)


def _label(name: str, columns: tuple[str, ...]) -> str:
    lines = textwrap.wrap(str(name), 17, max_lines=2, placeholder="...")
    if columns != (name,):
        lines += textwrap.wrap(f"({joined(columns)})", 17, max_lines=3, placeholder="...)")
    return "\n".join(lines)
