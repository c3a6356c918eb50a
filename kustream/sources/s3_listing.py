"""Read the pages of a bucket's listing within the limits, and notice when they do not add up.

botocore reads a reply of any length, takes a tenth of a second to parse a page, and ends a listing that is cut short
as if it were whole. So it only signs and sends these requests.
"""

import re
from collections.abc import Callable, Iterator
from datetime import datetime
from types import SimpleNamespace
from typing import Any, NamedTuple
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from urllib3.exceptions import ProtocolError

from kustream.core.errors import SourceError
from kustream.sources.limits import ListingSize, read_page
from kustream.sources.rules import IncompleteListing
from kustream.sources.source import BLOCK_BYTES
from kustream.sources.web import origin
from kustream.system.files import printable


class ListedObject(NamedTuple):
    key: str
    size: int
    etag: str
    modified: str

    def modified_at(self) -> float:
        """Unix time. Only a store needs it, so it is not parsed with the page."""
        try:
            return datetime.fromisoformat(self.modified).timestamp()
        except ValueError:
            raise SourceError(f"the bucket's listing gives no valid time for {printable(self.key)}") from None


class Page(NamedTuple):
    objects: list[ListedObject]
    body: bytes
    is_last: bool
    token: str | None


def take_over_listings(client: Any) -> None:
    """From now on, the client's `list_objects_v2` returns a `Page` under the key "Page"."""
    from botocore.awsrequest import AWSResponse

    def send(request: Any, **_: Any) -> Any:
        request.stream_output = True
        response = client._endpoint.http_session.send(request)
        try:
            body = read_page(response.raw.stream(BLOCK_BYTES), origin(request.url))
        except BaseException as error:
            response.raw.close()
            if isinstance(error, ProtocolError):
                raise IncompleteListing("the bucket's server broke off its listing") from None
            raise
        return AWSResponse(request.url, response.status_code, response.headers, SimpleNamespace(stream=lambda: [body]))

    def parse(response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **_: Any) -> None:
        if response_dict["status_code"] == 200:
            customized_response_dict["Page"] = _parse_page(response_dict["body"])
            response_dict["body"] = b"<ListBucketResult/>"

    client.meta.events.register("before-send.s3.ListObjectsV2", send)
    client.meta.events.register("before-parse.s3.ListObjectsV2", parse)


def all_pages(get_page: Callable[[str | None], Page], address: str, size: ListingSize) -> Iterator[ListedObject]:
    """`get_page` takes the token of the page before."""
    token, tokens = None, set[str]()
    while True:
        page = get_page(token)
        size.add_page(page.body, len(page.objects))
        yield from page.objects
        if page.is_last:
            return
        if not (token := page.token):
            raise IncompleteListing(f"the listing of {address} is cut short, with no token for its next page")
        if token in tokens:
            raise IncompleteListing(f"the listing of {address} repeats a page's token, so it would never end")
        tokens.add(token)


def _parse_page(body: bytes) -> Page:
    try:
        root = ElementTree.fromstring(body)
        if not re.search(r"List(Bucket|Objects)", root.tag):
            raise ValueError(root.tag)
        ns = root.tag[: root.tag.find("}") + 1]  # ElementTree puts the namespace before each tag, as {namespace}.
        decode = unquote_plus if root.findtext(f"{ns}EncodingType") == "url" else str
        key, size, etag, modified = (ns + tag for tag in ("Key", "Size", "ETag", "LastModified"))
        fields = (item.findtext for item in root.findall(f"{ns}Contents"))
        objects = [
            ListedObject(decode(text(key, "")), int(text(size, "")), text(etag, "").strip('"'), text(modified, ""))
            for text in fields
        ]
    except (ElementTree.ParseError, ValueError, LookupError):
        raise SourceError("the bucket's server sent something else in place of a listing, or broke it off") from None
    token = root.findtext(f"{ns}NextContinuationToken")
    is_last = root.findtext(f"{ns}IsTruncated", "true" if token else "false").strip().lower() != "true"
    return Page(objects, body, is_last, token)
