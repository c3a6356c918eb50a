"""Both matchers with no index: every profile against every standard."""

import numpy as np

from kustream.core.matching import envelope, nearest
from kustream.core.rain_column import is_heavy


def envelope_standards(library, profiles, tolerance):
    """Each profile's standard in the paper's tier, or -1."""
    best = [(1.0, np.inf)] * len(profiles)
    beta = library.manifest.coefficients.beta(profiles.rain_class)
    levels, geometry = envelope.levels(profiles.zm).astype(int), envelope.geometry(profiles)
    for segment in library.index.segments:
        records, columns = segment.standards.records, segment.standards.columns
        geometries = np.array(records["geometry"])
        for query in range(len(profiles)):
            rows = np.flatnonzero(geometries == geometry[query])
            if len(rows):
                own = levels[query, profiles.top_bin[query] : profiles.clean_bin[query] + 1]
                bins = np.arange(len(own))
                is_clean = bins < records["clean_bins"][rows, None]
                theirs = columns[records["column_start"][rows, None] + bins * is_clean]
                delta, _, _ = envelope.edges(records["pia"][rows], np.full(len(rows), beta[query]), tolerance)
                score = (np.abs(own - theirs) * is_clean).max(axis=1) / envelope.LEVELS_PER_DB / delta
                best[query] = min(best[query], (score.min(), segment.first_id + rows[score.argmin()]))
    return np.array([-1 if standard == np.inf else standard for _, standard in best])


def nearest_distance(library, profiles, increments):
    """Each profile's distance to its closest standard, or NaN if the nearest tier may not reach that far."""
    distance = np.full(len(profiles), np.nan)
    features, zeta = nearest.features(profiles, increments), increments.sum(axis=-1)
    for rain_class in np.unique(profiles.rain_class):
        parts = [segment.standards.records for segment in library.index.segments]
        records = np.concatenate([part[part["rain_class"] == rain_class] for part in parts])
        theirs = np.ascontiguousarray(records["features"].T)
        for query in np.flatnonzero(profiles.rain_class == rain_class):
            distance[query] = np.sqrt(((theirs - features[query, :, None]) ** 2).sum(axis=0).min(initial=np.inf))
    reach = nearest.reach(zeta, library.model.zeta_range[profiles.rain_class, 1], is_heavy(zeta, profiles.peak_dbz))
    return np.where(distance < reach, distance, np.nan)
