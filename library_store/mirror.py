"""A library in a bucket, which has the same files as one in a folder. To be mapped, it is copied to a local folder."""

import hashlib
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import platformdirs

from kustream.core.errors import GranuleError, LibraryError
from kustream.library_store.manifest import (
    MANIFEST,
    PREVIOUS,
    Manifest,
    Part,
    named_files,
    no_library,
    parse_manifest,
    read_manifest,
)
from kustream.library_store.parts import PART_SUFFIX, matches_checksum
from kustream.sources.download import Download
from kustream.sources.s3 import Bucket
from kustream.system.files import remove_abandoned, write_atomically
from kustream.system.locks import sole_writer
from kustream.system.scratch import Scratch


class Mirror:
    """The processes of one machine can share one. It holds the newest version and the one before, and no more."""

    def __init__(self, address: str, cache: Path | None = None, *, purpose: str = "library") -> None:
        self._bucket = Bucket(address)
        cache = cache or Path(os.environ.get("KUSTREAM_CACHE") or platformdirs.user_cache_path("kustream"))
        where = f"{os.environ.get('AWS_ENDPOINT_URL')} {address}"
        self.folder = cache.absolute() / f"{purpose}-{hashlib.sha256(where.encode()).hexdigest()[:16]}"
        self._verified: list[Part] = []

    def published(self) -> Manifest:
        """What the bucket has now."""
        return self._parse(self._read(MANIFEST))

    def update(self, *, verify_again: bool = False) -> None:
        """Fetch the parts that are new here or damaged, and then publish the manifest here."""
        content = self._read(MANIFEST)
        manifest = self._parse(content)
        if verify_again or not all((self.folder / part.file).exists() for part in self._verified):
            self._verified = []
        if manifest.parts == self._verified and self._local(MANIFEST) == content:
            return
        with self._locked():
            self._fetch(manifest)
            if (old := self._local(MANIFEST)) != content:
                self._write(PREVIOUS, old)
                self._write(MANIFEST, content)
            self._drop_unnamed()

    @contextmanager
    def editing(self, needs: str | None) -> Iterator[Path]:
        """A folder that stands in for the bucket, with the parts of the manifest that the work `needs`, if any.

        What is published there is sent to the bucket at the end: the parts first, and the manifest last.
        """
        with self._locked():
            before = {name: self._read(name) for name in (MANIFEST, PREVIOUS)}
            for name, content in before.items():
                self._write(name, content)
            if needs and before[needs]:
                self._fetch(self._parse(before[needs]))
            yield self.folder
            if self._local(MANIFEST) != before[MANIFEST]:
                self._send(before[MANIFEST])
            self._drop_unnamed()

    def _send(self, expected: bytes | None) -> None:
        present = {stored.name for stored in self._bucket.list()}
        for part in read_manifest(self.folder).parts:
            if part.file not in present:
                self._bucket.upload(self.folder / part.file)
        if self._read(MANIFEST) != expected:
            raise LibraryError(f"another build changed {self._bucket.address} meanwhile; run this one again")
        if previous := self._local(PREVIOUS):
            self._bucket.put(PREVIOUS, previous)
        self._bucket.put(MANIFEST, (self.folder / MANIFEST).read_bytes())
        if not previous:
            self._bucket.delete(PREVIOUS)
        # Workers may still be fetching the version that was published a moment ago.
        in_use = {part.file for part in self._parse(expected).parts} if self._is_sound(expected) else set()
        for name in present - named_files(self.folder) - in_use:
            if name.endswith(PART_SUFFIX):
                self._bucket.delete(name)

    def _is_sound(self, content: bytes | None) -> bool:
        with suppress(LibraryError):
            return bool(self._parse(content))
        return False

    def _fetch(self, manifest: Manifest) -> None:
        for part in manifest.parts:
            path = self.folder / part.file
            if part not in self._verified and not (path.exists() and matches_checksum(path, part)):
                self._fetch_part(part)
        self._verified = manifest.parts

    def _fetch_part(self, part: Part) -> None:
        damaged = f"the library in {self._bucket.address} is damaged: {part.file}"
        with closing(Scratch(self.folder)) as scratch:
            try:
                download = Download(scratch.file, part.size)
                download.run(lambda offset: self._bucket.stream(self._bucket.key(part.file), offset), lambda: None)
            except FileNotFoundError:
                raise LibraryError(f"{damaged} is missing") from None
            except GranuleError:
                raise LibraryError(f"{damaged} has more than its {part.size} bytes") from None
            if not matches_checksum(Path(scratch.path), part):
                raise LibraryError(f"{damaged} does not match its checksum")
            scratch.keep(self.folder / part.file)

    def _drop_unnamed(self) -> None:
        named = named_files(self.folder)
        for path in self.folder.glob(f"*{PART_SUFFIX}"):
            if path.name not in named:
                path.unlink(missing_ok=True)
        remove_abandoned(self.folder)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Waits for another process that is fetching the same."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            while True:
                with suppress(BlockingIOError):
                    stack.enter_context(sole_writer(self.folder / ".mirror.lock", BlockingIOError()))
                    break
                time.sleep(0.1)
            yield

    def _parse(self, content: bytes | None) -> Manifest:
        if content is None:
            raise no_library(self._bucket.address)
        return parse_manifest(content, self._bucket.address)

    def _read(self, name: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return self._bucket.get(name)
        return None

    def _local(self, name: str) -> bytes | None:
        return (self.folder / name).read_bytes() if (self.folder / name).exists() else None

    def _write(self, name: str, content: bytes | None) -> None:
        if content is None:
            (self.folder / name).unlink(missing_ok=True)
        else:
            write_atomically(self.folder / name, content)
