"""HTTP for PPS and Earthdata. It follows redirects itself, so that each login goes only where it belongs."""

import base64
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import urljoin, urlsplit

import requests
import urllib3

from kustream.core.errors import ConfigError, GranuleError, LoginError, SourceError
from kustream.sources.limits import read_page
from kustream.sources.source import BLOCK_BYTES, Stream, is_page
from kustream.system.files import printable

_MAX_REDIRECTS = 10
_LOGIN_WORDS = re.compile(r"password|\blog ?-?in\b|\bsign ?-?in\b|unauthori[sz]ed|authenticat|authoriz", re.IGNORECASE)


def timeout_seconds() -> float:
    """How long a server may be silent."""
    with suppress(ValueError):
        if 0 < (seconds := float(os.environ.get("KUSTREAM_NETWORK_TIMEOUT") or 20)) < 1e6:
            return seconds
    raise ConfigError("KUSTREAM_NETWORK_TIMEOUT must be a number of seconds above 0")


def server_url(variable: str, default: str) -> str:
    """A server's address, which an environment variable may change."""
    url = os.environ.get(variable, "").strip().rstrip("/") or default
    if not re.fullmatch(r"(?i)https?://(\[[\w:.%]+\]|[^/@?#\s:]+)(:\d{1,5})?(/[^@?#\s]*)?", url):
        raise ConfigError(f"{variable} must be an address such as https://host:port, with no login in it")
    return url


def proxy_failure(url: str) -> SourceError:
    """The error for a proxy that cannot be used for `url`. It names the variable, and never a login in its value."""
    usual = (f"{urlsplit(url).scheme}_proxy", "all_proxy")
    # As in urllib, the lower-case name wins.
    names = sorted((name for name, value in os.environ.items() if value and name.lower() in usual), reverse=True)
    names.sort(key=lambda name: usual.index(name.lower()))
    where = f"the proxy that {names[0]} names" if names else "the system's proxy"
    return SourceError(
        f"{where} does not work, so {origin(url)} was not asked; correct it, or add the host to no_proxy"
    )


def origin(url: str) -> str:
    """Scheme, host and port. It is all that messages show of a URL, whose query may hold a signature."""
    try:
        parts = urlsplit(url)
        port = "" if parts.port in (None, {"http": 80, "https": 443}.get(parts.scheme)) else f":{parts.port}"
    except ValueError:
        raise SourceError("a server named an address that is not valid") from None
    return printable(f"{parts.scheme}://{parts.hostname}{port}")


def is_login_page(content: bytes) -> bool:
    return is_page(content) and bool(_LOGIN_WORDS.search(content[: 1 << 20].decode(errors="ignore")))


class Client:
    """`refused` makes the error for a status of 401 or 403, given the response and the start of its body."""

    def __init__(self, refused: Callable[[requests.Response, bytes], SourceError]) -> None:
        self._refused = refused
        self._sessions: dict[str, requests.Session] = {}
        """One for each origin, because cookies alone do not tell ports apart."""

    @contextmanager
    def request(
        self, url: str, login: Callable[[str], str | None], method: str = "GET", **options: Any
    ) -> Iterator[requests.Response]:
        """The response at the end of any redirects. `login` gives the Authorization for each URL on the way, if any.

        Of the failures only 400, 404, 410 and 416 are left to the caller.
        """
        for _ in range(_MAX_REDIRECTS):
            with _translate_errors(url), self._send(method, url, login(url), options) as response:
                if not response.is_redirect:
                    self._check(response)
                    yield response
                    return
                before, url = url, urljoin(url, response.headers["Location"])
            if not url.lower().startswith(("https://", before.lower().partition("//")[0])):
                raise SourceError(f"{origin(before)} redirects to {origin(url)}, which is not encrypted; not followed")
            options.pop("params", None)
        raise self._refused(response, b"")  # A refused login redirects to the login page without end.

    def _send(self, method: str, url: str, authorization: str | None, options: dict[str, Any]) -> requests.Response:
        def sign(request: requests.PreparedRequest) -> requests.PreparedRequest:
            request.headers.update({"Authorization": authorization} if authorization else {})
            return request

        session = self._sessions.setdefault(origin(url), requests.Session())
        session.headers["User-Agent"] = "kustream"
        authorities = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("SSL_CERT_FILE") or True
        # Without an `auth` of our own, requests would take one from .netrc.
        fixed: dict[str, Any] = {"auth": sign, "allow_redirects": False, "stream": True, "verify": authorities}
        fixed.setdefault("timeout", options.get("timeout") or timeout_seconds())
        return session.request(method, url, **options | fixed)

    def _check(self, response: requests.Response) -> None:
        if response.status_code in (401, 403):
            raise self._refused(response, response.raw.read(1 << 16, decode_content=True))
        if response.status_code not in (200, 201, 206, 400, 404, 410, 416):
            raise SourceError(
                f"{origin(response.url)} answered with status {response.status_code}", _retry_after(response)
            )

    @contextmanager
    def stream(self, url: str, login: Callable[[str], str | None], offset: int) -> Iterator[Stream]:
        """A file's content, from `offset` if the server can do that."""
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={offset}-"} if offset else {})
        with self.request(url, login, headers=headers) as response:
            if response.status_code in (404, 410):
                raise GranuleError(
                    "download", f"{origin(response.url)} has no such file (status {response.status_code})"
                )
            if response.status_code in (200, 206):
                yield _stream(response)
                return
        if not offset:
            raise SourceError(f"{origin(response.url)} answered with status {response.status_code}")
        with self.stream(url, login, 0) as whole:  # It refuses the range.
            yield whole


def read_body(response: requests.Response) -> bytes:
    """A listing or another reply that is no file, within the limits."""
    return read_page(_blocks(response), origin(response.url))


def _stream(response: requests.Response) -> Stream:
    headers = response.headers
    revision = headers.get("ETag") or headers.get("Last-Modified")
    if response.status_code == 206:
        if not (span := re.fullmatch(r"bytes (\d+)-\d+/(\d+|\*)", headers.get("Content-Range", "").strip())):
            raise SourceError(f"{origin(response.url)} sent part of a file without saying which")
        return Stream(_blocks(response), int(span[1]), int(span[2]) if span[2].isdigit() else None, revision)
    length = headers.get("Content-Length", "") if headers.get("Content-Encoding", "identity") == "identity" else ""
    return Stream(_blocks(response), 0, int(length) if length.isdecimal() else None, revision)


def _blocks(response: requests.Response) -> Iterator[bytes]:
    """As they come, so that nothing that arrived before a break is lost."""
    with _translate_errors(response.url):
        while block := response.raw.read1(BLOCK_BYTES, decode_content=True):
            yield block


def _retry_after(response: requests.Response) -> float:
    text = response.headers.get("Retry-After", "").strip()
    try:
        return max(
            0, min(float(text) if text[:1].isdigit() else parsedate_to_datetime(text).timestamp() - time.time(), 86400)
        )
    except ValueError:
        return 0


@contextmanager
def _translate_errors(url: str) -> Iterator[None]:
    """Raise `SourceError` for those of requests, whose messages quote the whole URL with any signature in it."""
    try:
        yield
    except (requests.exceptions.ProxyError, requests.exceptions.InvalidProxyURL):
        raise proxy_failure(url) from None
    except requests.exceptions.SSLError as error:
        if reason := re.search(r"certificate verify failed: ([^(]*)", str(error)):
            advice = "if an authority of your own signed it, name its file in REQUESTS_CA_BUNDLE"
            raise LoginError(
                f"the TLS certificate of {origin(url)} is not trusted ({reason[1].strip()}); {advice}"
            ) from None
        raise SourceError(f"the TLS connection to {origin(url)} failed") from None
    except (requests.Timeout, urllib3.exceptions.TimeoutError):
        raise SourceError(f"{origin(url)} timed out: it was silent for too long") from None
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        # A proxy's address that cannot be used, as one of SOCKS, is reported like a server's.
        if isinstance(error, ValueError) and requests.utils.select_proxy(url, requests.utils.get_environ_proxies(url)):
            raise proxy_failure(url) from None
        if reason := re.search(r"\[(?:Errno|WinError) -?\d+\] ([\w ]+)", str(error)):
            raise SourceError(f"cannot reach {origin(url)}: {reason[1]}") from None
        raise SourceError(f"the connection to {origin(url)} broke off") from None


def basic_login(user: str, password: str) -> str:
    """The value of an Authorization header."""
    return "Basic " + base64.b64encode(f"{user}:{password}".encode(errors="replace")).decode()
