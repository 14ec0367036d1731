"""Safe use of memory and files: checking for room, detecting an encoding, naming damage, writing atomically."""

from __future__ import annotations

import contextlib
import glob
import os
import platform
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

# Among all its encodings, charset_normalizer misreads half of the small cp1252 tables, so it is offered only these.
_WESTERN_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be", "cp1252"]
_OTHER_SCRIPTS = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1255", "cp1256", "koi8_r"]
_MAX_MESS = 10.0  # its default of 0.2 is for prose, and rejects every reading of a table of short cells or prices


class TooLargeError(MemoryError, ValueError):
    """The work would not fit in memory, and was not begun."""


def free_memory() -> float:
    """The machine's available memory and free swap, in bytes. A container's limit and `ulimit` are not seen."""
    import psutil

    return psutil.virtual_memory().available + psutil.swap_memory().free


def check_memory(needed: float, work: str, way_out: str) -> None:
    """Raises `TooLargeError` unless `needed` bytes are free. `work` begins the message, and `way_out` ends it."""
    free = free_memory()
    if needed > free:
        raise TooLargeError(f"{work} needs about {_size(needed)} of memory, but only {_size(free)} is free. {way_out}")


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count, 0) / 1e6:.0f} MB"


def encoding_of(raw: bytes) -> str | None:
    """Detects the encoding of a text file. None if no common encoding fits."""
    if _is_mostly_utf8(raw):
        return "utf-8"
    import charset_normalizer

    # Words of other scripts are runs of non-ASCII bytes. A lone one, as in cp1252's 20°C, would pass for Chinese.
    others = _OTHER_SCRIPTS if re.search(rb"[\x80-\xff]{2}", raw) else []
    match = charset_normalizer.from_bytes(raw, cp_isolation=_WESTERN_ENCODINGS + others, threshold=_MAX_MESS).best()
    return None if match is None else match.encoding


def _is_mostly_utf8(raw: bytes) -> bool:
    """Whether the bytes are UTF-8, but for at most a few invalid ones.

    charset_normalizer would take such a file for a code page, and garble every accent in it, if one byte is invalid or
    its cells are padded with NUL. UTF-16 without a byte order mark can be valid UTF-8 too, but is full of NUL.
    """
    n_characters = len(raw.decode("utf-8", "replace"))
    n_invalid = n_characters - len(raw.decode("utf-8", "ignore"))
    start = raw[:4096]
    return 5 * n_invalid <= len(raw) - n_characters and 5 * start.count(0) <= len(start)


@contextlib.contextmanager
def reporting_damage(
    file: str | Path, cause: str = "is damaged or cut short", way_out: str = "Save or download it again."
) -> Iterator[None]:
    """Turns the failure of a library that parses `file` into a `ValueError` that names the file."""
    try:
        yield
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each parser and each decompressor raises a different class
        raise ValueError(f"{file} {cause} ({error}). {way_out}") from None


def _remove_abandoned(folder: Path, stem: str) -> None:
    """Removes what killed processes of this machine left of an `atomic_write`. Each name ends in its process's id."""
    import psutil

    for file in folder.glob(f"{glob.escape(stem)}*.partial"):
        process = file.stem.removeprefix(stem)
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            file.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_write(file: str | os.PathLike[str] | IO[bytes]) -> Iterator[IO[bytes]]:
    """Opens a file for an atomic write: a reader of the path finds the old file or the new one, and never a part."""
    if not isinstance(file, (str, os.PathLike)):
        yield file
        return
    path = Path(file).expanduser()
    is_special = path.exists() and not path.is_file()  # a pipe or a device
    stem = f".{path.name[:100]}.{platform.node()[:60]}."
    partial = path if is_special else path.resolve().with_name(f"{stem}{os.getpid()}.partial")
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(partial.parent, stem)
        with partial.open("wb") as stream:
            yield stream
        if not is_special:
            if path.exists():
                shutil.copymode(path, partial)
            partial.replace(path.resolve())
    except (OSError, RuntimeError) as error:
        cause = error if isinstance(error, OSError) else error.__context__  # torch.save wraps it in a RuntimeError
        if not isinstance(cause, OSError) or cause.errno is None:
            raise
        raise type(cause)(f"Could not write {path}: {cause.strerror}. Any earlier file there is as it was.") from None
    finally:
        if not is_special:
            with contextlib.suppress(OSError):
                partial.unlink()
