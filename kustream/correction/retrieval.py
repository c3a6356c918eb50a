"""From a batch of profiles to all their numbers. A product and an evaluation both get them here."""

from dataclasses import replace

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import ZETA_LIMIT, limited_pia, zeta_increments
from kustream.core.beam import Beam
from kustream.core.clutter import continue_columns
from kustream.core.estimate import Estimate
from kustream.core.matching.holdout import ScanIds
from kustream.core.matching.matches import MatchFlag, MatchSettings
from kustream.core.matching.model import Model
from kustream.core.near_surface import near_surface
from kustream.core.profiles import Profiles
from kustream.core.surface_echo import SurfaceEcho, best_estimate
from kustream.correction.stopwatch import Stopwatch
from kustream.library_store.library import Library
from kustream.library_store.search import match


def retrieve(
    profiles: Profiles,
    library: Library,
    settings: MatchSettings,
    stopwatch: Stopwatch,
    *,
    scan_ids: ScanIds | None = None,
    model: Model | None = None,
) -> dict[str, Array]:
    """The product's variables that are worked out, by name. `scan_ids` and `model` cross-validate, as in `match`."""
    coefficients, model = library.manifest.coefficients, model or library.model
    alpha, beta = coefficients.alpha(profiles.rain_class, profiles.nodes), coefficients.beta(profiles.rain_class)
    increments = zeta_increments(profiles.zm, alpha, beta)
    plain_zeta = increments.sum(axis=-1)  # The fallback is HB alone, and owes nothing to the library.
    pia_hb = np.where(profiles.has_column, limited_pia(plain_zeta, beta), np.nan)

    rows, continued, hidden_error_db = continue_columns(profiles, model.continuations)
    if len(rows):
        profiles = replace(profiles, zm=profiles.zm.copy())
        profiles.zm[rows] = continued
        increments[rows] = zeta_increments(continued, alpha[rows], beta[rows])
    stopwatch.lap("correct")
    matches, learned = match(
        library, profiles, increments, settings, scan_ids, model=model, hidden_error_db=hidden_error_db
    )
    standard = library.index.records(matches.standard)
    stopwatch.lap("match")

    is_matched, echo = matches.flag != MatchFlag.FALLBACK, SurfaceEcho.of(profiles)
    pia, best = np.where(is_matched, matches.pia, pia_hb), best_estimate(learned, echo)
    # The envelope's edges are no 90% interval and a fallback has none, so the rain rate's comes from the library's.
    matched = Estimate(pia, np.minimum(pia, learned.low), np.maximum(pia, learned.high))
    constraint = best if settings.constraint == "best" else matched
    beam = Beam.split(increments, profiles.clean_bin, beta)
    zm, ze = beam.correct(profiles.zm, beam.loss(constraint.pia))
    near = near_surface(profiles, beam, ze, constraint, coefficients, alpha)
    stopwatch.lap("correct")
    return {
        "match_flag": matches.flag,
        "fallback_reason": matches.reason,
        "hb_limited": ~is_matched & (plain_zeta > ZETA_LIMIT),
        **_with_interval("pia", pia, matches.pia_low, matches.pia_high),
        **_with_interval("pia_best", *best),
        **_with_interval("pia_library", *learned),
        **_with_interval("pia_srt", *echo.alone()),
        "pia_hb": pia_hb,
        "ze_near_surface": near.ze,
        "height_near_surface": near.height_m,
        **_with_interval("rain_rate_near_surface", near.rate, near.rate_low, near.rate_high),
        "match_distance": matches.distance,
        **{f"standard_{name}": np.where(is_matched, standard[name], -1) for name in ("source", "scan", "ray", "key")},
        "zm": zm,
        "ze": ze,
    }


def _with_interval(name: str, value: Array, low: Array, high: Array) -> dict[str, Array]:
    return {name: value, f"{name}_low": low, f"{name}_high": high}
