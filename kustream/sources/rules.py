"""What a failure means. The rules are the same for a folder, PPS, Earthdata and S3, in commands and in the services.

A source only reports what went wrong with one request. Its listing then decides between these:

One file's failure (`FileFailure`)
    The file cannot be read, but the listing works and names it. Other files go first, and it is tried again for as
    long as it is listed. The status does not matter: a listed file that answers 404 is not gone.
A vanished file (`Vanished`)
    The file cannot be read, and a whole listing lacks it. The status does not matter: a reset connection may mean
    this. If the listing has the same content at another address, the file was moved. Otherwise it has failed for good.
An outage (`SourceError`)
    The listing fails, the login is refused, or `FILES_OF_AN_OUTAGE` files fail while no other can be read. No file is
    blamed. A service waits and reports it, and a command stops.
An incomplete listing (`IncompleteListing`, `ListingTooLarge`)
    It breaks off, contradicts itself or is past a limit. It is a listing that fails: no part of it is used.
A replaced file (`Replaced`)
    An address holds other content than it did. The latest content is processed last, even if it was processed before.

Content that is no granule, such as a corrupt file, is that file's failure too, but trying again would not help.
"""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from kustream.core.errors import GranuleError, LoginError, SourceError
from kustream.sources.entry import Entry
from kustream.sources.source import Source, is_page

FILES_OF_AN_OUTAGE = 4
_FILES_PROBED = 3
_TRUSTED_SECONDS = 10.0
"""How long a listing, or the outcome of a probe, is reused. So many failures do not make many more requests."""


class FileFailure(GranuleError):
    """A listed file cannot be read just now, although its source works."""

    retry_after = 0.0


class GaveWay(FileFailure):
    """A stalled download was given up for a new granule. That shows nothing about the file or its source."""


class Vanished(GranuleError):
    """The source no longer has a file. It may have been moved to one of `listing`."""

    listing: Sequence[Entry] = ()


class Unmounted(Vanished):
    """A folder has nothing at all in it. For a service that is an outage: the mount may return."""


class Archived(GranuleError):
    """A bucket has put the object in cold storage. Waiting does not help until someone restores it."""


class Replaced(GranuleError):
    """Other content than was announced, which fails. That says nothing about the content that was announced."""

    @classmethod
    def by_content_with(cls, error: GranuleError, *, is_remote: bool) -> "Replaced":
        cause = "download" if is_remote else "unreadable"
        return cls(cause, f"it was replaced while it was queued, and its new content fails: {error}")


class IncompleteListing(SourceError):
    """The pages of a listing do not add up. Listing again from the first page may help."""


class ListingTooLarge(SourceError):
    """A listing is past one of the limits in `limits.py`."""


def may_pass(cause: str, *, is_remote: bool) -> bool:
    """Whether a failure with this cause may end while the listing stays the same.

    A server may list a file that it is still writing. In a folder, completing a file changes its size or time.
    """
    return cause in ("download", "unreadable") or (is_remote and cause == "truncated")


class SourceMonitor:
    """Applies the rules to the failed reads of one source. Several threads may share it.

    `addresses` are more files that may be probed, for a source whose `list_around` names few.
    """

    def __init__(self, source: Source, addresses: Sequence[str] = ()) -> None:
        self.source, self._addresses = source, addresses
        self._failed_at: dict[str, float] = {}
        """The files that have failed since any was read."""
        self._last_read: str | None = None
        self._read_at = self._probed_at = self._listed_at = -_TRUSTED_SECONDS
        self._listed: dict[str, Entry] = {}

    def note_success(self, address: str) -> None:
        self._last_read, self._read_at, self._failed_at = address, time.monotonic(), {}

    def classify(
        self, address: str, error: GranuleError | SourceError, *, is_last_try: bool = False
    ) -> GranuleError | SourceError:
        """What it means that reading `address` raised `error`. Before the last try blames a file, others are probed."""
        if isinstance(error, GranuleError) and (
            isinstance(error, Archived) or not may_pass(error.cause, is_remote=False)
        ):
            return error
        retry_after = getattr(error, "retry_after", 0)
        if isinstance(error, LoginError) and not self.source.lists_with_login:
            if not (self._last_read and self._can_read(self._last_read)):
                return error
        elif not retry_after:  # A server that asks for a pause gets no listing request either.
            try:
                if not self._is_listed(address, may_reuse=not isinstance(error, LoginError)):
                    vanished = Vanished(_cause_of(error), f"it has vanished from {self.source.address} ({error})")
                    vanished.listing = list(self._listed.values())
                    return vanished
            except SourceError as outage:
                return outage
        if self._is_outage(address, is_last_try):
            return error if isinstance(error, SourceError) else SourceError(f"no listed file can be read: {error}")
        failure = FileFailure(_cause_of(error), str(error))
        failure.retry_after = retry_after
        return failure

    def _is_listed(self, address: str, *, may_reuse: bool) -> bool:
        """Only a new listing can show that a file is gone, or that the login still works."""
        if may_reuse and address in self._listed and _is_recent(self._listed_at):
            return True
        self._listed_at = -_TRUSTED_SECONDS
        listed = self._listed = {entry.address: entry for entry in self.source.list_around(address)}
        self._listed_at = time.monotonic()
        return address in listed

    def _is_outage(self, address: str, is_last_try: bool) -> bool:
        self._failed_at[address] = time.monotonic()
        if _is_recent(self._read_at) or not (is_last_try or len(self._failed_at) >= FILES_OF_AN_OUTAGE):
            return False
        if not _is_recent(self._probed_at):
            if any(map(self._can_read, self._to_probe(address))):
                return False
            self._probed_at = time.monotonic()
        return len(self._failed_at) >= FILES_OF_AN_OUTAGE

    def _to_probe(self, address: str) -> Iterable[str]:
        """The file that was read last, then the newest that have not failed, then those that failed longest ago."""
        failed_at = self._failed_at.copy()
        others = sorted(
            {self._last_read or address, *self._listed, *self._addresses, *failed_at} - {address}, reverse=True
        )
        others.sort(key=lambda other: (other != self._last_read, failed_at.get(other, 0)))
        return others[:_FILES_PROBED]

    def _can_read(self, address: str) -> bool:
        """Reads only the first block."""
        with suppress(GranuleError, SourceError), self.source.open(address, 0) as stream:
            if not is_page(next(stream.blocks, b"<")):
                self.note_success(address)
                return True
        self._failed_at[address] = time.monotonic()
        return False


def _cause_of(error: GranuleError | SourceError) -> str:
    return error.cause if isinstance(error, GranuleError) else "download"


def _is_recent(moment: float) -> bool:
    return time.monotonic() - moment < _TRUSTED_SECONDS
