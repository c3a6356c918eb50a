"""NASA Earthdata: search in its catalogue (CMR), and download over HTTPS.

    kustream fetch earthdata://GPM_2AKu --start 2023-01-01 --end 2023-01-31 --bbox 150,-30,155,-24 --out granules

Searching needs no login; `earthdata_login.py` has the one for downloads. KUSTREAM_CMR_URL names another server.
"""

import functools
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urlsplit

from kustream.core.errors import ConfigError, GranuleError, LoginError, SourceError
from kustream.sources.earthdata_login import ADVICE, Login
from kustream.sources.entry import Entry
from kustream.sources.folder import has_usual_name
from kustream.sources.limits import ListingSize
from kustream.sources.retries import ATTEMPTS, until_whole, with_retries
from kustream.sources.rules import IncompleteListing
from kustream.sources.selection import Selection
from kustream.sources.source import Stream, is_plain_name
from kustream.sources.versions import ONLINE_VERSIONS
from kustream.sources.web import Client, origin, read_body, server_url, timeout_seconds
from kustream.system.files import printable

_CMR = "https://cmr.earthdata.nasa.gov"
_PAGE_SIZE = 1000
_SEARCH_TIMEOUTS = 9
"""The catalogue may work on a query for 170 s. This many network timeouts are 180 s, unless that was changed."""
_BAD_RECORD = "Earthdata's catalogue sent a record that is not laid out as a granule's"
_ADDRESS = re.compile(
    r"earthdata://(?P<collection>[\w.-]+)(/(?P<version>\d\d)/(?P<start>\d{8}T\d{6})/(?P<name>[^/?#]+))?"
)


class _Page(NamedTuple):
    records: Sequence[Any]
    hits: int
    """How many records the whole search has just now."""
    search_after: str | None
    body: bytes


class _Record(NamedTuple):
    """The little that is kept of each record until the last page has come."""

    urls: tuple[str, ...]
    start: str
    stop: str
    megabytes: float


class Earthdata:
    """A granule's address holds what it takes to find it in the catalogue again, and no URL."""

    filters_by_box, is_archive, lists_with_login = True, True, False
    login_advice: str | None = ADVICE

    def __init__(self, address: str) -> None:
        if not (found := _ADDRESS.fullmatch(address)):
            raise ConfigError(f"unknown source {address}; name a collection, as in earthdata://GPM_2AKu")
        self.address, self._collection, self._is_one = address, found["collection"], bool(found["name"])
        server = server_url("KUSTREAM_CMR_URL", _CMR)
        self._search_url = re.sub(r"(/search(/granules(\.umm_json)?)?)?$", "", server) + "/search/granules.umm_json"
        self._login = Login(None if origin(server) == _CMR else server)
        self._catalogue = Client(
            lambda response, _: SourceError(f"{origin(server)} refused the search (status {response.status_code})")
        )
        self._urls: dict[str, str] = {}

    def list(self, selection: Selection) -> list[Entry]:
        if self._is_one:
            return [Entry.named(self.address)]
        versions = [selection.version[1:3]] if selection.version else [version[1:] for version in ONLINE_VERSIONS]
        found = {
            entry: url for version in versions for entry, url in self._search(version, selection, ATTEMPTS).items()
        }
        self._urls = {entry.address: url for entry, url in found.items()}
        return list(found)

    def list_around(self, address: str) -> Sequence[Entry]:
        return list(self._search_around(address))

    def owns(self, address: str) -> bool:
        found = _ADDRESS.fullmatch(address)
        is_own = found and found["collection"] == self._collection and is_plain_name(unquote(found["name"] or ""))
        return bool(is_own and (not self._is_one or address == self.address))

    @contextmanager
    def open(self, address: str, offset: int) -> Iterator[Stream]:
        url = self._urls.get(address) or self._look_up(address)
        with ExitStack() as stack:
            try:
                stream = stack.enter_context(self._login.client.stream(url, self._login.for_download(url), offset))
            except LoginError:
                if not self._login.renew():
                    raise
                stream = stack.enter_context(self._login.client.stream(url, self._login.for_download(url), offset))
            yield stream

    def _look_up(self, address: str) -> str:
        for entry, url in self._search_around(address).items():
            if entry.address == address:
                return url
        raise GranuleError("download", "Earthdata's catalogue has no such granule")

    def _search_around(self, address: str) -> dict[Entry, str]:
        version, stamp, _ = address.split("/")[-3:]
        try:
            start = datetime.fromisoformat(stamp).replace(tzinfo=UTC)
            around = Selection(start, start + timedelta(seconds=2))
        except (ValueError, OverflowError):
            return {}
        return self._search(version, around, attempts=1)

    def _search(self, version: str, selection: Selection, attempts: int) -> dict[Entry, str]:
        """Each granule with its URL. `attempts` is for each page."""
        query = {"short_name": self._collection, "version": version, "page_size": str(_PAGE_SIZE)}
        if selection.start or selection.end:
            period = (selection.start or datetime(1990, 1, 1, tzinfo=UTC), selection.end or datetime.now(UTC))
            query["temporal[]"] = ",".join(
                f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}" for time in (period[0], max(period))
            )
        if selection.box:
            query["bounding_box"] = ",".join(f"{edge:g}" for edge in selection.box)
        records = until_whole(lambda: self._all_pages(query, attempts))
        found = dict(filter(None, (self._entry(record, version) for record in records)))
        if records and not found:
            raise SourceError(f"none of the {len(records):,} records of {self._collection} has a link to a granule")
        return found

    def _all_pages(self, query: dict[str, str], attempts: int) -> Sequence[_Record]:
        """The catalogue keeps no snapshot. A granule that is added or removed between two pages changes its count."""
        records: set[_Record] = set()
        size, tokens, count, counted = ListingSize(self.address), [""], 0, list[int]()
        while True:
            page = with_retries(functools.partial(self._page, query, tokens[-1]), attempts)
            counted.append(page.hits)
            hits = max(counted)
            size.check_entries(max(hits, len(page.records)))
            size.check_growth(hits - counted[0])
            on_page = list(map(_record_of, page.records))
            new = sum(record not in records for record in on_page)  # A record may come again on a later page.
            records.update(on_page)
            count += new
            size.allow_for_records(new)
            size.add_page(page.body, len(on_page))
            if count >= hits:
                return list(records)
            if not page.records or not page.search_after or page.search_after in tokens:
                raise IncompleteListing(f"Earthdata's catalogue counts {hits:,} granules, but listed only {count:,}")
            tokens.append(page.search_after)

    def _page(self, query: dict[str, str], search_after: str) -> _Page:
        headers = {"CMR-Search-After": search_after} if search_after else {}
        options = {"params": query, "headers": headers, "timeout": _SEARCH_TIMEOUTS * timeout_seconds()}
        with self._catalogue.request(self._search_url, lambda url: None, "GET", **options) as response:
            body = read_body(response)
        try:
            reply = json.loads(body)
            if response.status_code == 400:
                raise ConfigError(f"Earthdata refuses the search: {printable('; '.join(reply['errors']), 300)}")
            return _Page(list(reply["items"]), int(reply["hits"]), response.headers.get("CMR-Search-After"), body)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            raise SourceError(f"{origin(response.url)} sent no search result (status {response.status_code})") from None

    def _entry(self, record: _Record, version: str) -> tuple[Entry, str] | None:
        try:
            names = {url: unquote(urlsplit(url).path.rpartition("/")[2]) for url in record.urls}
            url = next((url for url, name in names.items() if is_plain_name(name) and has_usual_name(name)), None)
            if url is None:
                return None
            start, stop = (datetime.fromisoformat(time).replace(tzinfo=UTC) for time in (record.start, record.stop))
            rough_size = int(record.megabytes * 2**20) or None
        except (ValueError, OverflowError):
            raise SourceError(_BAD_RECORD) from None
        address = f"earthdata://{self._collection}/{version}/{start:%Y%m%dT%H%M%S}/{quote(names[url])}"
        return Entry.named(address, start=start, stop=stop, rough_size=rough_size, is_in_box=True), url


def _record_of(item: Any) -> _Record:
    try:
        umm = item["umm"]
        links = [link["URL"] for link in umm.get("RelatedUrls", ()) if link.get("Type") == "GET DATA"]
        times = umm.get("TemporalExtent", {}).get("RangeDateTime", {})
        (file, *_) = umm.get("DataGranule", {}).get("ArchiveAndDistributionInformation") or [{}]
        return _Record(
            tuple(url for url in links if url.startswith("http")),
            str(times.get("BeginningDateTime")),
            str(times.get("EndingDateTime")),
            float(file.get("Size", 0)),
        )
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
        raise SourceError(_BAD_RECORD) from None
