"""A library's place is a folder or a bucket. These give the rest of the code a folder either way."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from kustream.library_store.manifest import Manifest, read_manifest
from kustream.sources.connect import Place, as_folder_or_bucket
from kustream.system.files import as_path, is_address

if TYPE_CHECKING:
    from kustream.library_store.mirror import Mirror


def mirror_of(address: str, cache: Path | None = None, *, purpose: str = "library") -> "Mirror":
    from kustream.library_store.mirror import Mirror  # It loads the network's libraries.

    return Mirror(address, cache, purpose=purpose)


def published_manifest(place: Path | str) -> Manifest:
    return read_manifest(place) if isinstance(place, Path) else mirror_of(place).published()


def folder_to_read(place: Place) -> Path:
    if not is_address(place):
        return as_path(place).absolute()
    mirror = mirror_of(str(as_folder_or_bucket(place)))
    mirror.update()
    return mirror.folder


@contextmanager
def folder_to_write(place: Place, needs: str | None) -> Iterator[Path]:
    """`needs` names the manifest whose parts the work will read, if any."""
    if isinstance(found := as_folder_or_bucket(place), Path):
        yield found
    else:
        with mirror_of(found, purpose="build").editing(needs) as folder:
            yield folder
