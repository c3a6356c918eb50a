"""The satellite's side of a comparison: a product's rays near one radar, with the official values from its granule."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import wradlib

from kustream.core.arrays import Array
from kustream.core.attenuation import PUBLISHED, plain_hb, zeta_increments
from kustream.core.errors import ConfigError, GranuleError
from kustream.core.profiles import BIN_INDEX, BIN_KM, BINS
from kustream.granules.granule import Granule
from kustream.granules.opening import open_granule
from kustream.granules.pairing import check_pairing
from kustream.granules.swath import BRIGHT_BAND_HEIGHTS, OFFICIAL_ZE
from kustream.ground.overpasses import RANGE_KM, Radar
from kustream.legacy.products import melting_bins
from kustream.plots.derived import followed_pia
from kustream.products.product import Product

_SLANT_MARGIN_KM = 6
"""At the swath's edge, a bin at a height of 18 km lies this far from its ray's footprint."""
_NEEDED = ("SLV/piaFinal", "PRE/localZenithAngle", "PRE/ellipsoidBinOffset")
_MIN_BRIGHT_BANDS = 10
_AROUND_ZERO_DEG_M = (-750, 250)
"""Where melting is assumed without a bright band. It is wide, so that a volume below it is surely rain."""


@dataclass(frozen=True)
class Columns:
    """One row for each ray. Reflectivities are Ku-band dBZ, and PIAs two-way dB."""

    product: Product
    east_north_m: Array
    """(ray, bin, 2), about the radar."""
    height_m: Array
    dbz: Array
    """(field, ray, bin): in the order of `volumes.AVERAGED_FIELDS`. NaN in the clutter."""
    pia_official: Array
    pia_kustream: Array
    melting_layer_m: tuple[float, float]
    """Its bottom and top."""
    granule: Path


class GranuleFinder:
    """Finds a product's granule by content. A name only says which file to try first."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths
        self._periods_ms: dict[Path, tuple[int, int]] = {}

    def candidates(self, product: Product) -> Iterator[Path]:
        named = [path for path in self._paths if path.name == product.attributes["granule"] or len(self._paths) == 1]
        yield from named
        for path in self._paths:
            if path not in named and self._period_ms(path)[0] <= product["time"][0] <= self._period_ms(path)[1]:
                yield path

    def _period_ms(self, path: Path) -> tuple[int, int]:
        if path not in self._periods_ms:
            try:
                with open_granule(path) as granule:
                    times = granule.times_ms
            except GranuleError:  # The folder may hold other HDF5 files, such as the radar's.
                times = np.empty(0)
            self._periods_ms[path] = (int(times.min()) - 1000, int(times.max()) + 1000) if len(times) else (0, -1)
        return self._periods_ms[path]


def read_columns(product: Product, granules: GranuleFinder, radar: Radar) -> Columns:
    """Raises `GranuleError` if no granule has the product's measurements and the official values."""
    is_near = radar.distance_km(product["latitude"], product["longitude"]) <= RANGE_KM[1] + _SLANT_MARGIN_KM
    rows = np.flatnonzero(is_near)[np.lexsort((product["ray"][is_near], product["scan"][is_near]))]
    near = Product({name: values[rows] for name, values in product.items()}, product.attributes)
    reasons = []
    for path in granules.candidates(near):
        try:
            with open_granule(path) as granule:
                if granule.is_export:
                    raise ConfigError("it is an export of kustream, with our values in place of the official ones")
                check_pairing(near.variables, near.attributes, granule)
                return _columns(near, granule, path, radar)
        except (ConfigError, GranuleError) as error:
            reasons.append(f"{path}: {error}")
    reason = reasons[0] if reasons else f"it was made from {product.attributes['granule']}, and none has its times"
    raise GranuleError("wrong_product", f"no granule given can serve for it: {reason}")


def _columns(product: Product, granule: Granule, path: Path, radar: Radar) -> Columns:
    official = granule.first_present(OFFICIAL_ZE) or OFFICIAL_ZE[0]
    granule.require((official, *_NEEDED))
    scan, ray = product["scan"].astype(int), product["ray"].astype(int)
    measured, official_ze = (granule.values(name, scan, ray) for name in ("PRE/zFactorMeasured", official))
    dbz = np.stack([measured, official_ze, product["ze"], product["zm"], _plain_hb_dbz(product)])
    dbz[:, product["bin_clutter_free_bottom"][:, None] < BIN_INDEX] = np.nan

    # Whole scans show the direction to nadir, and their rays over the sea have bright bands too.
    scans, scan_row = np.unique(scan, return_inverse=True)
    grid = np.repeat(scans, granule.rays), np.tile(np.arange(granule.rays), len(scans))
    latitude, longitude, zenith_deg, band_height_m, band_width_m = (
        granule.values(name, *grid).reshape(len(scans), -1)
        for name in ("Latitude", "Longitude", "PRE/localZenithAngle", *BRIGHT_BAND_HEIGHTS)
    )
    footprints = radar.east_north_m(latitude, longitude)
    nadir = nadir_points(footprints, zenith_deg)[scan_row]
    in_range = np.linalg.norm(footprints, axis=-1) <= 1000 * RANGE_KM[1]
    height_m = product.heights()
    return Columns(
        product=product,
        east_north_m=bin_positions(footprints[scan_row, ray], nadir, product["zenith_angle"]),
        height_m=height_m,
        dbz=dbz,
        pia_official=granule.values("SLV/piaFinal", scan, ray),
        pia_kustream=followed_pia(product.variables, product.attributes),
        melting_layer_m=melting_layer_m(
            band_height_m[in_range], band_width_m[in_range], _zero_deg_m(product, height_m)
        ),
        granule=path,
    )


def _plain_hb_dbz(product: Product) -> Array:
    """With the published coefficients, so that it owes nothing to the library."""
    nodes = np.column_stack([product["bin_storm_top"], *melting_bins(product.variables), product["bin_surface"]])
    alpha, beta = PUBLISHED.alpha(product["rain_class"], nodes), PUBLISHED.beta(product["rain_class"])
    dbz: Array = product["zm"] + plain_hb(zeta_increments(product["zm"], alpha, beta), beta)
    return dbz


def nadir_points(footprints: Array, zenith_deg: Array) -> Array:
    """The point below the satellite, (scan, 2), from `footprints`, (scan, ray, 2), and their zenith angles.

    It is extrapolated along the scan, since a subset may lack the middle ray. With one ray alone, it is NaN.
    """
    is_known, scans = np.isfinite(zenith_deg + footprints.sum(axis=-1)), np.arange(len(footprints))
    inner = np.where(is_known, zenith_deg, np.inf).argmin(axis=1)
    outer = np.where(is_known, zenith_deg, -np.inf).argmax(axis=1)
    span_deg = zenith_deg[scans, outer] - zenith_deg[scans, inner]
    steps = zenith_deg[scans, inner] / np.where(span_deg > 0, span_deg, np.nan)
    nadir: Array = footprints[scans, inner] + steps[:, None] * (footprints[scans, inner] - footprints[scans, outer])
    return nadir


def bin_positions(footprints: Array, nadir: Array, zenith_deg: Array) -> Array:
    """Where each bin lies along its slanted ray, (ray, bin, 2) in m, top first. The points given are (ray, 2)."""
    # wradlib leans each ray towards the middle one of its scan. So each is given a scan of two: itself and its nadir.
    scans, angles = np.stack([footprints, nadir], axis=1), np.column_stack([zenith_deg, 0 * zenith_deg])
    positions: Array = wradlib.georef.correct_parallax(scans, BINS, 1000 * BIN_KM, angles)[0]
    return positions[:, 0, ::-1]


def melting_layer_m(band_height_m: Array, band_width_m: Array, zero_deg_m: float) -> tuple[float, float]:
    """Its bottom and top: the median bright band, or, if few rays show one, a layer about the 0 °C level."""
    has_band = (band_height_m > 0) & (band_width_m > 0)
    if has_band.sum() < _MIN_BRIGHT_BANDS:
        return zero_deg_m + _AROUND_ZERO_DEG_M[0], zero_deg_m + _AROUND_ZERO_DEG_M[1]
    middle, width = float(np.median(band_height_m[has_band])), float(np.median(band_width_m[has_band]))
    return middle - width / 2, middle + width / 2


def _zero_deg_m(product: Product, height_m: Array) -> float:
    """The median height of the 0 °C level; NaN if no ray gives it. A level below the last bin counts as that bin."""
    zero_bin = product["bin_zero_deg"]
    heights = height_m[np.arange(len(zero_bin)), np.minimum(zero_bin, BINS - 1)]
    known = heights[(zero_bin >= 0) & np.isfinite(heights)]
    return float(np.median(known)) if len(known) else np.nan
