"""One granule in a source's listing."""

from dataclasses import dataclass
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
        name = _name_of(address)
        for key, read in (("start", start_in_name), ("stop", stop_in_name), ("version", version_in_name)):
            facts[key] = facts.get(key) or read(name)
        return cls(address, **facts)

    @property
    def is_remote(self) -> bool:
        return is_address(self.address)

    @property
    def path(self) -> Path:
        """The file; for a remote granule, its address without the scheme, which serves only to name it."""
        return Path(unquote(self.address.partition("://")[2]) if self.is_remote else self.address)

    @property
    def name(self) -> str:
        return _name_of(self.address)


def _name_of(address: str) -> str:
    """A remote one without making a `Path`, which would take most of the time of a long listing."""
    return unquote(address).rpartition("/")[2] if is_address(address) else Path(address).name
