"""The variables of a result, defined once for products and messages."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from kustream.core.matching.matches import FallbackReason, MatchFlag
from kustream.core.near_surface import Phase
from kustream.core.profiles import RainClass, Surface
from kustream.core.quality import Quality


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
    return Field("<i2", f"{long_name} (0-based, -1 if unknown)")


def _interval(name: str, like: Field) -> dict[str, Field]:
    attributes = {"units": like.attributes["units"]}
    ends = {"low": "lower", "high": "upper"}
    return {
        f"{name}_{end}": Field("<f4", f"{word} end of the 90% interval of the {like.long_name}", attributes)
        for end, word in ends.items()
    }


def _pia_range(end: str) -> Field:
    field = _attenuation(f"{end} end of the matched PIA's range: an envelope's edge, or a 90% interval")
    comment = (
        "Where match_flag is envelope, this is an edge of the paper's envelope and NOT a 90% interval. Where it is "
        "nearest, it is an end of the 90% interval of pia_library. pia_library and pia_best have a 90% interval for "
        "every profile."
    )
    return replace(field, attributes=field.attributes | {"comment": comment})


def _rain_rate(long_name: str) -> Field:
    return Field("<f4", long_name, {"standard_name": "lwe_precipitation_rate", "units": "mm h-1"})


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
    "profile_key": Field("<i8", "key of the observation: time * 64 + ray, equal in granules that overlap"),
    "time": Field("<i8", "time of the scan", _TIME),
    "latitude": Field("<f4", "latitude", {"standard_name": "latitude", "units": "degrees_north"}),
    "longitude": Field("<f4", "longitude", {"standard_name": "longitude", "units": "degrees_east"}),
    "surface": _flags("surface type", Surface),
    "rain_class": _flags("rain class", RainClass),
    "match_flag": _flags("tier of matching that gave the PIA", MatchFlag),
    "fallback_reason": _flags("why no standard of the library matched the profile", FallbackReason),
    "hb_limited": _flags("whether the Hitschfeld-Bordan fallback was scaled back to stay finite", _Limited),
    "pia": _attenuation("two-way path-integrated attenuation (PIA) from matching, or from the fallback"),
    "pia_low": _pia_range("lower"),
    "pia_high": _pia_range("upper"),
    "pia_hb": _attenuation("plain Hitschfeld-Bordan PIA, limited as the fallback is; for comparison only"),
    "pia_srt": _attenuation("PIA from the granule's surface reference technique (SRT)"),
    "match_distance": Field("<f4", "distance to the matched standard, in the tier's own measure", {"units": "1"}),
    "standard_source": Field("<i4", "index of the matched standard's granule among the library's sources, or -1"),
    "standard_scan": Field("<i4", "scan of the matched standard in its granule, or -1"),
    "standard_ray": Field("i1", "ray of the matched standard in its scan, or -1"),
    "standard_key": Field("<i8", "observation key of the matched standard, or -1"),
    "bin_storm_top": _bin("range bin of the storm top"),
    "bin_zero_deg": _bin("range bin of the 0 degree Celsius level; 176 if below the last bin"),
    "bin_clutter_free_bottom": _bin("lowest clutter-free bin; below it reflectivity is estimated"),
    "bin_surface": _bin("range bin of the surface"),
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
    **_with_interval(
        "pia_best", _attenuation("best estimate of the PIA, from the library, the surface echo and the column")
    ),
    **_with_interval("pia_library", _attenuation("PIA estimated from the library alone")),
    **_interval("pia_srt", _FORMAT_1["pia_srt"]),
    "ze_near_surface": Field(
        "<f4", "corrected reflectivity at the lowest clutter-free bin with an echo", _FORMAT_1["ze"].attributes
    ),
    "height_near_surface": Field(
        "<f4",
        "height of the lowest clutter-free bin with an echo",
        {"standard_name": "height_above_reference_ellipsoid", "units": "m"},
    ),
    **_with_interval(
        "rain_rate_near_surface",
        _rain_rate("precipitation rate at the lowest clutter-free bin with an echo"),
    ),
    **{
        f"bin_melting_{name}": _bin(f"range bin of the {name} of the melting layer")
        for name in ("top", "peak", "bottom")
    },
}
_FORMAT_3 = {
    "quality_flag": Field(
        "i1",
        "reasons to distrust the profile's results",
        {
            "flag_masks": np.array(list(Quality), np.int8),
            "flag_meanings": " ".join(map(str.lower, Quality.__members__)),
        },
    ),
    "pia_beam_filling": _attenuation("correction at the surface for uneven beam filling, on top of the PIA"),
    "beam_unevenness": Field(
        "<f4",
        "squared coefficient of variation of the attenuation among the profile and its neighbours",
        {"units": "1"},
    ),
    "bin_near_surface": _bin("lowest clutter-free bin with an echo that reaches the ground"),
    "phase_near_surface": _flags("phase of the precipitation at the lowest clutter-free bin with an echo", Phase),
    **_interval("ze_near_surface", _FORMAT_2["ze_near_surface"]),
    **_with_interval("rain_rate_surface", _rain_rate("precipitation rate estimated at the ground")),
}
FIELDS = {
    name: replace(added, since=version)
    for version, fields in enumerate((_FORMAT_1, _FORMAT_2, _FORMAT_3), 1)
    for name, added in fields.items()
}
