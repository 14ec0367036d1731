"""Refusing work that cannot fit in memory, and writing files so that a failure loses nothing."""

from __future__ import annotations

import contextlib
import math
import os
import re
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The work would not fit in memory, and was not begun."""


def _read_number(file: str, label: str = "") -> float:
    """The number that follows the label in a file, or NaN if either is absent."""
    with contextlib.suppress(OSError):
        found = re.search(rf"(?m)^{label}\s*(\d+)", Path(file).read_text(encoding="ascii", errors="replace"))
        if found:
            return float(found[1])
    return math.nan


def free_memory() -> float:
    """The free memory in bytes: the least that the machine, a container and `ulimit` leave, or infinity if unknown."""

    def used(label: str) -> float:
        return 1024 * _read_number("/proc/self/status", label)

    room = [1024 * (_read_number("/proc/meminfo", "MemAvailable:") + _read_number("/proc/meminfo", "SwapFree:"))]
    room += [_read_number(file) - used("RssAnon:") for file in _CONTAINER_LIMITS]
    room.append(_read_number("/proc/self/limits", "Max address space") - used("VmSize:"))
    room.append(_read_number("/proc/self/limits", "Max data size") - used("VmData:"))
    if sys.platform != "win32" and math.isnan(room[0]):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((one for one in room if not math.isnan(one)), default=math.inf)


def check_memory(needed: float, work: str, way_out: str) -> None:
    """Raises `TooLargeError` unless `needed` bytes are free. `work` begins its message, and `way_out` ends it."""
    free = free_memory()
    if needed > free:
        raise TooLargeError(f"{work} needs about {_size(needed)} of memory, but only {_size(free)} is free. {way_out}")


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count, 0) / 1e6:.0f} MB"


@contextlib.contextmanager
def atomic_write(file: str | os.PathLike[str] | IO[bytes]) -> Iterator[IO[bytes]]:
    """Opens a file for an atomic write: a reader of the path finds the old file or the new one, and never a part."""
    if not isinstance(file, (str, os.PathLike)):
        yield file
        return
    path = Path(file).expanduser()
    is_special = path.exists() and not path.is_file()  # a pipe or a device
    partial = path if is_special else path.resolve().with_name(f".{path.name[:100]}.{os.getpid()}.partial")
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            yield stream
        if not is_special:
            if path.exists():
                shutil.copymode(path, partial)
            partial.replace(path.resolve())
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save hides it behind its own
        if not isinstance(cause, OSError) or cause.errno is None:
            raise
        raise type(cause)(f"Could not write {path}: {cause.strerror}. Any earlier file there is as it was.") from None
    finally:
        if not is_special:
            with contextlib.suppress(OSError):
                partial.unlink()
