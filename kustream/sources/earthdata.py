"""NASA Earthdata: search in its catalogue (CMR), and download over HTTPS.

    kustream fetch earthdata://GPM_2AKu --start 2023-01-01 --end 2023-01-31 --bbox 150,-30,155,-24 --out granules

Searching needs no login; `earthdata_login.py` has the one for downloads. KUSTREAM_CMR_URL names another server.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from dateutil.parser import isoparse

from kustream.core.errors import ConfigError, GranuleError, LoginError, SourceError
from kustream.sources.earthdata_login import ADVICE, Login
from kustream.sources.entry import Entry
from kustream.sources.folder import has_usual_name
from kustream.sources.retries import with_retries
from kustream.sources.selection import Selection
from kustream.sources.source import Stream, is_plain_name
from kustream.sources.versions import ONLINE_VERSIONS
from kustream.sources.web import Client, origin, read_body, server_url, timeout_seconds
from kustream.system.files import printable

_CMR = "https://cmr.earthdata.nasa.gov"
_PAGE_SIZE = 2000
_ADDRESS = re.compile(
    r"earthdata://(?P<collection>[\w.-]+)(/(?P<version>\d\d)/(?P<start>\d{8}T\d{6})/(?P<name>[^/?#]+))?"
)


class Earthdata:
    """A granule's address holds what it takes to find it in the catalogue again, and no URL."""

    filters_by_box = is_archive = True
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
        found = {entry: url for version in versions for entry, url in self._search(version, selection).items()}
        self._urls = {entry.address: url for entry, url in found.items()}
        return list(found)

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
        version, stamp, _ = address.split("/")[-3:]
        try:
            start = isoparse(stamp).replace(tzinfo=UTC)
            around = Selection(start, start + timedelta(seconds=2))
        except (ValueError, OverflowError):
            raise GranuleError("download", f"its address holds no time, but {stamp}") from None
        for entry, url in self._search(version, around).items():
            if entry.address == address:
                return url
        raise GranuleError("download", "Earthdata's catalogue has no such granule")

    def _search(self, version: str, selection: Selection) -> dict[Entry, str]:
        query = {"short_name": self._collection, "version": version, "page_size": str(_PAGE_SIZE)}
        if selection.start or selection.end:
            period = (selection.start or datetime(1990, 1, 1, tzinfo=UTC), selection.end or datetime.now(UTC))
            query["temporal[]"] = ",".join(
                f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}" for time in (period[0], max(period))
            )
        if selection.box:
            query["bounding_box"] = ",".join(f"{edge:g}" for edge in selection.box)
        found, count, headers = dict[Entry, str](), 0, dict[str, str]()
        while True:
            items, hits, after = with_retries(lambda: self._page(query, headers))
            found |= dict(filter(None, (self._entry(item, version) for item in items)))
            count += len(items)
            if count >= hits or not items or not after or after == headers.get("CMR-Search-After"):
                break
            headers["CMR-Search-After"] = after
        if count < hits:
            raise SourceError(f"Earthdata's catalogue counts {hits:,} granules, but listed only {count:,}")
        if count and not found:
            raise SourceError(f"none of the {count:,} records of {self._collection} has a link to a granule")
        return found

    def _page(self, query: dict[str, str], headers: dict[str, str]) -> tuple[Sequence[Any], int, str | None]:
        options = {"params": query, "headers": headers, "timeout": 3 * timeout_seconds()}
        with self._catalogue.request(self._search_url, lambda url: None, "GET", **options) as response:
            body = read_body(response)
        try:
            reply = json.loads(body)
            if response.status_code == 400:
                raise ConfigError(f"Earthdata refuses the search: {printable('; '.join(reply['errors']), 300)}")
            return list(reply["items"]), int(reply["hits"]), response.headers.get("CMR-Search-After")
        except (ValueError, KeyError, TypeError):
            raise SourceError(f"{origin(response.url)} sent no search result (status {response.status_code})") from None

    def _entry(self, item: Any, version: str) -> tuple[Entry, str] | None:
        try:
            record = item["umm"]
            links = [link["URL"] for link in record.get("RelatedUrls", ()) if link.get("Type") == "GET DATA"]
            names = {url: unquote(urlsplit(url).path.rpartition("/")[2]) for url in links if url.startswith("http")}
            url = next((url for url, name in names.items() if is_plain_name(name) and has_usual_name(name)), None)
            if url is None:
                return None
            times = record["TemporalExtent"]["RangeDateTime"]
            start, stop = (isoparse(times[f"{end}DateTime"]).replace(tzinfo=UTC) for end in ("Beginning", "Ending"))
            (file, *_) = record.get("DataGranule", {}).get("ArchiveAndDistributionInformation") or [{}]
            rough_size = int(file.get("Size", 0) * 2**20) or None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise SourceError("Earthdata's catalogue sent a record that is not laid out as a granule's") from None
        address = f"earthdata://{self._collection}/{version}/{start:%Y%m%dT%H%M%S}/{quote(names[url])}"
        return Entry.named(address, start=start, stop=stop, rough_size=rough_size, is_in_box=True), url
