"""Inspect one file: whether it is whole, and which job it is."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import IO

from kustream.core.errors import GranuleError
from kustream.hdf5.container import check_container, open_regular
from kustream.hdf5.decompression import decompress, is_compressed_file
from kustream.hdf5.holes import Zeros, blocks_of, zero_runs
from kustream.sources.entry import Entry
from kustream.stream.bus.messages import short_hash

_TAIL_BYTES = 1 << 16


class Condition(Enum):
    WHOLE = auto()
    """Nothing more is to come, whether or not it is a good granule."""
    MAYBE_INCOMPLETE = auto()
    """Of full length, but with zeros that may be a part still to be written."""
    INCOMPLETE = auto()
    """Truncated, holed, locked or unreadable."""


@dataclass(frozen=True)
class Inspection:
    condition: Condition
    job: str
    is_hdf5: bool = False
    zeros: Zeros | None = None
    """Long runs of zeros, which `holes.check_zeros` has yet to clear."""


def inspect(path: str | os.PathLike[str], status: os.stat_result) -> Inspection:
    """A granule's job id is a hash of its content, so it is one job under any name, and a new one if reprocessed.

    Anything else is identified by its path, so that each of many equal error pages is reported.
    """
    digest = hashlib.sha256()

    def hashed(blocks: Iterator[bytes]) -> Iterator[bytes]:
        for block in blocks:
            digest.update(block)
            yield block

    try:
        with open_regular(path) as file:
            if is_compressed_file(file):
                return _inspect_compressed(file, broken_job(path, status))
            check_container(file)
            runs = zero_runs(hashed(blocks_of(file)))
    except GranuleError as error:
        return Inspection(
            Condition.WHOLE if error.cause == "not_hdf5" else Condition.INCOMPLETE, broken_job(path, status)
        )
    ends_in_zeros = len(runs) and runs[-1, 0] <= status.st_size - _TAIL_BYTES and runs[-1, 1] > status.st_size - 512
    zeros = Zeros(runs) if len(runs) else None
    return Inspection(
        Condition.MAYBE_INCOMPLETE if ends_in_zeros else Condition.WHOLE, digest.hexdigest()[:32], True, zeros
    )


def broken_job(path: str | os.PathLike[str], status: os.stat_result) -> str:
    return short_hash(os.fspath(path), status.st_size, status.st_mtime_ns)


def listed_job(entry: Entry) -> str:
    """For a remote granule. NASA never uses a name twice, and a bucket's revision is a hash of the content."""
    return short_hash(entry.revision or entry.name, entry.size)


def _inspect_compressed(file: IO[bytes], otherwise: str) -> Inspection:
    """It is the same job as its content."""
    digest = hashlib.sha256()
    try:
        for block in decompress(file):
            digest.update(block)
    except GranuleError as error:
        may_be_completed = error.cause == "truncated" or len(zero_runs(blocks_of(file)))
        return Inspection(Condition.INCOMPLETE if may_be_completed else Condition.WHOLE, otherwise)
    return Inspection(Condition.WHOLE, digest.hexdigest()[:32], True)
