"""The public data files: from CIFAIR_DATA, the cache, or the first address that serves the right bytes."""

from __future__ import annotations

import hashlib
import io
import os
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pooch

_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class PublicFile:
    """`path` is its place under CIFAIR_DATA. An address may serve the file itself, or a zip archive that holds it."""

    path: str
    checksums: tuple[str, ...]
    addresses: tuple[str, ...]

    def fetch(self) -> Path:
        if folder := os.environ.get("CIFAIR_DATA"):
            local = Path(folder).expanduser() / self.path
            if not local.is_file() or not self._is_right(local.read_bytes()):
                problem = "is not the published file (its checksum differs)" if local.exists() else "does not exist"
                raise FileNotFoundError(
                    f"{local} {problem}. {self._advice(local)}, or unset CIFAIR_DATA to download it."
                )
            return local
        cached = Path(pooch.os_cache("cifair-reg")) / self.path
        if not (cached.is_file() and self._is_right(cached.read_bytes())):
            self._download(cached)
        return cached

    def _is_right(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() in self.checksums

    def _advice(self, place: Path) -> str:
        return f"Put {place.name}, from {self.addresses[0]}, at {place}"

    def _download(self, place: Path) -> None:
        place.parent.mkdir(parents=True, exist_ok=True)
        download, failures = pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS), []
        for address in self.addresses:
            with tempfile.TemporaryDirectory(dir=place.parent) as folder:
                partial = Path(folder) / place.name
                try:
                    download(address, str(partial), None)
                    content = _member(partial.read_bytes(), place.name)
                except (OSError, zipfile.BadZipFile) as error:
                    failures.append(f"{address} ({type(error).__name__})")
                    continue
                if self._is_right(content):
                    partial.write_bytes(content)
                    partial.replace(place)
                    return
                failures.append(f"{address} (wrong checksum)")
        raise OSError(
            f"Could not download {place.name} from {' or '.join(failures)}. {self._advice(place)}, "
            f"or set CIFAIR_DATA to a folder that holds {self.path}."
        )


def _member(content: bytes, name: str) -> bytes:
    """The file of this name if `content` is an archive, and otherwise `content`."""
    if not content.startswith(b"PK\x03\x04"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return next((archive.read(member) for member in archive.namelist() if member.split("/")[-1] == name), b"")
