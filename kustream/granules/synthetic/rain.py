"""Synthetic rain columns with a known truth. Plausible, not a model of any climate."""

from dataclasses import dataclass

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import Coefficients
from kustream.core.profiles import BIN_INDEX, BIN_KM, BINS, RainClass
from kustream.legacy.libraries import COEFFICIENTS_1_0

NO_ECHO = -28888.0
LAYERING_DB = 0.5
"""True Ze wanders by this much from bin to bin, which gives about the vertical variability of real ocean rain."""
_BINS_PER_KM = 1 / BIN_KM


@dataclass(frozen=True)
class Weather:
    """What varies from ray to ray."""

    rain_dbz: Array
    """True reflectivity just below the melting layer."""
    is_convective: Array
    freezing_km: Array
    ground_km: Array
    zenith_deg: Array
    epsilon: Array
    """How far the drop sizes move α from its nominal value."""


@dataclass(frozen=True)
class Rain:
    """Bin numbers are 0-based; arrays of two dimensions are (ray, bin)."""

    rain_class: Array
    nodes: Array
    zero_bin: Array
    clean_bin: Array
    measured: Array
    """dBZ: attenuated by rain and gas, noisy, with clutter and fill codes."""
    gas_db_per_km: Array
    true_ze: Array
    true_pia: Array


def simulate_rain(
    weather: Weather, rng: np.random.Generator, *, noise_db: float = 0.7, layering_db: float = LAYERING_DB
) -> Rain:
    """Build true Ze, attenuate it with k = ε·α·Ze^β, and measure it."""
    count = len(weather.rain_dbz)
    slant = _BINS_PER_KM / np.cos(np.radians(weather.zenith_deg))
    surface_bin = (BINS - 1 - np.rint(weather.ground_km * slant) - rng.integers(0, 2, count)).astype(np.int16)
    clean_bin = (surface_bin - 5 - np.rint(weather.zenith_deg * 0.65) - rng.integers(0, 3, count)).astype(np.int16)
    zero_bin = np.minimum(BINS - 1 - np.rint(weather.freezing_km * slant), BINS).astype(np.int16)
    rain_class, top_bin = _classify(weather, zero_bin, clean_bin, rng)
    band = np.where((rain_class == RainClass.STRATIFORM_BB)[:, None], np.array([-1, 1, 4], np.int16), 0)
    nodes = np.column_stack([top_bin, zero_bin[:, None] + band, surface_bin]).astype(np.int16)

    in_column = (top_bin[:, None] <= BIN_INDEX) & (surface_bin[:, None] >= BIN_INDEX)
    walk = np.cumsum(rng.standard_normal((count, BINS), np.float32) * layering_db, axis=1)
    walk -= np.take_along_axis(walk, np.clip(zero_bin, top_bin, surface_bin)[:, None], axis=1)
    true_ze = np.where(in_column, _true_ze(weather, rain_class, nodes, rng) + walk, np.float32("nan"))
    # Real rain does not obey the relations that correct it, so synthetic rain is made with others too.
    laws = Coefficients.from_dict(COEFFICIENTS_1_0)
    beta = laws.beta(rain_class).astype(np.float32)[:, None]
    k = np.nan_to_num(laws.alpha(rain_class, nodes) * 10 ** (beta * true_ze / 10))
    k *= weather.epsilon.astype(np.float32)[:, None]
    gas = np.exp((BIN_INDEX - BINS) / np.float32(20)) * rng.uniform(0.02, 0.05, (count, 1)).astype(np.float32)

    # A bin's echo has crossed half of that bin's own rain.
    measured = true_ze - 2 * BIN_KM * (np.cumsum(k + gas, axis=1) - k / 2)
    noise = rng.standard_normal((count, BINS), np.float32) * noise_db
    measured += noise * np.clip((26 - measured) / 5, 1, 4)
    measured = np.where(measured > 8, measured, np.where(noise > 0, 4 * noise, np.float32(NO_ECHO)))
    clutter = 75 - 3 * np.abs(BIN_INDEX - surface_bin[:, None]).astype(np.float32)
    measured = np.where(clean_bin[:, None] < BIN_INDEX, np.maximum(measured, clutter), measured).round(2)
    return Rain(rain_class, nodes, zero_bin, clean_bin, measured, gas, true_ze, 2 * BIN_KM * k.sum(axis=1))


def _classify(weather: Weather, zero_bin: Array, clean_bin: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rain class and storm top. Stronger rain is deeper, and weak rain often shows no bright band."""
    count = len(zero_bin)
    ice_km = (weather.rain_dbz - 17) * np.where(weather.is_convective, 0.17, 0.2) + rng.normal(0, 0.7, count)
    top_bin = np.clip(zero_bin - np.rint(ice_km * _BINS_PER_KM), 30, clean_bin - 5).astype(np.int16)
    has_band = (top_bin < zero_bin - 3) & (zero_bin + 6 < clean_bin) & (rng.random(count) < 0.7)
    rain_class = np.select(
        [weather.is_convective, has_band, (weather.rain_dbz < 19) & (rng.random(count) < 0.2)],
        [RainClass.CONVECTIVE, RainClass.STRATIFORM_BB, RainClass.OTHER],
        RainClass.STRATIFORM_NO_BB,
    )
    return rain_class.astype(np.int8), top_bin


def _true_ze(weather: Weather, rain_class: Array, nodes: Array, rng: np.random.Generator) -> Array:
    count = len(rain_class)
    rain_dbz = weather.rain_dbz.astype(np.float32)[:, None]
    top, peak, bottom = nodes.astype(np.float32).T[[0, 2, 3], :, None]

    def draw(mean: float, deviation: float) -> Array:
        return rng.normal(mean, deviation, (count, 1)).astype(np.float32)

    upwards = np.clip((peak - BIN_INDEX) / np.maximum(peak - top, 1), 0, 1)
    ze: Array = rain_dbz - (rain_dbz - 16.5) * np.where(weather.is_convective[:, None], upwards, np.sqrt(upwards))
    ze += np.maximum(BIN_INDEX - bottom, 0) * draw(0, 0.5 * BIN_KM)
    band_db = draw(7, 1.5) * (rain_class == RainClass.STRATIFORM_BB)[:, None]
    ze += band_db * np.maximum(1 - np.abs(BIN_INDEX - peak) / 3.5, 0)
    return ze


def simulate_references(true_pia: Array, is_ocean: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """SRT's PIA (noisy over ocean, useless over land), its reliability, and an official PIA within about 5%."""
    deviation = np.where(is_ocean, rng.uniform(0.2, 0.7, len(true_pia)), 4.0)
    srt = true_pia + 1.3 * deviation * rng.standard_normal(len(true_pia))
    return srt, srt / deviation, true_pia * np.exp(rng.normal(0, 0.05, len(true_pia)))
