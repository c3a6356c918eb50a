"""The Earthdata login in each of its usual forms, and the hosts that may be shown it."""

import json
import netrc
import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from urllib.parse import urlsplit

import requests

from kustream.core.errors import LoginError, SourceError
from kustream.sources.web import Client, basic_login, origin, read_body
from kustream.system.files import printable

LOGIN_HOST = "urs.earthdata.nasa.gov"
ADVICE = (
    "Earthdata refused the login; set EARTHDATA_TOKEN to a new token (one lasts 60 days), "
    "or check EARTHDATA_USERNAME and EARTHDATA_PASSWORD or your .netrc"
)
_NASA = re.compile(r"https://([a-z0-9-]+\.)+(earthdata|earthdatacloud|eosdis)\.nasa\.gov")


class Login:
    """`other_server` stands in for all of Earthdata, its login host included."""

    def __init__(self, other_server: str | None) -> None:
        self._other = other_server and origin(other_server)
        self._origin = self._other or f"https://{LOGIN_HOST}"
        self._token: str | None = None
        self._lock = threading.Lock()
        self.client = Client(self._refused)

    def for_download(self, first_url: str) -> Callable[[str], str | None]:
        """The token goes to the data host alone, and the password to the login host alone."""

        def authorization(url: str) -> str | None:
            if self._asks_for_password(url):
                return self._password()
            is_trusted = origin(url) == origin(first_url) and (
                origin(url) == self._other or _NASA.fullmatch(origin(url))
            )
            return (
                f"Bearer {token}" if is_trusted and not _is_signed(url) and (token := self._current_token()) else None
            )

        return authorization

    def renew(self) -> bool:
        """Forget a token that was made from the password. Returns whether there was one."""
        with self._lock:
            had_one, self._token = bool(self._token), None
        return had_one

    def _asks_for_password(self, url: str) -> bool:
        return origin(url) == self._origin and urlsplit(url).path.startswith("/oauth/")

    def _current_token(self) -> str:
        if given := os.environ.get("EARTHDATA_TOKEN", "").strip().removeprefix("Bearer "):
            if not re.fullmatch(r"[!-~]+", given):
                raise LoginError("EARTHDATA_TOKEN holds a space or a line break; set it to the token alone")
            return given
        with self._lock:
            if self._token is None:
                self._token = self._ask_for_token()
            return self._token

    def _ask_for_token(self) -> str:
        """Empty if the host makes none. The data host then redirects to where the password is asked."""
        if not (password := self._password()):
            forms = (
                f"EARTHDATA_TOKEN, or EARTHDATA_USERNAME and EARTHDATA_PASSWORD, or an entry for {LOGIN_HOST} in .netrc"
            )
            raise LoginError(f"downloading from Earthdata needs a login: set {forms}")
        url = f"{self._origin}/api/users/find_or_create_token"
        with self.client.request(url, lambda to: password if to == url else None, "POST") as response:
            body = read_body(response)
        with suppress(ValueError, KeyError, TypeError):
            return str(json.loads(body)["access_token"])
        return ""

    def _password(self) -> str | None:
        user, password = os.environ.get("EARTHDATA_USERNAME"), os.environ.get("EARTHDATA_PASSWORD")
        if user and password:
            return basic_login(user, password)
        try:
            hosts = netrc.netrc(os.environ.get("NETRC") or os.path.expanduser("~/.netrc")).hosts
        except OSError:
            return None
        except (netrc.NetrcParseError, UnicodeError):
            raise LoginError("your .netrc cannot be parsed; mend it, or set EARTHDATA_TOKEN") from None
        entry = hosts.get(str(urlsplit(self._origin).hostname)) or hosts.get(LOGIN_HOST)
        return entry and basic_login(entry[0], entry[2])

    def _refused(self, response: requests.Response, body: bytes) -> SourceError:
        text, server = body.decode(errors="replace"), origin(response.url)
        if re.search(r"eula|resolution_url|approve|pre authorization", text, re.IGNORECASE):
            link = re.search(r'"resolution_url":\s*"(https?://[^"\s]+)"', text)
            where = printable(link[1], 200) if link else f"https://{LOGIN_HOST}/profile"
            return LoginError(
                f'Earthdata needs you to approve the application "NASA GESDISC DATA ARCHIVE" once, at {where}'
            )
        if _is_signed(response.url) or not (server == self._other or _NASA.fullmatch(server)):
            return SourceError(f"{server} refused a link from Earthdata, which may have expired")
        return LoginError(ADVICE)


def _is_signed(url: str) -> bool:
    """A link that carries its own permission is refused if it comes with another."""
    return "signature=" in urlsplit(url).query.lower()
