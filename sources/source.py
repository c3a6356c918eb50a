"""What kustream needs from a place that has granules."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol
from urllib.parse import unquote

from kustream.formats.names import start_in_name, stop_in_name, version_in_name
from kustream.system.files import is_address, is_hidden

if TYPE_CHECKING:
    from kustream.sources.selection import Selection

BLOCK_BYTES = 1 << 18
CONNECTIONS = 4
"""The most that one command opens to a server."""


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


@dataclass(frozen=True)
class Stream:
    """Part of a file on its way."""

    blocks: Iterator[bytes]
    offset: int
    """Where the blocks start. It is 0, whatever was asked, if the server ignores ranges."""
    size: int | None
    """Of the whole file."""
    revision: str | None


class Source(Protocol):
    """A failure is a `SourceError`, and a fault of one granule a `GranuleError`. Several threads may share one."""

    address: str
    filters_by_box: bool
    needs_period: bool
    """Whether it is an archive, which is too large to watch as a whole."""
    login_advice: str | None
    """What to say when it sends a web page for a granule. None if it has no login page."""

    def list(self, selection: "Selection") -> list[Entry]:
        """At least the granules that are selected, in any order. `Selection.pick` does the rest."""

    def owns(self, address: str) -> bool:
        """Whether `address` is one that `list` could give. Asks no server."""

    def open(self, address: str, offset: int) -> AbstractContextManager[Stream]:
        """A granule's content, from `offset` if possible. It tries once."""


def is_plain_name(name: str) -> bool:
    """Whether a name from a listing stays inside any folder that it is joined to, on any system."""
    is_one_part = name.isprintable() and not set(name) & set("/\\") and name[1:2] != ":"
    return is_one_part and 0 < len(name.encode()) <= 255 and not is_hidden(name)
