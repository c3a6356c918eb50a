"""Whether a product that is already there is the one that a granule would give now."""

import io
import os
from contextlib import suppress
from typing import Any

from kustream.core.errors import KustreamError
from kustream.formats.granule.digest import Digest
from kustream.formats.granule.granule import LAND_SURFACES, open_granule
from kustream.formats.netcdf import open_netcdf, read_variables
from kustream.sources.source import Entry
from kustream.sources.store import FolderStore, Store

_STAMP = "user.kustream.granule"


def remote_identity(entry: Entry) -> str:
    return f"{entry.address} {entry.revision or ''}".rstrip()


def made_with(store: Store, name: str, expected: dict[str, Any]) -> dict[str, Any] | None:
    """The attributes of the product of that name, if it is whole and has the `expected` ones."""
    with suppress(KustreamError, FileNotFoundError), open_netcdf(io.BytesIO(store.get(name))) as (file, attributes):
        is_whole = len(read_variables(file, attributes, ["scan"])["scan"]) == attributes.get("profiles")
        return attributes if is_whole and all(attributes.get(key) == value for key, value in expected.items()) else None
    return None


def is_made_from(path: os.PathLike[str], store: Store, name: str, attributes: dict[str, Any]) -> bool:
    """Reading the granule takes most of the time of correcting it, so that is spared if it has not been touched."""
    mark = stamp_of(path) + attributes["granule_digest"].encode()
    with suppress(AttributeError, OSError):
        if isinstance(store, FolderStore) and os.getxattr(store.folder / name, _STAMP) == mark:
            return True
    with open_granule(path) as granule:
        digest = Digest(granule)
        for profiles in granule.profiles(granule.raining(LAND_SURFACES)):
            digest.add(profiles)
    return bool(digest.hexdigest() == attributes["granule_digest"])


def stamp_of(path: os.PathLike[str]) -> bytes:
    """Any write to the granule's file changes it, even one that restores its time."""
    with suppress(OSError):
        status = os.stat(path)
        return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} ".encode()
    return os.urandom(8)


def stamp(store: Store, name: str, mark: bytes) -> None:
    """Beside the product's content, so that equal inputs still give equal files. Not every file system can."""
    with suppress(AttributeError, OSError):
        if isinstance(store, FolderStore):
            os.setxattr(store.folder / name, _STAMP, mark)
