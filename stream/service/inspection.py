"""Judge one file: whether it is whole, and which job it is."""

import hashlib
import os
from dataclasses import dataclass
from enum import Enum, auto

from kustream.core.errors import GranuleError
from kustream.formats.container import check_container, open_regular
from kustream.stream.bus.messages import short_hash

_TAIL_BYTES = 1 << 16


class Condition(Enum):
    WHOLE = auto()
    """Nothing more is to come, whether or not it is a good granule."""
    DOUBTFUL = auto()
    """Of full length but ending in zeros, as a preallocated copy in progress does."""
    INCOMPLETE = auto()
    """Truncated, locked or unreadable."""


@dataclass(frozen=True)
class Verdict:
    condition: Condition
    job: str


def inspect(path: str | os.PathLike[str], status: os.stat_result) -> Verdict:
    """A granule's job id is a hash of its content, so it is one job under any name, and a new one if reprocessed.

    Anything else is identified by its path, so that each of many equal error pages is reported.
    """
    try:
        with open_regular(path) as file:
            check_container(file)
            tail = os.pread(file.fileno(), _TAIL_BYTES, max(0, status.st_size - _TAIL_BYTES))
            condition = Condition.WHOLE if tail.strip(b"\0") else Condition.DOUBTFUL
            return Verdict(condition, hashlib.file_digest(file, "sha256").hexdigest()[:32])
    except GranuleError as error:
        condition = Condition.WHOLE if error.cause == "not_hdf5" else Condition.INCOMPLETE
        return Verdict(condition, short_hash(os.fspath(path), status.st_size, status.st_mtime_ns))
