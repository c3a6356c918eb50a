"""Choose the source or the store that an address names. Each is imported only when it is used."""

import os
import re
from pathlib import Path
from typing import TypeAlias

from kustream.core.errors import ConfigError
from kustream.sources.source import Source
from kustream.sources.store import FolderStore, Store
from kustream.system.files import as_path, is_address

Location: TypeAlias = str | os.PathLike[str]
"""A path or an address."""

_KNOWN = "pps://nrt, pps://archive, earthdata://GPM_2AKu or s3://bucket/prefix"


def as_location(location: Location) -> Path | str:
    """A path, or an address in its one spelling. An error never quotes it: a mistaken one may hold a password."""
    if not is_address(location):
        return as_path(location)
    scheme, _, rest = str(location).strip().partition("://")
    if (scheme := scheme.lower()) not in ("pps", "earthdata", "s3"):
        raise ConfigError(f"cannot use an address in {scheme}://; a source is a path, {_KNOWN}")
    if re.match(r"[^/]*[@:]", rest) or "?" in rest or not rest.isprintable():
        raise ConfigError(f"an address in {scheme}:// holds no login, port or query; those come from the environment")
    host, slash, path = rest.rstrip("/").partition("/")
    return f"{scheme}://{host.lower() if scheme == 'pps' else host}{slash}{path}"


def as_folder_or_bucket(location: Location) -> Path | str:
    """Like `as_location`, for somewhere to write."""
    if isinstance(found := as_location(location), str) and not found.startswith("s3://"):
        raise ConfigError(f"{found} can only be read; name a folder or s3://bucket/prefix")
    if isinstance(found, Path) and os.path.isfile(found):
        raise ConfigError(f"{found} is a file, not a folder")
    return found


def open_source(address: str) -> Source:
    """The source at an address from `as_location`. No server is asked yet."""
    if address.startswith("pps://"):
        from kustream.sources.pps import Pps

        return Pps(address)
    if address.startswith("earthdata://"):
        from kustream.sources.earthdata import Earthdata

        return Earthdata(address)
    from kustream.sources.s3 import S3

    return S3(address)


def open_store(location: Location) -> Store:
    if isinstance(found := as_folder_or_bucket(location), Path):
        return FolderStore(found)
    from kustream.sources.s3 import Bucket

    return Bucket(found)
