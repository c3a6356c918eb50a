"""A library's location is a folder or a bucket. These functions give the rest of the code a folder either way."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from kustream.library_store.manifest import Manifest, read_manifest
from kustream.sources.connect import Location, as_folder_or_bucket
from kustream.sources.inputs import resolve
from kustream.sources.outputs import resolve_folder

if TYPE_CHECKING:
    from kustream.library_store.mirror import Mirror


def mirror_of(address: str, cache: Path | None = None, *, purpose: str = "library") -> "Mirror":
    from kustream.library_store.mirror import Mirror  # It loads the network's libraries.

    return Mirror(address, cache, purpose=purpose)


def published_manifest(location: Path | str) -> Manifest:
    return read_manifest(location) if isinstance(location, Path) else mirror_of(location).published()


def folder_to_read(location: Location) -> Path:
    if isinstance(found := resolve(location), Path):
        return found.absolute()
    mirror = mirror_of(str(as_folder_or_bucket(found)))
    mirror.update()
    return mirror.folder


@contextmanager
def folder_to_write(location: Location, needs: str | None) -> Iterator[Path]:
    """`needs` names the manifest whose parts the work will read, if any."""
    if isinstance(found := resolve_folder(location), Path):
        yield found
    else:
        with mirror_of(found, purpose="build").editing(needs) as folder:
            yield folder
