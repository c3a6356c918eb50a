"""Limits on a server's listing, so that one without end is refused before it takes minutes or gigabytes."""

import time
from collections.abc import Iterable

from kustream.core.errors import SourceError
from kustream.sources.rules import ListingTooLarge

MAX_ENTRIES = 200_000
"""TRMM's 17 years are about 100,000 orbits, and GPM adds 5,700 a year."""
MAX_PAGES = 500
MAX_BYTES = 100 << 20
MAX_ELEMENTS = 5_000_000
RECORD_BYTES, RECORD_ELEMENTS = 20_000, 1000
"""What each of a catalogue's records adds to those two limits. It describes its granule at length."""
MAX_GROWTH = 10_000
"""The entries by which a catalogue's count may grow after its first page."""
MAX_PAGE_BYTES = 32 << 20
MAX_PAGE_ELEMENTS = 2_000_000
"""Of JSON or XML. Once parsed, an element takes about 100 bytes, however few it took in the page."""
_MAX_PAGE_SECONDS = 600.0


class ListingSize:
    """Counts what one listing has sent, and raises `ListingTooLarge`. `scale` widens the limits."""

    def __init__(self, address: str, scale: int = 1) -> None:
        self._address, self._scale = address, scale
        self._pages = self._bytes = self._elements = self._entries = 0

    def add_page(self, body: bytes, entries: int) -> None:
        self._pages += 1
        self._bytes += len(body)
        self._elements += _count_elements(body)
        self.add_entries(entries)
        self._check(self._pages, MAX_PAGES, "pages")
        self._check(self._bytes, MAX_BYTES, "bytes")
        self._check(self._elements, MAX_ELEMENTS, "elements")

    def allow_for_records(self, count: int) -> None:
        self._bytes -= count * RECORD_BYTES
        self._elements -= count * RECORD_ELEMENTS

    def check_growth(self, entries: int) -> None:
        self._check(entries, MAX_GROWTH, "entries more than it first counted")

    def add_entries(self, count: int) -> None:
        self._entries += count
        self.check_entries(self._entries)

    def check_entries(self, count: int) -> None:
        self._check(count, MAX_ENTRIES, "entries")

    def _check(self, count: int, limit: int, unit: str) -> None:
        if count > limit * self._scale:
            raise ListingTooLarge(
                f"the listing of {self._address} is past the limit of {limit * self._scale:,} {unit}; "
                "narrow the period or the prefix"
            )


def read_page(blocks: Iterable[bytes], server: str) -> bytes:
    """One reply of a server, if it is small enough to parse."""
    page, deadline = bytearray(), time.monotonic() + _MAX_PAGE_SECONDS
    for block in blocks:
        page += block
        if len(page) > MAX_PAGE_BYTES:
            raise ListingTooLarge(f"{server} sent a reply that is past the limit of {MAX_PAGE_BYTES:,} bytes")
        if time.monotonic() > deadline:
            raise SourceError(f"{server} has not finished a reply in {_MAX_PAGE_SECONDS:g} s")
    if _count_elements(page) > MAX_PAGE_ELEMENTS:
        raise ListingTooLarge(f"{server} sent a reply that is past the limit of {MAX_PAGE_ELEMENTS:,} elements")
    return bytes(page)


def _count_elements(page: bytes | bytearray) -> int:
    """At least as many as parsing it would make, in JSON or in XML."""
    return len(page) - len(page.translate(None, b"<={[,"))
