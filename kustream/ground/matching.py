"""Average the satellite's bins and the ground radar's gates over the air that they share.

Neither radar is interpolated. A matched volume is as wide as the satellite's beam and as deep as the ground radar's.
"""

import numpy as np
import wradlib
import xradar
from numpy.polynomial.polynomial import polyval
from scipy.spatial import KDTree

from kustream.core.arrays import Array
from kustream.core.profiles import RainClass
from kustream.ground.overpasses import RANGE_KM
from kustream.ground.satellite import Columns
from kustream.ground.sweeps import RadarVolume, Sweep
from kustream.ground.volumes import AVERAGED_FIELDS, RECORD, Layer

HALF_BEAM_DEG = 0.5
FOOTPRINT_RADIUS_M = 2500
MIN_FILLED_SHARE = 0.7
"""Of a volume's bins, and of its gates. In a partly filled volume, the radars' detection limits decide the means."""
GROUND_ECHO_DBZ = 10
MAX_SLANT_RANGE_M = 1000 * RANGE_KM[1] + 2 * FOOTPRINT_RADIUS_M

_MIN_SCANNED_SHARE = 0.5
"""Of the footprint's area. With less, its centre lies beyond the last gate or outside the sector that was scanned."""


def match_volumes(columns: Columns, radar: RadarVolume) -> Array:
    """A `RECORD` for each ray and sweep that share enough echo. What only the whole run knows is left at 0."""
    is_convective = columns.product["rain_class"] == RainClass.CONVECTIVE
    s_band = ku_to_s_dbz(columns.dbz, columns.height_m, columns.melting_layer_m, is_convective)
    # One mask serves every field, so that their differences are not the matcher's.
    is_valid = (columns.dbz > 0).all(axis=0) & np.isfinite(s_band).all(axis=0)
    linear = np.where(is_valid, 10 ** (s_band / 10), 0)
    positions = np.dstack([columns.east_north_m, columns.height_m])
    with np.errstate(divide="ignore", invalid="ignore"):  # For a bin straight above the radar.
        elevation_deg = wradlib.georef.xyz_to_spherical(positions, altitude=radar.altitude_m)[2]
    parts = [np.empty(0, RECORD)]
    for sweep in radar.sweeps:
        in_beam = np.abs(elevation_deg - sweep.elevation_deg) <= HALF_BEAM_DEG
        volumes = _satellite_means(columns, positions, linear, in_beam, in_beam & is_valid)
        if len(volumes) and len(sweep.range_m) > 1:
            parts.append(_with_ground_means(volumes, sweep, radar.altitude_m))
    return np.concatenate(parts)


def ku_to_s_dbz(dbz: Array, height_m: Array, melting_layer_m: tuple[float, float], is_convective: Array) -> Array:
    """What an S-band radar would measure, by Cao et al. (2013), doi:10.1002/jgrd.50138. `dbz` is (..., ray, bin).

    Below the melting layer it is rain, and above it snow, or hail on a convective ray. Between, it melts in tenths.
    """
    bottom, top = melting_layer_m
    frozen_share = np.clip((height_m - bottom) / (top - bottom), 0, 1)
    tenths = np.rint(10 * np.nan_to_num(frozen_share)).astype(int)
    tables = wradlib.trafo.KuBandToS
    coefficients = np.where(is_convective[:, None], tables.hail[:, tenths], tables.snow[:, tenths])
    s_band: Array = dbz + polyval(dbz, coefficients, tensor=False)
    return np.where(np.isnan(frozen_share), np.nan, s_band)


def _satellite_means(columns: Columns, positions: Array, linear: Array, in_beam: Array, is_used: Array) -> Array:
    in_beam_count, used_count = in_beam.sum(axis=1), is_used.sum(axis=1)
    rays = np.flatnonzero((used_count > 0) & (used_count >= MIN_FILLED_SHARE * in_beam_count))
    in_beam, is_used, height_m = in_beam[rays], is_used[rays], columns.height_m[rays]

    volumes = np.zeros(len(rays), RECORD)
    for name in ("time", "latitude", "longitude", "scan", "ray", "surface", "rain_class", "match_flag"):
        volumes[name] = columns.product[name][rays]
    volumes["pia_official"], volumes["pia_kustream"] = columns.pia_official[rays], columns.pia_kustream[rays]
    volumes["bins"] = used_count[rays]
    for name, values in zip(AVERAGED_FIELDS, linear[:, rays], strict=True):
        volumes[name] = 10 * np.log10(values.sum(axis=1, where=is_used) / used_count[rays])
    for axis, name in enumerate(("east", "north", "height")):
        volumes[name] = positions[rays, :, axis].sum(axis=1, where=is_used) / used_count[rays]
    # The ground radar sees its whole beam, so the bins that are not valid count here too.
    bottom, top = columns.melting_layer_m
    is_below, is_above = (height_m < bottom).all(axis=1, where=in_beam), (height_m > top).all(axis=1, where=in_beam)
    volumes["layer"] = np.select([is_below, is_above], [Layer.BELOW_MELTING, Layer.ABOVE_MELTING], Layer.MELTING)
    distance_km = np.hypot(volumes["east"], volumes["north"]) / 1000
    in_range: Array = volumes[(distance_km >= RANGE_KM[0]) & (distance_km <= RANGE_KM[1])]
    return in_range


def _with_ground_means(volumes: Array, sweep: Sweep, altitude_m: float) -> Array:
    """Those of the volumes that the sweep sees filled with echo."""
    east, north, _ = xradar.georeference.antenna_to_cartesian(
        sweep.range_m, sweep.azimuth_deg[:, None], sweep.elevation_deg, site_altitude=altitude_m
    )
    gates = KDTree(np.column_stack([east.ravel(), north.ravel()]), balanced_tree=False, compact_nodes=False)
    centres = KDTree(np.column_stack([volumes["east"], volumes["north"]]))
    near = centres.sparse_distance_matrix(gates, FOOTPRINT_RADIUS_M, output_type="ndarray")
    dbz = sweep.dbz.ravel()[near["j"]].astype(float)

    def total(values: Array) -> Array:
        return np.bincount(near["i"], values, len(volumes))

    ray_spacing = np.radians(np.median(np.diff(np.unique(sweep.azimuth_deg))))
    gate_area_m2 = sweep.range_m * ray_spacing * np.gradient(sweep.range_m)
    scanned_share = total(gate_area_m2[near["j"] % len(sweep.range_m)]) / (np.pi * FOOTPRINT_RADIUS_M**2)
    is_filled = total(dbz >= GROUND_ECHO_DBZ) >= MIN_FILLED_SHARE * total(np.ones(len(dbz)))
    is_kept = is_filled & (scanned_share >= _MIN_SCANNED_SHARE)

    kept: Array = volumes[is_kept]
    kept["gates"] = total(dbz >= 0)[is_kept]
    kept["ground"] = 10 * np.log10(total(np.where(dbz >= 0, 10 ** (dbz / 10), 0))[is_kept] / kept["gates"])
    kept["elevation"], kept["sweep_delay"] = sweep.elevation_deg, (sweep.time_ms - kept["time"]) / 1000
    return kept
