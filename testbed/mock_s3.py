"""A mock of one S3 bucket on loopback, for the faults that a real server cannot be made to show."""

import hashlib
import re
import threading
from collections import deque
from contextlib import suppress
from http.server import ThreadingHTTPServer
from urllib.parse import parse_qs, quote_plus, unquote, urlsplit

from testbed.nasa import Handler


def error(status, code):
    return status, f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()


def page(items=(), *, is_cut=False, token=None):
    """`items` are (key, ETag, size)."""
    contents = "".join(
        f'<Contents><Key>{quote_plus(key, "/")}</Key><ETag>"{etag}"</ETag><Size>{size}</Size>'
        "<LastModified>2020-01-01T00:00:00.000Z</LastModified></Contents>"
        for key, etag, size in items
    )
    rest = f"<NextContinuationToken>{token}</NextContinuationToken>" if token else ""
    return (
        '<?xml version="1.0"?><ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/">'
        f"<EncodingType>url</EncodingType><IsTruncated>{str(is_cut).lower()}</IsTruncated>{rest}{contents}"
        "</ListBucketResult>"
    ).encode()


class MockS3:
    """The bucket `radar`, for a user who has the usual right to `incoming/*` and no other."""

    address = "s3://radar/incoming"

    def __init__(self):
        self.objects, self.page_size = {}, 1000
        self.listing_faults, self.broken = deque(), {}
        """As in `Nasa`."""
        self.outage, self.listing_fault, self.requests = None, None, []
        self.missing_file = error(404, "NoSuchKey")
        mock = self

        class BucketHandler(Handler):
            def do_GET(self):
                mock.requests.append(self.path)
                parts = urlsplit(self.path)
                with suppress(ConnectionError):
                    if mock.outage:
                        self.fail(mock.outage)
                    elif key := unquote(parts.path).removeprefix("/radar").removeprefix("/"):
                        mock._send(self, key)
                    else:
                        mock._list(self, {name: values[0] for name, values in parse_qs(parts.query).items()})

            do_HEAD = do_GET

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), BucketHandler)
        self._server.handle_error = lambda *_: None
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def _describe(self, key):
        return key, hashlib.md5(self.objects[key]).hexdigest(), len(self.objects[key])

    def _list(self, request, query):
        prefix, after = query.get("prefix", ""), bytes.fromhex(query.get("continuation-token", "")).decode("latin-1")
        if fault := self.listing_fault or (self.listing_faults and self.listing_faults.popleft()):
            return request.fail(fault)
        if not prefix.startswith("incoming/"):
            return request.reply(*error(403, "AccessDenied"))
        keys = sorted(key for key in self.objects if key.startswith(prefix) and key > after)
        keys, is_cut = keys[: self.page_size], len(keys) > self.page_size
        return request.reply(
            200, page(map(self._describe, keys), is_cut=is_cut, token=is_cut and keys[-1].encode().hex())
        )

    def _send(self, request, key):
        if not key.startswith("incoming/"):
            return request.reply(*error(403, "AccessDenied"))
        if key not in self.objects:
            return request.fail(self.missing_file)
        if fault := self.broken.get(key.rpartition("/")[2]):
            return request.fail(fault)
        content, headers = self.objects[key], {"ETag": f'"{self._describe(key)[1]}"'}
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))):
            return request.reply(200, content, headers)
        part = content[int(span[1]) : int(span[2] or len(content)) + 1]
        headers["Content-Range"] = f"bytes {span[1]}-{int(span[1]) + len(part) - 1}/{len(content)}"
        return request.reply(206, part, headers)
