"""Files and folders that appear whole or not at all.

Work on the folder NAME goes on beside it, in NAME.partial, which is renamed at the end. If the work stops, the same
command resumes it from there.
"""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from cifair_reg.columns import atomic_write

from .._console import say

FORMAT_VERSION = 1
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")
_RECORD = "unfinished.json"
_LEGACY_MARKER = "fingerprint"  # in place of a record, it marks work whose settings were not stored


def write_whole(path: Path, content: bytes) -> None:
    """Writes atomically: a reader finds the old file or the new one, never a part."""
    with atomic_write(path) as stream:
        stream.write(content)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False).encode())


def read_json(path: Path, latest: int = FORMAT_VERSION) -> dict[str, Any]:
    """Reads a JSON file whose "format_version" is from 1 to `latest`."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Restore it, or fit again.") from None
    found = content.get("format_version")
    if found not in range(1, latest + 1):
        raise ValueError(f"{path} has format version {found}, and this cifair-reg reads up to {latest}. Upgrade it.")
    return content


def _escape_formula(value: object) -> object:
    """Puts an apostrophe before text that starts with =, +, - or @, which a spreadsheet would otherwise run."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def write_csv(frames: Iterable[pd.DataFrame], path: Path) -> int:
    """Writes the frames one after another, under one header. Returns the number of rows."""
    count = 0
    with atomic_write(path) as stream:
        for place, frame in enumerate(frames):
            columns = {
                _escape_formula(name): cells if cells.dtype.kind in "biufM" else cells.map(_escape_formula)
                for name, cells in frame.items()
            }
            stream.write(pd.DataFrame(columns).to_csv(index=False, header=place == 0).encode())
            count += len(frame)
    return count


@dataclass(frozen=True)
class Work:
    """The identity of a run. Two attempts are equal if their fingerprints are.

    A resumed attempt keeps the first one's `settings`, even if the defaults have changed between them.
    """

    fingerprint: str
    settings: dict[str, Any] = field(default_factory=dict, compare=False)


def partial_of(out: Path) -> Path:
    out = out.expanduser().resolve()
    return out.with_name(f"{out.name}.partial")


def _recorded_work(partial: Path) -> Work | None:
    if not (partial / _RECORD).is_file():
        return None
    record = read_json(partial / _RECORD)
    return Work(record["fingerprint"], record["settings"])


def _lacks_settings(partial: Path) -> bool:
    return (partial / _LEGACY_MARKER).is_file() and not (partial / _RECORD).exists()


def _report_restart(partial: Path, kept: Path) -> None:
    place = "Its files are untouched" if kept == partial else f"Its files are now in {kept}"
    say(f"Beginning anew: the unfinished work in {partial} did not store its settings, so cannot go on. {place}.")


def _numbered(stem: Path) -> Iterator[Path]:
    return (stem.with_name(f"{stem.name}-{number}") for number in itertools.count(1))


def next_free(stem: Path, work: Work) -> Path:
    """Returns the first of STEM-1, STEM-2, ... that holds this very work unfinished, or else the first unused."""
    unfinished = (out for out in _numbered(stem) if not out.exists())
    passed = list(itertools.takewhile(lambda out: partial_of(out).exists(), unfinished))
    for out in passed:
        if _recorded_work(partial_of(out)) == work:
            return out
    for partial in filter(_lacks_settings, map(partial_of, passed)):
        _report_restart(partial, partial)
    return next(out for out in _numbered(stem) if not out.exists() and out not in passed)


def begun_by_first_rank(out: Path) -> Work:
    """Reads, on another rank, the work that rank 0 has recorded for `out`."""
    work = _recorded_work(partial_of(out))
    if work is None:
        raise FileNotFoundError(f"This rank cannot see {partial_of(out)}. Put `out` where all nodes can reach it.")
    return work


def check_writable(out: Path, overwrite: bool) -> None:
    """Raises unless `out` can be written, and is absent, empty, or a run folder that may be overwritten."""
    out = out.expanduser()
    for folder in {
        next(one for one in (start, *start.parents) if one.exists()) for start in (out.resolve(), out.resolve().parent)
    }:
        try:
            if folder != out.resolve() or out.is_dir():
                tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise type(error)(f"Cannot write {out}, in {folder}: {error.strerror}. Choose another `out`.") from None
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return
    if not _is_run_folder(out):
        raise FileExistsError(f"{out} exists and is no run folder, so it will not be replaced. Choose another `out`.")
    if not overwrite:
        raise FileExistsError(f"{out} already holds a run. Choose another `out`, or replace it with `overwrite=True`.")


def _is_run_folder(folder: Path) -> bool:
    try:
        return {"format_version", "adjustment_sets"} <= set(json.loads((folder / "summary.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return False


@contextlib.contextmanager
def building(out: Path, work: Work, overwrite: bool) -> Iterator[tuple[Path, Work]]:
    """Yields the folder to work in, and the work as its first attempt began it. On success the folder becomes `out`.

    A lock keeps other processes out. After an error the folder is kept only if it has a checkpoint to resume from.
    """
    from filelock import FileLock, Timeout

    out, partial = out.expanduser().resolve(), partial_of(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(out.with_name(f".{out.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(f"Another process is writing {out}. Wait for it, or choose another `out`.") from None
    try:
        check_writable(out, overwrite)
        begun = _begin(partial, work, overwrite)
        try:
            yield partial, begun
        except Exception:
            if not any(partial.rglob("*.ckpt")):  # nothing to resume from
                shutil.rmtree(partial)
            raise
        _publish(partial, out)
    finally:
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _begin(partial: Path, work: Work, overwrite: bool) -> Work:
    """Resumes the same work in `partial`, or makes room there for new work and records it."""
    begun = _recorded_work(partial)
    if begun is not None and begun == work:
        say(f"Resuming the unfinished work in {partial}, with the settings that it began with.")
        return begun
    if _lacks_settings(partial):
        kept = next(name for name in _numbered(partial.with_suffix(".earlier")) if not name.exists())
        partial.rename(kept)
        _report_restart(partial, kept)
    elif begun is not None and overwrite:
        shutil.rmtree(partial)
    elif partial.exists() and any(partial.iterdir()):
        raise FileExistsError(
            f"{partial} holds unfinished work on other data or options. Repeat that command to finish it, "
            "choose another `out`, or discard it with `overwrite=True`."
        )
    write_json(partial / _RECORD, asdict(work))
    return work


def _publish(partial: Path, out: Path) -> None:
    """Moves the finished work to `out`, in place of any earlier run."""
    for unfinished in partial.rglob(".*.partial"):  # of an attempt that was killed as it wrote
        unfinished.unlink()
    if out.exists() and (os.path.ismount(out) or out == Path.cwd()):
        # Such a folder cannot be swapped for another. The summary, which marks a whole run, moves last.
        for item in sorted(partial.iterdir(), key=lambda item: item.name == "summary.json"):
            shutil.rmtree(out / item.name, ignore_errors=True)
            shutil.move(item, out / item.name)
        partial.rmdir()
    else:
        old = Path(tempfile.mkdtemp(prefix=f"{out.name}.old-", dir=out.parent))
        if out.exists():
            out.rename(old / out.name)
        partial.rename(out)
        shutil.rmtree(old)
    (out / _RECORD).unlink()
