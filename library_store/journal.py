"""The standards of the granules that a build has downloaded, kept until it publishes, so that it can resume."""

import hashlib
import io
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np

from kustream.core.attenuation import Coefficients
from kustream.core.standards import Standards
from kustream.library_store.intake import GranuleStandards, read_standards
from kustream.library_store.manifest import FORMAT_VERSION
from kustream.sources.entry import Entry
from kustream.system.files import write_atomically


class Journal:
    """An orbit's standards take about a two-hundredth of its size."""

    def __init__(self, library: Path, coefficients: Coefficients) -> None:
        self._folder, self._coefficients = library / ".resume", coefficients

    def read(self, path: os.PathLike[str], entry: Entry) -> GranuleStandards:
        """Take a granule's standards, and keep them if it was downloaded."""
        source = read_standards(path, self._coefficients)
        if entry.is_remote:
            source.entry["mtime_ns"] = 0
            content, standards = io.BytesIO(), source.standards
            np.savez(
                content,
                entry=source.entry,
                is_synthetic=source.is_synthetic,
                warning=source.warning or "",
                records=standards.records,
                columns=standards.columns,
                positions=standards.positions,
                srt_errors=source.srt_errors,
            )
            write_atomically(self._file(entry), content.getvalue())
        return source

    def recall(self, entry: Entry) -> GranuleStandards | None:
        """None if they were not kept, or have been damaged since."""
        try:
            with np.load(self._file(entry)) as kept:
                standards = Standards(kept["records"], kept["columns"], kept["positions"])
                return GranuleStandards(
                    kept["entry"],
                    standards,
                    bool(kept["is_synthetic"]),
                    str(kept["warning"]) or None,
                    kept["srt_errors"],
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _file(self, entry: Entry) -> Path:
        identity = ascii((FORMAT_VERSION, entry.address, entry.revision, self._coefficients))
        return self._folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.npz"
