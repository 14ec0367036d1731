"""Data modules whose graph is known."""

import lightning
import networkx as nx

from datamodules import SCM, SyntheticDataModule
from tests.helpers.marks import QUIET

GRAPHS = {
    "confounded": ("z1>a1 z2>a1 z2>a2 a1>m z1>m m>b a2>b b>x w>x", []),
    "mediated admissible": ("z1>a1 z2>a2 a1>m m>d w>d d>x m>x z1>b a2>b", ["d"]),
    "admissible first": ("w>d d>z1 z1>a1 z2>a2 a1>m d>m m>b a2>x", ["d"]),
}


def known(name, seed=0, rows=4000, **options):
    edges, admissible = GRAPHS[name]
    dag = nx.DiGraph([edge.split(">") for edge in edges.split()])
    clusters = {"A": ["a1", "a2"]} | {column: [column] for column in dag if column not in ("a1", "a2")}
    scm = SCM(dag, clusters, binary=["b"], admissible=admissible, seed=seed)
    return SyntheticDataModule(scm=scm, rows=rows, graph=dag, **options)


def fit(module, data, **options):
    lightning.Trainer(logger=False, enable_checkpointing=False, **QUIET, **options).fit(module, data)
    return module
