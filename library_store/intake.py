"""Turn a granule into a library source: its standards, and what identifies it."""

import hashlib
import os
from dataclasses import dataclass

import numpy as np

from kustream.core.attenuation import Coefficients
from kustream.core.matching.records import make_standards
from kustream.core.profiles import Array, Surface
from kustream.core.standards import RELIABLE_ABOVE, Standards, join_standards
from kustream.formats.granule.granule import Granule, open_granule
from kustream.library_store.library import SOURCE


@dataclass(frozen=True)
class Source:
    entry: Array
    """One row of dtype `SOURCE`."""
    standards: Standards
    is_synthetic: bool
    warning: str | None = None


def read_source(path: os.PathLike[str], coefficients: Coefficients) -> Source:
    """The standards of one granule file."""
    with open_granule(path) as granule:
        granule.require_standards()
        return describe_source(granule, path, coefficients)


def describe_source(granule: Granule, path: os.PathLike[str], coefficients: Coefficients) -> Source:
    """The standards of a granule that is already open."""
    rays = granule.raining((Surface.OCEAN,))
    batches = granule.profiles(rays[:, granule.reliability(rays[0], rays[1]) > RELIABLE_ABOVE], official=True)
    standards = join_standards([make_standards(batch, coefficients) for batch in batches])
    span = (granule.times_ms.min(), granule.times_ms.max()) if len(granule.times_ms) else (0, -1)
    header, status = granule.header, os.stat(path)
    # Hashing what was measured makes the same data one source, in whichever file or container it comes.
    digest = hashlib.sha256(f"{header.satellite} {int(span[0])}".encode())
    for values in (standards.records["key"], standards.records["pia"], standards.columns):
        digest.update(values.tobytes())
    text = (granule.name, digest.hexdigest(), header.product_version, header.satellite)
    entry = (*(part.encode() for part in text), status.st_size, status.st_mtime_ns, *span, len(standards.records))
    return Source(np.array([entry], SOURCE), standards, header.is_synthetic, granule.warning)
