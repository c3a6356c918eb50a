"""Read the raining profiles of a GPM or TRMM level-2A radar granule, in memory that does not grow with its length."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.core.noise import ECHO_DBZ, echo_threshold_dbz
from kustream.core.profiles import BINS, Profiles, Surface, classify, column_is_valid, prepare_zm, strongest_clean
from kustream.granules.header import check_product, read_header
from kustream.granules.neighbours import Neighbourhoods, SwathGrid
from kustream.granules.numbering import Numbering
from kustream.granules.scan_times import scan_status
from kustream.granules.swath import (
    BLOCK_SCANS,
    BRIGHT_BAND,
    DUAL_RELIABILITY,
    EXPORT_FLAG,
    HAIL_FLAGS,
    STANDARD_INPUTS,
    Swath,
    as_integers,
    swath_name,
)
from kustream.hdf5.chunks import RayReader
from kustream.hdf5.files import filters_of, translate_errors

LAND_SURFACES = (Surface.LAND, Surface.COAST, Surface.INLAND_WATER)
MAX_PROFILES = 500_000
"""A rainy orbit has 30,000."""

_BATCH_PROFILES = 3072
_FILL_BELOW = -999
_SEA_ICE = 3
_NOISE_SAMPLE_RAYS = 256
_HEAVY_ICE_BITS = 0b11000
"""Of `flagHeavyIcePrecip`: Ku's Zm passes 40 dBZ above the −10 °C level, or the two bands point to large ice."""


class Granule:
    """An open granule. `times_ms` holds the times of its good scans."""

    def __init__(self, file: h5py.File, name: str, numbering: Numbering | None = None) -> None:
        self._numbering = numbering
        self.header = read_header(file)
        self.name = name or self.header.file_name or "granule"
        check_product(self.header)
        swath = swath_name(file)
        if swath is None and not self.header.is_empty:
            raise GranuleError("wrong_product", "no FS or NS swath: this is not a 2A-Ku, 2A-DPR or TRMM 2A-PR granule")
        self._swath = _swath_unless_empty(file, swath, self.header.is_empty)
        self._readers: dict[str, RayReader] = {}
        self._time_ms, self._is_good = scan_status(self._swath)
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

    @translate_errors()
    def require(self, paths: tuple[str, ...]) -> None:
        """Refuse a granule that lacks any of these optional datasets."""
        if self._swath:
            self._swath.require(paths)

    @translate_errors()
    def raining(self, surfaces: tuple[Surface, ...]) -> Array:
        """The raining rays over `surfaces` in good scans, in scan order, as three rows: scan, ray and surface."""
        parts = [np.empty((3, 0), np.int32)]
        if self._swath is None:
            return parts[0]
        for start in range(0, self.scans, BLOCK_SCANS):
            scan, ray = np.nonzero(self._grid.is_raining[start : start + BLOCK_SCANS])
            scan += start
            surface = self._codes("PRE/landSurfaceType", scan, ray) // 100
            parts.append(np.stack([scan, ray, surface])[:, np.isin(surface, surfaces)].astype(np.int32))
            if sum(part.shape[1] for part in parts) > MAX_PROFILES:
                raise GranuleError("too_large", f"more than the limit of {MAX_PROFILES} raining profiles")
        return np.concatenate(parts, axis=1)

    @translate_errors()
    def echo_threshold_dbz(self, rays: Array) -> float:
        """The threshold between noise and echo, from the clear air above some of the rays chosen by `raining`."""
        start = max(0, (rays.shape[1] - _NOISE_SAMPLE_RAYS) // 2)  # Side by side, so that few chunks are read.
        scan, ray, _ = rays[:, start : start + _NOISE_SAMPLE_RAYS]
        measured = self._take("PRE/zFactorMeasured", scan, ray, (BINS,))
        return echo_threshold_dbz(measured, self._bins("PRE/binStormTop", scan, ray))

    def profiles(
        self, rays: Array, *, official: bool = False, with_neighbours: bool = False, echo_dbz: float = ECHO_DBZ
    ) -> Iterator[Profiles]:
        """The profiles of rays chosen by `raining`, in at least one batch.

        `official` is for choosing standards: it adds `piaFinal`, and takes away the reliability over sea ice.
        `with_neighbours` gives them their `unevenness`, and `echo_dbz` is from `echo_threshold_dbz`.
        """
        for scan, ray, surface in np.array_split(rays, max(1, -(-rays.shape[1] // _BATCH_PROFILES)), axis=1):
            with translate_errors():
                batch = self._read(scan, ray, surface, with_neighbours and len(scan) > 0, echo_dbz)
            if official:
                reliability = np.where(self.is_sea_ice(scan, ray), np.nan, batch.reliability)
                batch = replace(batch, pia_final=self.values("SLV/piaFinal", scan, ray), reliability=reliability)
            yield batch

    def values(self, path: str, scan: Array, ray: Array) -> Array:
        """A dataset's floats at the given rays; NaN for fill codes, and throughout if the granule lacks it."""
        if not self._has(path):
            return np.full(len(scan), np.nan, np.float32)
        with translate_errors():
            values = self._take(path, scan, ray)
        return np.where((values > _FILL_BELOW) & (values < 1e6), values, np.nan).astype(np.float32)

    @translate_errors()
    def footprints(self) -> tuple[Array, Array]:
        """Latitude and longitude of every ray in degrees, (scan, ray); NaN where unknown."""
        if self._swath is None:
            return np.empty((0, 0), np.float32), np.empty((0, 0), np.float32)
        latitude, longitude = (self._swath.read_scans(path, slice(None)) for path in ("Latitude", "Longitude"))
        is_known = (np.abs(latitude) <= 90) & (np.abs(longitude) <= 360)
        return np.where(is_known, latitude, np.nan), np.where(is_known, longitude, np.nan)

    def scan_times(self) -> Array:
        """Every scan's time as datetime64; NaT for a bad scan."""
        return np.where(self._is_good, self._time_ms.astype("datetime64[ms]"), np.datetime64("NaT", "ms"))

    def first_present(self, paths: tuple[str, ...]) -> str | None:
        """Which of a dataset's names in different versions this granule uses."""
        return next(filter(self._has, paths), None)

    @functools.cached_property
    def _grid(self) -> SwathGrid:
        assert self._swath
        is_raining = np.empty((self.scans, self.rays), bool)
        for start in range(0, self.scans, BLOCK_SCANS):
            block = slice(start, start + BLOCK_SCANS)
            flag = self._swath.read_scans("PRE/flagPrecip", block)
            # 2A-DPR counts Ku in the tens digit and Ka in the units.
            is_raining[block] = (flag >= (10 if self._is_dual else 1)) & self._is_good[block, None]
        ray_numbers = np.ravel(self._numbering.rays).astype(int) if self._numbering else np.arange(self.rays)
        return SwathGrid(is_raining, self._is_good, self._time_ms, ray_numbers)

    @translate_errors()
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
        return as_integers(self._take(path, scan, ray))

    def _bins(self, path: str, scan: Array, ray: Array) -> Array:
        """0-based bin numbers, -1 where missing. `BINS` itself means "below the last bin"."""
        number = self._codes(path, scan, ray)
        return np.where((number >= 1) & (number <= 2 * BINS), np.minimum(number - 1, BINS), -1).astype(np.int16)

    def _read_columns(self, scan: Array, ray: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Measured Z, (ray, bin); its strongest clean value; and the bins of the top, lowest clean bin and surface."""
        top_bin = self._bins("PRE/binStormTop", scan, ray)
        surface_bin = np.minimum(self._bins("PRE/binRealSurface", scan, ray), BINS - 1)
        clean_bin = np.minimum(self._bins("PRE/binClutterFreeBottom", scan, ray), surface_bin)
        measured = self._take("PRE/zFactorMeasured", scan, ray, (BINS,))
        return measured, strongest_clean(measured, top_bin, clean_bin), top_bin, clean_bin, surface_bin

    def _read(self, scan: Array, ray: Array, surface: Array, with_neighbours: bool, echo_dbz: float) -> Profiles:
        # The neighbours are read with each batch, so no result depends on where a batch ends.
        around = Neighbourhoods.around(scan, ray, self._grid) if with_neighbours else None
        columns = self._read_columns(around.scan, around.ray) if around else self._read_columns(scan, ray)
        unevenness = around.unevenness(columns[1]) if around else np.zeros(len(scan), np.float32)
        measured, peak_dbz, top_bin, clean_bin, surface_bin = (
            part[around.own_rows] if around else part for part in columns
        )
        zero_bin, gas = self._bins("VER/binZeroDeg", scan, ray), self._take("VER/attenuationNP", scan, ray, (BINS,))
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
            srt_flag=self.values("SRT/reliabFlag", scan, ray),
            pia_final=np.full(len(scan), np.nan, np.float32),
            peak_dbz=peak_dbz,
            unevenness=unevenness,
            echo_dbz=np.full(len(scan), echo_dbz, np.float32),
            has_hail_flag=self._has_hail_flag(scan, ray),
        )

    def _has_hail_flag(self, scan: Array, ray: Array) -> Array:
        heavy_ice, hail = (as_integers(self.values(path, scan, ray)) for path in HAIL_FLAGS)
        has_flag: Array = ((heavy_ice > 0) & (heavy_ice & _HEAVY_ICE_BITS > 0)) | (hail == 1)
        return has_flag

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
