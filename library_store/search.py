"""Match profiles against a library: the paper's envelope first, then the nearest tier for what it leaves."""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.estimate import Estimate
from kustream.core.matching import envelope, nearest
from kustream.core.matching.envelope_search import Allowed, EnvelopeSearch
from kustream.core.matching.holdout import ScanIds
from kustream.core.matching.matches import FallbackReason, Matches, MatchFlag, MatchSettings
from kustream.core.matching.model import Model
from kustream.core.matching.nearest_search import NearestSearch
from kustream.core.profiles import Profiles, RainClass
from kustream.core.rain_column import is_heavy
from kustream.library_store.library import Library
from kustream.library_store.segment import Segment


def match(
    library: Library,
    profiles: Profiles,
    increments: Array,
    settings: MatchSettings,
    scan_ids: ScanIds | None = None,
    *,
    model: Model | None = None,
    hidden_error_db: Array | None = None,
) -> tuple[Matches, Estimate, Array]:
    """Each profile's match, the library's estimate of its PIA, and whether no standard is like it. All use Zm alone.

    `increments` are the `profile_increments`, and `hidden_error_db` is from `clutter.continue_columns`. To
    cross-validate, give `scan_ids` and a `model` that has learned nothing from their neighbourhood.
    """
    model, zeta = model or library.model, increments.sum(axis=-1)
    in_library = np.array([library.manifest.standards_by_class.get(kind.name.lower(), 0) > 0 for kind in RainClass])
    reason = np.select(
        [~profiles.has_column, zeta <= 0, ~in_library[profiles.rain_class]],
        [FallbackReason.INVALID_COLUMN, FallbackReason.NO_ECHO, FallbackReason.CLASS_NOT_IN_LIBRARY],
        FallbackReason.NO_SIMILAR_STANDARD,
    )
    matches = Matches.none(reason.astype(np.int8))
    if "envelope" in settings.tiers:
        rows = np.flatnonzero(reason == FallbackReason.NO_SIMILAR_STANDARD)
        match_envelope(library, profiles[rows], settings.tolerance, scan_ids and scan_ids[rows], matches, rows)

    # The closest standard is sought whatever the tiers: a profile that has none gets a wider interval.
    features = nearest.features(profiles, increments)
    # A fallback gets HB alone, which fails in heavy rain. The best estimate does not need a close standard there.
    must_match = is_heavy(zeta, profiles.peak_dbz) & (settings.constraint != "matched")
    reach = nearest.reach(zeta, model.zeta_range[profiles.rain_class, 1], must_match)
    search = NearestSearch(
        features, profiles.rain_class, np.where(reason == FallbackReason.NO_SIMILAR_STANDARD, reach, 0)
    )
    for segment in library.index.segments:
        search.add(segment.nearest_trees, segment.first_id, _allowed(scan_ids, segment))
    hidden_error_db = np.zeros(len(zeta)) if hidden_error_db is None else hidden_error_db
    is_strange = ~(search.distance < nearest.MAX_DISTANCE)
    estimate = model.estimate(profiles, increments, features, hidden_error_db, is_strange)
    if "nearest" in settings.tiers:
        rows = np.flatnonzero((matches.flag == MatchFlag.FALLBACK) & (search.standard >= 0))
        answer = {"pia": estimate.pia, "pia_low": estimate.low, "pia_high": estimate.high}
        answer |= {"standard": search.standard, "distance": search.distance}
        matches.record(rows, MatchFlag.NEAREST, **{name: values[rows] for name, values in answer.items()})
    return matches, Estimate(*(np.where(profiles.has_column, part, np.nan) for part in estimate)), is_strange


def match_envelope(
    library: Library, profiles: Profiles, tolerance: float, scan_ids: ScanIds | None, matches: Matches, rows: Array
) -> None:
    """Enter the paper's answers for `profiles`, which have valid columns, in their `rows` of `matches`."""
    beta = library.manifest.coefficients.beta(profiles.rain_class)
    search = EnvelopeSearch(profiles, beta, tolerance)
    for segment in library.index.segments:
        search.add(
            segment.standards, segment.envelope_trees, segment.outlines, segment.first_id, _allowed(scan_ids, segment)
        )
    found = search.standard >= 0
    standard = search.standard[found]
    _, low, high = envelope.edges(library.index.records(standard)["pia"], beta[found], tolerance)
    answer = {"pia": (low + high) / 2, "pia_low": low, "pia_high": high}
    matches.record(rows[found], MatchFlag.ENVELOPE, standard=standard, distance=search.score[found], **answer)


def _allowed(scan_ids: ScanIds | None, segment: Segment) -> Allowed | None:
    if scan_ids is None:
        return None
    records = segment.standards.records
    return lambda query, row: scan_ids.is_apart(query, records["source"][row], records["scan"][row])
