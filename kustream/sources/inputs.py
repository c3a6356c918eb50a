"""What the user means by an input: a file, a folder, a pattern or an address. Every command and function asks here.

`granules.py` lists the granules in what `resolve_inputs` returns. Other files, such as products, are listed here.
"""

import fnmatch
import functools
import glob
import io
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any
from urllib.parse import unquote, unquote_to_bytes

from kustream.core.errors import ConfigError, LoginError
from kustream.sources.connect import Location, as_location
from kustream.sources.retries import ATTEMPTS
from kustream.system.files import as_path, is_address, is_hidden, walk_files

if TYPE_CHECKING:
    from kustream.sources.s3 import Bucket

_WILDCARD = re.compile(r"[*?]|\[.+\]")
_BROKEN_ADDRESS = re.compile(r"[A-Za-z][A-Za-z0-9+.:-]+:(?=/)")
"""`pathlib` turns s3://bucket into s3:/bucket, and fsspec chains schemes as in simplecache::s3://bucket."""
_CACHED_OBJECTS = 16


def resolve(location: Location) -> Path | str:
    """One path, or one address in its one spelling. What looks like an address never becomes a local name."""
    if isinstance(location, os.PathLike) and is_address(str(location)):
        location = str(location)  # The path classes of cloud libraries print as their address.
    text = os.fsdecode(location) if isinstance(location, str | bytes | os.PathLike) else None
    if text is None:
        raise ConfigError(f"expected the path of a file or folder, not {type(location).__name__}")
    if "\0" in text:
        raise ConfigError("a path cannot hold a zero byte")
    if local := re.fullmatch(r"file:(?://(?:localhost)?)?(/(?!/).*)", text, re.IGNORECASE):
        return Path(os.fsdecode(unquote_to_bytes(local[1])))
    if not is_address(text) and (scheme := _BROKEN_ADDRESS.match(text)):
        advice = f"give it as text, like s3://bucket/prefix; a local folder of that name is ./{scheme[0]}"
        raise ConfigError(f"cannot use the address that starts with {scheme[0]}/; {advice}")
    found = as_location(text)
    # A Path drops the ./ before such a name, and would then be refused by the next function that it is given to.
    return found.absolute() if isinstance(found, Path) and _BROKEN_ADDRESS.match(str(found)) else found


def resolve_inputs(locations: Location | Iterable[Location]) -> list[Path | str]:
    """Each location once, in the order given. A local pattern is replaced by what it matches.

    Raises `ConfigError` for a path or a local pattern that finds nothing. No server is asked.
    """
    found: list[Path | str] = []
    for location in map(resolve, _listed(locations)):
        found += _local_matches(location) if isinstance(location, Path) else [location]
    return list(dict.fromkeys(found))


def local_inputs(locations: Location | Iterable[Location]) -> list[Path]:
    """Like `resolve_inputs`, for work whose files must be on a disk."""
    return [as_path(location) for location in resolve_inputs(locations)]


def _listed(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) and not isinstance(given, str | bytes | os.PathLike) else [given]


def needs_listing(location: Location) -> bool:
    """Whether it is an address, a folder or a pattern, and so not the name of one local file."""
    found = resolve(location)
    return isinstance(found, str) or os.path.isdir(found) or (is_pattern(str(found)) and not os.path.lexists(found))


def is_pattern(text: str) -> bool:
    return bool(_WILDCARD.search(text))


def _local_matches(path: Path) -> list[Path]:
    """A name that exists is never a pattern, so a folder called `rain [2020]` needs no quoting."""
    folder = next((part for part in (path, *path.parents) if os.path.exists(part)), Path())
    pattern = path.relative_to(folder)
    if pattern.name == "**":  # All that is in a folder, at any depth, is what the folder itself stands for.
        pattern = pattern.parent
    if not pattern.parts:
        return [folder]
    if matches := sorted(glob.glob(str(pattern), root_dir=folder, recursive=True)):
        return [folder / match for match in matches]
    with suppress(FileNotFoundError, NotADirectoryError):
        os.stat(path)  # Any other error, such as a folder that may not be entered, tells more than ours.
    raise ConfigError(f"{path}: no such file or folder")


@dataclass(frozen=True)
class BucketPattern:
    """An address, split before its first part with a wildcard. Most have none, and match all that is under them."""

    root: str
    parts: tuple[str, ...]

    @classmethod
    def of(cls, address: str) -> "BucketPattern":
        if not address.startswith("s3://"):
            return cls(address, ())
        parts = address.split("/")
        plain = 3 + len([*itertools.takewhile(lambda part: "*" not in part, parts[3:])])
        return cls("/".join(parts[:plain]), tuple(parts[plain:]))

    def matches(self, address: str) -> bool:
        """Whether the pattern fits the object at this address, or a folder above it."""
        names = address.split("/")[self.root.count("/") + 1 :]
        return _fits(self.parts, names) or _fits(self.parts, [*map(unquote, names)])


def _fits(patterns: Sequence[str], names: Sequence[str]) -> bool:
    if not patterns:
        return True
    if patterns[0] == "**":
        return any(_fits(patterns[1:], names[skipped:]) for skipped in range(len(names) + 1))
    return bool(names) and fnmatch.fnmatchcase(names[0], patterns[0]) and _fits(patterns[1:], names[1:])


@dataclass(frozen=True)
class BucketFile:
    """An object that was found in a bucket. Unlike a granule, it is small enough to be read into memory."""

    bucket: str
    key: str
    revision: str

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}"


InputFile = Path | BucketFile


def find_files(locations: Location | BucketFile | Iterable[Location | BucketFile], suffix: str) -> list[InputFile]:
    """The files that are named or matched, and those with this suffix under the folders, each once."""
    found: list[InputFile] = []
    for one in _listed(locations):
        for location in [one] if isinstance(one, BucketFile) else resolve_inputs(one):
            if isinstance(location, str):
                found += _in_bucket(location, suffix)
            elif isinstance(location, Path) and location.is_dir():
                found += _in_folder(location, suffix)
            else:
                found.append(location)
    first_names: dict[object, InputFile] = {}
    for file in found:
        first_names.setdefault(os.path.realpath(file) if isinstance(file, Path) else file, file)
    return list(first_names.values())


def _in_folder(folder: Path, suffix: str) -> list[Path]:
    found = []
    for entry in walk_files(str(folder), {}):
        if isinstance(entry, OSError):
            raise entry  # A folder that cannot be listed must not pass for an empty one.
        if entry.name.endswith(suffix) and not is_hidden(entry.name):
            found.append(Path(entry.path))
    return sorted(found)


def _in_bucket(address: str, suffix: str) -> list[BucketFile]:
    from kustream.sources.s3 import STORE_SCALE

    if not address.startswith("s3://"):
        raise ConfigError(f"{address} holds only granules; name a file, a folder or s3://bucket/prefix")
    pattern = BucketPattern.of(address)
    name, _, key = pattern.root.removeprefix("s3://").partition("/")
    bucket = _bucket(name)
    for spelling in dict.fromkeys([key, unquote(key)]) if key and not pattern.parts else ():
        with suppress(LoginError):  # The usual right to `products/*` does not cover the key `products`.
            if item := bucket.find(spelling):
                return [BucketFile(name, item.key, item.etag)]
    prefix, found = f"{key}/" if key else "", []
    for item in bucket.objects(prefix, attempts=ATTEMPTS, scale=STORE_SCALE):
        file, inside = BucketFile(name, item.key, item.etag), item.key.removeprefix(prefix).split("/")
        is_named = bool(pattern.parts) and pattern.parts[-1] != "**" and _fits(pattern.parts[-1:], inside[-1:])
        is_visible = inside[-1] and not any(map(is_hidden, inside))
        if is_visible and pattern.matches(str(file)) and (is_named or item.key.endswith(suffix)):
            found.append(file)
    return found


def open_input(file: InputFile) -> tuple[Path | IO[bytes], object]:
    """What h5py can open, and a mark that changes when the file does."""
    if isinstance(file, BucketFile):
        content, revision = _download(file, _bucket(file.bucket))
        return io.BytesIO(content), revision
    with suppress(OSError):  # Whoever opens it will say what is wrong.
        status = file.stat()
        return file, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return file, None


@functools.lru_cache(_CACHED_OBJECTS)
def _download(file: BucketFile, bucket: "Bucket") -> tuple[bytes, str | None]:
    with bucket.stream(file.key) as stream:
        return b"".join(stream.blocks), stream.revision


def _bucket(name: str) -> "Bucket":
    """A client takes longer to make than a product to read, so it is kept for as long as its settings hold."""
    settings = (item for item in os.environ.items() if item[0].startswith("AWS_") or item[0].lower().endswith("proxy"))
    return _bucket_with(name, frozenset(settings))


@functools.lru_cache(4)
def _bucket_with(name: str, settings: frozenset[tuple[str, str]]) -> "Bucket":
    from kustream.sources.s3 import Bucket

    return Bucket(f"s3://{name}")
