"""Listings that never end, or are far too large, as a `listing_fault` of the mocks."""

import itertools
import json

from kustream.sources import limits
from testbed import mock_s3

_PAGED = (
    "endless pages",
    "endless entries",
    "large pages, endless bytes",
    "one reply, endless bytes",
    "one reply, tiny elements",
    "dense pages, endless elements",
)
CASES = [
    ("pps://nrt", "endless entries"),
    ("pps://nrt", "one reply, endless bytes"),
    *((kind, case) for kind in ("earthdata://GPM_2AKu", "s3") for case in _PAGED),
]
"""Each case ends with the unit of the limit that it passes."""


def listing(address, case):
    if case == "one reply, endless bytes":
        return _endless_reply
    if address.startswith("pps"):
        return 200, b"/radar/KuL2/g.h5\n" * (limits.MAX_PAGE_BYTES // 17)
    if case == "one reply, tiny elements":
        return 200, (b"<a/>" if address.startswith("s3") else b"[[],") * (limits.MAX_PAGE_BYTES // 4)
    entries = 1000 if case == "endless entries" else 1
    padding = b" " * (limits.MAX_PAGE_BYTES // 2 * ("large" in case))
    if "dense" in case:
        padding = (b"<a/>" if address.startswith("s3") else b"0.5,") * (limits.MAX_PAGE_ELEMENTS // 2)
    return (_bucket_pages if address.startswith("s3") else _catalogue_pages)(entries, padding)


def _endless_reply(request):
    request.reply(200, b"", {"Content-Length": None})
    request.close_connection, block = True, b"x" * (1 << 16)
    while True:
        request.wfile.write(block)


def _bucket_pages(entries, padding):
    items = [(f"incoming/PAGE/{number}.h5", "0" * 32, 1) for number in range(entries)]
    template, pages = (
        mock_s3.page(items, is_cut=True, token="PAGE").replace(b"<Contents>", padding + b"<Contents>", 1),
        itertools.count(),
    )
    return lambda request: request.reply(200, template.replace(b"PAGE", b"%06d" % next(pages)))


def _catalogue_pages(entries, padding):
    """Each page counts one more granule than have been sent."""
    times = dict.fromkeys(("BeginningDateTime", "EndingDateTime"), "2020-01-01T00:00:00.000Z")
    links = ([{"Type": "GET DATA", "URL": f"http://127.0.0.1:9/PAGE/{number}.h5"}] for number in range(entries))
    items = [{"umm": {"RelatedUrls": link, "TemporalExtent": {"RangeDateTime": times}}} for link in links]
    template, pages = json.dumps(items).encode(), itertools.count(1)

    def answer(request):
        page = next(pages)
        body = b'{"hits": %d, "items": %s, ' % (page * entries + 1, template.replace(b"PAGE", b"%d" % page))
        request.reply(200, body + b'"padding": [%s0]}' % padding, {"CMR-Search-After": page})

    return answer
