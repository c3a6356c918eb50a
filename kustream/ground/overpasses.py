"""Which radar volume goes with which product: the nearest in time, of each radar that has raining rays in range."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pyproj

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError, KustreamError
from kustream.ground.radar_files import RadarFile
from kustream.products.product import Product, check_one_granule, read_product
from kustream.products.storing import product_name
from kustream.sources.inputs import InputFile
from kustream.system.files import printable

ProductSource: TypeAlias = InputFile | Product

RANGE_KM = (15, 115)
"""Nearer, the sweeps miss most of the column. Farther, a beam of 1° is over 2 km wide."""

_SAME_RADAR_KM = 0.3
_WGS84 = pyproj.Geod(ellps="WGS84")


@dataclass
class Radar:
    """One ground radar with all its files. The position is in degrees."""

    name: str
    latitude: float
    longitude: float
    band: str | None
    files: list[RadarFile] = field(default_factory=list)

    def east_north_m(self, latitude: Array, longitude: Array) -> Array:
        """Positions in the azimuthal equidistant projection about the radar, (..., 2)."""
        ones = np.ones(latitude.shape)
        azimuth, _, distance = _WGS84.inv(
            ones * self.longitude, ones * self.latitude, ones * longitude, ones * latitude
        )
        return np.stack([distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))], axis=-1)

    def distance_km(self, latitude: Array, longitude: Array) -> Array:
        distance: Array = np.linalg.norm(self.east_north_m(latitude, longitude), axis=-1) / 1000
        return distance


@dataclass(frozen=True)
class Pairing:
    """One product over one radar. `radar` is an index, and `files` are those within the time limit, nearest first."""

    product: ProductSource
    radar: int
    time_ms: int
    files: list[RadarFile]


@dataclass(frozen=True, order=True)
class Miss:
    """Why a product and a radar were not paired. The least is the nearest miss, by place and then by time."""

    km_out_of_range: float
    minutes: float
    reason: str


def group_by_radar(files: Iterable[RadarFile]) -> list[Radar]:
    """By position and band, since one radar has different names in different formats. Each gets a name of its own."""
    radars: list[Radar] = []
    for file in files:
        radar = next((radar for radar in radars if _is_of(file, radar)), None)
        if radar is None:
            name, position = printable(file.radar_name, 40), f"{file.latitude:.3f},{file.longitude:.3f}"
            if not name or any(name == other.name for other in radars):
                name = " ".join(filter(None, (name, position, file.band)))
            radars.append(radar := Radar(name, file.latitude, file.longitude, file.band))
        radar.band = radar.band or file.band
        radar.files.append(file)
    return radars


def _is_of(file: RadarFile, radar: Radar) -> bool:
    metres = _WGS84.inv(file.longitude, file.latitude, radar.longitude, radar.latitude)[2]
    return bool(metres < 1000 * _SAME_RADAR_KM) and len({file.band, radar.band} - {None}) < 2


def pair_product(source: ProductSource, radars: list[Radar], max_minutes: float) -> list[Pairing] | Miss:
    """The product's pairings; or, if it has none, its nearest miss."""
    product, name = load_product(source), name_of(source)
    has_position = np.isfinite(product["latitude"] + product["longitude"])
    latitude, longitude, times_ms = (product[key][has_position] for key in ("latitude", "longitude", "time"))
    if not len(times_ms):
        return Miss(np.inf, np.inf, f"{name} has no raining ray over land")
    pairings, misses = [], []
    for index, radar in enumerate(radars):
        distance_km = radar.distance_km(latitude, longitude)
        time_ms, nearest_km = int(times_ms[distance_km.argmin()]), float(distance_km.min())
        minutes = np.abs(np.array([file.time_ms for file in radar.files]) - time_ms) / 60_000
        order = np.argsort(minutes, kind="stable")
        if nearest_km <= RANGE_KM[1] and minutes.min() <= max_minutes:
            pairings.append(
                Pairing(source, index, time_ms, [radar.files[i] for i in order if minutes[i] <= max_minutes])
            )
            continue
        reason = (
            f"{name} has its nearest raining land ray {nearest_km:,.0f} km from the radar {radar.name} at "
            f"{iso_time(time_ms)}, {_duration(minutes.min())} from the middle of {radar.files[order[0]].path}"
        )
        misses.append(Miss(max(0, nearest_km - RANGE_KM[1]), float(minutes.min()), reason))
    return pairings or min(misses)


def load_product(source: ProductSource) -> Product:
    """A file that cannot be read raises `GranuleError`, so that it costs only itself."""
    try:
        product = source if isinstance(source, Product) else read_product(source)
        check_one_granule(product)
    except KustreamError as error:
        raise GranuleError("unreadable", str(error).removeprefix(str(source)).lstrip(": ")) from error
    return product


def name_of(source: ProductSource) -> str:
    return printable(product_name(source.attributes["granule"]) if isinstance(source, Product) else str(source))


def iso_time(time_ms: int) -> str:
    return f"{np.datetime64(time_ms // 1000, 's')}Z"


def _duration(minutes: float) -> str:
    if minutes < 120:
        return f"{minutes:.1f} minutes"
    return f"{minutes / 60:.1f} hours" if minutes < 48 * 60 else f"{minutes / 1440:,.0f} days"
