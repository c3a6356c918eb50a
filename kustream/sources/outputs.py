"""What the user means by an output: a file or a folder, here or in a bucket. Every command and function asks here.

They ask before the work starts, so that a wrong place costs no time. Nothing is created until something is written.
"""

import filecmp
import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from kustream.core.errors import ConfigError
from kustream.sources.connect import Location, as_folder_or_bucket, open_store
from kustream.sources.inputs import resolve
from kustream.sources.store import FolderStore, Store
from kustream.system.scratch import Scratch


def resolve_folder(location: Location) -> Path | str:
    """A folder to write to, or the address of one in a bucket."""
    found = as_folder_or_bucket(resolve(location))
    if isinstance(found, Path):
        nearest = next((part for part in (found, *found.parents) if os.path.lexists(part)), None)
        if nearest and os.path.islink(nearest) and not os.path.exists(nearest):
            raise ConfigError(f"{nearest} is a link to {os.readlink(nearest)}, which does not exist; is it mounted?")
    return found


def output_folder(location: Location) -> Store:
    return open_store(resolve_folder(location))


def local_folder(location: Location) -> Path:
    """For work whose files must be on a disk."""
    if isinstance(found := resolve_folder(location), str):
        raise ConfigError(f"expected a local folder, not an address in {found.partition(':')[0]}://")
    return found


def location_in(store: Store, name: str) -> Path | str:
    """A file's path, or its address."""
    return store.folder / name if isinstance(store, FolderStore) else f"{store.address}/{name}"


@dataclass(frozen=True)
class OutputFile:
    """A name that the user gave is simply replaced. One that kustream chose is not given to other content unnoticed."""

    store: Store
    name: str
    """Empty while the user has named only a folder."""
    is_name_chosen: bool = False

    @classmethod
    def of(cls, location: Location) -> "OutputFile":
        """A final slash, or a folder that exists, leaves the name to `named`."""
        found = resolve(location)
        ends_as_folder = os.path.basename(os.fsdecode(location).strip()) in ("", ".", "..")
        if ends_as_folder or (os.path.isdir(found) if isinstance(found, Path) else _is_prefix(found)):
            return cls(output_folder(found), "")
        if isinstance(found, str):
            folder, _, name = found.rpartition("/")
            return cls(output_folder(folder), name)
        if os.path.exists(found) and not os.path.isfile(found):
            raise ConfigError(f"{found} is a device or a pipe; name a file")  # It would be replaced by one.
        # A file is replaced by renaming. Without this, a link would be replaced, and its target left as it was.
        path = Path(os.path.realpath(found)) if os.path.islink(found) else found
        return cls(output_folder(os.path.join(".", path.parent)), path.name)

    def named(self, usual_name: str) -> "OutputFile":
        return self if self.name else replace(self, name=usual_name, is_name_chosen=True)

    @property
    def location(self) -> Path | str:
        return location_in(self.store, self.name)

    def write(self, content: bytes) -> list[str]:
        """All or nothing. Returns warnings."""
        is_different = False
        with suppress(FileNotFoundError):
            is_different = self.is_name_chosen and self.store.get(self.name) != content
        self.store.put(self.name, content)
        return self.warnings(is_different)

    @contextmanager
    def staged(self) -> Iterator["Staged"]:
        """For a file that is too large to build in memory."""
        if isinstance(self.store, FolderStore):
            path = self.store.folder / self.name
            with closing(Scratch(path.parent)) as scratch:
                yield Staged(self, scratch, path)
            return
        from kustream.sources.s3 import Bucket

        assert isinstance(self.store, Bucket)
        with tempfile.TemporaryDirectory(prefix="kustream-") as folder, closing(Scratch(Path(folder))) as scratch:
            path = Path(folder, self.name)
            with (
                suppress(FileNotFoundError),
                self.store.stream(self.store.key(self.name)) as old,
                path.open("wb") as copy,
            ):
                copy.writelines(old.blocks)
            yield Staged(self, scratch, path)

    def warnings(self, is_different: bool) -> list[str]:
        return [f"{self.location} held another result, which was replaced; name a file to keep both"] * is_different


@dataclass(frozen=True)
class Staged:
    """Write to `scratch`, and then call `keep`. Until then `path` has what is to be replaced, if anything."""

    target: OutputFile
    scratch: Scratch
    path: Path

    def keep(self) -> list[str]:
        """Returns warnings."""
        is_compared = self.target.is_name_chosen and self.path.exists()
        is_different = is_compared and not filecmp.cmp(self.path, self.scratch.path, shallow=False)
        self.scratch.keep(self.path)
        if upload := getattr(self.target.store, "upload", None):
            upload(self.path)
        return self.target.warnings(is_different)


def _is_prefix(address: str) -> bool:
    """A bucket has no folders, so one exists if there is anything under it."""
    store = open_store(address)
    from kustream.sources.s3 import Bucket

    assert isinstance(store, Bucket)
    return not store.prefix or store.has_objects()
