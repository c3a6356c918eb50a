"""Where a notice may make a worker read."""

import functools
import os
from dataclasses import dataclass
from pathlib import Path

from kustream.core.errors import GranuleError
from kustream.sources.connect import open_source
from kustream.sources.source import Source
from kustream.stream.config.config import Config


@dataclass(frozen=True)
class Roots:
    folders: tuple[Path, ...]
    is_strict: bool
    """Whether links must stay inside too. Otherwise a link that someone put in a folder is followed."""
    addresses: tuple[str, ...] = ()
    """The sources that may be fetched from."""

    @classmethod
    def of(cls, config: Config, replayed: tuple[Path | str, ...] = ()) -> "Roots":
        """The inbox or source, and `roots`. Without that key, what `replay` was given on this state folder."""
        locations = (config.inbox, config.source, *(replayed if config.roots is None else config.roots))
        folders, addresses = (
            tuple(p for p in locations if isinstance(p, Path)),
            tuple(p for p in locations if isinstance(p, str)),
        )
        return cls(folders, config.roots is not None, addresses)

    def source_of(self, address: str) -> Source:
        """The source that has a remote granule; raises `outside_roots` if none does."""
        for own in self.addresses:
            if own.partition(":")[0] == address.partition(":")[0] and _source(own).owns(address):
                return _source(own)
        raise GranuleError(
            "outside_roots", f"{address} is outside the `source` and the configured `roots`; not fetched"
        )

    def containing(self, path: Path) -> Path:
        """The root that holds `path`; raises `outside_roots` if none does."""
        if ".." not in path.parts and "\0" not in str(path):
            real = Path(os.path.realpath(path))
            for folder in self.folders:
                if real.is_relative_to(os.path.realpath(folder)) or (
                    not self.is_strict and path.is_relative_to(folder)
                ):
                    return folder
        raise GranuleError("outside_roots", f"{path} is outside the inbox and the configured `roots`; not read")


_source = functools.cache(open_source)
"""Each keeps its connections and its login from one granule to the next."""
