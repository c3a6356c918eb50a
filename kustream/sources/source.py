"""What kustream needs from a source of granules."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from kustream.sources.entry import Entry
from kustream.sources.selection import Selection
from kustream.system.files import is_hidden

BLOCK_BYTES = 1 << 18
CONNECTIONS = 4
"""The most that one command opens to a server."""


@dataclass(frozen=True)
class Stream:
    """A file's content, or the end of it, as it arrives."""

    blocks: Iterator[bytes]
    offset: int
    """Where the blocks start. It is 0, whatever was asked, if the server ignores ranges."""
    size: int | None
    """Of the whole file."""
    revision: str | None


class Source(Protocol):
    """It raises `SourceError` or `GranuleError` for what went wrong, and `rules.py` says what that means.

    Several threads may share one.
    """

    address: str
    filters_by_box: bool
    is_archive: bool
    """An archive is too large to watch as a whole, and may have one time in several product versions."""
    login_advice: str | None
    """What to say when it sends a web page for a granule. None if it has no login page."""
    lists_with_login: bool
    """If so, a listing that works shows that the login is good, and that a refusal concerns one file."""

    def list(self, selection: Selection) -> list[Entry]:
        """At least the granules that are selected, in any order. `Selection.pick` does the rest.

        It is whole, or else it raises. It tries several times.
        """

    def list_around(self, address: str) -> Sequence[Entry]:
        """A whole listing of where this granule would be. If it is not there, of where it may have been moved to.

        It tries once.
        """

    def owns(self, address: str) -> bool:
        """Whether `address` is one that `list` could give. Asks no server."""

    def open(self, address: str, offset: int) -> AbstractContextManager[Stream]:
        """A granule's content, from `offset` if possible. It tries once."""


def is_page(content: bytes) -> bool:
    """Whether it starts as HTML or XML does."""
    return content.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<")


def is_plain_name(name: str) -> bool:
    """Whether a name from a listing stays inside any folder that it is joined to, on any system."""
    is_one_part = name.isprintable() and not set(name) & set("/\\") and name[1:2] != ":"
    return is_one_part and 0 < len(name.encode()) <= 255 and not is_hidden(name)
