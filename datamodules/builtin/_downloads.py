"""The public data files: from CIFAIR_DATA, the cache, or the first address that serves the right bytes."""

from __future__ import annotations

import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pooch

_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class PublicFile:
    """A file of a public data set.

    Attributes:
        path: its place under CIFAIR_DATA, or in the cache.
        checksums: the SHA-256 of each accepted version.
        addresses: tried in turn. Each may serve the file itself, or a zip archive that holds it.
    """

    path: str
    checksums: tuple[str, ...]
    addresses: tuple[str, ...]

    def fetch(self) -> Path:
        folder = os.environ.get("CIFAIR_DATA")
        if folder:
            local = Path(folder).expanduser() / self.path
            if not self._is_at(local):
                problem = "is not the published file (its checksum differs)" if local.exists() else "does not exist"
                raise FileNotFoundError(
                    f"{local} {problem}. {self._advice(local)}, or unset CIFAIR_DATA to download it."
                )
            return local
        cached = pooch.os_cache("cifair-reg") / self.path
        if self._is_at(cached):
            return cached
        cached.unlink(missing_ok=True)
        failures = []
        for address in self.addresses:
            # pooch takes one checksum a file, so `_download` checks ours. It moves the file into place once whole.
            store = pooch.Pooch(cached.parent, "", {cached.name: None}, {cached.name: address})
            try:
                return Path(store.fetch(cached.name, downloader=self._download))
            except (OSError, zipfile.BadZipFile) as error:
                failures.append(f"{address} ({error if type(error) is OSError else type(error).__name__})")
        raise OSError(
            f"Could not download {cached.name} from {' or '.join(failures)}. {self._advice(cached)}, "
            f"or set CIFAIR_DATA to a folder that holds {self.path}."
        )

    def _is_at(self, place: Path) -> bool:
        return place.is_file() and pooch.file_hash(place) in self.checksums

    def _advice(self, place: Path) -> str:
        return f"Put {place.name}, from {self.addresses[0]}, at {place}"

    def _download(self, address: str, partial: str, store: pooch.Pooch) -> None:
        pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS)(address, partial, store)
        if zipfile.is_zipfile(partial):  # pooch.Unzip would unpack all of it, and OULAD's other tables are large
            with zipfile.ZipFile(partial) as archive:
                members = (name for name in archive.namelist() if Path(name).name == Path(self.path).name)
                content = next(map(archive.read, members), b"")
            Path(partial).write_bytes(content)
        if not self._is_at(Path(partial)):
            raise OSError("wrong checksum")
