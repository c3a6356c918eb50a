"""A bucket, on AWS or any server that speaks S3: as a source of granules, and as a store of products and libraries.

    source: s3://bucket/incoming
    products: s3://bucket/products

The login and the server come from the usual AWS settings, such as AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL.
"""

import errno
import functools
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from kustream.core.errors import ConfigError, GranuleError, LoginError, SourceError
from kustream.hdf5.container import START_BYTES
from kustream.hdf5.decompression import holds_hdf5
from kustream.sources.entry import Entry
from kustream.sources.folder import has_usual_name, ignored_by_name
from kustream.sources.limits import ListingSize
from kustream.sources.retries import ATTEMPTS, until_whole, with_retries
from kustream.sources.rules import Archived
from kustream.sources.s3_listing import ListedObject, Page, all_pages, take_over_listings
from kustream.sources.selection import Selection
from kustream.sources.source import BLOCK_BYTES, CONNECTIONS, Stream, is_plain_name
from kustream.sources.store import Stored
from kustream.sources.web import origin, proxy_failure, server_url, timeout_seconds
from kustream.system.extras import import_extra
from kustream.system.files import printable

_REFUSALS = {
    "InvalidAccessKeyId",
    "SignatureDoesNotMatch",
    "AccessDenied",
    "ExpiredToken",
    "InvalidToken",
    "403",
    "401",
}
_KEYS = "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
STORE_SCALE = 10
"""Products gather for years, so their listing may be this many times larger than a source's."""


class ArchivedObject(OSError):
    """It is in a storage class, such as Glacier, from which it cannot be read."""


class Bucket:
    """The objects under one prefix. It is a `Store`. botocore tries each request `attempts` times."""

    def __init__(self, address: str, attempts: int = 3) -> None:
        self.address, self._attempts = address, attempts
        self.name, _, self.prefix = address.removeprefix("s3://").partition("/")
        if not re.fullmatch(r"[\w.-]+", self.name):
            raise ConfigError("an address in S3 looks like s3://bucket/prefix")
        for variable in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            if os.environ.get(variable):
                server_url(variable, "")
        self._boto3 = import_extra("boto3", "s3", address)
        self._client: tuple[int, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Bucket, (self.address, self._attempts)

    def key(self, name: str) -> str:
        return f"{self.prefix}/{name}" if self.prefix else name

    @contextmanager
    def client(self, key: str = "") -> Iterator[Any]:
        """This process's client. Its errors become kustream's, since their messages may quote an access key."""
        from botocore import config, exceptions
        from urllib3.exceptions import HTTPError

        try:
            if self._client is None or self._client[0] != os.getpid():
                waits = {"connect_timeout": timeout_seconds(), "read_timeout": timeout_seconds()}
                # Many servers other than AWS know none of the newer checksums.
                settings = config.Config(
                    retries={"mode": "standard", "total_max_attempts": self._attempts},
                    request_checksum_calculation="when_required",
                    **waits,
                )
                client = self._new_client(settings)
                take_over_listings(client)
                self._client = os.getpid(), client
            yield self._client[1]
        except exceptions.ClientError as error:
            raise self._translate_error(error.response, key) from None
        except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError, exceptions.ProfileNotFound):
            self._client = None
            raise LoginError(f"{self.address} needs a login: set {_KEYS}") from None
        except (exceptions.BotoCoreError, HTTPError) as error:
            if self._client and _is_proxy_error(error):
                raise proxy_failure(self._client[1].meta.endpoint_url) from None
            server = f" at {origin(self._client[1].meta.endpoint_url)}" if self._client else ""
            raise SourceError(f"cannot reach {self.address}{server} ({type(error).__name__})") from None

    def _new_client(self, settings: Any) -> Any:
        from botocore.exceptions import InvalidRegionError

        try:
            return self._boto3.Session(botocore_session=_new_session()).client("s3", config=settings)
        except InvalidRegionError:
            raise ConfigError("AWS_DEFAULT_REGION, or the profile's region, must be a name like us-east-1") from None
        except ValueError as error:
            if "endpoint" not in str(error).lower():
                raise ConfigError(f"one of the AWS settings has a wrong value ({type(error).__name__})") from None
            what = "AWS_ENDPOINT_URL, or the profile's endpoint_url,"
            raise ConfigError(f"{what} must be an address such as https://host:port") from None

    def _translate_error(self, response: dict[str, Any], key: str) -> OSError:
        code = printable(str(response.get("Error", {}).get("Code")), 60)
        if code == "InvalidObjectState":
            return ArchivedObject(f"s3://{self.name}/{printable(key)} is archived ({code}); restore it in the bucket")
        if key and code in ("NoSuchKey", "404"):
            return FileNotFoundError(errno.ENOENT, "No such object", f"s3://{self.name}/{key}")
        if code == "PreconditionFailed":
            return FileExistsError(errno.EEXIST, "The object exists", f"s3://{self.name}/{key}")
        if code in _REFUSALS:
            return LoginError(f"{self.address} refused the login or its rights ({code}); check {_KEYS}")
        if code == "NoSuchBucket":
            return LoginError(f"there is no bucket {self.name}; create it, or check its name and AWS_ENDPOINT_URL")
        asked = response.get("ResponseMetadata", {}).get("HTTPHeaders", {}).get("retry-after", "")
        return SourceError(f"{self.address} answered with the error {code}", float(asked) if asked.isdecimal() else 0)

    def objects(self, prefix: str, *, attempts: int = 1, scale: int = 1, **options: Any) -> Sequence[ListedObject]:
        """All whose key starts with `prefix`. `attempts` is for each page, and `scale` widens the limits."""

        def get_page(token: str | None) -> Page:
            query = options | ({"ContinuationToken": token} if token else {})
            with self.client() as client:
                page: Page = client.list_objects_v2(Bucket=self.name, Prefix=prefix, **query)["Page"]
            return page

        def retried(token: str | None) -> Page:
            return with_retries(lambda: get_page(token), attempts)

        return until_whole(lambda: [*all_pages(retried, self.address, ListingSize(self.address, scale))])

    def has_objects(self) -> bool:
        """Whether there is anything under the prefix, as far as this login may know."""
        with suppress(LoginError), self.client() as client:
            return bool(client.list_objects_v2(Bucket=self.name, Prefix=self.key(""), MaxKeys=1)["Page"].objects)
        return False

    def find(self, key: str) -> ListedObject | None:
        """One object, without the right to list."""
        with suppress(FileNotFoundError), self.client(key) as client:
            reply = client.head_object(Bucket=self.name, Key=key)
            return ListedObject(key, reply["ContentLength"], reply.get("ETag", "").strip('"'), "")
        return None

    @contextmanager
    def stream(self, key: str, offset: int = 0, end: int | str = "") -> Iterator[Stream]:
        with self.client(key) as client:
            reply = client.get_object(
                Bucket=self.name, Key=key, **{"Range": f"bytes={offset}-{end}"} if offset or end else {}
            )
            span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", reply.get("ContentRange", ""))
            start, size = map(int, span.groups()) if span else (0, reply.get("ContentLength"))
            with closing(reply["Body"]) as body:
                yield Stream(body.iter_chunks(BLOCK_BYTES), start, size, reply.get("ETag", "").strip('"'))

    def list(self) -> list[Stored]:
        found = self.objects(self.key(""), scale=STORE_SCALE, Delimiter="/")
        return [Stored(item.key.removeprefix(self.key("")), item.size, item.modified_at()) for item in found]

    def get(self, name: str) -> bytes:
        with self.stream(self.key(name)) as stream:
            return b"".join(stream.blocks)

    def put(self, name: str, content: bytes, *, replace: bool = True) -> None:
        with self.client(self.key(name)) as client:
            # Some servers ignore the condition, so the name is looked up as well.
            if not replace and any(found.key == self.key(name) for found in self.objects(self.key(name))):
                raise FileExistsError(errno.EEXIST, "The object exists", f"{self.address}/{name}")
            client.put_object(
                Bucket=self.name, Key=self.key(name), Body=content, **{} if replace else {"IfNoneMatch": "*"}
            )

    def upload(self, path: Path) -> None:
        """A file of any size, under its own name."""
        from boto3.s3.transfer import TransferConfig

        with self.client() as client, path.open("rb") as file:
            client.upload_fileobj(
                file, self.name, self.key(path.name), Config=TransferConfig(max_concurrency=CONNECTIONS)
            )

    def delete(self, name: str) -> None:
        with self.client(self.key(name)) as client:
            client.delete_object(Bucket=self.name, Key=self.key(name))


def _is_proxy_error(error: Exception) -> bool:
    """botocore wraps the errors of urllib3, and names only one of those about a proxy."""
    cause = getattr(error, "kwargs", {}).get("error")
    return any("Proxy" in type(one).__name__ for one in (error, cause))


def _new_session() -> Any:
    """It reads the AWS settings anew, but shares the description of S3, which takes 0.1 s to parse."""
    from botocore.session import Session

    session, paths = Session(), _loader().search_paths
    paths[:] = dict.fromkeys(paths)  # boto3 adds its own folder again for each session.
    session.register_component("data_loader", _loader())
    return session


@functools.cache
def _loader() -> Any:
    from botocore.loaders import create_loader

    return create_loader(os.environ.get("AWS_DATA_PATH"))


class S3:
    """The granules under a prefix, or else the one object that has it as its key."""

    filters_by_box, is_archive, lists_with_login = False, False, True
    login_advice: str | None = None

    def __init__(self, address: str) -> None:
        self.address, self._bucket = address, Bucket(address, attempts=1)
        self._root = f"s3://{self._bucket.name}/"
        self._is_to_try: dict[tuple[str, str], bool] = {}

    def list(self, selection: Selection) -> list[Entry]:
        return [self._entry(item) for item in self._objects(ATTEMPTS) if self._is_granule(item)]

    def list_around(self, address: str) -> Sequence[Entry]:
        key = self._key(address)
        if key not in self._own_keys() and (same := [item for item in self._bucket.objects(key) if item.key == key]):
            return [replace(self._entry(same[0]), address=address)]
        return [self._entry(item) for item in self._objects(1) if not ignored_by_name(_name_of(item))]

    def _objects(self, attempts: int) -> Sequence[ListedObject]:
        """The prefix is listed with its slash, since the usual right to `incoming/*` allows nothing else."""
        found = self._bucket.objects(self._bucket.key(""), attempts=attempts)
        for key in () if found else filter(None, self._own_keys()):
            with suppress(LoginError):  # That right does not cover the key `incoming`.
                found = found or [*filter(None, [with_retries(functools.partial(self._bucket.find, key), attempts)])]
        return [item for item in found if self.owns(self._root + quote(item.key))]

    def _own_keys(self) -> Sequence[str]:
        """The key of the one object that the address may name: as it was typed, or as `list` writes it."""
        return [*dict.fromkeys([self._bucket.prefix, unquote(self._bucket.prefix)])]

    def _entry(self, item: ListedObject) -> Entry:
        return Entry.named(self._root + quote(item.key), size=item.size, revision=item.etag)

    def _key(self, address: str) -> str:
        return unquote(address.removeprefix(self._root))

    def owns(self, address: str) -> bool:
        key = self._key(address)
        inside = key.removeprefix(self._bucket.key("")).split("/")
        is_under = key.startswith(self._bucket.key("")) and all(is_plain_name(part) for part in inside if part)
        is_named = key in self._own_keys()
        return address.startswith(self._root) and (is_under or is_named) and is_plain_name(key.rpartition("/")[2])

    @contextmanager
    def open(self, address: str, offset: int) -> Iterator[Stream]:
        try:
            with self._bucket.stream(self._key(address), offset) as stream:
                yield stream
        except FileNotFoundError:
            raise GranuleError("download", f"the bucket has no such object: {address}") from None
        except ArchivedObject as error:
            raise Archived("download", str(error)) from None

    def _is_granule(self, item: ListedObject) -> bool:
        """As in a folder, an unusual name leaves it to the content, and an object that cannot be read is tried."""
        name, identity = _name_of(item), (item.key, item.etag)
        if ignored_by_name(name) or has_usual_name(name) or not item.size:
            return not ignored_by_name(name) and has_usual_name(name)
        if identity not in self._is_to_try:
            try:
                with self._bucket.stream(item.key, 0, 8 * START_BYTES) as stream:
                    self._is_to_try[identity] = holds_hdf5(io.BytesIO(next(stream.blocks, b"")))
            except FileNotFoundError:
                return False  # It was deleted since the listing.
            except (SourceError, ArchivedObject):
                self._is_to_try[identity] = True
        return self._is_to_try[identity]


def _name_of(item: ListedObject) -> str:
    return item.key.rpartition("/")[2]
