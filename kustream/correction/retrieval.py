"""From a batch of profiles to all their numbers. A product and an evaluation both get them here."""

from dataclasses import replace

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import ZETA_LIMIT, limited_pia, zeta_increments
from kustream.core.beam_filling import filling_factor
from kustream.core.best_estimate import Solution, best_estimate, is_beyond_light_rain
from kustream.core.clutter import continue_columns
from kustream.core.estimate import Estimate
from kustream.core.lost_beam import beam_down_to, fades_out, is_beam_lost
from kustream.core.matching.holdout import ScanIds
from kustream.core.matching.matches import MatchFlag, MatchSettings, follows_best
from kustream.core.matching.model import Model
from kustream.core.near_surface import near_surface, near_surface_bin, to_published_epsilon
from kustream.core.noise import lowest_echo
from kustream.core.profiles import BIN_INDEX, Profiles
from kustream.core.quality import quality_flags
from kustream.core.rain_column import MAX_ZE_DBZ, is_heavy
from kustream.core.surface_echo import SurfaceEcho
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

    # 1. Fill in the clutter zone.
    rows, continued, hidden_error_db, surface_error_db = continue_columns(profiles, model.continuations)
    if len(rows):
        profiles = replace(profiles, zm=profiles.zm.copy())
        profiles.zm[rows] = continued
        increments[rows] = zeta_increments(continued, alpha[rows], beta[rows])
    stopwatch.lap("correct")

    # 2. Ask the library.
    matches, learned, is_strange = match(
        library, profiles, increments, settings, scan_ids, model=model, hidden_error_db=hidden_error_db
    )
    standard, is_matched = library.index.records(matches.standard), matches.flag != MatchFlag.FALLBACK
    pia = np.where(is_matched, matches.pia, pia_hb)
    stopwatch.lap("match")

    # 3. Weigh its answer with the other evidence.
    echo, echo_bin = SurfaceEcho.of(profiles, library.srt_error_factors), lowest_echo(profiles)
    fades = fades_out(profiles, echo_bin, is_heavy(plain_zeta, profiles.peak_dbz))
    best = _weigh(profiles, learned, echo, np.where(fades, echo_bin, profiles.clean_bin), increments, alpha, beta)
    is_lost = is_beam_lost(fades, best.pia * filling_factor(best.unevenness, beta), profiles.peak_dbz)

    # 4. Correct the column, by that estimate or by `pia`.
    is_best = follows_best(settings.constraint, matches.flag)
    solution = Solution(*np.where(is_best, best, _from_pia_alone(pia, learned, beta)))
    bottom_bin = np.where(is_lost & is_best, echo_bin, profiles.clean_bin)
    zm, beam = beam_down_to(profiles, bottom_bin, increments, alpha, beta)
    factor = filling_factor(solution.unevenness, beta)
    zm, ze = beam.correct(zm, beam.totals.loss(solution.pia), factor)
    np.minimum(ze, MAX_ZE_DBZ, out=ze)
    # Where the beam was lost, Ze is an estimate, but `zm` stays what was measured.
    zm[is_lost] = np.where(profiles.clean_bin[is_lost, None] >= BIN_INDEX, profiles.zm[is_lost], zm[is_lost])

    # 5. Read off the rain.
    bins = near_surface_bin(profiles, echo_bin, fades)
    to_published = to_published_epsilon(profiles, ze, coefficients, alpha)
    near = near_surface(profiles, bins, ze, solution, beam, to_published, ~is_matched & ~is_best, surface_error_db)
    quality = quality_flags(profiles, learned, echo, best.pia, is_lost, is_strange)
    stopwatch.lap("correct")
    return {
        "match_flag": matches.flag,
        "fallback_reason": matches.reason,
        "hb_limited": ~is_matched & (plain_zeta > ZETA_LIMIT),
        "quality_flag": quality,
        **_with_interval("pia", pia, matches.pia_low, matches.pia_high),
        **_with_interval("pia_best", best.pia, best.low, best.high),
        **_with_interval("pia_library", *learned),
        **_with_interval("pia_srt", *echo.alone()),
        "pia_hb": pia_hb,
        "pia_beam_filling": (factor - 1) * np.nan_to_num(solution.pia),
        "beam_unevenness": profiles.unevenness,
        "bin_near_surface": near.bin,
        "phase_near_surface": near.phase,
        "height_near_surface": near.height_m,
        **_with_interval("ze_near_surface", *near.ze),
        **_with_interval("rain_rate_near_surface", *near.rate),
        **_with_interval("rain_rate_surface", *near.surface_rate),
        "match_distance": matches.distance,
        **{f"standard_{name}": np.where(is_matched, standard[name], -1) for name in ("source", "scan", "ray", "key")},
        "zm": zm,
        "ze": ze,
    }


def _weigh(
    profiles: Profiles,
    learned: Estimate,
    echo: SurfaceEcho,
    bottom_bin: Array,
    increments: Array,
    alpha: Array,
    beta: Array,
) -> Solution:
    """Most profiles are light rain, so only the others get a beam and a grid."""
    best, rows = (
        Solution.from_interval(learned, profiles.unevenness, beta),
        np.flatnonzero(is_beyond_light_rain(learned)),
    )
    own = profiles[rows]
    _, beam = beam_down_to(own, bottom_bin[rows], increments[rows], alpha[rows], beta[rows])
    solved = best_estimate(own, Estimate(*(part[rows] for part in learned)), echo[rows], beam)
    for values, solved_values in zip(best, solved, strict=True):
        values[rows] = solved_values
    return best


def _from_pia_alone(pia: Array, learned: Estimate, beta: Array) -> Solution:
    """The envelope's edges are no 90% interval and a fallback has none, so the interval is the library's."""
    interval = Estimate(pia, np.minimum(pia, learned.low), np.maximum(pia, learned.high))
    return Solution.from_interval(interval, np.zeros(len(pia)), beta)


def _with_interval(name: str, value: Array, low: Array, high: Array) -> dict[str, Array]:
    return {name: value, f"{name}_low": low, f"{name}_high": high}
