"""Correct one granule. `kustream correct`, the workers and the Python API all come through here."""

import functools
import importlib.metadata
import json
import os
from dataclasses import asdict
from typing import Any

import numpy as np

from kustream.core.attenuation import ZETA_LIMIT, constrained_hb, limited_pia, profile_increments
from kustream.core.matching.matches import MatchFlag, MatchSettings
from kustream.core.profiles import BINS, Array, Profiles
from kustream.correction.stopwatch import Stopwatch
from kustream.formats.fields import FIELDS
from kustream.formats.granule.granule import LAND_SURFACES, Granule, open_granule
from kustream.formats.product import Product
from kustream.library_store.library import Library
from kustream.library_store.search import match


@functools.cache
def kustream_version() -> str:
    return importlib.metadata.version("kustream")


def correct_granule(
    path: str | os.PathLike[str], library: Library, settings: MatchSettings, stopwatch: Stopwatch | None = None
) -> Product:
    """Correct every raining land, coast and inland-water profile."""
    stopwatch = stopwatch or Stopwatch()
    with open_granule(path) as granule:
        rays, done = granule.raining(LAND_SURFACES), 0
        count = rays.shape[1]
        variables = {name: np.empty((count, BINS) if f.per_bin else count, f.dtype) for name, f in FIELDS.items()}
        for profiles in granule.profiles(rays):
            stopwatch.lap("read")
            for name, values in _correct(profiles, library, settings, stopwatch).items():
                variables[name][done : done + len(profiles)] = values
            done += len(profiles)
        return Product(variables, _attributes(granule, library, settings))


def version_warning(attributes: dict[str, Any]) -> str | None:
    """What to tell the user if a product's granule is of a version that its library was not built from."""
    version, known = attributes["granule_product_version"], attributes["library_product_versions"]
    if version in known.split(","):
        return None
    return f"product version {version} is not among the library's ({known}); their calibration may differ"


def _correct(profiles: Profiles, library: Library, settings: MatchSettings, stopwatch: Stopwatch) -> dict[str, Array]:
    coefficients = library.manifest.coefficients
    increments = profile_increments(profiles, coefficients)
    stopwatch.lap("correct")
    matches = match(library, profiles, increments, settings)
    standard = library.index.records(matches.standard)
    stopwatch.lap("match")

    is_matched = matches.flag != MatchFlag.FALLBACK
    zeta, beta = increments.sum(axis=-1), coefficients.beta(profiles.rain_class)
    pia_hb = np.where(profiles.has_column, limited_pia(zeta, beta), np.nan)
    pia = np.where(is_matched, matches.pia, pia_hb)
    ze = constrained_hb(increments, beta, pia)
    ze += profiles.zm
    stopwatch.lap("correct")
    return {
        "scan": profiles.scan,
        "ray": profiles.ray,
        "profile_key": profiles.key,
        "time": profiles.time_ms,
        "latitude": profiles.latitude,
        "longitude": profiles.longitude,
        "surface": profiles.surface,
        "rain_class": profiles.rain_class,
        "match_flag": matches.flag,
        "fallback_reason": matches.reason,
        "hb_limited": ~is_matched & (zeta > ZETA_LIMIT),
        "pia": pia,
        "pia_low": matches.pia_low,
        "pia_high": matches.pia_high,
        "pia_hb": pia_hb,
        "pia_srt": profiles.pia_srt,
        "match_distance": matches.distance,
        **{f"standard_{name}": np.where(is_matched, standard[name], -1) for name in ("source", "scan", "ray", "key")},
        "bin_storm_top": profiles.top_bin,
        "bin_zero_deg": profiles.zero_bin,
        "bin_clutter_free_bottom": profiles.clean_bin,
        "bin_surface": profiles.surface_bin,
        "ellipsoid_bin_offset": profiles.bin_offset_m,
        "zenith_angle": profiles.zenith_deg,
        "zm": profiles.zm,
        "ze": ze,
    }


def _attributes(granule: Granule, library: Library, settings: MatchSettings) -> dict[str, Any]:
    """No clock time is among them, so equal inputs give equal files."""
    header, manifest = granule.header, library.manifest
    is_synthetic = header.is_synthetic or manifest.synthetic
    return {
        "title": ("SYNTHETIC: " if is_synthetic else "")
        + "Ku-band reflectivity over land, corrected for rain attenuation",
        "source": "similar-profile method applied to spaceborne Ku-band radar",
        "history": f"corrected by kustream {kustream_version()}",
        "kustream_version": kustream_version(),
        "granule": granule.name,
        "granule_product_version": header.product_version,
        "satellite": header.satellite,
        "scans": granule.scans,
        "bad_scans": granule.scans - len(granule.times_ms),
        "last_scan_time": int(granule.times_ms.max(initial=-1)),
        "library_id": manifest.id,
        "library_standards": manifest.standards,
        "library_product_versions": ",".join(manifest.product_versions),
        "coefficients": json.dumps(asdict(manifest.coefficients)),
        "tiers": ",".join(settings.tiers),
        "tolerance": settings.tolerance,
        "synthetic": int(is_synthetic),
        "replay_run": "",
    }
