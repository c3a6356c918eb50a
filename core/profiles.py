"""Raining profiles, prepared the same way for the library and for land. Bin numbers are 0-based, top first."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np

from kustream.core.arrays import Array

BINS = 176
BIN_KM = 0.125
"""The range bins of a level-2A granule: 176 of 125 m."""
NOISE_FLOOR_DBZ = 12.0
"""About the weakest echo that GPM's Ku radar detects. The paper raises every weaker value to it."""
RAY_SLOTS = 64
"""More than a scan's 49 rays; the stride of a profile key."""

BIN_INDEX = np.arange(BINS, dtype=np.int16)


class RainClass(IntEnum):
    CONVECTIVE = 0
    STRATIFORM_NO_BB = 1
    STRATIFORM_BB = 2
    OTHER = 3


RAIN_CLASS_NAMES = ("convective", "stratiform, no bright band", "stratiform with a bright band", "other")


class Surface(IntEnum):
    OCEAN = 0
    LAND = 1
    COAST = 2
    INLAND_WATER = 3


@dataclass(frozen=True)
class Profiles:
    """One row per raining ray: each array is (profile,) unless it says otherwise. What the granule lacks is NaN.

    Positions are in degrees, times in ms since 1970, and PIAs two-way in dB. `reliability` is SRT's `reliabFactor`.
    """

    scan: Array
    ray: Array
    time_ms: Array
    latitude: Array
    longitude: Array
    surface: Array
    rain_class: Array
    top_bin: Array
    zero_bin: Array
    clean_bin: Array
    """The lowest bin that is free of surface clutter."""
    surface_bin: Array
    nodes: Array
    """(profile, 5): storm top, melting top, melting peak, melting bottom, surface."""
    zm: Array
    """(profile, bin), dBZ; NaN outside the column and where there is no echo."""
    bin_offset_m: Array
    zenith_deg: Array
    pia_srt: Array
    reliability: Array
    srt_flag: Array
    """SRT's `reliabFlag`."""
    pia_final: Array
    """The official PIA. It is read only for a library or an evaluation."""
    peak_dbz: Array
    """The strongest clean Zm, as measured."""
    unevenness: Array
    """c² among the profile and its neighbours, from `beam_filling.unevenness_among`; 0 if they were not read."""
    echo_dbz: Array
    """The granule's threshold between noise and echo, from `noise.echo_threshold_dbz`."""
    has_hail_flag: Array
    """Whether the granule's own flags point to hail."""

    def __len__(self) -> int:
        return len(self.scan)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(**{field.name: getattr(self, field.name)[rows] for field in fields(self)})

    @property
    def key(self) -> Array:
        """A number, (profile,), that one observation keeps in every granule that repeats it."""
        key: Array = self.time_ms * RAY_SLOTS + self.ray
        return key

    @property
    def has_column(self) -> Array:
        """Whether the bin numbers describe a column with at least one clutter-free bin, (profile,)."""
        return column_is_valid(self.top_bin, self.zero_bin, self.clean_bin, self.surface_bin)


def over_bins(operation: np.ufunc, values: Array, first: Array | int, last: Array) -> Array:
    """The sum or maximum of `values`, (profile, bin), from bin `first` to `last`, (profile,); 0 if there is none.

    It is several times as fast as masking the other bins.
    """
    rows, first, last = np.arange(len(values)) * BINS, np.maximum(first, 0), np.minimum(last, BINS - 1)
    limits = np.column_stack([rows + np.minimum(first, BINS - 1), rows + np.maximum(last, 0) + 1]).ravel()
    return np.where(first <= last, operation.reduceat(values.ravel(), limits[limits < values.size])[::2], 0)


def column_is_valid(top_bin: Array, zero_bin: Array, clean_bin: Array, surface_bin: Array) -> Array:
    """Whether the bin numbers, each (profile,), lie in order from top to surface.

    The 0 °C bin may lie past the last bin: that is how granules say "below the surface".
    """
    ordered = (top_bin >= 0) & (top_bin <= clean_bin) & (clean_bin <= surface_bin) & (surface_bin < BINS)
    valid: Array = ordered & (zero_bin >= 0)
    return valid


def classify(type_precip: Array, flag_bb: Array) -> Array:
    """`RainClass` from the granule's `typePrecip` and `flagBB`, all (profile,). A missing type counts as "other"."""
    major = np.maximum(type_precip, 0) // 10**7
    stratiform = np.where(flag_bb > 0, RainClass.STRATIFORM_BB, RainClass.STRATIFORM_NO_BB)
    return np.select([major == 1, major == 2], [stratiform, RainClass.CONVECTIVE], RainClass.OTHER).astype(np.int8)


def prepare_zm(measured: Array, gas_db_per_km: Array, top_bin: Array, clean_bin: Array, surface_bin: Array) -> Array:
    """Zm in dBZ, (profile, bin): measured reflectivity + 2·Σ(gas and cloud attenuation)·Δr, from top to surface.

    `measured` (dBZ) and `gas_db_per_km` (one-way) are (profile, bin), and the bin numbers are (profile,). The lowest
    clean value is carried down through the clutter. Granules use several fill codes, so anything outside the
    physical range counts as missing.
    """
    zm: Array = np.fmax(gas_db_per_km, 0, dtype=np.float32)
    zm[zm >= 20] = 0
    np.cumsum(zm, axis=-1, out=zm)
    zm *= 2 * BIN_KM
    zm += np.where((measured > -200) & (measured < 100), measured, np.nan)
    return _bounded(zm, top_bin, clean_bin, surface_bin)


def strongest_clean(measured: Array, top_bin: Array, clean_bin: Array) -> Array:
    """The greatest of `measured`, (profile, bin) in dBZ, between two bins, (profile,); NaN if there is no echo."""
    peak = over_bins(np.fmax, measured, top_bin, clean_bin)
    return np.where((top_bin >= 0) & (peak > 0) & (peak < 100), peak, np.nan).astype(np.float32)


def raise_surface(profiles: Profiles, bins: int) -> Profiles:
    """The same rain over ground that is higher by `bins` of 125 m: the surface and its clutter move up together."""
    clean_bin, surface_bin = profiles.clean_bin - bins, profiles.surface_bin - bins
    nodes = np.column_stack([profiles.nodes[:, :4], surface_bin])
    zm = _bounded(profiles.zm.copy(), profiles.top_bin, clean_bin, surface_bin)
    peak_dbz = strongest_clean(zm, profiles.top_bin, clean_bin)
    return replace(profiles, clean_bin=clean_bin, surface_bin=surface_bin, nodes=nodes, zm=zm, peak_dbz=peak_dbz)


def _bounded(zm: Array, top_bin: Array, clean_bin: Array, surface_bin: Array) -> Array:
    lowest_clean = np.take_along_axis(zm, np.clip(clean_bin, 0, BINS - 1)[:, None], axis=-1)
    np.copyto(zm, lowest_clean, where=clean_bin[:, None] < BIN_INDEX)
    np.copyto(zm, np.nan, where=(top_bin[:, None] > BIN_INDEX) | (surface_bin[:, None] < BIN_INDEX))
    return zm


def heights_m(bins: Array, bin_offset_m: Array, zenith_deg: Array) -> Array:
    """Height in m above the ellipsoid: ((175 − bin)·125 m + offset)·cos(zenith angle). Any shapes that broadcast."""
    heights: Array = ((BINS - 1 - bins) * (BIN_KM * 1000) + bin_offset_m) * np.cos(np.radians(zenith_deg))
    return heights


def bin_heights_m(bin_offset_m: Array, zenith_deg: Array) -> Array:
    """`heights_m` of every bin, (profile, bin). The offset in m and the angle in degrees are (profile,)."""
    return heights_m(BIN_INDEX, bin_offset_m[:, None], zenith_deg[:, None])
