"""Parquet files as one table, read by column and by chunk. Rows come in the order of the files' paths."""

from __future__ import annotations

import glob
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from ..diagnostics import listing, notify
from ._frames import Frame, as_frame, no_such_column
from ._sampling import CHUNK_ROWS, chunk_slices
from ._system import check_memory, reporting_damage
from .encoding import exact_integers

_ENDINGS = (".parquet", ".parq", ".pq")
_PATTERN = re.compile(r"[*?[]")
_INTEGER = r"-?(0|[1-9]\d{0,17})"
_PARTITION_TYPES = {
    _INTEGER: pa.int64(),
    _INTEGER + r"(\.\d+)?": pa.float64(),
    r"\d{4}-(0\d|1[0-2])-[0-3]\d([ T]\d\d:\d\d:\d\d(\.\d+)?)?": pa.timestamp("ns"),
}
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def are_shards(path: object) -> bool:
    """Whether `path` names a folder, or is a pattern such as `logs/*.parquet`."""
    if not isinstance(path, (str, os.PathLike)):
        return False
    place = Path(path).expanduser()
    return place.is_dir() or (not place.exists() and _PATTERN.search(str(place)) is not None)


class Shards:
    """Parquet files as one table: a folder, a pattern or one file. Folders named `column=value` give columns too.

    Like a DataFrame, it has a length and `columns`, and gives a column by name. The files need agree only in the
    columns that are read, and may differ there as whole numbers and floats do.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        import pyarrow.parquet

        self.path = Path(path).expanduser()
        self._base, files = _files_at(self.path)
        self._files = []
        self._schemas = []
        self._rows = 0
        for file in files:
            with reporting_damage(file):
                metadata = pyarrow.parquet.read_metadata(file)
            if metadata.num_rows:
                self._files.append(file)
                self._schemas.append(_schema_of(metadata))
                self._rows += metadata.num_rows
        if self._rows == 0:
            raise ValueError(f"{self.path} has no rows of data.")
        self._partitions = [_partition_of(file, self._base) for file in self._files]
        stored = (name for schema in self._schemas for name in schema.names if not name.startswith("__index_level_"))
        self.columns = pd.Index(
            dict.fromkeys([*stored, *itertools.chain.from_iterable(self._partitions)]), dtype=object
        )

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, name: str) -> pd.Series:
        """One whole column. Text comes as categories, which take far less room."""
        parts = [table[name] for table in self._tables([name], CHUNK_ROWS, as_categories=True)]
        return in_pandas(pa.table({name: pa.chunked_array([chunk for one in parts for chunk in one.chunks])}))[name]

    def holds_text(self, name: str) -> bool:
        return bool(pa.types.is_large_string(self._type_of(name)))

    def chunks(self, names: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        return map(in_pandas, self._tables(names, size))

    def take(self, rows: np.ndarray, names: Sequence[str]) -> pd.DataFrame:
        """Reads these columns at `rows`, which are positions in rising order."""
        tables = zip(chunk_slices(len(self)), self._tables(names, CHUNK_ROWS), strict=True)
        parts = [table.take(rows[within(rows, span)] - span.start) for span, table in tables]
        return in_pandas(pa.concat_tables(parts))

    def read(self, names: Sequence[str], copies: float) -> pd.DataFrame:
        """Reads these columns whole. Raises `TooLargeError` if `copies` times their size would not fit in memory."""
        tables = self._tables(names, CHUNK_ROWS)
        first = next(tables)
        check_memory(
            copies * first.nbytes / len(first) * len(self),
            f"Working on all {len(self):,} rows of {self.path}",
            "Leave out columns with `drop=`, or name fewer files. fit_weights and predict take any number of rows.",
        )
        return in_pandas(pa.concat_tables([first, *tables]))

    def _tables(self, names: Sequence[str], size: int, as_categories: bool = False) -> Iterator[pa.Table]:
        """Yields these columns in tables of `size` rows each, but for the last."""
        waiting = []
        count = 0
        for batch in self._batches(names, size):
            if as_categories and pa.types.is_large_string(batch.schema[0].type):
                batch = pa.record_batch([batch[0].dictionary_encode()], batch.schema.names)
            waiting.append(batch)
            count += len(batch)
            if count >= size:
                table = pa.Table.from_batches(waiting)
                yield table.slice(0, size)
                waiting = table.slice(size).to_batches()
                count -= size
        if count:
            yield pa.Table.from_batches(waiting)

    def _batches(self, names: Sequence[str], size: int) -> Iterator[pa.RecordBatch]:
        import pyarrow.dataset as ds

        schema = pa.schema([(name, self._type_of(name)) for name in names])
        from_folders = [field for field in schema if any(field.name not in stored.names for stored in self._schemas)]
        orders = {field.name: self._order_of(field.name) for field in schema if pa.types.is_dictionary(field.type)}
        dataset = ds.dataset(
            [file.as_posix() for file in self._files],
            schema,
            ds.ParquetFileFormat(default_fragment_scan_options=ds.ParquetFragmentScanOptions(pre_buffer=False)),
            partitioning=ds.HivePartitioning(pa.schema(from_folders)),
            partition_base_dir=self._base.as_posix(),
        )
        for fragment in dataset.get_fragments():
            with reporting_damage(
                fragment.path,
                f"is damaged, or its values of {listing(names)} do not fit the other shards' types",
                "Save it again.",
            ):
                for part in fragment.split_by_row_group():  # or the scanner would read far ahead
                    for batch in part.to_batches(schema, batch_size=size, use_threads=False):
                        columns = [
                            _in_order(batch[name], orders[name]) if name in orders else batch[name] for name in names
                        ]
                        yield pa.record_batch(columns, schema=schema) if orders else batch

    def _order_of(self, name: str) -> pa.Array:
        """The levels of an ordered category: the longest list that any file has, if all others keep its order."""
        import pyarrow.parquet

        orders: dict[tuple[Any, ...], Path] = {}
        for file in self._files:
            with reporting_damage(file):
                chunks = pyarrow.parquet.ParquetFile(file).read([name])[name].chunks
            orders |= {tuple(one.dictionary.to_pylist()): file for one in chunks if pa.types.is_dictionary(one.type)}
        longest = max(orders, key=len)
        for order, file in orders.items():
            if order != tuple(level for level in longest if level in order):
                raise ValueError(
                    f"The shards disagree on the order of {name!r}: {listing(longest)} in {orders[longest].name}, but "
                    f"{listing(order)} in {file.name}. Save each with the same categories."
                )
        return pa.array(longest)

    def _type_of(self, name: str) -> pa.DataType:
        """The type that holds the column's values in every file."""
        if name not in self.columns:
            raise no_such_column(name, self.columns)
        in_folders = _type_of_partition([folders[name] for folders in self._partitions if name in folders])
        files: dict[pa.DataType | None, list[Path]] = {}
        for file, schema, partition in zip(self._files, self._schemas, self._partitions, strict=True):
            if schema.names.count(name) > 1:
                raise ValueError(f"Several columns of {file} are named {name!r}. Rename or drop all but one.")
            kind = in_folders if name in partition else None
            if name in schema.names:
                kind = schema.field(name).type
            files.setdefault(kind, []).append(file)
        if None in files:
            raise ValueError(f"Column {name!r} is missing from {self._listed(files[None])}. Add it there, or drop it.")
        kinds: list[Any] = [kind for kind in files if kind != pa.null()] or [pa.float64()]
        if len({getattr(kind, "tz", None) for kind in kinds} - {None}) > 1:
            kinds = [pa.timestamp(kind.unit, "UTC") if getattr(kind, "tz", None) else kind for kind in kinds]
        if len(kinds) == 1 and pa.types.is_dictionary(kinds[0]) and kinds[0].ordered:
            return kinds[0]
        try:
            schemas = [pa.schema([(name, _widened(kind))]) for kind in kinds]
            return pa.unify_schemas(schemas, promote_options="permissive")[0].type
        except pa.ArrowException:
            each = "; ".join(f"{kind} in {self._listed(paths)}" for kind, paths in files.items())
            raise ValueError(f"The shards disagree on the type of {name!r}: {each}. Save them alike.") from None

    def _listed(self, files: list[Path]) -> str:
        return listing((str(file.relative_to(self._base)) for file in files), 3)


Source: TypeAlias = pd.DataFrame | Shards


def as_source(data: Frame) -> Source:
    return Shards(data) if isinstance(data, (str, os.PathLike)) else as_frame(data)


def chunks_of(source: Source, names: Sequence[Any], size: int = CHUNK_ROWS) -> Iterator[tuple[slice, pd.DataFrame]]:
    """Yields consecutive chunks of `size` rows: each chunk's slice of positions, and its columns `names`."""
    each = list(chunk_slices(len(source), size))
    if not names:
        return ((span, pd.DataFrame(index=range(span.stop - span.start))) for span in each)
    if isinstance(source, Shards):
        return zip(each, source.chunks(names, size), strict=True)
    return ((span, source.iloc[span][list(names)]) for span in each)


def rows_of(source: Source, rows: np.ndarray, names: Sequence[Any]) -> pd.DataFrame:
    """The columns `names` at `rows`, which are positions in rising order."""
    if isinstance(source, Shards) and names:
        return source.take(rows, names)
    return pd.DataFrame({name: source[name].iloc[rows].array for name in names}, pd.RangeIndex(len(rows)))


def distinct_rows(source: Source, names: Sequence[Any]) -> pd.DataFrame:
    """The combinations of these columns that occur without a missing cell."""
    parts = [chunk.drop_duplicates().dropna() for _, chunk in chunks_of(source, names)]
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True).drop_duplicates()


def within(rows: np.ndarray, span: slice) -> slice:
    """The slice of `rows`, which are positions in rising order, whose values lie in `span`."""
    return slice(*np.searchsorted(rows, [span.start, span.stop]))


def in_pandas(table: pa.Table) -> pd.DataFrame:
    """Converts an Arrow table to pandas, keeping long integers exact where a missing cell would make them floats."""
    try:
        frame = table.to_pandas(date_as_object=False)
    except (TypeError, ValueError, NotImplementedError):  # pandas cannot read back all the type names that it writes
        frame = table.to_pandas(date_as_object=False, ignore_metadata=True).filter(regex="^(?!__index_level_)")
    for name in (field.name for field in table.schema if pa.types.is_integer(field.type)):
        if list(frame.columns).count(name) == 1:
            frame[name] = exact_integers(frame[name], table[name].to_pylist)
    return as_frame(frame)


def _files_at(path: Path) -> tuple[Path, list[Path]]:
    """The base folder of `path`, and the Parquet files that `path` names, sorted.

    As in Spark, files and folders whose names begin with _ or . hold no data.
    """
    if path.exists():
        base = path if path.is_dir() else path.parent
        matches = [path]
    else:
        base = next(parent for parent in path.parents if parent.is_dir())
        matches = [base / one for one in glob.glob(str(path.relative_to(base)), root_dir=base, recursive=True)]  # noqa: PTH207
    if not matches:
        raise FileNotFoundError(f"There is no file or folder {path}. Check the path.")
    if (base / "_delta_log").exists():
        raise ValueError(f"{base} is a Delta table, whose files also hold deleted rows. Export it as plain Parquet.")
    found = {file for match in matches for file in _files_under(match)}
    visible = [file for file in sorted(found, key=Path.as_posix) if file == path or not _is_hidden(file, base)]
    files = [file for file in visible if is_parquet(file)]
    if not files:
        raise FileNotFoundError(
            f"There is no Parquet file in {path}. Only those can be read together or in chunks. Name one file of "
            "another kind to the command, or read it with datamodules.read_table."
        )
    if len(files) < len(visible):
        notify("non-parquet-skipped", files=sorted(set(map(str, visible)) - set(map(str, files))))
    return base, files


def _files_under(path: Path) -> list[Path]:
    """All files under a path. Links are followed, and one that leads nowhere is listed, to give an error later."""
    if not path.is_dir():
        return [path]
    return [Path(folder, name) for folder, _, names in os.walk(path, followlinks=True) for name in names]


def _is_hidden(file: Path, base: Path) -> bool:
    return any(part.startswith(("_", ".")) and "=" not in part for part in file.relative_to(base).parts)


def is_parquet(file: Path) -> bool:
    with file.open("rb") as stream:
        return file.suffix.lower() in _ENDINGS or stream.read(4) == b"PAR1"


def _partition_of(file: Path, base: Path) -> dict[str, str]:
    """The values that a file's folders give it, by column: `year=2024/part.parquet` has {"year": "2024"}."""
    pairs = (unquote(part).partition("=") for part in file.parent.relative_to(base).parts)
    return {name: value for name, equals, value in pairs if equals}


def _type_of_partition(values: list[str]) -> pa.DataType:
    known = set(values) - {_NO_VALUE}
    fitting = (kind for form, kind in _PARTITION_TYPES.items() if all(re.fullmatch(form, value) for value in known))
    return next(fitting, pa.large_string())


def _in_order(column: pa.DictionaryArray, levels: pa.Array) -> pa.DictionaryArray:
    """Codes an ordered category by its place among `levels`, since each file numbers only those that it has."""
    import pyarrow.compute as pc

    levels = levels.cast(column.type.value_type)
    places = pc.index_in(column.dictionary, levels).take(column.indices).cast(column.type.index_type)
    return pa.DictionaryArray.from_arrays(places, levels, ordered=True)


def _widened(kind: pa.DataType) -> pa.DataType:
    """The type to read a column as: text as large strings, and categories, which differ by file, as their values."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.large_string() if pa.types.is_string(kind) or pa.types.is_string_view(kind) else kind


def _schema_of(metadata: Any) -> pa.Schema:
    """A file's schema, in which a float column without any value has the null type.

    pandas saves an empty column of any type as floats, which would clash with that column's type in other files.
    """
    missing: Counter[str] = Counter()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            if column.physical_type == "DOUBLE" and column.is_stats_set:
                missing[column.path_in_schema] += column.statistics.null_count or 0
    fields = metadata.schema.to_arrow_schema()
    return pa.schema([one.with_type(pa.null()) if missing[one.name] == metadata.num_rows else one for one in fields])
