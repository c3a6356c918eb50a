"""The variables of a result, defined once for products and messages."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from kustream.core.matching.matches import FallbackReason, MatchFlag
from kustream.core.profiles import RainClass, Surface


@dataclass(frozen=True)
class Field:
    dtype: str
    long_name: str
    attributes: dict[str, Any] = field(default_factory=dict)
    per_bin: bool = False
    since: int = 1
    """The first product format that has it."""


def _flags(long_name: str, meanings: type[IntEnum]) -> Field:
    values = np.array(list(meanings), np.int8)
    return Field("i1", long_name, {"flag_values": values, "flag_meanings": " ".join(m.name.lower() for m in meanings)})


def _attenuation(long_name: str) -> Field:
    # UDUNITS, and so CF, has no spelling of "dB" for a plain ratio but this one.
    return Field("<f4", f"{long_name} (dB)", {"units": "0.1 lg(re 1)"})


def _bin(long_name: str) -> Field:
    return Field("<i2", f"{long_name} (0-based bin, -1 if unknown)")


def _interval(name: str, like: Field) -> dict[str, Field]:
    attributes, unit = {"units": like.attributes["units"]}, " (dB)" if like.long_name.endswith("(dB)") else ""
    ends = {"low": "lower", "high": "upper"}
    return {
        f"{name}_{end}": Field("<f4", f"{word} end of the 90% interval of {name}{unit}", attributes)
        for end, word in ends.items()
    }


def _with_interval(name: str, value: Field) -> dict[str, Field]:
    return {name: value} | _interval(name, value)


class _Limited(IntEnum):
    NOT_LIMITED = 0
    LIMITED = 1


_TIME = {
    "standard_name": "time",
    "units": "milliseconds since 1970-01-01 00:00:00",
    "calendar": "standard",
    "units_metadata": "leap_seconds: none",
}

_FORMAT_1 = {
    "scan": Field("<i4", "scan in the granule (0-based)"),
    "ray": Field("i1", "ray in the scan (0-based)"),
    "profile_key": Field("<i8", "time * 64 + ray; equal wherever granules of one satellite overlap"),
    "time": Field("<i8", "time of the scan", _TIME),
    "latitude": Field("<f4", "latitude", {"standard_name": "latitude", "units": "degrees_north"}),
    "longitude": Field("<f4", "longitude", {"standard_name": "longitude", "units": "degrees_east"}),
    "surface": _flags("surface type", Surface),
    "rain_class": _flags("rain class", RainClass),
    "match_flag": _flags("tier that gave the PIA", MatchFlag),
    "fallback_reason": _flags("why no standard matched", FallbackReason),
    "hb_limited": _flags("whether the fallback was scaled back to keep it finite", _Limited),
    "pia": _attenuation("two-way precipitation attenuation at the surface"),
    "pia_low": _attenuation("lower envelope edge, or lower end of the 90% interval, of pia"),
    "pia_high": _attenuation("upper envelope edge, or upper end of the 90% interval, of pia"),
    "pia_hb": _attenuation("plain Hitschfeld-Bordan PIA, limited as the fallback is; for comparison only"),
    "pia_srt": _attenuation("the granule's surface reference PIA"),
    "match_distance": Field("<f4", "distance to the matched standard, in the tier's own measure", {"units": "1"}),
    "standard_source": Field("<i4", "matched standard: its granule's index among the library's sources, or -1"),
    "standard_scan": Field("<i4", "matched standard: its scan, or -1"),
    "standard_ray": Field("i1", "matched standard: its ray, or -1"),
    "standard_key": Field("<i8", "matched standard: its profile_key, or -1"),
    "bin_storm_top": _bin("storm top"),
    "bin_zero_deg": _bin("0 degree Celsius level; 176 if below the last bin"),
    "bin_clutter_free_bottom": _bin("lowest clutter-free bin; below it zm and ze are estimated"),
    "bin_surface": _bin("surface"),
    "ellipsoid_bin_offset": Field("<f4", "distance along the beam from the ellipsoid to the last bin", {"units": "m"}),
    "zenith_angle": Field(
        "<f4", "zenith angle of the beam", {"standard_name": "sensor_zenith_angle", "units": "degree"}
    ),
    "zm": Field("<f4", "measured reflectivity, corrected for gas and cloud", {"units": "dBZ"}, per_bin=True),
    "ze": Field(
        "<f4",
        "reflectivity corrected for precipitation attenuation",
        {"standard_name": "equivalent_reflectivity_factor", "units": "dBZ"},
        per_bin=True,
    ),
}
_FORMAT_2 = {
    **_with_interval("pia_best", _attenuation("best estimate of the PIA, from the library and the surface echo")),
    **_with_interval("pia_library", _attenuation("the library's estimate of the PIA, matched or not")),
    **_interval("pia_srt", _FORMAT_1["pia_srt"]),
    "ze_near_surface": Field("<f4", "ze at the lowest clutter-free bin with an echo", _FORMAT_1["ze"].attributes),
    "height_near_surface": Field(
        "<f4", "height of that bin", {"standard_name": "height_above_reference_ellipsoid", "units": "m"}
    ),
    **_with_interval(
        "rain_rate_near_surface",
        Field("<f4", "precipitation rate at that bin", {"standard_name": "lwe_precipitation_rate", "units": "mm h-1"}),
    ),
    **{f"bin_melting_{name}": _bin(f"{name} of the melting layer") for name in ("top", "peak", "bottom")},
}
FIELDS = _FORMAT_1 | {name: replace(added, since=2) for name, added in _FORMAT_2.items()}
