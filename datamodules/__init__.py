"""Tables as Lightning data modules: reading, splits, the graph, the weights and batches."""

from ._public import AdultDataModule, GermanDataModule, OULADDataModule
from ._reading import FileFormat, read_table
from ._scm import SCM
from ._synthetic import SyntheticDataModule
from ._tabular import TabularDataModule

__all__ = [
    "SCM",
    "AdultDataModule",
    "FileFormat",
    "GermanDataModule",
    "OULADDataModule",
    "SyntheticDataModule",
    "TabularDataModule",
    "read_table",
]
