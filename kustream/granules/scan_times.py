"""When each scan of a swath was measured, and whether it can be used."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kustream.core.arrays import Array
from kustream.granules.swath import BLOCK_SCANS, SCAN_TIME, Swath, as_integers

_FAR_MS, _REACH_SCANS = 5 * 60_000, 15


def scan_status(swath: Swath | None) -> tuple[Array, Array]:
    """Each scan's time in ms since 1970, and whether its quality is good and its time valid."""
    if swath is None:
        return np.empty(0, np.int64), np.empty(0, bool)
    blocks = [_block_status(swath, slice(at, at + BLOCK_SCANS)) for at in range(0, swath.scans, BLOCK_SCANS)]
    time_ms, is_good = map(np.concatenate, zip(*blocks, strict=True))
    return time_ms, is_good & ~_is_out_of_line(time_ms, is_good)


def _is_out_of_line(time_ms: Array, is_good: Array) -> Array:
    """Whether a good scan's time is far from those of the good scans around it, as a garbled year or hour is."""
    is_out, times = np.zeros(len(time_ms), bool), time_ms[is_good]
    steps = np.abs(np.diff(times))
    if steps.max(initial=0) > _FAR_MS and len(times) > 2:
        around = sliding_window_view(np.pad(times, _REACH_SCANS, "reflect"), 2 * _REACH_SCANS + 1)
        # A subset may hold only every hundredth scan, so the limit grows with the usual step.
        usual_step = np.quantile(steps, 0.25, method="lower")
        is_out[is_good] = np.abs(times - np.median(around, axis=1)) > _FAR_MS + _REACH_SCANS * usual_step
    return is_out


def _block_status(swath: Swath, scans: slice) -> tuple[Array, Array]:
    def read(path: str) -> Array:
        return as_integers(swath.read_scans(path, scans))

    parts = np.stack([read(path) for path in SCAN_TIME])
    lowest, highest = np.array([[1970, 1, 1, 0, 0, 0], [2200, 12, 31, 23, 59, 60]])[..., None]
    has_time = ((parts >= lowest) & (parts <= highest)).all(axis=0)
    year, month, day, hour, minute, second = np.where(has_time, parts, lowest)
    month_start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]").astype("datetime64[ms]").astype(np.int64)
    time_ms = month_start + ((((day - 1) * 24 + hour) * 60 + minute) * 60 + second) * 1000
    if swath.has("ScanTime/MilliSecond"):
        time_ms += read("ScanTime/MilliSecond").clip(0, 999)
    return time_ms, has_time & (read("scanStatus/dataQuality") == 0)
