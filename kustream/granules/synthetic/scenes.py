"""Write synthetic granules in the real 2A-Ku V07 layout. The name and the header both say SYNTHETIC."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import deflate
import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.profiles import BINS, RainClass
from kustream.granules.header import SYNTHETIC_SYSTEM
from kustream.granules.swath import BRIGHT_BAND, SCAN_TIME, TRUE_PIA
from kustream.granules.synthetic.rain import NO_ECHO, Rain, Weather, simulate_rain, simulate_references

RAYS = 49
SCAN_MS = 700
_CHUNK_SCANS = 30
_FILL = -9999.9
_EPOCH = datetime(2020, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Scene:
    """What to simulate. Equal scenes give equal files; each seed has its own day."""

    seed: int = 0
    scans: int = 120
    land_share: float = 0.5
    """Of the scans; the track runs from the sea onto rising ground."""
    storms: int | None = None
    """One per 30 scans unless given; a real orbit has about one per 200."""
    noise_db: float = 0.7
    clear_air_noise: bool = False
    """Fill rain-free bins with noise as a real granule does, which makes the file as large and as slow to inflate."""
    origin: tuple[float, float] | None = None
    """Latitude and longitude of the track's start, from which it heads north. Unless given, anywhere."""

    @property
    def start(self) -> datetime:
        return _EPOCH + timedelta(days=self.seed)


def write_synthetic(folder: Path, scene: Scene) -> Path:
    """Write one granule into `folder`, with the truth in `FS/Synthetic`, and return its path."""
    rng = np.random.default_rng(scene.seed)
    stop = scene.start + timedelta(milliseconds=SCAN_MS * scene.scans)
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"2A.GPM.Ku.SYNTHETIC.{scene.start:%Y%m%d-S%H%M%S}-E{stop:%H%M%S}.{scene.seed:06d}.V07A.HDF5"
    grid = _geography(scene, rng)
    is_raining, weather = _weather(scene, grid, rng)
    rain = simulate_rain(weather, rng, noise_db=scene.noise_db)
    header = {
        "AlgorithmID": "2AKu",
        "FileName": path.name,
        "SatelliteName": "GPM",
        "StartGranuleDateTime": f"{scene.start:%FT%T}.000Z",
        "StopGranuleDateTime": f"{stop:%FT%T}.000Z",
        "ProcessingSystem": SYNTHETIC_SYSTEM,
        "ProductVersion": "V07A",
        "EmptyGranule": "NOT_EMPTY",
    }
    with h5py.File(path, "w") as file:
        file.attrs["FileHeader"] = np.bytes_("".join(f"{key}={value};\n" for key, value in header.items()))
        swath = file.create_group("FS")
        for name, values in (grid | _scan_fields(scene)).items():
            _create(swath, name, values.shape, values.dtype)[...] = values
        is_ocean = grid["PRE/landSurfaceType"][is_raining] == 0
        for name, (values, fill) in _ray_fields(rain, is_ocean, rng).items():
            noise = rng if scene.clear_air_noise and name in ("PRE/zFactorMeasured", "VER/attenuationNP") else None
            _scatter(
                _create(swath, name, is_raining.shape + values.shape[1:], values.dtype), is_raining, values, fill, noise
            )
    return path


def _geography(scene: Scene, rng: np.random.Generator) -> dict[str, Array]:
    scan, ray = np.mgrid[: scene.scans, -(RAYS // 2) : RAYS // 2 + 1]
    inland = scan - scene.scans * (1 - scene.land_share)
    if 0 < scene.land_share < 1:
        inland = inland + 3 * np.sin(ray / 6)
    phase, east = rng.uniform(-0.5, 0.3), rng.uniform(0, 360)
    if scene.origin:
        phase, east = np.arcsin(scene.origin[0] / 65), scene.origin[1] + 180
    floats = {
        "Latitude": 65 * np.sin(scan / 7925 * 2 * np.pi + phase) - ray * 0.04,
        "Longitude": (east + scan * 0.018 + ray * 0.02) % 360 - 180,
        "PRE/elevation": np.clip(inland * 25, 0, 1800) * np.sin(scan / 23 + ray / 15) ** 2,
        "PRE/localZenithAngle": np.abs(ray) * 0.75,
        "PRE/ellipsoidBinOffset": rng.uniform(-62, 62, scan.shape),
    }
    surface = np.select([inland < 0, inland < 2], [0, 210], 110).astype(np.int32)
    return {name: values.astype(np.float32) for name, values in floats.items()} | {"PRE/landSurfaceType": surface}


def _weather(scene: Scene, grid: dict[str, Array], rng: np.random.Generator) -> tuple[Array, Weather]:
    """Broad stratiform shields with convective cores in them."""
    scan, ray = np.ogrid[: scene.scans, :RAYS]
    shield, core = np.zeros((2, scene.scans, RAYS))
    storms = max(1, scene.scans // 30) if scene.storms is None else scene.storms
    for centre in (np.arange(storms) + rng.uniform(0.2, 0.8, storms)) * scene.scans / max(storms, 1):
        across, radius = rng.uniform(10, 39), rng.uniform(13, 21)
        shield = np.maximum(
            shield, rng.uniform(28, 38) * np.exp(-((np.hypot(scan - centre, ray - across) / radius) ** 2))
        )
        for along, aside in rng.normal(0, 5, (2, 2)):
            distance = np.hypot(scan - centre - along, ray - across - aside)
            core = np.maximum(core, rng.uniform(38, 49) * np.exp(-((distance / 7) ** 2)))
    rain_dbz = np.maximum(shield, core) + rng.normal(0, 1.2, shield.shape)
    is_raining = rain_dbz > 17
    count = int(is_raining.sum())
    is_convective = (core > np.maximum(shield, 30))[is_raining]
    freezing_km = np.broadcast_to(rng.uniform(3.6, 4.6) + 0.4 * np.sin(scan / 150), shield.shape)
    weather = Weather(
        rain_dbz=rain_dbz[is_raining],
        is_convective=is_convective,
        freezing_km=freezing_km[is_raining],
        ground_km=grid["PRE/elevation"][is_raining] / 1000,
        zenith_deg=grid["PRE/localZenithAngle"][is_raining],
        epsilon=np.where(is_convective, 0.7, 0.9) * np.exp(rng.normal(0, 0.15, count)),
    )
    return is_raining, weather


def _scan_fields(scene: Scene) -> dict[str, Array]:
    times = [scene.start + timedelta(milliseconds=SCAN_MS * scan) for scan in range(scene.scans)]
    parts = np.array([(*time.timetuple()[:6], time.microsecond // 1000) for time in times], np.int16).reshape(-1, 7)
    fields = dict(zip((*SCAN_TIME, "ScanTime/MilliSecond"), parts.T, strict=True))
    return fields | {"scanStatus/dataQuality": np.zeros(scene.scans, np.int8)}


def _ray_fields(rain: Rain, is_ocean: Array, rng: np.random.Generator) -> dict[str, tuple[Array, float]]:
    """Each dataset's values on the raining rays, and its code for the others."""
    srt, reliability, official = (part.astype(np.float32) for part in simulate_references(rain.true_pia, is_ocean, rng))
    has_band = rain.rain_class == RainClass.STRATIFORM_BB
    nodes, true_ze = rain.nodes + 1, np.nan_to_num(rain.true_ze, nan=_FILL)
    return {
        "PRE/flagPrecip": (np.ones(len(nodes), np.int32), 0),
        "PRE/zFactorMeasured": (rain.measured, NO_ECHO),
        "PRE/binStormTop": (nodes[:, 0], -9999),
        "PRE/binClutterFreeBottom": (rain.clean_bin + 1, 168),
        "PRE/binRealSurface": (nodes[:, 4], BINS),
        "VER/attenuationNP": (rain.gas_db_per_km, 0),
        "VER/binZeroDeg": (rain.zero_bin + 1, -9999),
        "CSF/typePrecip": (np.array([2, 1, 1, 3], np.int32)[rain.rain_class] * 10**7, -1111),
        "CSF/flagBB": (has_band.astype(np.int32), -1111),
        **{name: (nodes[:, node] * has_band, -1111) for node, name in enumerate(BRIGHT_BAND, 1)},
        "DSD/binNode": (nodes, -9999),
        "SRT/pathAtten": (srt, _FILL),
        "SRT/reliabFactor": (reliability, _FILL),
        "SLV/piaFinal": (official, 0),
        "SLV/zFactorFinal": (true_ze.round(2), _FILL),
        "Synthetic/zeTrue": (true_ze, _FILL),
        TRUE_PIA: (rain.true_pia, 0),
    }


def _create(swath: h5py.Group, name: str, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> h5py.Dataset:
    chunks = (_CHUNK_SCANS, *shape[1:])
    dataset = swath.create_dataset(name, shape, dtype, chunks=chunks, maxshape=(None, *shape[1:]), compression="gzip")
    axes = ["nscan", "nray", "nbin" if shape[-1] == BINS else "nNode"]
    dataset.attrs["DimensionNames"] = np.bytes_(",".join(axes[: len(shape)]))
    return dataset


def _scatter(
    dataset: h5py.Dataset, is_raining: Array, values: Array, fill: float, noise: np.random.Generator | None
) -> None:
    """Write a chunk at a time, since a whole orbit's cubes would take gigabytes."""
    done = 0
    for start in range(0, len(is_raining), _CHUNK_SCANS):
        chunk = np.full(dataset.chunks, fill, dataset.dtype)
        if noise is not None and fill == NO_ECHO:
            np.copyto(chunk, np.round(noise.normal(3, 5, chunk.shape), 2), where=noise.random(chunk.shape) < 0.6)
        elif noise is not None:
            chunk[...] = (np.exp(np.arange(-BINS, 0) / 20) * noise.uniform(0.02, 0.05, (*chunk.shape[:2], 1))).round(5)
        scan, ray = np.nonzero(is_raining[start : start + _CHUNK_SCANS])
        chunk[scan, ray] = values[done : done + len(scan)]
        done += len(scan)
        dataset.id.write_direct_chunk((start, *[0] * (chunk.ndim - 1)), deflate.zlib_compress(chunk.tobytes(), 6))
