"""A mock of PPS and Earthdata on loopback, written from their public descriptions.

Its settings play the alternatives.
"""

import base64
import json
import re
import socket
import ssl
import struct
import threading
import time
from collections import deque
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote, unquote, urlsplit

from dateutil.parser import isoparse

from kustream.granules.names import start_in_name, stop_in_name, version_in_name

EMAIL, TOKEN, USER, PASSWORD, SIGNATURE = "user@example.org", "t0ken-s3cret", "some-user", "pa55word", "s1gnature"
LOGIN_PAGE = b"<!DOCTYPE html><html><title>Login</title><input type=password></html>"


def basic(user, password):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


SECRETS = (EMAIL, TOKEN, USER, PASSWORD, SIGNATURE, basic(EMAIL, EMAIL)[6:], basic(USER, PASSWORD)[6:])


def nasa_name(day, *, hour=0, version="V07A", live=False):
    """Of a granule of 30 minutes on `day`, such as 20200101."""
    times = f"{day}-S{hour:02}4500-E{(hour + 1) % 24:02}1459"
    return (
        f"2A.GPM.Ku.V920211125.{times}.{version}.RT-H5"
        if live
        else f"2A.GPM.Ku.V9-20211125.{times}.000001.{version}.HDF5"
    )


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def reply(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def fail(self, fault):
        """`fault` is "reset", the arguments of `reply`, or a function that answers the request."""
        if callable(fault):
            fault(self)
        elif fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
            self.close_connection = True
        else:
            self.reply(*fault)

    def log_message(self, *_):
        pass


class Nasa:
    def __init__(self, certificate=None):
        self.feed, self.archive, self.outside_box = {}, {}, set()
        self.extra_lines, self.line_end, self.nothing = [], "\n", (404, b"<html>Not Found</html>")
        self.ranges, self.file_prefix, self.refusal = "honoured", "", (401, LOGIN_PAGE)
        self.page_size, self.redirects, self.makes_tokens, self.is_approved = 2000, True, True, True
        self.token, self.email, self.bytes_per_second, self.gives_length = TOKEN, EMAIL, None, True
        self.listing_faults, self.file_faults, self.broken = deque(), deque(), {}
        """Each is a fault's name, or what `Handler.fail` takes. `broken` has one that lasts, by file name."""
        self.outage, self.listing_fault, self.missing_file = None, None, (404, b"<html>Not Found</html>")
        """The fault of every request, that of every listing, and that of a file that is not there."""
        self.requests, self.downloads, self.sending, self.most_at_once = [], [], 0, 0
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._servers = [self._serve(certificate), self._serve(None)]
        self.url = f"http{'s' if certificate else ''}://127.0.0.1:{self._servers[0].server_port}"
        self.other_url = f"http://127.0.0.1:{self._servers[1].server_port}"

    @property
    def environment(self):
        return {
            "KUSTREAM_PPS_URL": self.url,
            "KUSTREAM_CMR_URL": self.url,
            "PPS_EMAIL": EMAIL.title(),
            "EARTHDATA_TOKEN": TOKEN,
        }

    def add(self, *paths, live=False):
        (self.feed if live else self.archive).update({path.name: path.read_bytes() for path in paths})

    def close(self):
        self._closed.set()
        for server in self._servers:
            server.shutdown()
            server.server_close()

    def _serve(self, certificate):
        nasa = self

        class NasaHandler(Handler):
            def do_GET(self):
                nasa.requests.append((self.server is nasa._servers[1], self.path, dict(self.headers)))
                with suppress(ConnectionError):
                    nasa.route(self)

            do_POST = do_GET

        server = ThreadingHTTPServer(("127.0.0.1", 0), NasaHandler)
        server.handle_error = lambda *_: None
        if certificate:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            certificate.configure_cert(context)
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        return server

    def route(self, request):
        path, query = unquote(urlsplit(request.path).path), parse_qs(urlsplit(request.path).query)
        login, name = request.headers.get("Authorization"), path.rpartition("/")[2]
        if self.outage:
            request.fail(self.outage)
        elif path.endswith(("/", ".umm_json")) and (fault := self._next_listing_fault()):
            request.fail(fault)
        elif path == "/search/granules.umm_json":
            self._search(request, query)
        elif path.startswith("/signed/"):
            request.reply(400) if login else self._send(request, name, self.archive)
        elif path.startswith(("/api/", "/oauth/")):
            self._log_in(request, path, query, login)
        elif path.startswith("/data/"):
            self._gateway(request, path, name, login)
        elif login != basic(self.email, self.email):
            request.reply(*self.refusal)
        elif not name:
            self._list(request, path.removeprefix("/text"))
        else:
            files = self._folder(path.removeprefix(self.file_prefix).removesuffix(name))
            self._send(request, name, files if path.startswith(self.file_prefix) else {})

    def _next_listing_fault(self):
        with self._lock:
            return self.listing_fault or (self.listing_faults and self.listing_faults.popleft())

    def _folder(self, folder):
        if folder == "/radar/KuL2/":
            return self.feed
        found = re.fullmatch(r"/(?:gpmdata|gpmallversions/(V\d\d))/(\d{4})/(\d\d)/(\d\d)/radar/", folder)
        newest = max((version_in_name(name)[:3] for name in self.archive), default=None)
        day, version = (f".{''.join(found.groups()[1:])}-S", found[1] or newest) if found else ("/", "")
        return {name: content for name, content in self.archive.items() if day in name and f".{version}" in name}

    def _list(self, request, folder):
        lines = [folder + name for name in sorted(self._folder(folder), reverse=True)]
        others = [line.replace(".Ku.", kind) for line in lines for kind in (".Ka.", ".Ku.SLH.")]
        request.reply(
            *(200, self.line_end.join([*lines, *others, *self.extra_lines, ""]).encode()) if lines else self.nothing
        )

    def _search(self, request, query):
        first = int(request.headers.get("CMR-Search-After", 0))
        start, end = map(isoparse, query.get("temporal[]", ["1990-01-01T00:00Z,2100-01-01T00:00Z"])[0].split(","))
        names = [
            name
            for name in sorted(self.archive, reverse=True)
            if f".V{query['version'][0]}" in name and query["short_name"] == ["GPM_2AKu"]
            if "temporal[]" not in query or (start_in_name(name) <= end and stop_in_name(name) >= start)
            if not ("bounding_box" in query and name in self.outside_box)
        ]
        page = names[first : first + min(self.page_size, int(query["page_size"][0]))]
        body = json.dumps({"hits": len(names), "items": [{"umm": self._record(name)} for name in page]})
        request.reply(200, body.encode(), {"CMR-Hits": len(names), "CMR-Search-After": first + len(page)})

    def _record(self, name):
        times = {"BeginningDateTime": start_in_name(name), "EndingDateTime": stop_in_name(name)}
        return {
            "RelatedUrls": [
                {"Type": "GET DATA VIA DIRECT ACCESS", "URL": f"s3://protected/{name}"},
                {"Type": "GET DATA", "URL": f"{self.url}/data/GPM_L2/{quote(name)}"},
            ],
            "TemporalExtent": {"RangeDateTime": {key: f"{time:%FT%T}.000Z" for key, time in times.items()}},
            "DataGranule": {"ArchiveAndDistributionInformation": [{"Size": len(self.archive[name]) / 1e6}]},
        }

    def _log_in(self, request, path, query, login):
        if login != basic(USER, PASSWORD):
            request.reply(*self.refusal)
        elif path.startswith("/oauth/"):
            request.reply(302, b"", {"Location": query["state"][0], "Set-Cookie": "session=known; Path=/"})
        else:
            request.reply(*(200, json.dumps({"access_token": self.token}).encode()) if self.makes_tokens else [404])

    def _gateway(self, request, path, name, login):
        if login != f"Bearer {self.token}" and "session=known" not in request.headers.get("Cookie", ""):
            request.reply(302, b"", {"Location": f"/oauth/authorize?state={quote(path)}"})
        elif not self.is_approved:
            request.reply(
                403, b'{"error_description": "EULA Acceptance Failure", "resolution_url": "https://x.test/approve"}'
            )
        elif self.redirects:
            request.reply(303, b"", {"Location": f"{self.other_url}/signed/{quote(name)}?X-Amz-Signature={SIGNATURE}"})
        else:
            self._send(request, name, self.archive)

    def _send(self, request, name, files):
        if name not in files:
            return request.fail(self.missing_file)
        with self._lock:
            fault = self.broken.get(name) or (self.file_faults.popleft() if self.file_faults else None)
        content = files[name][: len(files[name]) // 2] if fault == "being written" else files[name]
        asked = int(re.match(r"bytes=(\d+)", request.headers.get("Range", "bytes=0"))[1])
        if fault not in (None, "being written", "break", "stall"):
            return request.fail(fault)
        if asked and self.ranges == "refused":
            return request.reply(416)
        offset = asked if self.ranges == "honoured" else 0
        headers = {"Content-Length": len(content) - offset if self.gives_length else None, "ETag": f'"{hash(content)}"'}
        headers["Content-Range"] = f"bytes {offset}-{len(content) - 1}/{len(content)}" if offset else None
        request.reply(206 if offset else 200, b"", headers)
        request.close_connection = bool(fault) or not self.gives_length
        self.downloads.append((name, offset))
        self._trickle(request, content[offset : offset + len(content) // 3 if fault in ("break", "stall") else None])
        return self._closed.wait(60) if fault == "stall" else None

    def _trickle(self, request, content):
        with self._lock:
            self.sending += 1
            self.most_at_once = max(self.most_at_once, self.sending)
        began, step = time.monotonic(), 1 << 16
        try:
            for start in range(0, len(content), step):
                if self.bytes_per_second:
                    self._closed.wait(began + (start + step) / self.bytes_per_second - time.monotonic())
                request.wfile.write(content[start : start + step])
        finally:
            with self._lock:
                self.sending -= 1
