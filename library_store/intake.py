"""Take from a granule what a library keeps of it: its standards, and what identifies it."""

import hashlib
import os
from dataclasses import dataclass, field

import numpy as np

from kustream.core import srt_error
from kustream.core.arrays import Array
from kustream.core.attenuation import Coefficients
from kustream.core.matching.records import make_standards
from kustream.core.profiles import Surface
from kustream.core.standards import RELIABLE_ABOVE, Standards, join_standards
from kustream.granules.granule import LAND_SURFACES, Granule
from kustream.granules.opening import open_granule
from kustream.library_store.library import SOURCE


@dataclass(frozen=True)
class GranuleStandards:
    entry: Array
    """One row of dtype `SOURCE`."""
    standards: Standards
    is_synthetic: bool
    warning: str | None = None
    srt_errors: Array = field(default_factory=lambda: np.zeros(srt_error.COUNTS_SHAPE, np.int64))
    """From its light rain over land."""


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
    srt_errors = _srt_errors(granule)
    digest.update(srt_errors.tobytes() if srt_errors.any() else b"")
    text = (granule.name, digest.hexdigest(), header.product_version, header.satellite)
    entry = (*(part.encode() for part in text), status.st_size, status.st_mtime_ns, *span, len(standards.records))
    return GranuleStandards(np.array([entry], SOURCE), standards, header.is_synthetic, granule.warning, srt_errors)


def _srt_errors(granule: Granule) -> Array:
    """This reads no reflectivity, so it costs a build next to nothing."""
    scan, ray, surface = granule.raining(LAND_SURFACES)
    zenith_deg, pia_srt, pia_final = (
        granule.values(path, scan, ray) for path in ("PRE/localZenithAngle", "SRT/pathAtten", "SLV/piaFinal")
    )
    return srt_error.count_errors(surface, zenith_deg, pia_srt, granule.reliability(scan, ray), pia_final)
