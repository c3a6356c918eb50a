"""A bucket, on AWS or any server that speaks S3: as a source of granules, and as a store of products and libraries.

    source: s3://bucket/incoming
    products: s3://bucket/products

The login and the server come from the usual AWS settings, such as AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL.
"""

import errno
import io
import os
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from kustream.core.errors import ConfigError, GranuleError, LoginError, SourceError
from kustream.hdf5.container import START_BYTES
from kustream.hdf5.decompression import holds_hdf5
from kustream.sources.entry import Entry
from kustream.sources.folder import has_usual_name, ignored_by_name
from kustream.sources.selection import Selection
from kustream.sources.source import BLOCK_BYTES, CONNECTIONS, Stream, is_plain_name
from kustream.sources.store import Stored
from kustream.sources.web import origin, timeout_seconds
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


class Bucket:
    """The objects under one prefix. It is a `Store`."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.name, _, self.prefix = address.removeprefix("s3://").partition("/")
        if not re.fullmatch(r"[\w.-]+", self.name):
            raise ConfigError("an address in S3 looks like s3://bucket/prefix")
        self._boto3 = import_extra("boto3", "s3", address)
        self._client: tuple[int, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Bucket, (self.address,)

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
                    retries={"mode": "standard", "total_max_attempts": 3},
                    request_checksum_calculation="when_required",
                    **waits,
                )
                self._client = os.getpid(), self._boto3.Session().client("s3", config=settings)
            yield self._client[1]
        except exceptions.ClientError as error:
            raise self._translate_error(error.response, key) from None
        except (exceptions.NoCredentialsError, exceptions.PartialCredentialsError, exceptions.ProfileNotFound):
            self._client = None
            raise LoginError(f"{self.address} needs a login: set {_KEYS}") from None
        except (exceptions.BotoCoreError, HTTPError) as error:
            server = f" at {origin(self._client[1].meta.endpoint_url)}" if self._client else ""
            raise SourceError(f"cannot reach {self.address}{server} ({type(error).__name__})") from None

    def _translate_error(self, response: dict[str, Any], key: str) -> OSError:
        code = printable(str(response.get("Error", {}).get("Code")), 60)
        if code in ("NoSuchKey", "404"):
            return FileNotFoundError(errno.ENOENT, "No such object", f"s3://{self.name}/{key}")
        if code == "PreconditionFailed":
            return FileExistsError(errno.EEXIST, "The object exists", f"s3://{self.name}/{key}")
        if code in _REFUSALS:
            return LoginError(f"{self.address} refused the login or its rights ({code}); check {_KEYS}")
        if code == "NoSuchBucket":
            return LoginError(f"there is no bucket {self.name}; create it, or check its name and AWS_ENDPOINT_URL")
        asked = response.get("ResponseMetadata", {}).get("HTTPHeaders", {}).get("retry-after", "")
        return SourceError(f"{self.address} answered with the error {code}", float(asked) if asked.isdecimal() else 0)

    def objects(self, prefix: str, **options: str) -> Iterator[dict[str, Any]]:
        with self.client() as client:
            for page in client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix, **options):
                yield from page.get("Contents", ())

    @contextmanager
    def stream(self, key: str, offset: int = 0, end: int | str = "") -> Iterator[Stream]:
        with self.client(key) as client:
            reply = client.get_object(
                Bucket=self.name, Key=key, **{"Range": f"bytes={offset}-{end}"} if offset or end else {}
            )
            span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", reply.get("ContentRange", ""))
            start, size = map(int, span.groups()) if span else (0, reply.get("ContentLength"))
            with closing(reply["Body"]) as body:
                yield Stream(body.iter_chunks(BLOCK_BYTES), start, size, reply.get("ETag"))

    def list(self) -> list[Stored]:
        found = self.objects(self.key(""), Delimiter="/")
        return [Stored(o["Key"].removeprefix(self.key("")), o["Size"], o["LastModified"].timestamp()) for o in found]

    def get(self, name: str) -> bytes:
        with self.stream(self.key(name)) as stream:
            return b"".join(stream.blocks)

    def put(self, name: str, content: bytes, *, replace: bool = True) -> None:
        with self.client(self.key(name)) as client:
            # Some servers ignore the condition, so the name is looked up as well.
            if not replace and any(found["Key"] == self.key(name) for found in self.objects(self.key(name))):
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
        with self.client() as client:
            client.delete_object(Bucket=self.name, Key=self.key(name))


class S3:
    """The granules under a prefix, or the one object that has it as its key."""

    filters_by_box = is_archive = False
    login_advice: str | None = None

    def __init__(self, address: str) -> None:
        self.address, self._bucket = address, Bucket(address)
        self._root = f"s3://{self._bucket.name}/"
        self._is_hdf5: dict[tuple[str, str], bool] = {}

    def list(self, selection: Selection) -> list[Entry]:
        prefixes = dict.fromkeys([self._bucket.prefix, unquote(self._bucket.prefix)])
        found = {self._root + quote(item["Key"]): item for prefix in prefixes for item in self._bucket.objects(prefix)}
        return [
            Entry.named(address, size=item["Size"], revision=item["ETag"].strip('"'))
            for address, item in found.items()
            if self.owns(address) and self._is_granule(item)
        ]

    def owns(self, address: str) -> bool:
        key, prefix = unquote(address.removeprefix(self._root)), self._bucket.prefix
        inside = key.removeprefix(self._bucket.key("")).split("/")
        is_under = key.startswith(self._bucket.key("")) and all(is_plain_name(part) for part in inside if part)
        is_named = key in (prefix, unquote(prefix))
        return address.startswith(self._root) and (is_under or is_named) and is_plain_name(key.rpartition("/")[2])

    @contextmanager
    def open(self, address: str, offset: int) -> Iterator[Stream]:
        try:
            with self._bucket.stream(unquote(address.removeprefix(self._root)), offset) as stream:
                yield stream
        except FileNotFoundError:
            raise GranuleError("download", f"the bucket has no such object: {address}") from None

    def _is_granule(self, item: dict[str, Any]) -> bool:
        """As in a folder, an unusual name leaves it to the content."""
        name, identity = item["Key"].rpartition("/")[2], (item["Key"], item["ETag"])
        if ignored_by_name(name) or has_usual_name(name) or not item["Size"]:
            return not ignored_by_name(name) and has_usual_name(name)
        if identity not in self._is_hdf5:
            with self._bucket.stream(item["Key"], 0, 8 * START_BYTES) as stream:
                self._is_hdf5[identity] = holds_hdf5(io.BytesIO(next(stream.blocks, b"")))
        return self._is_hdf5[identity]
