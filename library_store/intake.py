"""Take from a granule what a library keeps of it: its standards, and what identifies it."""

import hashlib
import os
from dataclasses import dataclass

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import Coefficients
from kustream.core.matching.records import make_standards
from kustream.core.profiles import Surface
from kustream.core.standards import RELIABLE_ABOVE, Standards, join_standards
from kustream.granules.granule import Granule
from kustream.granules.opening import open_granule
from kustream.library_store.library import SOURCE


@dataclass(frozen=True)
class GranuleStandards:
    entry: Array
    """One row of dtype `SOURCE`."""
    standards: Standards
    is_synthetic: bool
    warning: str | None = None


def read_standards(path: os.PathLike[str], coefficients: Coefficients) -> GranuleStandards:
    """The standards of one granule file."""
    with open_granule(path) as granule:
        granule.require_standards()
        return standards_of(granule, path, coefficients)


def standards_of(granule: Granule, path: os.PathLike[str], coefficients: Coefficients) -> GranuleStandards:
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
    return GranuleStandards(np.array([entry], SOURCE), standards, header.is_synthetic, granule.warning)
