"""What is recorded of each matched volume, and where the records are kept, so that memory does not grow with them."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from kustream.core.arrays import Array
from kustream.core.fields import FIELDS, Field
from kustream.system.files import sync, temporary_name

SATELLITE_FIELDS = ("zm", "official", "kustream")
CORRECTIONS = SATELLITE_FIELDS[1:]
AVERAGED_FIELDS = (*SATELLITE_FIELDS, "zm_gas_corrected", "hb")


class Layer(IntEnum):
    BELOW_MELTING = 0
    MELTING = 1
    ABOVE_MELTING = 2


_DB, _DBZ = FIELDS["pia"].attributes, {"units": "dBZ"}
_LAYERS = {"flag_values": np.array(list(Layer), np.int8), "flag_meanings": " ".join(map(str.lower, Layer.__members__))}
VARIABLES = {
    **{name: FIELDS[name] for name in ("time", "latitude", "longitude", "scan", "ray", "surface", "rain_class")},
    "match_flag": FIELDS["match_flag"],
    "overpass": Field("<i4", "number of the satellite's overpass, from 0 in time order"),
    "pair": Field("<i4", "index of the product and radar volume among the report's pairs"),
    "radar_index": Field("<i4", "index of the radar among the report's radars"),
    "elevation": Field("<f4", "elevation of the sweep", {"units": "degree"}),
    "sweep_delay": Field("<f4", "time of the sweep's middle after the satellite's scan", {"units": "s"}),
    "east": Field("<f4", "distance of the volume's centre east of the radar", {"units": "m"}),
    "north": Field("<f4", "distance of the volume's centre north of the radar", {"units": "m"}),
    "height": Field("<f4", "height of the volume's centre above the ellipsoid", {"units": "m"}),
    "layer": Field("i1", "whether the volume lies wholly below or above the melting layer, or touches it", _LAYERS),
    "bins": Field("<i2", "number of satellite bins averaged, the same for every field"),
    "gates": Field("<i4", "number of the ground radar's gates averaged"),
    "ground": Field("<f4", "reflectivity of the ground radar, with no offset applied", _DBZ),
    "zm": Field("<f4", "measured reflectivity with no correction, converted to S band", _DBZ),
    "zm_gas_corrected": Field("<f4", "measured reflectivity corrected for gas and cloud, converted to S band", _DBZ),
    "hb": Field("<f4", "reflectivity corrected by plain Hitschfeld-Bordan, converted to S band", _DBZ),
    "official": Field("<f4", "official corrected reflectivity, converted to S band", _DBZ),
    "kustream": Field("<f4", "kustream's corrected reflectivity, converted to S band", _DBZ),
    "pia_official": Field("<f4", "official two-way path-integrated attenuation (PIA) of the whole ray (dB)", _DB),
    "pia_kustream": Field("<f4", "the PIA of the whole ray that kustream's reflectivity follows (dB)", _DB),
    "calibration_offset": Field("<f4", "satellite minus this radar in light stratiform rain (dB)", _DB),
}
RECORD = np.dtype([(name, field.dtype) for name, field in VARIABLES.items()])

_COORDINATES = ("time", "latitude", "longitude", "height", "radar")


def mean_pia(volumes: Array) -> Array:
    """The mean of the two PIAs in dB. Choosing volumes by either one alone would favour one correction."""
    pia: Array = (volumes["pia_official"] + volumes["pia_kustream"]) / 2
    return pia


def consensus_dbz(volumes: Array) -> Array:
    """The median of the two corrected fields and plain HB, which needs only Zm.

    It stands in for the truth where volumes are chosen. It treats the two alike, and neither can carry it off alone.
    """
    median: Array = np.median([volumes[name].astype(float) for name in (*CORRECTIONS, "hb")], axis=0)
    return median


def read_netcdf(path: Path) -> xr.Dataset:
    """What `VolumeStore.write_netcdf` wrote, in memory."""
    return xr.load_dataset(path.absolute(), engine="netcdf4", decode_timedelta=False)


class VolumeStore:
    """The records of each pair of a product and a radar volume, in a temporary file that has no name."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._starts = [0]
        self.offsets_db: dict[int, float] = {}
        """By radar. Records that are read carry these as `calibration_offset`, or else NaN."""

    def append(self, volumes: Array) -> None:
        self._file.seek(self._starts[-1] * RECORD.itemsize)
        self._file.write(volumes.tobytes())
        self._starts.append(self._starts[-1] + len(volumes))

    def __getitem__(self, pair: int) -> Array:
        self._file.seek(self._starts[pair] * RECORD.itemsize)
        content = self._file.read((self._starts[pair + 1] - self._starts[pair]) * RECORD.itemsize)
        volumes = np.frombuffer(content, RECORD).copy()
        if len(volumes):
            volumes["calibration_offset"] = self.offsets_db.get(volumes["radar_index"][0], np.nan)
        return volumes

    def __iter__(self) -> Iterator[Array]:
        """The records of each pair that has any."""
        return filter(len, (self[pair] for pair in range(len(self._starts) - 1)))

    def close(self) -> None:
        self._file.close()

    def write_netcdf(self, path: Path, radar_names: Sequence[str], attributes: Mapping[str, Any]) -> None:
        """All or nothing, as CF points along the dimension `volume`."""
        temporary = path.absolute().with_name(temporary_name())
        try:
            with netCDF4.Dataset(temporary, "w") as file:
                file.setncatts({"Conventions": "CF-1.11", "featureType": "point", **attributes})
                self._write_variables(file, np.array([name.encode() for name in radar_names]))
            sync(temporary)
            temporary.replace(path)
        except RuntimeError as error:  # This is how netCDF reports a full disk.
            raise OSError(f"cannot write {path}: {error}") from error
        finally:
            temporary.unlink(missing_ok=True)

    def _write_variables(self, file: netCDF4.Dataset, radar_names: Array) -> None:
        file.createDimension("volume", self._starts[-1])
        file.createDimension("name_length", radar_names.itemsize)
        radar = file.createVariable("radar", "S1", ("volume", "name_length"))
        radar.setncatts({"long_name": "name of the ground radar", "_Encoding": "utf-8"})
        radar.set_auto_chartostring(False)
        for name, field in VARIABLES.items():
            fill = np.nan if RECORD[name].kind == "f" else None
            variable = file.createVariable(name, RECORD[name], ("volume",), fill_value=fill)
            variable.setncatts({"long_name": field.long_name, **field.attributes})
            if name not in _COORDINATES:
                variable.coordinates = " ".join(_COORDINATES)
        done = 0
        for volumes in self:
            rows, done = slice(done, done + len(volumes)), done + len(volumes)
            radar[rows] = radar_names[volumes["radar_index"]].view("S1").reshape(len(volumes), -1)
            for name in VARIABLES:
                file[name][rows] = volumes[name]
