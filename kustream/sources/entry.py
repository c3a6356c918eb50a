"""One granule in a source's listing."""

from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from kustream.granules.names import start_in_name, stop_in_name, version_in_name
from kustream.system.files import is_address


@dataclass(frozen=True)
class Entry:
    """One granule in a listing. What the listing does not tell is None."""

    address: str
    """A path, or an address that names no server and holds no secret. Either is a SOURCE of this one granule."""
    start: datetime | None = None
    stop: datetime | None = None
    version: str | None = None
    size: int | None = None
    """Exact, in bytes."""
    rough_size: int | None = None
    revision: str | None = None
    """Changes with the content, where a name can be used again."""
    is_in_box: bool = False
    """Whether it is known to cross the box that was asked for."""

    @classmethod
    def named(cls, address: str, **facts: Any) -> "Entry":
        """With the times and the version that its name gives, unless `facts` has them."""
        entry = cls(address, **facts)
        start, stop = entry.start or start_in_name(entry.name), entry.stop or stop_in_name(entry.name)
        return replace(entry, start=start, stop=stop, version=entry.version or version_in_name(entry.name))

    @property
    def is_remote(self) -> bool:
        return is_address(self.address)

    @property
    def path(self) -> Path:
        """The file; for a remote granule, its address without the scheme, which serves only to name it."""
        return Path(unquote(self.address.partition("://")[2]) if self.is_remote else self.address)

    @property
    def name(self) -> str:
        return self.path.name
