"""One profile's explanation in sentences."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kustream.core.attenuation import ZETA_LIMIT
from kustream.core.best_estimate import LIGHT_RAIN_DB
from kustream.core.matching.matches import FallbackReason, MatchFlag
from kustream.core.near_surface import Phase
from kustream.core.profiles import BIN_KM, RAIN_CLASS_NAMES, RAY_SLOTS, RainClass
from kustream.core.quality import Quality
from kustream.core.rain_column import MELTED_BINS
from kustream.explanation.explanation import Explanation

_WHY_FALLBACK = {
    FallbackReason.NO_SIMILAR_STANDARD: "no standard of its class is similar enough for the tiers in use ({tiers})",
    FallbackReason.CLASS_NOT_IN_LIBRARY: "the library has no standard of its rain class",
    FallbackReason.NO_ECHO: "its column holds no echo",
    FallbackReason.INVALID_COLUMN: "the granule's bin numbers describe no valid column, so it has no PIA",
}
_FLAG_MEANINGS = {
    Quality.SRT_LOWER_BOUND: "the surface echo was lost in noise, so it gives only a lower bound",
    Quality.SRT_CONFLICT: "the surface echo and the library disagree",
    Quality.BEAM_LOST: "the rain's echo fades into noise above the ground",
    Quality.HAIL_LIKELY: "the column probably holds hail, which the rain relations do not describe",
    Quality.UNEVEN_BEAM: "the rain probably fills the beam unevenly",
    Quality.OUTSIDE_LIBRARY: "the library has seen no column like this one",
}


def in_words(explanation: Explanation) -> Iterator[str]:
    """A few sentences that say what the picture shows."""
    profile = explanation.profile
    yield (
        f"Scan {profile['scan']}, ray {profile['ray']}: {RAIN_CLASS_NAMES[RainClass(profile['rain_class'])]}, "
        f"at {_where(profile['latitude'], profile['longitude'])} on {_when(profile['time'])}, with ζ = "
        f"{explanation.zeta:.3g}."
    )
    for part in (_matching, _evidence, _rain, _official, _flags):
        yield from part(explanation)


def _matching(explanation: Explanation) -> Iterator[str]:
    profile, closest = explanation.profile, explanation.closest
    if closest is None:
        reason = _WHY_FALLBACK[FallbackReason(profile["fallback_reason"])].format(**explanation.attributes)
        limited = f", scaled back to ζ = {ZETA_LIMIT} to stay finite" if profile["hb_limited"] else ""
        answer = f" Its pia of {profile['pia']:.2f} dB is plain HB{limited}." if np.isfinite(profile["pia"]) else ""
        yield f"Fallback: {reason}.{answer}"
    else:
        if explanation.flag == MatchFlag.ENVELOPE:
            yield (
                f"Envelope tier: it lies within ±{closest.delta_db:.2f} dB of one standard, and takes the middle of "
                f"that envelope: {profile['pia']:.2f} dB. Its edges, {profile['pia_low']:.2f} and "
                f"{profile['pia_high']:.2f} dB, are not a 90% interval."
            )
        else:
            yield f"Nearest tier: a fit to the standards of its class with a similar ζ gives {profile['pia']:.2f} dB."
        record = closest.record
        yield (
            f"The closest standard has a PIA of {record['pia']:.2f} dB. It was measured at "
            f"{_where(*closest.position)} on {_when(record['key'] // RAY_SLOTS)}: "
            f"scan {record['scan']}, ray {record['ray']} of {closest.granule}."
        )
    times = explanation.training_records["key"][explanation.weights > 0] // RAY_SLOTS
    if len(times):
        first, last = (_when(time).partition(" ")[0] for time in (times.min(), times.max()))
        period = f"on {first}" if first == last else f"from {first} to {last}"
        yield f"The library's estimate draws on {len(times):,} standards, measured {period}."


def _evidence(explanation: Explanation) -> Iterator[str]:
    profile = explanation.profile
    if not np.isfinite(profile.get("pia_best", np.nan)):
        return
    if np.isnan(profile["pia_srt"]):
        echo = "there is no surface echo"
    elif np.isnan(profile["pia_srt_high"]):
        echo = f"the surface echo says at least {profile['pia_srt']:.2f} dB"
    else:
        echo = f"the surface echo says {_estimate(profile, 'pia_srt', 'dB')}"
    yield (f"The library says {_estimate(profile, 'pia_library', 'dB')}, and {echo}. Brackets hold 90% intervals.")
    if "quality_flag" in profile:  # Earlier releases weighed only the library and the surface echo.
        yield from _rain_column(explanation)
    followed = f"The best estimate is {_estimate(profile, 'pia_best', 'dB')}. Ze follows {explanation.followed}"
    if (added := profile.get("pia_beam_filling", 0)) > 0:
        yield (
            f"{followed}. The neighbours' unevenness is c² = {profile['beam_unevenness']:.2f}, and beam filling adds "
            f"{added:.2f} dB: {profile[explanation.followed] + added:.2f} dB in all."
        )
    else:
        yield f"{followed}, with nothing added for beam filling."


def _rain_column(explanation: Explanation) -> Iterator[str]:
    """What the shape of the column said, between the top of its rain and its lowest echo."""
    profile = explanation.profile
    if profile["pia_library_high"] < LIGHT_RAIN_DB:
        yield "The rain is too light for the surface echo or the column's shape to add anything, so neither is used."
        return
    top = max(profile["bin_zero_deg"] + MELTED_BINS, profile["bin_melting_bottom"], profile["bin_storm_top"])
    bottom = profile["bin_near_surface"]
    if top < bottom and explanation.bins.measured[top]:
        zm, ze = (profile[name][bottom] - profile[name][top] for name in ("zm", "ze"))
        yield (
            f"Down through the lowest {(bottom - top) * BIN_KM:.1f} km of rain, Zm changes by {zm:+z.1f} dB and Ze by "
            f"{ze:+z.1f} dB. The best estimate favours a PIA that leaves Ze nearly constant there."
        )


def _rain(explanation: Explanation) -> Iterator[str]:
    profile = explanation.profile
    if not np.isfinite(profile.get("rain_rate_near_surface", np.nan)):
        return
    if np.isnan(profile["ze_near_surface"]):
        yield "No echo reaches down to near the ground, so the rain rate is 0."
        return
    height = profile["height_near_surface"]
    place = f"At {height / 1000:.1f} km" if np.isfinite(height) else "Near the surface"
    if "phase_near_surface" in profile:
        place += f" ({Phase(profile['phase_near_surface']).name.lower()})"
    sentence = (
        f"{place}, Ze is {_estimate(profile, 'ze_near_surface', 'dBZ', 1)} and the rain rate is "
        f"{_estimate(profile, 'rain_rate_near_surface', 'mm/h', 1)}."
    )
    if np.isfinite(profile.get("rain_rate_surface", np.nan)):
        sentence += f" At the ground it is {_estimate(profile, 'rain_rate_surface', 'mm/h', 1)}."
    yield sentence


def _official(explanation: Explanation) -> Iterator[str]:
    if (official := explanation.official) is None:
        return
    values = []
    if np.isfinite(official.pia):
        values.append(f"a PIA of {official.pia:.2f} dB")
    if np.isfinite(official.rain_rate):
        values.append(f"{official.rain_rate:.1f} mm/h near the surface")
    if values:
        yield f"For comparison, the official product has {' and '.join(values)}."
    else:
        yield "The granule has no official PIA or rain rate here."


def _flags(explanation: Explanation) -> Iterator[str]:
    if "quality_flag" not in explanation.profile:
        return
    flags = Quality(int(explanation.profile["quality_flag"]))
    for name, flag in Quality.__members__.items():
        if flag in flags:
            yield f"Flagged {name.lower()}: {_FLAG_MEANINGS[flag]}."
    if not flags:
        yield "No quality flag is set."


def _estimate(profile: dict[str, Any], name: str, unit: str, digits: int = 2) -> str:
    """Such as "3.30 dB (1.20 to 6.10)"; or the value alone, if the product has no interval for it."""
    value, low, high = (profile.get(name + end, np.nan) for end in ("", "_low", "_high"))
    interval = f" ({low:.{digits}f} to {high:.{digits}f})" if np.isfinite(low + high) else ""
    return f"{value:.{digits}f} {unit}{interval}"


def _where(latitude: float, longitude: float) -> str:
    if np.isnan(latitude + longitude):
        return "a place not on record"
    return f"{abs(latitude):.2f}°{'NS'[int(latitude < 0)]} {abs(longitude):.2f}°{'EW'[int(longitude < 0)]}"


def _when(time_ms: int) -> str:
    return f"{np.datetime64(int(time_ms) // 1000, 's')} UTC".replace("T", " ", 1)
