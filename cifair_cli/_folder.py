"""A folder that appears whole or not at all. Work goes on beside it, in NAME.partial, and can be resumed from there."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ._recipe import NEWEST_RECIPE

FORMAT_VERSION = 1
_FINGERPRINT = "fingerprint"


def partial_of(out: Path) -> Path:
    out = out.expanduser().resolve()
    return out.with_name(f"{out.name}.partial")


def _resumable(out: Path, fingerprint: str) -> bool:
    mark = partial_of(out) / _FINGERPRINT
    return mark.is_file() and mark.read_text() == fingerprint


def recipe_mark(version: int) -> str:
    """What the fingerprint of a fit begins with."""
    return f"recipe {version}: " if version > 1 else ""


def recipe_begun(out: Path) -> int:
    """The recipe of the unfinished work for `out`, or today's if there is none."""
    file = partial_of(out) / _FINGERPRINT
    if not file.is_file():
        return NEWEST_RECIPE
    return next(version for version in range(NEWEST_RECIPE, 0, -1) if file.read_text().startswith(recipe_mark(version)))


def next_free(stem: Path, fingerprint: str) -> Path:
    """STEM-1, STEM-2, ...: the first that is unused, or holds this very work unfinished."""
    names = (stem.with_name(f"{stem.name}-{number}") for number in itertools.count(1))
    return next(
        out for out in names if not out.exists() and (_resumable(out, fingerprint) or not partial_of(out).exists())
    )


def check_writable(out: Path, overwrite: bool) -> None:
    out = out.expanduser()
    if not out.exists() or (out.is_dir() and not any(out.iterdir())):
        return
    if not _is_ours(out):
        raise FileExistsError(f"{out} exists and is no run folder, so it will not be replaced. Choose another --out.")
    if not overwrite:
        raise FileExistsError(f"{out} already holds a run. Choose another --out, or replace it with --overwrite.")


def _is_ours(folder: Path) -> bool:
    try:
        return {"format_version", "adjustment_sets"} <= set(json.loads((folder / "summary.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return False


@contextlib.contextmanager
def building(out: Path, fingerprint: str, overwrite: bool) -> Iterator[Path]:
    """Yields the folder to work in. Earlier work is kept if it has the same fingerprint."""
    out, partial = out.expanduser().resolve(), partial_of(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(out.with_name(f".{out.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FileExistsError(f"Another process is writing {out}. Wait for it, or choose another --out.") from None
    try:
        check_writable(out, overwrite)
        if partial.exists() and any(partial.iterdir()) and not _resumable(out, fingerprint):
            if not (overwrite and (partial / _FINGERPRINT).exists()):
                raise FileExistsError(
                    f"{partial} holds unfinished work on other data or options. Repeat that command to finish it, "
                    "choose another --out, or discard it with --overwrite."
                )
            shutil.rmtree(partial)
        partial.mkdir(exist_ok=True)
        write_whole(partial / _FINGERPRINT, fingerprint.encode())
        try:
            yield partial
        except Exception:
            if not any(partial.rglob("*.ckpt")):  # nothing to resume from
                shutil.rmtree(partial)
            raise
        _publish(partial, out)
    finally:
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()


def _publish(partial: Path, out: Path) -> None:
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
    (out / _FINGERPRINT).unlink()


def write_whole(path: Path, content: bytes) -> None:
    """A reader finds the old file or the new one, never a part."""
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False).encode())


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError:
        raise ValueError(f"{path} is damaged. Restore it, or fit again.") from None
    if (found := content.get("format_version")) != FORMAT_VERSION:
        raise ValueError(f"{path} has format version {found}, and this cifair-reg reads {FORMAT_VERSION}. Upgrade it.")
    return content
