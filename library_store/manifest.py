"""`manifest.json`: the one file of a library that changes. It names immutable parts and their checksums."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from kustream.core.attenuation import Coefficients
from kustream.core.errors import LibraryError, upgrade_advice
from kustream.sources.source import is_plain_name
from kustream.system.files import write_atomically

FORMAT_VERSION = 3
MANIFEST = "manifest.json"
PREVIOUS = "manifest.previous.json"
"""The manifest that the last build replaced. Its parts stay until the next."""


@dataclass(frozen=True)
class StoredArray:
    """Where one array lies in a part's file. Its dtype is fixed by its name and the format version."""

    offset: int
    shape: list[int]


@dataclass(frozen=True)
class Part:
    """One immutable file of arrays."""

    file: str
    size: int
    crc32: int
    arrays: dict[str, StoredArray]


@dataclass(frozen=True)
class Manifest:
    id: str
    """Depends on the standards, their order and the coefficients, not on when or in how many steps it was built."""
    updated: str
    standards_by_class: dict[str, int]
    product_versions: list[str]
    synthetic: bool
    coefficients: Coefficients
    segments: list[Part]
    """The standards with their search trees, oldest first."""
    catalogue: Part
    """The source granules and what was learned from the standards."""
    format_version: int = FORMAT_VERSION

    @property
    def standards(self) -> int:
        return sum(self.standards_by_class.values())

    @property
    def parts(self) -> list[Part]:
        return [*self.segments, self.catalogue]


def write_manifest(folder: Path, manifest: Manifest) -> None:
    """Publish: readers see the old library or the new one."""
    with suppress(LibraryError):
        read_manifest(folder)
        write_atomically(folder / PREVIOUS, (folder / MANIFEST).read_bytes())
    body = asdict(manifest)
    write_atomically(folder / MANIFEST, json.dumps({**body, "sha256": _digest(body)}, indent=1).encode())


def named_files(folder: Path) -> set[str]:
    """The parts of the published library and of the one before."""
    files = set()
    for name in (MANIFEST, PREVIOUS):
        with suppress(LibraryError):
            files |= {part.file for part in read_manifest(folder, name).parts}
    return files


def read_manifest(folder: Path, name: str = MANIFEST) -> Manifest:
    """Read and check a library's manifest."""
    try:
        return parse_manifest((folder / name).read_bytes(), folder)
    except (FileNotFoundError, NotADirectoryError):
        raise no_library(folder) from None
    except OSError as error:
        raise LibraryError(f"cannot read the library in {folder}: {error.strerror}") from error


def no_library(location: Path | str) -> LibraryError:
    return LibraryError(f"no library in {location} (no {MANIFEST}); `kustream library build` makes one")


def parse_manifest(content: bytes, folder: Path | str) -> Manifest:
    try:
        body = json.loads(content)
        if body["format_version"] > FORMAT_VERSION:
            advice = upgrade_advice(FORMAT_VERSION)
            raise LibraryError(f"the library in {folder} has format {body['format_version']}; {advice}")
        if body.pop("sha256") != _digest(body):
            raise ValueError("its checksum does not match")
        parts = {"segments": [_part(part) for part in body["segments"]], "catalogue": _part(body["catalogue"])}
        return Manifest(**body | parts | {"coefficients": Coefficients.from_dict(body["coefficients"])})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise LibraryError(f"the library in {folder} is damaged: {MANIFEST} is not valid ({error})") from error


def _part(body: dict[str, Any]) -> Part:
    if not is_plain_name(body["file"]):
        raise ValueError("a part lies outside the library")
    arrays = {name: StoredArray(**stored) for name, stored in body["arrays"].items()}
    return Part(body["file"], body["size"], body["crc32"], arrays)


def _digest(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
