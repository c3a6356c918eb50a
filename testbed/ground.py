"""Synthetic ground radar volumes under synthetic granules, with a planted offset and planted corrections.

The geometry is worked out here on a plain sphere, and shares no code with the matcher.
"""

import bz2
import struct
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import kustream
from kustream.granules.opening import open_granule
from kustream.granules.synthetic.scenes import Scene, write_synthetic
from kustream.ground.volumes import RECORD

EARTH_M = 6_371_000
ELEVATIONS_DEG = (0.5, 1.3, 2.4, 4.2)
AZIMUTHS_DEG = np.arange(360) + 0.5
GATE_M = 1000
RANGES_M = (np.arange(120) + 0.5) * GATE_M
SWEEP_SECONDS = 30
RAIN_KU_TO_S = (4.78e-2, 1.23e-2, -3.50e-4, -3.30e-5, 4.27e-7)
"""Cao et al. (2013): S minus Ku in dB, as a polynomial in Ku's dBZ."""


@dataclass(frozen=True)
class Volume:
    """`dbz` is (sweep, azimuth, gate), and NaN where there is no echo."""

    latitude: float
    longitude: float
    start: datetime
    dbz: np.ndarray
    altitude_m: float = 100
    elevations_deg: tuple = ELEVATIONS_DEG


@dataclass(frozen=True)
class Pair:
    product: kustream.Product
    granule: Path
    volume: Volume


def synthetic_pair(folder, library, seed, *, offset_db=0, official=1.0, ours=1.0, origin=(30, 100)):
    """An overpass of a storm, in which the official Z and ours undo these shares of the true attenuation."""
    granule = write_synthetic(folder, Scene(seed, scans=48, land_share=1, storms=0, origin=origin))
    with h5py.File(granule, "r+") as file:
        truth, attenuation = _plant_storm(file["FS"], np.random.default_rng(seed))
        file["FS/SLV/zFactorFinal"][...] = np.nan_to_num(truth + (official - 1) * attenuation, nan=-9999.9)
        file["FS/SLV/piaFinal"][...] = official * attenuation[..., -1]
    product = kustream.correct(granule, library)
    rays = product["scan"], product["ray"]
    product["ze"][...] = (truth + (ours - 1) * attenuation)[rays]
    product["pia"][...] = product["pia_best"][...] = ours * attenuation[..., -1][rays]
    return Pair(product, granule, volume_under(granule, offset_db=offset_db))


def _plant_storm(swath, rng):
    """Light rain on flat ground, with five convective cells. Returns the true dBZ and the two-way loss in each bin.

    It changes little within a footprint. The usual synthetic rain jumps from ray to ray, as no mean over a beam does.
    """
    scan, ray = np.indices(swath["Latitude"].shape)
    angles = rng.uniform(0, 2 * np.pi) + np.arange(5) * 2 * np.pi / 5
    distances = [np.hypot(scan - 24 - 10 * np.cos(angle), ray - 24 - 10 * np.sin(angle)) for angle in angles]
    cells = np.max([rng.uniform(22, 26) * np.exp(-((distance / 5.5) ** 2)) for distance in distances], axis=0)
    rain_dbz = 24 + 2 * np.sin(scan / 5) * np.cos(ray / 6) + cells
    cosine = np.cos(np.radians(swath["PRE/localZenithAngle"][()]))
    height_km = (175 - np.arange(176)) * 0.125 * cosine[..., None]
    truth = np.where(height_km < 7, rain_dbz[..., None] - 3 * np.maximum(height_km - 4.5, 0), np.nan)
    k_db_per_km = np.where(height_km < 4.5, 4e-4 * 10 ** (0.077 * truth), 0)
    attenuation = 2 * 0.125 * np.cumsum(k_db_per_km, axis=-1)
    zero_bin = (height_km >= 4.5).sum(axis=-1)
    fields = {
        "PRE/flagPrecip": 1,
        "PRE/landSurfaceType": 110,
        "PRE/zFactorMeasured": np.nan_to_num(truth - attenuation + rng.normal(0, 0.4, truth.shape), nan=-28888),
        "PRE/binStormTop": (height_km >= 7).sum(axis=-1) + 1,
        "VER/binZeroDeg": zero_bin,
        "CSF/typePrecip": np.where(cells > 10, 2, 1) * 10**7,
        "CSF/flagBB": 0,
        "Synthetic/zeTrue": np.nan_to_num(truth, nan=-9999.9),
        "Synthetic/piaTrue": attenuation[..., -1],
    }
    for name, values in fields.items():
        swath[name][...] = values
    return truth, attenuation


def volume_under(granule, *, offset_db=0, scan=None, noise_db=1):
    """What an S-band radar that reads `offset_db` low would see of the granule's true rain, from a scan's middle."""
    with h5py.File(granule) as file:
        names = ("Latitude", "Longitude", "PRE/localZenithAngle", "PRE/ellipsoidBinOffset", "Synthetic/zeTrue")
        latitude, longitude, zenith_deg, bin_offset_m, truth = (file["FS"][name][()].astype(float) for name in names)
    scan = len(latitude) // 2 if scan is None else scan
    with open_granule(granule) as opened:
        overpass = datetime.fromtimestamp(opened.times_ms[scan] // 1000, UTC)
    site = latitude[scan, 24], longitude[scan, 24]
    footprints = _east_north_m(*site, latitude, longitude)
    outwards = footprints - footprints[:, 24:25]
    outwards /= np.maximum(np.linalg.norm(outwards, axis=-1, keepdims=True), 1)
    lean = (outwards * np.tan(np.radians(zenith_deg))[..., None]).reshape(-1, 2)
    tree, cosine = KDTree(footprints.reshape(-1, 2)), np.cos(np.radians(zenith_deg)).ravel()
    s_band = truth + np.polynomial.polynomial.polyval(np.maximum(truth, 0), RAIN_KU_TO_S)
    linear = np.where(truth > -999, 10 ** (s_band / 10), 0).reshape(-1, 176)

    def height_m(elevation_deg):
        return Volume.altitude_m + RANGES_M * np.sin(np.radians(elevation_deg)) + RANGES_M**2 / (2 * 4 / 3 * EARTH_M)

    directions, sweeps = np.column_stack([np.sin(np.radians(AZIMUTHS_DEG)), np.cos(np.radians(AZIMUTHS_DEG))]), []
    for elevation in ELEVATIONS_DEG:
        gates = directions[:, None] * (RANGES_M * np.cos(np.radians(elevation)))[:, None]
        # The ray that passes through a gate reaches the ground farther from nadir.
        distance, ray = tree.query(gates + lean[tree.query(gates)[1]] * height_m(elevation)[:, None])
        heights = np.array([height_m(elevation + aside) for aside in np.linspace(-0.4, 0.4, 5)])[:, None]
        bins = np.rint(175 - (heights / cosine[ray] - bin_offset_m.ravel()[ray]) / 125).astype(int)
        sweeps.append(np.where(distance < 5000, linear[ray, bins.clip(0, 175)].mean(axis=0), 0))
    dbz = 10 * np.log10(np.where(np.array(sweeps) > 0, sweeps, np.nan)) - offset_db
    # Noise in dB raises a linear mean, by σ²·ln(10)/20.
    dbz += np.random.default_rng(0).normal(-(noise_db**2) * np.log(10) / 20, noise_db, dbz.shape)
    return Volume(*site, overpass - timedelta(seconds=SWEEP_SECONDS * len(sweeps) // 2), dbz)


def _east_north_m(site_latitude, site_longitude, latitude, longitude):
    own, other, turn = np.radians(site_latitude), np.radians(latitude), np.radians(longitude - site_longitude)
    east = np.cos(other) * np.sin(turn)
    north = np.cos(own) * np.sin(other) - np.sin(own) * np.cos(other) * np.cos(turn)
    return EARTH_M * np.stack([east, north], axis=-1)


def write_odim(path, volume, *, name="SYNTHETIC", quantity="DBZH", wavelength_cm=10.0, astart=0, undetect=0):
    """With `astart`, in whole degrees, the first ray begins at that azimuth."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:

        def describe(group, **attributes):
            file.require_group(group).attrs.update(
                {key: np.bytes_(value) if isinstance(value, str) else value for key, value in attributes.items()}
            )

        describe("/", Conventions="ODIM_H5/V2_2")
        describe(
            "what", object="PVOL", source=f"PLC:{name}", date=f"{volume.start:%Y%m%d}", time=f"{volume.start:%H%M%S}"
        )
        describe("where", lat=volume.latitude, lon=volume.longitude, height=volume.altitude_m)
        describe("how", **{"wavelength": wavelength_cm} if wavelength_cm else {})
        for number, (elevation, dbz) in enumerate(zip(volume.elevations_deg, volume.dbz, strict=True)):
            group, start = f"dataset{number + 1}", volume.start + timedelta(seconds=SWEEP_SECONDS * number)
            ends = {"start": start, "end": start + timedelta(seconds=SWEEP_SECONDS)}
            describe(f"{group}/what", **{f"{end}date": f"{time:%Y%m%d}" for end, time in ends.items()})
            describe(f"{group}/what", **{f"{end}time": f"{time:%H%M%S}" for end, time in ends.items()})
            describe(
                f"{group}/where", elangle=elevation, nbins=dbz.shape[1], nrays=360, rscale=GATE_M, rstart=0, a1gate=0
            )
            describe(f"{group}/how", astart=astart)
            describe(f"{group}/data1/what", quantity=quantity, gain=0.5, offset=-40.0, nodata=255, undetect=undetect)
            codes = np.nan_to_num(np.rint(2 * (dbz + 40)), nan=undetect).astype(np.uint8)
            file[f"{group}/data1/data"] = np.roll(codes, -astart, axis=0)
    return path


def write_nexrad(path, volume, *, station="KSYN"):
    """Archive II with message 31, in records packed by bzip2 as the network sends them."""
    rays = []
    for number, (elevation, dbz) in enumerate(zip(volume.elevations_deg, volume.dbz, strict=True)):
        codes = np.nan_to_num(np.rint(2 * dbz + 66), nan=0).astype(np.uint8)
        for ray, azimuth in enumerate(AZIMUTHS_DEG):
            day, ms = _nexrad_time(volume.start + timedelta(seconds=SWEEP_SECONDS * (number + ray / 360)))
            status = 0 if ray == 0 else 2 if ray == 359 else 1
            site = struct.pack(">4sHBBffhH24x", b"RVOL", 44, 1, 0, volume.latitude, volume.longitude, 80, 20)
            field = struct.pack(">4s4xHhh5xBff", b"DREF", codes.shape[1], GATE_M // 2, GATE_M, 8, 2, 66)
            fields = (station.encode(), ms, day, ray + 1, azimuth, status, number + 1, elevation, 2, 72, 72 + len(site))
            body = struct.pack(">4sIHHf5xBBxf2xHII32x", *fields) + site + field + codes[ray].tobytes()
            rays.append(struct.pack(">12xHxB2xHIHH", 8 + len(body) // 2, 31, day, ms, 1, 1) + body)
    status_message = struct.pack(">12xHxB12x", 48, 2).ljust(2432, b"\0")
    records = [bytes(133 * 2432) + status_message, *(b"".join(rays[at : at + 120]) for at in range(0, len(rays), 120))]
    header = struct.pack(">12sII4s", b"AR2V0006.001", *_nexrad_time(volume.start), station.encode())
    Path(path).write_bytes(header + b"".join(len(packed).to_bytes(4) + packed for packed in map(bz2.compress, records)))
    return path


def _nexrad_time(time):
    day, ms = divmod(round(time.timestamp() * 1000), 86_400_000)
    return day + 1, ms


def simulated_volumes(seed, *, overpasses, correlation_km, storm_error_db=0.0, bias_db=(0, 0), noise_db=(1.5, 1.5)):
    """Matched volumes of each overpass, made with no files, to try the statistics on.

    Every error is correlated over `correlation_km` (to 1/e), and is the same in a ray's three sweeps. Each correction
    has its own `bias_db` and `noise_db`, the official first, and errs by `storm_error_db` more in each whole storm.
    """
    rng, pairs = np.random.default_rng(seed), []
    north_km, east_km = np.mgrid[-100:100:5, -100:100:5].astype(float)

    def correlated():
        field = gaussian_filter(rng.normal(size=north_km.shape), correlation_km / 10, mode="wrap")
        return np.repeat(field / np.sqrt(np.mean(field**2)), 3)

    for overpass in range(overpasses):
        cells = [np.hypot(north_km - y, east_km - x) < rng.uniform(12, 30) for y, x in rng.uniform(-70, 70, (3, 2))]
        is_heavy = np.repeat(np.any(cells, axis=0), 3)
        truth, volumes = np.where(is_heavy, 42, 27), np.zeros(len(is_heavy), RECORD)
        volumes["latitude"], volumes["longitude"] = np.repeat(north_km, 3) / 111.2, np.repeat(east_km, 3) / 111.2
        volumes["overpass"], volumes["rain_class"] = overpass, 2
        volumes["ground"] = truth - 2 + np.where(is_heavy, 2, 1) * correlated() + rng.normal(0, 0.5, len(truth))
        volumes["zm"] = volumes["zm_gas_corrected"] = truth - 7 * is_heavy
        volumes["hb"] = truth - is_heavy
        for name, bias, noise in zip(("official", "kustream"), bias_db, noise_db, strict=True):
            volumes[name] = truth + is_heavy * (bias + noise * correlated() + rng.normal(0, storm_error_db))
            volumes[f"pia_{name}"] = 7 * is_heavy
        pairs.append(volumes)
    return pairs
