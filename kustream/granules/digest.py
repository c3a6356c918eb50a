"""A short name for the land profiles of a granule, whatever file or container it came in."""

import hashlib

import deflate
import numpy as np

from kustream.core.profiles import Profiles
from kustream.granules.granule import Granule

_LEFT_OUT = ("pia_final", "peak_dbz", "unevenness", "echo_dbz", "has_hail_flag")
"""The digest must not depend on the settings or the release, since it also tells two granules of one name apart."""


class Digest:
    """Give it the granule's land profiles in order, in batches of any size."""

    def __init__(self, granule: Granule) -> None:
        self._start = f"{granule.header.satellite} {granule.header.product_version} {granule.scans} {granule.rays}"
        self._checksums = {"times": deflate.crc32(granule.times_ms.tobytes())}

    def add(self, profiles: Profiles) -> None:
        for name, values in vars(profiles).items():
            if len(values) and name not in _LEFT_OUT:
                content = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
                self._checksums[name] = deflate.crc32(content, self._checksums.get(name, 0))

    def hexdigest(self) -> str:
        return hashlib.sha256(f"{self._start} {self._checksums}".encode()).hexdigest()[:16]
