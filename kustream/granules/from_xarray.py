"""Put a granule that xarray has opened back into the file's own layout, so that one reader serves both."""

import io
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.core.profiles import BINS
from kustream.granules.gpm_api import Original
from kustream.granules.header import header_text
from kustream.granules.numbering import Numbering
from kustream.granules.swath import CORRECTION_INPUTS, SCAN_TIME, SWATHS

_OTHER_NAMES = {"Latitude": "lat", "Longitude": "lon"}
_AXES = (("along_track", "nscan"), ("cross_track", "nray"), ("range", "nbin", "nNode", "nsdew"))
_SCALAR_IF_SELECTED = {"along_track": "gpm_along_track_id", "cross_track": "gpm_cross_track_id"}
_TIME_UNITS = {"DayOfMonth": "D", "Hour": "h", "Minute": "m", "Second": "s", "MilliSecond": "ms"}
_BLOCK_SCANS = 120


@contextmanager
def as_hdf5(data: Any) -> Iterator[tuple[h5py.File, str, Numbering | None]]:
    """A file in memory with what a correction reads, its name, and the numbering of a subset.

    Of the large arrays only the stretches with rain are loaded.
    """
    variables, attributes, path = _flattened(data)
    numbering = _numbering(variables)
    original = Original(path, variables, numbering)
    arrays = {
        name: _in_file_order(found) for name in CORRECTION_INPUTS if (found := _find(variables, name)) is not None
    }
    with original.opened(), h5py.File(io.BytesIO(), "w") as file:
        file.attrs["FileHeader"] = _header(attributes)
        swath = file.create_group("FS")
        if SCAN_TIME[0] not in arrays:
            swath.update(_scan_time(variables, original))
        for name, variable in arrays.items():
            if CORRECTION_INPUTS[name] != (BINS,):
                swath[name] = original.restored(name, variable, _numbers(name, variable.values))
        for name, variable in arrays.items():
            if CORRECTION_INPUTS[name] == (BINS,) and "PRE/flagPrecip" in swath:
                _copy_where_raining(swath, name, variable, original)
        yield file, path or "", numbering


def _flattened(data: Any) -> tuple[dict[str, Any], dict[str, Any], str | None]:
    """The Ku swath's variables by their last name, the attributes above them, and the file that they came from."""
    nodes, attributes = [data], dict(data.attrs)
    if hasattr(data, "subtree"):
        swath = next((data[name] for name in SWATHS if name in data.children), data)
        nodes, attributes = list(swath.subtree), dict(data.root.attrs) | dict(swath.attrs)
        attributes.setdefault("ScanMode", swath.name or "FS")
    variables = {
        re.sub(r".*/|^[FN]S_(\w+_)?", "", str(name)): v for node in nodes for name, v in node.variables.items()
    }
    if attributes.get("ScanMode", "FS") not in SWATHS:
        raise GranuleError("wrong_product", f"this is the swath {attributes['ScanMode']}; open FS, or NS before V07")
    if (bands := variables.get("radar_frequency")) is not None and np.ravel(bands)[0] != "Ku":
        raise GranuleError("wrong_product", "this is the Ka band; select Ku, or both in their own order")
    if "gpm_range_id" in variables and not np.array_equal(variables["gpm_range_id"], np.arange(BINS)):
        raise GranuleError(
            "bad_layout", f"a correction needs all {BINS} range bins in order; subset only along and across the track"
        )
    for axis, name in _SCALAR_IF_SELECTED.items():
        if name in variables and not variables[name].ndim:
            variables = {key: _with_axis(key, variable, axis) for key, variable in variables.items()}
    paths = (part.encoding.get("source") for part in (data, *variables.values()))
    return variables, attributes, next((path for path in paths if isinstance(path, str) and "<" not in path), None)


def _with_axis(name: str, variable: Any, axis: str) -> Any:
    """Selecting one scan or one ray drops its axis."""
    is_per_scan = name in ("time", "dataQuality", "timeMidScan", "gpm_along_track_id")
    if (axis == "cross_track" and is_per_scan) or (axis == "along_track" and name == "gpm_cross_track_id"):
        return variable
    return variable.set_dims((axis, *variable.dims))


def _numbering(variables: dict[str, Any]) -> Numbering | None:
    """Granules that were joined repeat their numbers, and are then counted afresh."""
    numbers = [variables[name].values for name in _SCALAR_IF_SELECTED.values() if name in variables]
    is_usable = len(numbers) == 2 and all(0 < len(np.unique(own)) == own.size for own in numbers)
    return Numbering(*numbers) if is_usable else None


def _find(variables: dict[str, Any], path: str) -> Any:
    name = path.rpartition("/")[2]
    return variables.get(name, variables.get(_OTHER_NAMES.get(name, name)))


def _in_file_order(variable: Any) -> Any:
    known = [axis for names in _AXES for axis in names if axis in variable.dims]
    return variable.transpose(*known, ...) if known and known[0] in _AXES[0] else variable


def _numbers(path: str, values: Array) -> Array:
    """xarray may have read a unit such as "hours" as a length of time."""
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, _TIME_UNITS.get(path.rpartition("/")[2], "s"))  # type: ignore[call-overload]
    if values.dtype.kind not in "iufb":
        raise GranuleError("bad_layout", f"{path} holds {values.dtype}, not numbers")
    return values


def _header(attributes: dict[str, Any]) -> str:
    """gpm-api makes an attribute of each entry."""
    return header_text(attributes)[1] or "".join(f"{key}={value};\n" for key, value in attributes.items())


def _scan_time(variables: dict[str, Any], original: Original) -> dict[str, Array]:
    time = variables.get("time", variables.get("date"))
    if time is None or time.dtype.kind != "M":
        return {}
    units: list[Any] = [
        np.datetime64("1970"),
        *(time.values.astype(f"datetime64[{unit}]") for unit in (*"YMDhms", "us")),
    ]
    year, month, day, hour, minute, second, microsecond = (
        (fine - coarse).astype(np.int64) for coarse, fine in itertools.pairwise(units)
    )
    # gpm-api drops the milliseconds, and wradlib stores them as microseconds.
    millisecond = microsecond // 1000 if microsecond.max(initial=0) >= 1000 else microsecond
    parts = (
        year + 1970,
        month + 1,
        day + 1,
        hour,
        minute,
        second,
        millisecond if millisecond.any() else original.milliseconds(len(year)),
    )
    return dict(zip((*SCAN_TIME, "ScanTime/MilliSecond"), parts, strict=True))


def _copy_where_raining(swath: h5py.Group, name: str, variable: Any, original: Original) -> None:
    if variable.ndim < 3 or not variable.size:
        swath[name] = variable.values
        return
    chunks = (min(_BLOCK_SCANS, len(variable)), *variable.shape[1:])
    dataset, is_raining = (
        swath.create_dataset(name, variable.shape, variable.dtype, chunks=chunks),
        swath["PRE/flagPrecip"][()] > 0,
    )
    for start in range(0, len(variable), _BLOCK_SCANS):
        block = slice(start, start + _BLOCK_SCANS)
        if is_raining[block].any():
            dataset[block] = original.restored(name, variable, variable[block].values, block)
