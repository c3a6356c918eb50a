"""Where a notice may make a worker read."""

import os
from dataclasses import dataclass
from pathlib import Path

from kustream.core.errors import GranuleError
from kustream.stream.config.config import Config


@dataclass(frozen=True)
class Roots:
    folders: tuple[Path, ...]
    is_strict: bool
    """Whether links must stay inside too. Otherwise a link that someone put in a folder is followed."""

    @classmethod
    def of(cls, config: Config, replayed: tuple[Path, ...] = ()) -> "Roots":
        """The inbox and `roots`. Without that key: the inbox and what `replay` was given on this state folder."""
        others = replayed if config.roots is None else config.roots
        return cls((*filter(None, [config.inbox]), *others), is_strict=config.roots is not None)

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
