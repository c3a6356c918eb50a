"""Read a variable as the CF conventions define it, whichever tool saved it last."""

import re
from datetime import UTC
from typing import Any

import h5py
import numpy as np
from dateutil import parser

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError

_MS_PER = {
    **dict.fromkeys(("day", "d"), 864e5),
    **dict.fromkeys(("hour", "hr", "h"), 36e5),
    **dict.fromkeys(("minute", "min"), 6e4),
    **dict.fromkeys(("second", "sec", "s"), 1e3),
    **dict.fromkeys(("millisecond", "msec", "ms"), 1.0),
    "microsecond": 1e-3,
    "nanosecond": 1e-6,
}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_NETCDF_FILLS = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806} | dict.fromkeys(
    ("f4", "f8"), 1.875 * 2**122
)
"""What netCDF stores for a missing value when the variable names no fill value. A byte has none."""


def decoded(dataset: h5py.Dataset, values: Array) -> Array:
    """The variable's stored `values`, unpacked, and NaN where they are missing."""
    attributes = dataset.attrs
    names = set(attributes)
    is_packed = bool(names & {"scale_factor", "add_offset"})
    is_missing = np.zeros(values.shape, bool)
    for name in names & {"_FillValue", "missing_value"}:
        for fill in np.ravel(attributes[name]):
            if not np.isnan(fill):
                is_missing |= values == (fill.astype(values.dtype) if values.dtype.kind == "f" else fill)
            elif is_packed and values.dtype.kind != "f" and plain(attributes.get("scale_factor")) != 0:
                is_missing |= values == 0  # NCO packs NaN as 0. One true value in 65,000 is lost with it.
    if "_FillValue" not in names and (usual_fill := _NETCDF_FILLS.get(values.dtype.str[1:])):
        is_missing |= values == usual_fill
    if "_Unsigned" in names and values.dtype.kind == "i" and str(plain(attributes["_Unsigned"])).lower() == "true":
        values = values.view(values.dtype.str.replace("i", "u"))
    if names & {"valid_range", "valid_min", "valid_max"}:
        low, high = attributes.get("valid_range", (-np.inf, np.inf))
        is_missing |= (values < attributes.get("valid_min", low)) | (values > attributes.get("valid_max", high))
    if is_packed:
        scale, offset = plain(attributes.get("scale_factor", 1)), plain(attributes.get("add_offset", 0))
        values = values * np.float64(scale) + offset
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def is_lost_in_packing(dataset: h5py.Dataset) -> bool:
    """NCO takes NaN for a number. If a variable starts with one, its scale is NaN, and no value can be had back."""
    return "scale_factor" in dataset.attrs and not np.isfinite(dataset.attrs["scale_factor"]).all()


def milliseconds_since_1970(dataset: h5py.Dataset, values: Array) -> Array:
    """From the decoded `values` of a time variable."""
    calendar = str(plain(dataset.attrs.get("calendar", "standard")))
    if calendar.lower() not in _CALENDARS:
        raise GranuleError("bad_layout", f"time has the calendar {calendar}, and not the standard one")
    found = re.fullmatch(r"\s*(\w+) since (.+)", str(plain(dataset.attrs.get("units"))))
    step = found and _MS_PER.get(found[1].lower(), _MS_PER.get(found[1].lower().removesuffix("s")))
    if not found or not step:
        raise GranuleError("bad_layout", "time has no units such as `seconds since 1970-01-01`")
    origin = parser.parse(found[2], default=parser.isoparse("1970-01-01"), yearfirst=True)
    origin_ms = origin.replace(tzinfo=origin.tzinfo or UTC).timestamp() * 1000
    # xarray stores a missing time as the lowest integer, and names no fill value.
    is_missing = values == np.iinfo(np.int64).min
    return np.where(is_missing, np.nan, np.rint(values.astype(float) * step + origin_ms))


def decoded_text(dataset: h5py.Dataset, values: Array) -> Array:
    """Strings, from those of netCDF-4 or from the rows of characters that classic netCDF has in their place."""
    if dataset.dtype == "S1" and values.ndim:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    return np.array([plain(value) for value in values.ravel().tolist()], object).reshape(values.shape)


def plain(value: Any) -> Any:
    """An attribute as a Python number or string."""
    if isinstance(value, h5py.Empty):
        return ""
    value = value.item() if isinstance(value, np.generic | np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value
