"""Read a radar volume's reflectivity with xradar, one sweep for each elevation."""

from dataclasses import dataclass

import h5py
import numpy as np
import xarray as xr
import xradar

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.ground.radar_files import CFRADIAL_1, CFRADIAL_2, NEXRAD, ODIM, RadarFile, odim_how, unpacked
from kustream.system.files import printable

UNFILTERED_FIELDS = ("TH", "DBTH", "total_power")
"""Reflectivity with the ground clutter still in it."""

_FIELDS = (
    "DBZH",
    "DBZ",
    "reflectivity",
    "reflectivity_horizontal",
    "corrected_reflectivity",
    "REF",
    "CZ",
    "DZ",
    "DBZV",
)
_OPENERS = {
    ODIM: "open_odim_datatree",
    CFRADIAL_1: "open_cfradial1_datatree",
    CFRADIAL_2: "open_cfradial2_datatree",
    NEXRAD: "open_nexradlevel2_datatree",
}
_SAME_ELEVATION_DEG = 0.2
_MAX_ELEVATION_DEG = 60
_MAX_DBZ = 90
"""Anything above is a code that the file did not declare."""


@dataclass(frozen=True)
class Sweep:
    """`dbz` is (ray, gate), and NaN where there is no echo. Azimuths and ranges are those of the gates' centres."""

    elevation_deg: float
    azimuth_deg: Array
    range_m: Array
    time_ms: int
    dbz: Array


@dataclass(frozen=True)
class RadarVolume:
    altitude_m: float
    field: str
    sweeps: list[Sweep]


def read_volume(file: RadarFile, field: str | None, time_ms: int, max_range_m: float) -> RadarVolume:
    """Of sweeps that repeat an elevation, the one nearest to `time_ms` is kept. Raises `GranuleError`."""
    with unpacked(file.path) as plain, getattr(xradar.io, _OPENERS[file.format])(plain) as tree:
        scans = [node.to_dataset() for name, node in tree.children.items() if name.startswith("sweep_")]
        if not (scans := list(filter(_is_ppi, scans))):
            raise GranuleError("missing_datasets", "it has no whole sweep in azimuth (PPI)")
        field = _reflectivity_field(scans, field)
        if not np.isfinite(altitude_m := float(np.nanmedian(tree["altitude"].values))):
            raise GranuleError("missing_datasets", "it does not give the radar's altitude")
        chosen = _one_per_elevation([scan for scan in scans if field in scan], time_ms)
        turns = [_odim_turn_deg(plain, scan) if file.format == ODIM else 0 for scan in chosen]
        sweeps = [_sweep(scan, field, turn, max_range_m) for scan, turn in zip(chosen, turns, strict=True)]
    return RadarVolume(altitude_m, field, sweeps)


def _is_ppi(scan: xr.Dataset) -> bool:
    """Told from the angles, since writers spell `sweep_mode` in many ways."""
    low, high = np.nanpercentile(scan["elevation"].values, [10, 90])
    return bool(high - low < 1 and high < _MAX_ELEVATION_DEG and len(np.unique(scan["azimuth"].values)) > 2)


def _reflectivity_field(scans: list[xr.Dataset], wanted: str | None) -> str:
    fields = {str(name): values for scan in scans for name, values in scan.data_vars.items() if values.ndim == 2}
    described = [
        name
        for name, values in fields.items()
        if "equivalent_reflectivity_factor" in str(values.attrs.get("standard_name"))
        and str(values.attrs.get("units", "dBZ")).lower() == "dbz"
        and name not in UNFILTERED_FIELDS
    ]
    for name in [wanted] if wanted else [*_FIELDS, *described, *UNFILTERED_FIELDS]:
        if name in fields:
            return name
    missing = f"no field {wanted}" if wanted else "no field that is known as reflectivity; name one with --field"
    raise GranuleError("missing_datasets", printable(f"it has {missing}. Its fields are {', '.join(fields) or 'none'}"))


def _one_per_elevation(scans: list[xr.Dataset], time_ms: int) -> list[xr.Dataset]:
    """Or the same satellite bins would count twice. NEXRAD's Doppler cuts come last, as range folding blanks them."""
    chosen: dict[float, xr.Dataset] = {}
    for scan in sorted(scans, key=lambda scan: ("VRADH" in scan, abs(_time_ms(scan) - time_ms))):
        elevation = _elevation_deg(scan)
        if all(abs(elevation - other) >= _SAME_ELEVATION_DEG for other in chosen):
            chosen[elevation] = scan
    return [chosen[elevation] for elevation in sorted(chosen)]


def _odim_turn_deg(plain: str, scan: xr.Dataset) -> float:
    """ODIM's `astart`, the azimuth at which the first ray begins. xradar takes it as 0, unless each ray has its own."""
    with h5py.File(plain) as file:
        how = odim_how(file, f"dataset{int(scan['sweep_number']) + 1}")
    return 0 if "startazA" in how else float(np.ravel(how.get("astart", 0))[0])


def _sweep(scan: xr.Dataset, field: str, turn_deg: float, max_range_m: float) -> Sweep:
    gates = int(np.searchsorted(scan["range"].values, max_range_m))
    values = scan[field].transpose(..., "range").isel(range=slice(gates))
    dbz, azimuth = values.values.astype(np.float32), scan["azimuth"].values.astype(float)
    if (undetect := values.attrs.get("_Undetect")) is not None:  # xradar decodes this code like any number.
        packing = scan[field].encoding
        dbz[np.isclose(dbz, undetect * packing.get("scale_factor", 1) + packing.get("add_offset", 0))] = np.nan
    dbz[dbz > _MAX_DBZ] = np.nan
    is_known, range_m = np.isfinite(azimuth), values["range"].values.astype(float)
    return Sweep(_elevation_deg(scan), azimuth[is_known] + turn_deg, range_m, _time_ms(scan), dbz[is_known])


def _elevation_deg(scan: xr.Dataset) -> float:
    return float(np.nanmedian(scan["elevation"].values))


def _time_ms(scan: xr.Dataset) -> int:
    times = scan["time"].values.astype("datetime64[ms]")
    return int(np.median(times[~np.isnat(times)].astype(np.int64)))
