"""What a ground radar's file is, and where and when it was scanned.

Only headers are read here. xradar takes seconds to open a volume, and most of those in a folder are not needed.
"""

import bz2
import gzip
import os
import re
import struct
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import netCDF4
import numpy as np

from kustream.core.errors import GranuleError
from kustream.hdf5.container import START_BYTES, declared_size, open_regular
from kustream.hdf5.files import open_hdf5
from kustream.system.files import printable

ODIM, CFRADIAL_1, CFRADIAL_2, NEXRAD = "ODIM", "CfRadial 1", "CfRadial 2", "NEXRAD level II"

_UNKNOWN_FORMAT = "it is not a radar volume in ODIM, CfRadial or NEXRAD level II"
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_MAX_UNPACKED_BYTES = 2 << 30
_BAND_LIMITS_HZ = {"S": (2e9, 4e9), "C": (4e9, 8e9), "X": (8e9, 12e9)}
"""IEEE Std 521."""
_LIGHT_M_PER_S = 299_792_458
_NEXRAD_SCAN_MS = 300_000
"""Its header gives only the start. The patterns that are used in rain take 4 to 6 minutes."""
_NEXRAD_HEAD_BYTES = 2 << 20
"""Holds the metadata and the first rays, compressed or not."""
_DAY_MS = 86_400_000


@dataclass(frozen=True)
class RadarFile:
    """One radar volume. The position is in degrees, and `time_ms` is the middle of the scan, since 1970."""

    path: Path
    format: str
    radar_name: str
    latitude: float
    longitude: float
    time_ms: int
    band: str | None
    """S, C or X; None if the file does not say."""


def read_header(path: Path) -> RadarFile:
    """Tell the format by content. Whatever is wrong with the file is raised as a `GranuleError`."""
    with unpacked(path) as plain:
        with open(plain, "rb") as stream:
            start = stream.read(START_BYTES)
        if start.startswith((b"AR2V", b"ARCHIVE2")):
            file = _nexrad_header(path, plain)
        elif start.startswith(b"CDF"):
            file = _cfradial_header(path, plain)
        elif declared_size(start) is not None:
            file = _odim_header(path, plain) or _cfradial_header(path, plain)
        else:
            raise GranuleError("wrong_product", _UNKNOWN_FORMAT)
    if not (abs(file.latitude) <= 90 and abs(file.longitude) <= 360):
        raise GranuleError("bad_layout", f"the radar's position is given as {file.latitude}, {file.longitude}")
    return file


@contextmanager
def unpacked(path: Path) -> Iterator[str]:
    """The name of the file, or of a copy without gzip or bzip2. Any fault, in the body too, is a `GranuleError`."""
    with open_regular(path) as file:
        start = file.read(3)
    unpacker = next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)
    try:
        with warnings.catch_warnings(action="ignore"):  # The readers remark on metadata that we do not use.
            if unpacker is None:
                yield os.path.abspath(path)  # netCDF would take some relative names for addresses.
                return
            with tempfile.TemporaryDirectory(prefix="kustream-") as folder:
                with unpacker(path) as content, open(os.path.join(folder, "volume"), "wb") as copy:
                    while block := content.read(1 << 20):
                        copy.write(block)
                        if copy.tell() > _MAX_UNPACKED_BYTES:
                            raise GranuleError("too_large", "it unpacks to more than the limit of 2 GiB")
                yield copy.name
    except GranuleError:
        raise
    except Exception as error:  # Each format's reader fails on damage in its own ways.
        reason = printable(f"{type(error).__name__}: {error}", 300)
        raise GranuleError("corrupt", f"the radar volume is damaged or incomplete ({reason})") from error


def odim_how(file: h5py.File, dataset: str) -> dict[str, Any]:
    """A sweep's `how` attributes, with those that it inherits from the volume."""
    return {
        name: value for group in ("how", f"{dataset}/how") if group in file for name, value in file[group].attrs.items()
    }


def _odim_header(path: Path, plain: str) -> RadarFile | None:
    with open_hdf5(plain) as file:
        datasets = [name for name in file if re.fullmatch(r"dataset\d+", name)]
        if not datasets or "what" not in file:
            return None
        what, how = dict(file["what"].attrs), odim_how(file, datasets[0])
        if (kind := _text(what.get("object", "PVOL"))) not in ("PVOL", "SCAN"):
            raise GranuleError("wrong_product", f"it is an ODIM {printable(kind, 20)}, not a polar volume or scan")
        times = [_odim_time_ms(file[name]["what"].attrs, end) for name in datasets for end in ("start", "end")]
        latitude, longitude = (_number(file["where"].attrs[name]) for name in ("lat", "lon"))
    source = dict(re.findall(r"(\w+):([^,;]+)", _text(what.get("source", ""))))
    name = next((source[key] for key in ("NOD", "PLC", "RAD", "WMO") if key in source), "")
    wavelength = _number(how.get("wavelength", 0))
    wavelength_m = wavelength if wavelength < 0.2 else wavelength / 100  # ODIM asks for cm, but some radars write m.
    frequency_hz = _LIGHT_M_PER_S / wavelength_m if wavelength_m > 0 else _number(how.get("frequency", 0))
    return RadarFile(path, ODIM, name, latitude, longitude, (min(times) + max(times)) // 2, _band(frequency_hz))


def _odim_time_ms(what: Mapping[str, Any], end: str) -> int:
    text = "".join(_text(what.get(end + part, what["start" + part])) for part in ("date", "time"))
    return _as_ms(datetime.strptime(text, "%Y%m%d%H%M%S"))


def _cfradial_header(path: Path, plain: str) -> RadarFile:
    with netCDF4.Dataset(plain) as file:
        sweeps = [group for name, group in file.groups.items() if name.startswith("sweep_")]
        if not sweeps and "sweep_start_ray_index" not in file.variables:
            raise GranuleError("wrong_product", _UNKNOWN_FORMAT)
        times: list[int] = []
        for time in [group["time"] for group in sweeps] or [file["time"]]:
            # Some writers count nanoseconds, which netCDF4 cannot turn into dates.
            unit, _, origin = time.units.partition(" since ")
            scale, unit = (1e-3, "microseconds") if unit == "nanoseconds" else (1, unit)
            ends = [float(end(time[:])) * scale for end in (np.nanmin, np.nanmax)]
            dates = netCDF4.num2date(ends, f"{unit} since {origin}", only_use_cftime_datetimes=False)
            times += map(_as_ms, np.ravel(np.array(dates)))
        latitude, longitude = (_number(file[name][...]) for name in ("latitude", "longitude"))
        frequencies = [_number(group["frequency"][...]) for group in (file, *sweeps) if "frequency" in group.variables]
        name = _text(getattr(file, "instrument_name", "")).removeprefix("None")  # xradar writes None for no name.
    form, band = CFRADIAL_2 if sweeps else CFRADIAL_1, _band(frequencies[0]) if frequencies else None
    return RadarFile(path, form, name, latitude, longitude, (min(times) + max(times)) // 2, band)


def _nexrad_header(path: Path, plain: str) -> RadarFile:
    """The layout is that of NOAA's interface control documents 2620010 (archive II) and 2620002 (message 31)."""
    with open(plain, "rb") as file:
        day, time_of_day_ms, station = struct.unpack(">12xII4s", file.read(24))
        records = file.read(_NEXRAD_HEAD_BYTES)
    if records[4:7] == b"BZh":  # Each record follows its length. The first holds the metadata, and the second rays.
        records = bz2.BZ2Decompressor().decompress(records[8 + int.from_bytes(records[:4]) :], _NEXRAD_HEAD_BYTES)
    if (block := records.find(b"RVOL")) < 0:
        raise GranuleError("missing_datasets", "it has no ray with the radar's position, as files before 2008 do not")
    latitude, longitude = struct.unpack_from(">ff", records, block + 8)
    name = _text(station)
    # The airports' C-band radars (TDWR) use this format too. Their names start with T, as does only San Juan's NEXRAD.
    band = "C" if name.startswith("T") and name != "TJUA" else "S"
    time_ms = (day - 1) * _DAY_MS + time_of_day_ms + _NEXRAD_SCAN_MS // 2
    return RadarFile(path, NEXRAD, name, latitude, longitude, time_ms, band)


def _band(frequency_hz: float) -> str | None:
    if _BAND_LIMITS_HZ["X"][1] <= frequency_hz < 300e9:
        raise GranuleError("wrong_product", f"it is of a radar at {frequency_hz / 1e9:.0f} GHz, not at S, C or X band")
    return next((band for band, (low, high) in _BAND_LIMITS_HZ.items() if low <= frequency_hz < high), None)


def _as_ms(time: datetime) -> int:
    return round(time.replace(tzinfo=UTC).timestamp() * 1000)


def _number(value: Any) -> float:
    """Writers store one number as a scalar, as an array, or once for each ray."""
    return float(np.ma.filled(np.ma.ravel(value).astype(float), np.nan)[0])


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")
