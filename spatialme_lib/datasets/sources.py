"""Pinned source files: found in `SPATIALME_DATA`, or in the cache, or else downloaded."""

import csv
import os
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pooch

from spatialme_lib.errors import DataUnavailableError, require_choice
from spatialme_lib.resources import ROOT, cache_folder

# Seconds to connect, and to wait for the next bytes. There are no retries.
_PATIENCE = (4, 10)


@dataclass(frozen=True)
class Source:
    """One row of `data/sources.csv`."""

    file: str
    bytes: str
    sha256: str
    url: str
    publisher: str
    licence: str

    def fetch(self, download: bool = True) -> Path:
        """The path of a copy with the right checksum."""
        cached = cache_folder() / "data" / self.file
        folder = os.environ.get("SPATIALME_DATA")
        copies = [Path(folder).expanduser() / self.file] if folder else []
        faults = []
        for path in filter(Path.is_file, [*copies, cached]):
            if pooch.file_hash(str(path)) == self.sha256:
                return path
            faults.append(f"{path} is not the pinned file (its sha256 differs)")
        if fault := self._download(cached) if download else "no download was tried":
            raise DataUnavailableError(
                f"Cannot get {self.file}: {'; '.join([*faults, fault])}. Download {self.url} "
                f"(sha256 {self.sha256}) and save it as {cached}, or as {self.file} inside a "
                "folder that SPATIALME_DATA names."
            )
        return cached

    def _download(self, target: Path) -> str | None:
        """Download and verify the file; return what went wrong, if anything."""
        if os.environ.get("SPATIALME_OFFLINE"):
            return "SPATIALME_OFFLINE forbids downloads"
        pooch.get_logger().setLevel("WARNING")
        downloader = pooch.HTTPDownloader(progressbar=sys.stderr.isatty(), timeout=_PATIENCE)
        try:
            pooch.retrieve(self.url, self.sha256, target.name, target.parent, downloader=downloader)
        except OSError as error:
            return f"the download failed ({type(error).__name__})"
        except ValueError:
            return "the download is not the pinned file (its sha256 differs)"
        return None


@cache
def sources() -> dict[str, Source]:
    """Every pinned file, by its path within the data folder."""
    with (ROOT / "data" / "sources.csv").open(newline="", encoding="utf-8") as table:
        return {row["file"]: Source(**row) for row in csv.DictReader(table)}


def available(download: bool) -> list[str]:
    """The pinned files that can be had. After one failed download, no more are tried."""
    found = []
    for source in sources().values():
        try:
            source.fetch(download)
            found.append(source.file)
        except DataUnavailableError:
            download = False
    return found


def fetch(file: str) -> Path:
    """The local path of a pinned file, such as `"georgia/georgia.rda"`."""
    require_choice(file, sources(), "data file")
    return sources()[file].fetch()
