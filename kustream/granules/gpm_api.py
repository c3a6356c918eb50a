"""Undo what gpm-api's decoding does to the three inputs that it changes.

It rounds `landSurfaceType` up to hundreds, which turns most land into "coast". It drops the milliseconds of a scan's
time, and masks reflectivity under -80 dBZ. These are read again from the file if it is still there. A value that the
user has changed since is left as it is.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError, KustreamWarning
from kustream.granules.numbering import Numbering
from kustream.granules.swath import Swath, swath_name
from kustream.hdf5.files import open_hdf5, translate_errors

_MASKED_BELOW_DBZ = -80


class Original:
    """The file behind a Dataset. It changes nothing in one that gpm-api did not make."""

    def __init__(self, path: str | None, variables: dict[str, Any], numbering: Numbering | None) -> None:
        self._path, self._variables, self._numbering = path, variables, numbering
        self._swath: Swath | None = None

    @contextmanager
    def opened(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._path and self._numbering and "lat" in self._variables:
                with suppress(GranuleError, IndexError), translate_errors():
                    file = stack.enter_context(open_hdf5(self._path))
                    swath, latitude = (
                        Swath(file, swath_name(file) or "FS"),
                        self._variables["lat"].transpose("along_track", ...).values,
                    )
                    is_same = np.isnan(latitude) | (self._take(swath, "Latitude") == latitude)
                    self._swath = swath if is_same.all() else None
            yield

    def restored(self, path: str, variable: Any, values: Array, scans: slice = slice(None)) -> Array:
        """The file's own codes for `values`, which are those `scans` of `variable`."""
        if "gpm_api_decoded" not in variable.attrs:
            return values
        if path == "PRE/landSurfaceType":
            return self._surface_codes(values)
        if path == "PRE/zFactorMeasured" and self._swath:
            stored = self._take(self._swath, path, scans)
            stored = stored[..., 0] if stored.ndim > values.ndim else stored
            return np.where(np.isnan(values) & (stored < _MASKED_BELOW_DBZ), stored, values)
        return values

    def milliseconds(self, scans: int) -> Array:
        if self._swath and self._swath.has("ScanTime/MilliSecond"):
            return self._take(self._swath, "ScanTime/MilliSecond")
        if (seconds := self._variables.get("timeMidScan")) is None or seconds.dtype.kind != "f":
            return np.zeros(scans)
        rounded: Array = np.rint(seconds.values % 1 * 1000)
        return rounded

    def _surface_codes(self, values: Array) -> Array:
        # Land is far more common than coast, which tells a gpm-api that rounds down from one that rounds up.
        rounds_up = np.count_nonzero(values == 1) <= np.count_nonzero(values == 2)
        guessed = np.where(values > 1, values - rounds_up, values) * 100
        if self._swath is None:
            lost = "gpm-api has rounded the surface types and times, and its file cannot be read again"
            warnings.warn(
                f"{lost}; near coasts, a few profiles may differ from the file's", KustreamWarning, stacklevel=2
            )
            return guessed
        stored = self._take(self._swath, "PRE/landSurfaceType")
        return np.where((np.ceil(stored / 100) == values) | (stored // 100 == values), stored, guessed)

    def _take(self, swath: Swath, path: str, scans: slice = slice(None)) -> Array:
        assert self._numbering
        wanted = self._numbering.scans[scans]
        values: Array = swath.datasets[path][wanted.min() : wanted.max() + 1][wanted - wanted.min()]
        return values[:, self._numbering.rays] if values.ndim > 1 else values
