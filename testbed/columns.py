"""SYNTHETIC granules of even rain, made with the project's own k–Ze relation, so that the right answer is known."""

import numpy as np

from kustream.core.attenuation import PUBLISHED
from kustream.core.profiles import BIN_INDEX, BIN_KM, BINS
from kustream.core.rain_rate import rain_rate, relation_at
from kustream.granules.swath import SCAN_TIME
from testbed.granules import write_hdf5

TOP, ZERO, CLEAN, SURFACE = 110, 139, 167, 175
HEADER = "AlgorithmID=2AKu;\nSatelliteName=GPM;\nProductVersion=V07A;\nProcessingSystem=SYNTHETIC;\n"
_NODES, _CONVECTIVE = np.array([[TOP, ZERO, ZERO, ZERO, SURFACE]]), np.array([0])


def true_ze(rate_mm_h):
    """The Ze in dBZ that has this rate at the lowest clean bin, with ε = 1."""
    trials, height_m = np.linspace(10, 64, 541), np.array([(BINS - 1 - CLEAN) * 125.0])
    rates = rain_rate(trials, np.ones(1), relation_at(_CONVECTIVE, _NODES, np.array([CLEAN])), height_m)
    return float(np.interp(rate_mm_h, rates, trials))


def column(ze_dbz):
    """Zm in dBZ and the PIA in dB of rain with this Ze, under snow that weakens upwards. Lost bins hold weak noise."""
    ze = np.where(BIN_INDEX >= TOP, np.interp(BIN_INDEX, [TOP, ZERO], [18, ze_dbz]), np.nan)
    k = np.nan_to_num(PUBLISHED.alpha(_CONVECTIVE, _NODES)[0] * 10 ** (PUBLISHED.convective.beta * ze / 10))
    zm = ze - 2 * BIN_KM * (np.cumsum(k) - k / 2)
    return np.where(np.isnan(zm), -28888, np.maximum(zm, 8)), 2 * BIN_KM * k.sum()


def write_columns(path, zm, pia_srt, *, deviation_db=0.5, is_raining=True, **datasets):
    """A convective land granule. `zm` is (scan, ray, bin), or one column for 3 × 3 rays.

    The other arguments are spread over the rays. A keyword such as `SRT_reliabFlag` sets the dataset of that path.
    """
    zm = np.broadcast_to(zm, (3, 3, BINS)) if np.ndim(zm) == 1 else zm
    scans = len(zm)
    by_ray = {
        "Latitude": np.arange(scans)[:, None] * 0.045,
        "Longitude": np.arange(zm.shape[1]) * 0.045,
        "PRE/flagPrecip": np.int32(is_raining),
        "PRE/landSurfaceType": 110,
        "PRE/binStormTop": TOP + 1,
        "PRE/binClutterFreeBottom": CLEAN + 1,
        "PRE/binRealSurface": SURFACE + 1,
        "PRE/localZenithAngle": 0.0,
        "PRE/ellipsoidBinOffset": 0.0,
        "VER/binZeroDeg": ZERO + 1,
        "CSF/typePrecip": 2 * 10**7,
        "CSF/flagBB": 0,
        "SRT/pathAtten": pia_srt,
        "SRT/reliabFactor": np.divide(pia_srt, deviation_db),
        "SRT/reliabFlag": 1,
    } | {name.replace("_", "/"): values for name, values in datasets.items()}
    arrays = {name: np.broadcast_to(values, zm.shape[:2]) for name, values in by_ray.items()}
    ms = np.arange(scans) * 700
    times = (2021, 6, 1, 0, ms // 60_000, ms // 1000 % 60, ms % 1000, 0)
    names = (*SCAN_TIME, "ScanTime/MilliSecond", "scanStatus/dataQuality")
    arrays |= {name: np.broadcast_to(values, scans) for name, values in zip(names, times, strict=True)}
    cubes = {"PRE/zFactorMeasured": zm.astype(np.float32), "VER/attenuationNP": np.zeros(zm.shape, np.float32)}
    return write_hdf5(path, HEADER, arrays | cubes)
