"""A picture of a cluster CPDAG, from matplotlib alone."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import networkx as nx
import numpy as np

from ._clusters import as_names
from ._cpdag import ClusterCPDAG
from ._errors import joined
from ._parts import node_of, skeleton_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FILLS = {
    "sensitive": "#f4a582",
    "admissible": "#a6dba0",
    "parent": "#6fb1dd",
    "possible parent": "#d1e5f0",
    "other": "#f2f2f2",
}


def draw(cpdag: ClusterCPDAG, sensitive: str | None = None, admissible: Sequence[str] = ()) -> Figure:
    """The clusters on a circle, with the sensitive one on top and its parents and possible parents marked.

    Undirected edges are dashed. The figure belongs to no pyplot window: save it with `savefig`.
    """
    from matplotlib.figure import Figure
    from matplotlib.patches import FancyArrowPatch, Patch

    roles = dict.fromkeys(cpdag.clusters, "other")
    focus = None if sensitive is None else node_of(cpdag, sensitive)
    if focus is not None:
        roles |= dict.fromkeys(cpdag.siblings(focus), "possible parent") | dict.fromkeys(cpdag.parents(focus), "parent")
        roles[focus] = "sensitive"
    roles |= dict.fromkeys((node_of(cpdag, name) for name in as_names(admissible)), "admissible")

    # On a circle no edge runs through a third cluster. Depth-first order keeps neighbours close.
    skeleton = skeleton_of(cpdag)
    order = list(dict.fromkeys([*nx.dfs_preorder_nodes(skeleton, focus), *nx.dfs_preorder_nodes(skeleton)]))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(order)) / max(len(order), 1)
    places = {name: (np.cos(angle), np.sin(angle)) for name, angle in zip(order, angles, strict=True)}

    size = min(max(6.5, 0.9 * len(order)), 24)
    figure = Figure(figsize=(size, 0.8 * size), layout="constrained")
    axes = figure.add_subplot(xlim=(-1.3, 1.3), ylim=(-1.2, 1.2))
    axes.set_axis_off()
    boxes = {}
    for name in order:
        box = {"boxstyle": "round,pad=0.35", "facecolor": _FILLS[roles[name]], "edgecolor": "#555555"}
        label = _label(name, cpdag.clusters[name])
        text = axes.text(*places[name], label, ha="center", va="center", size=10, bbox=box, parse_math=False)
        boxes[name] = text.get_bbox_patch()
    figure.draw_without_rendering()  # gives the boxes their sizes, at which the arrows stop

    for a, b in skeleton.edges:
        a, b = (b, a) if (b, a) in cpdag.directed else (a, b)
        directed = (a, b) in cpdag.directed
        arrow = FancyArrowPatch(
            places[a],
            places[b],
            patchA=boxes[a],
            patchB=boxes[b],
            arrowstyle="-|>" if directed else "-",
            linestyle="-" if directed else "--",
            color="#222222" if focus in (a, b, None) else "#a0a0a0",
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


def _label(name: str, columns: tuple[str, ...]) -> str:
    lines = textwrap.wrap(str(name), 17, max_lines=2, placeholder="...")
    if columns != (name,):
        lines += textwrap.wrap(f"({joined(columns)})", 17, max_lines=3, placeholder="...)")
    return "\n".join(lines)
