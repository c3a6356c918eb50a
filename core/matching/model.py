"""All that is learned from a library's standards: the PIA of a profile, its interval, and how columns go on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kustream.core import clutter
from kustream.core.arrays import Array
from kustream.core.attenuation import NEPER_PER_DB, TYPICAL_BETA
from kustream.core.estimate import Estimate
from kustream.core.matching import intervals, local_fit
from kustream.core.matching.holdout import NEIGHBOURHOOD_SCANS
from kustream.core.matching.nearest import MAX_DISTANCE, NEGLIGIBLE_ZETA
from kustream.core.profiles import BIN_INDEX, Profiles, RainClass, over_bins

STORM_GAP_MS = 60_000
STORM_STANDARDS = 1000
"""A storm ends at a minute of track (420 km) with no standard, or once it covers this many (160 km squared)."""

_FOLDS = 5


@dataclass(frozen=True)
class Model:
    lines: Array
    """(rain class, knot) of `local_fit.LINE`. A class with no standards has HB's slope in light rain."""
    spreads: Array
    """(rain class, knot) of `intervals.SPREAD`."""
    zeta_range: Array
    """(rain class, 2): the least and the greatest ζ among its standards, or zeros."""
    continuations: Array
    """(rain class,) of `clutter.CONTINUATION`."""
    storms: Array
    """(storm, 2): the first and last time of each, in ms since 1970, ascending."""

    @classmethod
    def learn(cls, training_set: Array, *, calibrate: bool = True) -> Self:
        """Fit to `TRAINING_RECORD`s, (standard,), in the library's order. Without `calibrate`, no intervals."""
        shape = len(RainClass), len(local_fit.KNOTS)
        lines, spreads = np.zeros(shape, local_fit.LINE), np.zeros(shape, intervals.SPREAD)
        lines["level"] = -np.log(TYPICAL_BETA * NEPER_PER_DB)
        zeta_range, continuations = np.zeros((len(RainClass), 2)), np.zeros(len(RainClass), clutter.CONTINUATION)
        storm, spans = _storms(training_set)
        for rain_class in RainClass:
            rows = np.flatnonzero(training_set["rain_class"] == rain_class)
            own = training_set[rows]
            if len(own):
                terms, ratio = np.ascontiguousarray(own["terms"]), local_fit.log_ratio(own["pia"], own["zeta"])
                lines[rain_class] = local_fit.fit_lines(terms, ratio)
                zeta_range[rain_class] = own["zeta"].min(), own["zeta"].max()
                if calibrate:
                    errors = _held_out_errors(own, terms, ratio)
                    spreads[rain_class] = intervals.measure_spread(terms[:, 0], errors, storm[rows])
            if np.count_nonzero(~np.isnan(own["window"][:, 0])) < clutter.MIN_COLUMNS:
                own = training_set[
                    training_set["rain_class"] != RainClass.STRATIFORM_BB
                ]  # Any column without a bright band.
                own = own[:0] if rain_class == RainClass.STRATIFORM_BB else own
            continuations[rain_class] = clutter.learn_continuation(own["window"], own["step"])
        return cls(lines, spreads, zeta_range, continuations, spans)

    @property
    def is_calibrated(self) -> bool:
        """Whether any class has enough standards to measure its errors."""
        return bool(self.spreads["above"].any())

    def estimate(
        self, profiles: Profiles, increments: Array, features: Array, hidden_error_db: Array, is_strange: Array
    ) -> Estimate:
        """Each profile's PIA with its 90% interval, in dB. It is 0 where there is no echo.

        `increments` is (profile, bin), and `features` is (profile, 3). The other two are (profile,): the error of the
        clutter zone's reflectivity, and whether the library has no standard like the profile.
        """
        hidden = np.maximum(profiles.clean_bin + 1, profiles.top_bin), profiles.surface_bin
        weights = local_fit.weights_of(profiles.zm)
        hidden_weight = over_bins(np.add, weights, *hidden)
        weights *= (profiles.top_bin[:, None] <= BIN_INDEX) & (profiles.clean_bin[:, None] >= BIN_INDEX)
        terms = local_fit.terms(features, weights, hidden_weight, profiles.zero_bin - profiles.top_bin)
        knots, shares = local_fit.knots_around(terms[:, 0])
        zeta = increments.sum(axis=-1).astype(float)
        pia = zeta * np.exp(local_fit.predict(self.lines[profiles.rain_class, knots], shares, terms))

        spreads = self.spreads[profiles.rain_class, knots]
        below, above, novelty = ((shares * spreads[name]).sum(axis=0) for name in ("below", "above", "novelty"))
        # The library's own errors are right for a storm that is in it, and say little outside its range of ζ.
        least, most = np.log(self.zeta_range[profiles.rain_class].T + NEGLIGIBLE_ZETA)
        outside = np.clip(np.maximum(least - terms[:, 0], terms[:, 0] - most) / MAX_DISTANCE, 0, 1)
        novelty = np.where(
            is_strange | (above == 0), 1, np.maximum(outside, novelty * ~self._has_seen(profiles.time_ms))
        )
        hidden_share = over_bins(np.add, increments, *hidden) / np.maximum(zeta, 1e-30)
        return intervals.interval(pia, below, above, novelty, hidden_share * hidden_error_db)

    def _has_seen(self, time_ms: Array) -> Array:
        started = np.searchsorted(self.storms[:, 0], time_ms + STORM_GAP_MS, side="right")
        ended = np.searchsorted(self.storms[:, 1], time_ms - STORM_GAP_MS)
        seen: Array = started > ended
        return seen


def _storms(training_set: Array) -> tuple[Array, Array]:
    """Each record's storm, numbered from 0, and each storm's first and last time."""
    order = np.argsort(training_set["time_ms"], kind="stable")
    time_ms, standard = training_set["time_ms"][order], training_set["standard"][order]
    is_first = np.diff(time_ms, prepend=time_ms[:1] - STORM_GAP_MS) >= STORM_GAP_MS
    # The standards' own numbers count those that thinning has left out too.
    piece = np.abs(standard - standard[is_first][np.cumsum(is_first) - 1]) // STORM_STANDARDS
    is_first[1:] |= piece[1:] > piece[:-1]
    storm = np.empty(len(training_set), np.intp)
    storm[order] = np.cumsum(is_first) - 1
    return storm, np.column_stack([time_ms[is_first], time_ms[np.roll(is_first, -1)]])


def _held_out_errors(training_set: Array, terms: Array, ratio: Array) -> Array:
    """ln(PIA/estimate) for each fifth of the training set, from lines fitted to the rest less its neighbourhood."""
    errors, unbounded = (
        np.full(len(training_set), np.nan),
        np.log(training_set["pia"] / np.maximum(training_set["zeta"], 1e-30)),
    )
    scan_id = training_set["source"].astype(np.int64) * 2**32 + training_set["scan"]
    for rows in np.array_split(np.arange(len(training_set)), min(_FOLDS, len(training_set))):
        apart = (scan_id < scan_id[rows].min() - NEIGHBOURHOOD_SCANS) | (
            scan_id > scan_id[rows].max() + NEIGHBOURHOOD_SCANS
        )
        if apart.any():
            knots, shares = local_fit.knots_around(terms[rows, 0])
            lines = local_fit.fit_lines(terms[apart], ratio[apart])
            errors[rows] = unbounded[rows] - local_fit.predict(lines[knots], shares, terms[rows])
    return errors
