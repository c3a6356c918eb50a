"""NASA's Precipitation Processing System: 2A-Ku over HTTPS.

    source: pps://nrt        # the near-real-time feed, which keeps about five days
    source: pps://archive    # the research archive, two to three days behind

The login is the registered address in PPS_EMAIL. KUSTREAM_PPS_URL names another server.
"""

import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, date, datetime, timedelta
from urllib.parse import quote, unquote

from kustream.core.errors import ConfigError, GranuleError, LoginError, SourceError
from kustream.sources.entry import Entry
from kustream.sources.folder import has_usual_name
from kustream.sources.limits import ListingSize
from kustream.sources.retries import with_retries
from kustream.sources.selection import Selection
from kustream.sources.source import CONNECTIONS, Stream, is_page, is_plain_name
from kustream.sources.versions import ONLINE_VERSIONS
from kustream.sources.web import Client, basic_login, is_login_page, origin, read_body, server_url

_HOSTS = {"nrt": "https://jsimpsonhttps.pps.eosdis.nasa.gov", "archive": "https://arthurhouhttps.pps.eosdis.nasa.gov"}
_FOLDERS = {"nrt": r"/radar/KuL2/", "archive": r"/(gpmdata|gpmallversions/V\d\d)/\d{4}/\d\d/\d\d/radar/"}
_KU = re.compile(r"2A(-CS-[^.]+)?\.GPM\.Ku\.(V|SYNTHETIC\.)")
_ANY_PRODUCT = re.compile(r"\d[A-Z][.-]")
_NOTHING_THERE = re.compile(rb"not found|no such|no (matching )?files?|nothing|empty|not exist|index of", re.IGNORECASE)
_OUT_OF_ORDER = re.compile(rb"maintenance|unavailable|outage|server error|try again", re.IGNORECASE)
_LAUNCH = date(2014, 3, 8)
_ORBITS_A_DAY = 15
"""At least: an orbit takes 93 minutes."""


class Pps:
    filters_by_box, lists_with_login = False, True

    def __init__(self, address: str) -> None:
        self._service, _, self._granule = address.removeprefix("pps://").partition("/")
        self.address, self._root = address, f"pps://{self._service}"
        if self._service not in _HOSTS or (self._granule and not self.owns(address)):
            raise ConfigError(f"unknown source {address}; PPS has pps://nrt and pps://archive")
        self.is_archive = self._service == "archive"
        self._url = server_url("KUSTREAM_PPS_URL", _HOSTS[self._service])
        ticked = "" if self.is_archive else ", for an account that has near-real-time products ticked"
        self._advice = f"set PPS_EMAIL to the address that you registered with PPS{ticked}"
        self.login_advice: str | None = f"PPS refused the login; {self._advice}"
        self._client = Client(lambda response, body: LoginError(str(self.login_advice)))
        self._prefixes = ("", "/text")

    def list(self, selection: Selection) -> list[Entry]:
        if self._granule:
            return [Entry.named(self.address)]
        if not self.is_archive:
            return list(self._list_folder(_FOLDERS["nrt"]))
        days, size = _days_of(selection), ListingSize(self.address)
        newest = self._list_days("gpmdata", days, size)
        listings = list(newest.values())
        wanted = selection.version or selection.preferred_version
        if wanted:
            listings += self._list_days(f"gpmallversions/{wanted[:3]}", days, size).values()
        if not selection.version:
            # /gpmdata may hold the newest version alone, even for days that have not been reprocessed.
            short_days = [day for day in days if len(newest[day]) < _ORBITS_A_DAY]
            for version in ONLINE_VERSIONS[1:]:
                if version != (wanted or "")[:3]:
                    listings += self._list_days(f"gpmallversions/{version}", short_days, size).values()
        return list({entry.name: entry for listing in listings for entry in listing}.values())

    def _list_days(self, tree: str, days: Sequence[date], size: ListingSize) -> dict[date, Sequence[Entry]]:
        folders = [f"/{tree}/{day:%Y/%m/%d}/radar/" for day in days]
        listings = [self._list_folder(folder) for folder in folders[:1]]  # A wrong login is tried only once.
        with ThreadPoolExecutor(CONNECTIONS) as pool:
            try:
                for listing in pool.map(self._list_folder, folders[1:]):
                    size.add_entries(len(listing))
                    listings.append(listing)
            finally:
                pool.shutdown(cancel_futures=True)
        return dict(zip(days, listings, strict=True))

    def list_around(self, address: str) -> Sequence[Entry]:
        folder = address.removeprefix(self._root).rpartition("/")[0] + "/"
        names = _names_in(self._read_folder(folder))
        if address not in (f"{self._root}{folder}{quote(name)}" for name in names if not self._is_ku(name)):
            return self._granules_among(names, folder)
        return [Entry.named(address)]  # Another product, which the user has named.

    def owns(self, address: str) -> bool:
        found = re.fullmatch(f"{self._root}{_FOLDERS[self._service]}(?P<name>[^/?#]+)", address)
        return bool(found and is_plain_name(unquote(found["name"])) and (not self._granule or address == self.address))

    @contextmanager
    def open(self, address: str, offset: int) -> Iterator[Stream]:
        """Some of PPS's servers have served files only under /text."""
        path, (first, second) = address.removeprefix(self._root), self._prefixes
        with ExitStack() as stack:
            try:
                stream = stack.enter_context(self._client.stream(self._url + first + path, self._login, offset))
            except GranuleError:
                stream = stack.enter_context(self._client.stream(self._url + second + path, self._login, offset))
                self._prefixes = second, first
            yield stream

    def _login(self, url: str) -> str | None:
        if not (email := os.environ.get("PPS_EMAIL", "").strip().lower()):
            raise LoginError(f"{self._root} needs a login: {self._advice}")
        return basic_login(email, email) if origin(url) == origin(self._url) else None

    def _list_folder(self, folder: str) -> Sequence[Entry]:
        return self._granules_among(_names_in(with_retries(lambda: self._read_folder(folder))), folder)

    def _granules_among(self, names: set[str], folder: str) -> Sequence[Entry]:
        wanted = [name for name in names if self._is_ku(name) and is_plain_name(name) and has_usual_name(name)]
        if names and not wanted and not self.is_archive:
            raise SourceError(f"the listing of {self._root} has {len(names):,} names, but none of a 2A-Ku granule")
        return [Entry.named(f"{self._root}{folder}{quote(name)}") for name in wanted]

    def _is_ku(self, name: str) -> bool:
        """The archive's folders mix products. The feed's holds one, so there a new style of name is tried."""
        return bool(_KU.match(name) or not (self.is_archive or _ANY_PRODUCT.match(name)))

    def _read_folder(self, folder: str) -> Sequence[str]:
        """A folder with nothing in it comes as a web page, and so do a login page and a notice of maintenance."""
        with self._client.request(f"{self._url}/text{folder}", self._login) as response:
            status, body = response.status_code, read_body(response)
        if status == 404 and self.is_archive:  # A day may have no folder, but the feed always has one.
            return []
        if status != 404 and is_login_page(body):
            raise LoginError(str(self.login_advice))
        if status != 200 or not body.strip():
            raise SourceError(f"{origin(self._url)} sent no listing of {folder} (status {status}, {len(body)} bytes)")
        if not is_page(body):
            ListingSize(self._root + folder).check_entries(max(body.count(b"\n"), body.count(b"\r")))
            return [line.decode("utf-8-sig", "replace").strip() for line in body.splitlines() if line.strip()]
        if _OUT_OF_ORDER.search(body) or not (self.is_archive or _NOTHING_THERE.search(body)):
            raise SourceError(f"{origin(self._url)} sent a web page in place of the listing of {folder}")
        return []


def _names_in(lines: Sequence[str]) -> set[str]:
    return {line.rpartition("/")[2] for line in lines if "/../" not in f"/{line}/"}


def _days_of(selection: Selection) -> list[date]:
    """An orbit is filed under the day of its start, so the day before the period is one of them."""
    if selection.start is None:
        raise ConfigError("pps://archive is listed day by day, so it needs --start")
    now = datetime.now(UTC)
    first = max(selection.start.astimezone(UTC).date() - timedelta(1), _LAUNCH)
    last = min(selection.end or now, now).astimezone(UTC).date()
    return [first + timedelta(day) for day in range((last - first).days + 1)]
