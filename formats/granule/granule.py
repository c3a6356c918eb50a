"""Read the raining profiles of a GPM or TRMM level-2A radar granule, in memory that does not grow with its length."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from kustream.core.errors import GranuleError
from kustream.core.profiles import BINS, Array, Profiles, Surface, classify, column_is_valid, prepare_zm
from kustream.formats.container import open_regular
from kustream.formats.granule.chunks import RayReader
from kustream.formats.granule.header import check_product, read_header
from kustream.formats.granule.swath import (
    BRIGHT_BAND,
    DUAL_RELIABILITY,
    EXPORT_FLAG,
    SCAN_TIME,
    STANDARD_INPUTS,
    Swath,
    swath_name,
)
from kustream.formats.hdf5 import explained, filters_of, limit_index_cache, missing_filter, open_hdf5
from kustream.formats.holes import Zeros, blocks_of, check_zeros, unwritten_runs, zero_runs
from kustream.formats.packed import is_packed
from kustream.system.files import as_path, printable
from kustream.system.scratch import Alias

LAND_SURFACES = (Surface.LAND, Surface.COAST, Surface.INLAND_WATER)
MAX_PROFILES = 500_000
"""A rainy orbit has 30,000."""

_BATCH_PROFILES = 3072
_BLOCK_SCANS = 3840
_FILL_BELOW = -999
_SEA_ICE = 3


@contextmanager
def open_granule(path: str | os.PathLike[str]) -> Iterator["Granule"]:
    """Open a granule. Whatever is wrong with it, now or while it is read, is raised as a `GranuleError`."""
    name, path = file_name(path), as_path(path)
    try:
        with open_hdf5(path) as file:
            with explained():
                limit_index_cache(file)
                granule = Granule(file, name)
            # Zeros in compressed data fail when they are read. Otherwise only a search of the whole file finds them.
            if len(unwritten_runs(path)) or not granule.is_compressed:
                _check_for_holes(path)
            yield granule
    except GranuleError as error:
        if error.cause == "corrupt":
            _check_for_holes(path)
        raise


def file_name(path: str | os.PathLike[str]) -> str:
    """What products and libraries call the granule in this file."""
    return printable(path.name if isinstance(path, Alias) else as_path(path).name)


def _check_for_holes(path: Path) -> None:
    with open_regular(path) as raw:
        runs, packed = zero_runs(blocks_of(raw)), is_packed(raw)
    if len(runs) and not packed:
        check_zeros(path, Zeros(runs, unwritten_runs(path)))


class Granule:
    """An open granule. `times_ms` holds the times of its good scans."""

    def __init__(self, file: h5py.File, name: str) -> None:
        self.header = read_header(file)
        self.name = name or self.header.file_name or "granule"
        check_product(self.header)
        swath = swath_name(file)
        if swath is None and not self.header.is_empty:
            raise GranuleError("wrong_product", "no FS or NS swath: this is not a 2A-Ku, 2A-DPR or TRMM 2A-PR granule")
        self._swath = _swath_unless_empty(file, swath, self.header.is_empty)
        self._readers: dict[str, RayReader] = {}
        self._time_ms, self._is_good = _scan_status(self._swath)
        self.scans, self.rays = len(self._is_good), self._swath.rays if self._swath else 0
        self.times_ms = self._time_ms if self._is_good.all() else self._time_ms[self._is_good]
        cubes = self._swath.datasets["PRE/zFactorMeasured"] if self._swath else None
        self.is_compressed = cubes is None or bool(filters_of(cubes))
        # From V07 on, 2A-DPR keeps both bands in one swath.
        self._is_dual = self._swath is not None and (
            self._swath.has_frequencies("PRE/zFactorMeasured")
            or (self.header.algorithm.upper().startswith("2ADPR") and self.header.major_version >= 7)
        )

    @property
    def warning(self) -> str | None:
        """What to tell the user if most scans are bad, so that finding no rain does not pass for a quiet sky."""
        bad = self.scans - len(self.times_ms)
        if 2 * bad <= self.scans:
            return None
        return f"{bad:,} of its {self.scans:,} scans are flagged bad or have no time, so rain in them is not seen"

    @property
    def is_export(self) -> bool:
        """Either mark is enough, since a subsetter may drop the other."""
        return self.header.is_export or self._has(EXPORT_FLAG)

    def require_standards(self) -> None:
        """Refuse a granule from which no standards can be taken."""
        if self.is_export:
            reason = "this is an export of kustream, whose PIA is our own estimate and so no reference"
            raise GranuleError("wrong_product", f"{reason}; give the original granule")
        if self._is_dual and not all(map(self._has, DUAL_RELIABILITY)):
            reason = "in 2A-DPR, SRT/reliabFactor is not the Ku band's, and SRT/pathAtten or SRT/stddevEff is missing"
            raise GranuleError("missing_datasets", f"{reason}; use 2A-Ku, or a subset that has both")
        self.require(STANDARD_INPUTS[self._is_dual :])

    def reliability(self, scan: Array, ray: Array) -> Array:
        """The Ku band's `reliabFactor` at the given rays: SRT's PIA over its stated deviation."""
        if not self._is_dual:
            return self.values("SRT/reliabFactor", scan, ray)
        if not all(map(self._has, DUAL_RELIABILITY)):
            return np.full(len(scan), np.nan, np.float32)
        pia, deviations = (self.values(path, scan, ray) for path in DUAL_RELIABILITY)
        return pia / np.where(deviations[:, 0] > 0, deviations[:, 0], np.nan)

    def is_sea_ice(self, scan: Array, ray: Array) -> Array:
        """Such rays count as ocean, but their surface echo is no reference."""
        is_ice: Array = self.values("PRE/snowIceCover", scan, ray) == _SEA_ICE
        return is_ice

    @explained()
    def require(self, paths: tuple[str, ...]) -> None:
        """Refuse a granule that lacks any of these optional datasets."""
        if self._swath:
            self._swath.require(paths)

    @explained()
    def raining(self, surfaces: tuple[Surface, ...]) -> Array:
        """The raining rays over `surfaces` in good scans, in scan order, as three rows: scan, ray and surface."""
        parts = [np.empty((3, 0), np.int32)]
        if self._swath is None:
            return parts[0]
        for start in range(0, self.scans, _BLOCK_SCANS):
            block = slice(start, start + _BLOCK_SCANS)
            flag = _ku_slice(self._swath, "PRE/flagPrecip", block)
            # 2A-DPR counts Ku in the tens digit and Ka in the units.
            scan, ray = np.nonzero((flag >= (10 if self._is_dual else 1)) & self._is_good[block, None])
            scan += start
            surface = self._codes("PRE/landSurfaceType", scan, ray) // 100
            parts.append(np.stack([scan, ray, surface])[:, np.isin(surface, surfaces)].astype(np.int32))
            if sum(part.shape[1] for part in parts) > MAX_PROFILES:
                raise GranuleError("too_large", f"more than the limit of {MAX_PROFILES} raining profiles")
        return np.concatenate(parts, axis=1)

    def profiles(self, rays: Array, *, official: bool = False) -> Iterator[Profiles]:
        """The profiles of rays chosen by `raining`, in at least one batch.

        `official` is for choosing standards: it adds `piaFinal`, and takes away the reliability over sea ice.
        """
        for scan, ray, surface in np.array_split(rays, max(1, -(-rays.shape[1] // _BATCH_PROFILES)), axis=1):
            with explained():
                batch = self._read(scan, ray, surface)
            if official:
                reliability = np.where(self.is_sea_ice(scan, ray), np.nan, batch.reliability)
                batch = replace(batch, pia_final=self.values("SLV/piaFinal", scan, ray), reliability=reliability)
            yield batch

    def values(self, path: str, scan: Array, ray: Array) -> Array:
        """A dataset's floats at the given rays; NaN for fill codes, and throughout if the granule lacks it."""
        if not self._has(path):
            return np.full(len(scan), np.nan, np.float32)
        with explained():
            values = self._take(path, scan, ray)
        return np.where((values > _FILL_BELOW) & (values < 1e6), values, np.nan).astype(np.float32)

    @explained()
    def footprints(self) -> tuple[Array, Array]:
        """Latitude and longitude of every ray in degrees, (scan, ray); NaN where unknown."""
        if self._swath is None:
            return np.empty((0, 0), np.float32), np.empty((0, 0), np.float32)
        latitude, longitude = (_ku_slice(self._swath, path, slice(None)) for path in ("Latitude", "Longitude"))
        is_known = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
        return np.where(is_known, latitude, np.nan), np.where(is_known, longitude, np.nan)

    def scan_times(self) -> Array:
        """Every scan's time as datetime64; NaT for a bad scan."""
        return np.where(self._is_good, self._time_ms.astype("datetime64[ms]"), np.datetime64("NaT", "ms"))

    def first_present(self, paths: tuple[str, ...]) -> str | None:
        """Which of a dataset's names in different versions this granule uses."""
        return next(filter(self._has, paths), None)

    @explained()
    def _has(self, path: str) -> bool:
        return self._swath is not None and self._swath.has(path)

    def _take(self, path: str, scan: Array, ray: Array, axes: tuple[int, ...] = ()) -> Array:
        if self._swath is None:
            return np.empty((0, *axes), np.float32)
        if path not in self._readers:
            self._readers[path] = RayReader(self._swath.datasets[path])
        values = self._readers[path].take(scan, ray)
        return values[..., 0] if self._swath.has_frequencies(path) else values

    def _codes(self, path: str, scan: Array, ray: Array) -> Array:
        return _integers(self._take(path, scan, ray))

    def _bins(self, path: str, scan: Array, ray: Array) -> Array:
        """0-based bin numbers, -1 where missing. `BINS` itself means "below the last bin"."""
        number = self._codes(path, scan, ray)
        return np.where((number >= 1) & (number <= 2 * BINS), np.minimum(number - 1, BINS), -1).astype(np.int16)

    def _read(self, scan: Array, ray: Array, surface: Array) -> Profiles:
        top_bin, zero_bin = self._bins("PRE/binStormTop", scan, ray), self._bins("VER/binZeroDeg", scan, ray)
        surface_bin = np.minimum(self._bins("PRE/binRealSurface", scan, ray), BINS - 1)
        clean_bin = np.minimum(self._bins("PRE/binClutterFreeBottom", scan, ray), surface_bin)
        measured, gas = (self._take(path, scan, ray, (BINS,)) for path in ("PRE/zFactorMeasured", "VER/attenuationNP"))
        zm = prepare_zm(measured, gas, top_bin, clean_bin, surface_bin)
        zm[~column_is_valid(top_bin, zero_bin, clean_bin, surface_bin)] = np.nan
        return Profiles(
            scan=scan.astype(np.int32),
            ray=ray.astype(np.int8),
            time_ms=self._time_ms[scan],
            latitude=self.values("Latitude", scan, ray),
            longitude=self.values("Longitude", scan, ray),
            surface=surface.astype(np.int8),
            rain_class=classify(self._codes("CSF/typePrecip", scan, ray), self._codes("CSF/flagBB", scan, ray)),
            top_bin=top_bin,
            zero_bin=zero_bin,
            clean_bin=clean_bin,
            surface_bin=surface_bin,
            nodes=np.column_stack([top_bin, self._melting_bins(scan, ray, zero_bin), surface_bin]),
            zm=zm,
            bin_offset_m=self.values("PRE/ellipsoidBinOffset", scan, ray),
            zenith_deg=self.values("PRE/localZenithAngle", scan, ray),
            pia_srt=self.values("SRT/pathAtten", scan, ray),
            reliability=self.reliability(scan, ray),
            srt_flag=np.full(len(scan), np.nan, np.float32)
            if self._is_dual
            else self.values("SRT/reliabFlag", scan, ray),
            pia_final=np.full(len(scan), np.nan, np.float32),
        )

    def _melting_bins(self, scan: Array, ray: Array, zero_bin: Array) -> Array:
        """Top, peak and bottom of the melting layer: from `binNode`, else the bright band, else all at 0 °C."""
        if self._has("DSD/binNode"):
            bins = self._bins("DSD/binNode", scan, ray)[:, 1:4]
        elif all(map(self._has, BRIGHT_BAND)):
            bins = np.column_stack([self._bins(path, scan, ray) for path in BRIGHT_BAND])
        else:
            bins = np.full((len(scan), 3), -1, np.int16)
        return np.where((bins >= 0).all(axis=1, keepdims=True), bins, zero_bin[:, None])


def _swath_unless_empty(file: h5py.File, name: str | None, is_declared_empty: bool) -> Swath | None:
    """An empty granule may have no swath, or one with no datasets or no scans."""
    try:
        swath = Swath(file, name) if name else None
    except GranuleError as error:
        if is_declared_empty and error.cause in ("missing_datasets", "bad_layout"):
            return None
        raise
    return swath if swath and swath.scans and swath.rays else None


def _integers(values: Array) -> Array:
    """Tools that mask fill values rewrite integers as floats with NaN."""
    if values.dtype.kind == "f":
        values = np.where(np.abs(values) < 2**31, values, -9999)
    return values.astype(np.int64)


def _ku_slice(swath: Swath, path: str, scans: slice) -> Array:
    try:
        values: Array = swath.datasets[path][scans]
    except OSError as error:
        raise missing_filter(swath.datasets[path]) or error from None
    return values[..., 0] if swath.has_frequencies(path) else values


def _scan_status(swath: Swath | None) -> tuple[Array, Array]:
    """Each scan's time in ms since 1970, and whether its quality is good and its time valid."""
    if swath is None:
        return np.empty(0, np.int64), np.empty(0, bool)
    # In blocks, since HDF5 takes memory for every chunk that one read touches.
    blocks = [_block_status(swath, slice(at, at + _BLOCK_SCANS)) for at in range(0, swath.scans, _BLOCK_SCANS)]
    time_ms, is_good = map(np.concatenate, zip(*blocks, strict=True))
    return time_ms, is_good


def _block_status(swath: Swath, scans: slice) -> tuple[Array, Array]:
    def read(path: str) -> Array:
        return _integers(_ku_slice(swath, path, scans))

    parts = np.stack([read(path) for path in SCAN_TIME])
    lowest, highest = np.array([[1970, 1, 1, 0, 0, 0], [2200, 12, 31, 23, 59, 60]])[..., None]
    has_time = ((parts >= lowest) & (parts <= highest)).all(axis=0)
    year, month, day, hour, minute, second = np.where(has_time, parts, lowest)
    month_start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]").astype("datetime64[ms]").astype(np.int64)
    time_ms = month_start + ((((day - 1) * 24 + hour) * 60 + minute) * 60 + second) * 1000
    if swath.has("ScanTime/MilliSecond"):
        time_ms += read("ScanTime/MilliSecond").clip(0, 999)
    return time_ms, has_time & (read("scanStatus/dataQuality") == 0)
