"""Where a subset lies in its whole granule."""

from typing import NamedTuple

from kustream.core.arrays import Array


class Numbering(NamedTuple):
    """For a subset that remembers them, the numbers that its scans and rays have in the whole granule."""

    scans: Array
    rays: Array
