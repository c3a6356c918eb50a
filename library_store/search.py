"""Match profiles against a library: the paper's envelope first, then the nearest tier for what it leaves."""

import numpy as np

from kustream.core.matching import envelope, intervals, nearest
from kustream.core.matching.envelope_search import Allowed, EnvelopeSearch
from kustream.core.matching.holdout import Places, held_out
from kustream.core.matching.matches import FallbackReason, Matches, MatchFlag, MatchSettings
from kustream.core.matching.nearest_search import NearestSearch
from kustream.core.profiles import Array, Profiles, RainClass
from kustream.library_store.library import Index, Library
from kustream.library_store.segment import Segment


def _allowed(places: Places | None, segment: Segment) -> Allowed | None:
    if places is None:
        return None
    records = segment.standards.records
    return lambda query, row: places.is_apart(query, records["source"][row], records["scan"][row])


def match(
    library: Library, profiles: Profiles, increments: Array, settings: MatchSettings, places: Places | None = None
) -> Matches:
    """Estimate each profile's PIA from Zm alone. `increments` are its `profile_increments`.

    With `places` this is cross-validation: nothing in a profile's neighbourhood answers or calibrates for it.
    """
    zeta = increments.sum(axis=-1)
    in_library = np.array([library.manifest.standards_by_class.get(kind.name.lower(), 0) > 0 for kind in RainClass])
    reason = np.select(
        [~profiles.has_column, zeta <= 0, ~in_library[profiles.rain_class]],
        [FallbackReason.INVALID_COLUMN, FallbackReason.NO_ECHO, FallbackReason.CLASS_NOT_IN_LIBRARY],
        FallbackReason.NO_SIMILAR_STANDARD,
    )
    matches = Matches.none(reason.astype(np.int8))
    for tier in settings.tiers:
        rows = np.flatnonzero(matches.reason == FallbackReason.NO_SIMILAR_STANDARD)
        own = None if places is None else places[rows]
        if tier == "envelope":
            _match_envelope(library, profiles[rows], settings.tolerance, own, matches, rows)
        else:
            _match_nearest(library, profiles[rows], increments[rows], own, matches, rows)
    return matches


def _match_envelope(
    library: Library, profiles: Profiles, tolerance: float, places: Places | None, matches: Matches, rows: Array
) -> None:
    beta = library.manifest.coefficients.beta(profiles.rain_class)
    search = EnvelopeSearch(profiles, beta, tolerance)
    for segment in library.index.segments:
        search.add(
            segment.standards, segment.envelope_trees, segment.outlines, segment.first_id, _allowed(places, segment)
        )
    found = search.standard >= 0
    standard = search.standard[found]
    _, low, high = envelope.edges(library.index.records(standard)["pia"], beta[found], tolerance)
    answer = {"pia": (low + high) / 2, "pia_low": low, "pia_high": high}
    matches.record(rows[found], MatchFlag.ENVELOPE, standard=standard, distance=search.score[found], **answer)


def _match_nearest(
    library: Library, profiles: Profiles, increments: Array, places: Places | None, matches: Matches, rows: Array
) -> None:
    features, zeta = nearest.features(profiles, increments), increments.sum(axis=-1)
    search, found, estimate = _estimate(library.index, features, zeta, profiles.rain_class, places)
    stratum = intervals.stratum_of(profiles.rain_class, zeta)[found]
    low, high = bounds = np.empty((2, len(stratum)))
    for group, errors in held_out(None if places is None else places[found], library.errors):
        part = nearest.Estimate(estimate.pia[group], estimate.spread[group])
        bounds[:, group] = intervals.interval(part, stratum[group], errors)
    closest = {"standard": search.standard[found, 0], "distance": search.distance[found, 0]}
    matches.record(rows[found], MatchFlag.NEAREST, pia=estimate.pia, pia_low=low, pia_high=high, **closest)


def _estimate(
    index: Index, features: Array, zeta: Array, rain_class: Array, places: Places | None
) -> tuple[NearestSearch, Array, nearest.Estimate]:
    """The search, which profiles it found a neighbour for, and the estimate of those."""
    search = NearestSearch(features, rain_class)
    for segment in index.segments:
        search.add(segment.nearest_trees, segment.first_id, _allowed(places, segment))
    found = search.standard[:, 0] >= 0
    neighbours = index.records(search.standard[found])
    pia = np.where(search.standard[found] >= 0, neighbours["pia"], np.nan)
    return search, found, nearest.estimate(zeta[found], pia, neighbours["zeta"])


def calibrate(index: Index) -> Array:
    """The nearest tier's errors on an even sample of the standards, each kept from its own neighbourhood."""
    sample = index.sample()
    places = Places(sample["source"], sample["scan"])
    _, found, estimate = _estimate(index, sample["features"], sample["zeta"], sample["rain_class"], places)
    errors = np.zeros(len(estimate.pia), intervals.ERROR)
    errors["log_error"], errors["spread"] = np.log(sample["pia"][found] / estimate.pia), estimate.spread
    errors["source"], errors["scan"] = sample["source"][found], sample["scan"][found]
    errors["stratum"] = intervals.stratum_of(sample["rain_class"], sample["zeta"])[found]
    return errors
