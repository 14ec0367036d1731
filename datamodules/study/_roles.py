"""The user's table made ready: loading it, the role of each column, and the rows that can be used."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from cifair_reg.columns import (
    MAX_NUMERIC_VALUES,
    Frame,
    Recoding,
    as_frame,
    as_names,
    check_discrete,
    check_usable,
    column_names,
    find_column,
    is_numeric,
    is_usable,
)
from cifair_reg.diagnostics import listing, notify
from cifair_reg.weights import pools

from ..reading import ColumnKinds, FileFormat, check_width, read_columns, resolved, retyped, without_values

Missing = Literal["error", "drop", "group", "keep"]
MIN_ROWS = 20
_ID_NAME = re.compile(r"(?i:^(id|index|key|uuid|row)$|^id[ _.-]|[ _.-](id|key)$)|[a-z](Id|ID)$")


@dataclass(frozen=True)
class Roles:
    """The columns in each role, as the frame spells them. `clusters` includes the sensitive and admissible ones."""

    target: list[Any]
    prediction: list[Any]
    features: list[Any]
    clusters: dict[str, list[Any]]
    sensitive_cluster: str
    admissible_clusters: list[str]
    bins: dict[Any, list[float]]
    categorical: list[Any]
    weight: Any
    pooled: bool = False
    compare: Sequence[Any] = ()

    @property
    def sensitive(self) -> list[Any]:
        return self.clusters[self.sensitive_cluster]

    @property
    def admissible(self) -> list[Any]:
        return [column for name in self.admissible_clusters for column in self.clusters[name]]

    @property
    def discrete(self) -> list[Any]:
        """The columns whose values make the groups and the strata."""
        return self.sensitive + ([] if self.pooled else self.admissible)


def assign_roles(
    frame: pd.DataFrame,
    *,
    target: Any,
    prediction: Any,
    compare: Any,
    sensitive: Any,
    admissible: Sequence[Any],
    clusters: Mapping[str, Sequence[Any]],
    unused: Sequence[Any],
    bins: Mapping[Any, Sequence[float]],
    categorical: Sequence[Any],
    weight: Any,
) -> Roles:
    """Finds each role's columns, refuses a column with two roles, and leaves out those that cannot be features.

    A sensitive or admissible cluster is given by its columns, or by the name of one of `clusters`.
    """
    named = {name: resolved(columns, frame, f"column of cluster {name}") for name, columns in clusters.items()}

    def cluster_of(names: Any, role: str, default: str) -> str:
        names = column_names(names, f"{role} column")
        if not names:
            raise ValueError(f"Name at least one {role} column. The columns are {listing(frame.columns, 30)}.")
        if len(names) == 1 and names[0] in named and find_column(names[0], list(frame.columns)) is None:
            return names[0]
        columns = resolved(names, frame, f"{role} column")
        for name, members in named.items():
            if set(members) == set(columns):
                named[name] = columns
                return name
            shared = [column for column in members if column in columns]
            if shared:
                raise ValueError(
                    f"The {role} columns form a cluster of their own, but {shared[0]!r} is also in {name!r}. "
                    "Keep it in one."
                )
        taken = {*named, *frame.columns}
        free = (name for name in (default + "_" * count for count in itertools.count()) if name not in taken)
        name = columns[0] if len(columns) == 1 and columns[0] not in named else next(free)
        named[name] = columns
        return name

    sensitive_cluster = cluster_of(sensitive, "sensitive", "sensitive")
    admissible_clusters = [
        cluster_of(names, "admissible", "admissible") for names in column_names(admissible, "admissible column")
    ]
    if sensitive_cluster in admissible_clusters:
        raise ValueError(
            f"{listing(named[sensitive_cluster])} cannot be both sensitive and admissible. Choose one role."
        )
    targets = [] if target is None else resolved(target, frame, "target")
    if target is not None and not targets:
        raise ValueError(f"Name a target column. The columns are {listing(frame.columns, 30)}.")
    scores = resolved(prediction, frame, "column of scores")
    rivals = [name for name in resolved(compare, frame, "column to compare") if name not in scores]
    left_out = resolved(unused, frame, "column to leave out")
    weights = [] if weight is None else resolved(weight, frame, "column of sample weights")
    if len(weights) > 1:
        raise ValueError(f"Expected one column of sample weights, but got {listing(weights)}.")
    coded = resolved(categorical, frame, "categorical column")
    other_roles: dict[Any, str] = {}
    left_out = [column for column in left_out if column not in weights]
    for role, columns in {
        "the target": targets,
        "a score": scores + rivals,
        "the weight": weights,
        "left out": left_out,
    }.items():
        for column in columns:
            if other_roles.setdefault(column, role) != role:
                raise ValueError(f"Column {column!r} is {other_roles[column]}, but also {role}. Choose one role.")
    for name, members in named.items():
        clash = [column for column in members if column in other_roles]
        if clash:
            raise ValueError(
                f"Column {clash[0]!r} is {other_roles[clash[0]]}, but also in the cluster {name!r}. Choose one role."
            )

    clustered = {column for members in named.values() for column in members}
    edges = {resolved(name, frame, "column to bin")[0]: _edges(name, values) for name, values in bins.items()}
    check_usable(frame, [*targets, *scores, *rivals, *weights, *clustered, *coded, *edges])
    features = [column for column in frame.columns if column not in other_roles]
    nested = [column for column in features if not is_usable(frame[column])]
    if nested:
        notify("nested-columns-dropped", columns=nested)
    kept = {*clustered, *coded, *edges, *nested}
    identifiers = [column for column in features if column not in kept and _is_identifier(frame[column])]
    if identifiers:
        notify("identifiers-dropped", columns=identifiers)
    for name in edges:
        if name in coded:
            raise ValueError(
                f"Column {name!r} is both binned and categorical. Its bins are levels already: bin it only."
            )
        if frame[name].dtype.kind in "mM" or not is_numeric(frame[name]):
            raise ValueError(f"Only numbers can be binned, but {name!r} holds {frame[name].dropna().iloc[0]!r}.")
    features = [column for column in features if column not in identifiers + nested]
    return Roles(
        target=targets,
        prediction=scores,
        features=features,
        clusters=named,
        sensitive_cluster=sensitive_cluster,
        admissible_clusters=list(dict.fromkeys(admissible_clusters)),
        bins=edges,
        categorical=coded,
        weight=weights[0] if weights else None,
        compare=rivals,
    )


def _edges(name: object, values: Any) -> list[float]:
    edges = sorted({float(value) for value in as_names(values)})
    if not edges or not all(map(math.isfinite, edges)):
        raise ValueError(f"Expected one or more finite bin edges for {name!r}, but got {values}.")
    return edges


def _is_identifier(column: pd.Series) -> bool:
    """Whether a column names rows: text that is mostly distinct, a row number, or many integers named like an id."""
    if not is_numeric(column):
        return column.nunique() > max(column.count() / 2, MIN_ROWS)
    count = column.nunique() if column.dtype.kind in "iu" else 0
    if count < max(0.05 * len(column), MIN_ROWS):
        return False
    is_row_number = count > 0.95 * len(column) and int(column.max()) - int(column.min()) < len(column)
    return is_row_number or bool(_ID_NAME.search(str(column.name)))


def with_pooling(frame: pd.DataFrame, roles: Roles, missing: Missing, pooled: bool | None) -> Roles:
    """Decides `roles.pooled`. By default, admissible columns are pooled where their values cannot make strata."""
    names = roles.sensitive + roles.admissible
    columns = pd.DataFrame({name: recoding_of(name, roles, missing).applied(frame[name]) for name in names})
    columns = columns.dropna(subset=names if missing == "drop" else roles.sensitive)
    return dataclasses.replace(roles, pooled=pools(columns, roles.sensitive, roles.admissible, pooled))


def usable_rows(frame: pd.DataFrame, roles: Roles, missing: Missing) -> pd.DataFrame:
    """Drops the rows without a target, score or sample weight, or raises if `missing` is "error".

    Under "drop", the rows without a group or a stratum are dropped too.
    """
    if missing not in ("error", "drop", "group", "keep"):
        raise ValueError(f"Expected `missing` to be 'error', 'drop', 'group' or 'keep', but got {missing!r}.")
    kinds = dict.fromkeys(roles.target, "target") | dict.fromkeys([*roles.prediction, *roles.compare], "score")
    if roles.weight is not None:
        kinds[roles.weight] = "sample weight"
    needed = [*kinds, *roles.discrete] if missing == "drop" else list(kinds)
    absent = frame[needed].isna() | frame[needed].astype(object).isin([np.inf, -np.inf])
    counts = [f"{name!r} in {count}" for name, count in absent.sum().items() if count]
    if counts and missing == "error":
        raise ValueError(
            f"The {kinds[absent.any().idxmax()]} is missing or infinite: {listing(counts)} of {len(frame)} rows. "
            "Drop those rows with `missing='drop'`."
        )
    if counts:
        notify("incomplete-rows-dropped", count=absent.any(axis=1).sum(), rows=len(frame), columns=counts)
        frame = frame[~absent.any(axis=1)]
    if len(frame) < MIN_ROWS:
        raise ValueError(f"The table has {len(frame)} usable rows, and at least {MIN_ROWS} are needed.")
    return frame.reset_index(drop=True)


def causal_columns(frame: pd.DataFrame, roles: Roles, missing: Missing) -> pd.DataFrame:
    """The features as the graph and the weights see them: binned, and with checked sensitive and admissible values."""
    columns = {name: recoding_of(name, roles, missing).applied(frame[name]) for name in roles.features}
    for name in roles.discrete:
        column = columns[name]
        is_sensitive = name in roles.sensitive
        bins = f"`bins={{{name!r}: [EDGE, EDGE]}}`"
        if_missing = "Drop those rows with `missing='drop'`, or make them a group with `missing='group'`"
        if is_sensitive:
            if_missing += ", or let them count in no group with `missing='keep'`"
        check_discrete(
            column.dropna() if missing == "keep" and is_sensitive else column,
            "sensitive" if is_sensitive else "admissible",
            if_missing=if_missing,
            if_continuous=f"bin it with {bins}",
        )
        if is_numeric(column) and column.nunique() > MAX_NUMERIC_VALUES:
            notify("numbers-taken-as-groups", count=column.nunique(), column=name, bins=bins)
    return pd.DataFrame(columns, copy=False)


def recoding_of(name: Any, roles: Roles, missing: Missing, na_values: Sequence[str] = ()) -> Recoding:
    return Recoding(list(na_values), roles.bins.get(name, []), missing == "group" and name in roles.discrete)


@dataclass(frozen=True, eq=False)
class GivenTable:
    """A study's table as the user gave it: a frame, or the path of a file with the means to read it.

    Attributes:
        na_values: the values that mean "unknown", for all columns or by column.
        unused: the columns that are no features. From a file they are kept as text.
        skipped: those of `unused` that are not read from shards at all.
    """

    data: Frame
    file_format: FileFormat | None
    na_values: Sequence[Any] | Mapping[str, Sequence[Any]]
    unused: Sequence[Any]
    skipped: Sequence[Any]

    @property
    def _na_values_of_all_columns(self) -> list[Any]:
        return [] if isinstance(self.na_values, Mapping) else as_names(self.na_values)

    def loaded(self, roles: Mapping[str, Any], is_regression: bool) -> pd.DataFrame:
        """Loads the table. `roles` holds the options of `assign_roles`, which say how to parse a file's columns."""
        if not isinstance(self.data, (str, os.PathLike)):
            frame = as_frame(self.data)
            check_width(frame.shape[1], "The table")
            names = self.file_format.columns if self.file_format else None
            return frame.set_axis(list(names), axis=1) if names else frame
        target, scores, rivals, weight = (
            [] if roles[role] is None else column_names(roles[role], role)
            for role in ("target", "prediction", "compare", "weight")
        )
        kinds = ColumnKinds(
            as_text=[name for name in self.unused if name not in weight],
            skipped=self.skipped,
            levels={name: () for name in roles["categorical"] if find_column(name, target) is None},
            numbers=[*roles["bins"], *scores, *rivals, *weight, *(target if is_regression else [])],
        )
        return read_columns(self.data, self.file_format, kinds, self._na_values_of_all_columns)

    def parse_unused(self, columns: pd.DataFrame) -> pd.DataFrame:
        """Parses columns that were left out of the features, and were therefore kept as text."""
        return without_values(retyped(columns, self.file_format), columns.columns, self._na_values_of_all_columns)

    def na_values_by_column(self, frame: pd.DataFrame) -> dict[Any, list[str]]:
        given = self.na_values
        if not isinstance(given, Mapping):
            left_out = resolved(self.unused, frame, "column to leave out")
            given = {name: self._na_values_of_all_columns for name in frame.columns if name not in left_out}
        return {resolved([name], frame, "column")[0]: list(map(str, as_names(one))) for name, one in given.items()}
