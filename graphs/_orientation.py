"""From arcs to arrows: CLOC's rules R0 to R5.

Each round proposes all the arrows that the rules give, then applies them together, so their order cannot matter. An
edge proposed both ways, or on a cycle, is evidence of a failed test or assumption, and stays undirected for good.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import networkx as nx

from ._clusters import Edge, edges_on_cycles, refuse_cycle
from ._cpdag import Triple
from ._knowledge import EdgeConstraints


def known_arrows(skeleton: nx.Graph, constraints: EdgeConstraints) -> set[Edge]:
    arrows = set(constraints.required) | {(b, a) for a, b in constraints.forbidden if skeleton.has_edge(a, b)}
    refuse_cycle(
        nx.DiGraph(list(arrows)), "The knowledge forces a cycle on the data's edges: {}. Remove one of its facts."
    )
    return arrows


def orient(
    skeleton: nx.Graph,
    known: set[Edge],
    arcs: Mapping[Triple, str],
    connection_marks: Mapping[Triple, frozenset[str]],
) -> tuple[set[Edge], set[Edge]]:
    """Applies the rules until nothing changes. Returns the arrows, and the edges left undirected by a conflict."""
    arrows = set(known)
    disputed: set[Edge] = set()
    proposed = {(end, z) for (x, z, y), kind in arcs.items() if kind == "cond" for end in (x, y)}  # R0
    while True:
        proposed = {(a, b) for a, b in proposed if (b, a) not in known}
        disputed |= {(a, b) for a, b in proposed if (b, a) in proposed}
        arrows |= proposed - disputed
        cyclic = edges_on_cycles(arrows) - known
        disputed |= cyclic | {(b, a) for a, b in cyclic}
        arrows -= cyclic
        settled = arrows | {(b, a) for a, b in arrows} | disputed
        proposed = set(_consequences(skeleton, arrows, arcs, connection_marks)) - settled
        if not proposed:
            return arrows, disputed


def _consequences(
    skeleton: nx.Graph,
    arrows: set[Edge],
    arcs: Mapping[Triple, str],
    connection_marks: Mapping[Triple, frozenset[str]],
) -> Iterator[Edge]:
    children = {node: {b for b in skeleton[node] if (node, b) in arrows} for node in skeleton}
    for x, z in arrows:  # R2
        yield from ((x, y) for y in children[z] if skeleton.has_edge(x, y))
    for (first, middle, last), kind in arcs.items():
        if kind != "marg":
            continue
        # The middle is a parent of one end, so it precedes whatever both ends precede.
        yield from ((middle, z) for z in children[first] & children[last] if skeleton.has_edge(middle, z))  # R3
        for x, y in ((first, last), (last, first)):
            if (x, middle) in arrows:  # R1
                yield middle, y
            if any(y in children[z] and skeleton.has_edge(middle, z) for z in children[x]):  # R4
                yield middle, y
    for (x, z, y), marks in connection_marks.items():  # R5
        apart = (w for w in marks if not skeleton.has_edge(w, x) and not skeleton.has_edge(w, y))
        yield from ((z, w) for w in apart if skeleton.has_edge(z, w))
