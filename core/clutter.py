"""Estimate the part of a column that the ground's echo hides.

In rain, reflectivity keeps the value of the lowest clean bin. Over high ground that bin often lies in the snow or the
bright band, and the rain below is quite unlike it. There the column goes on as the library's columns do: each hidden
bin is a least-squares prediction from the lowest clean kilometre, with all columns aligned on their melting peak.
"""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.profiles import BIN_INDEX, BINS, NOISE_FLOOR_DBZ, Profiles

ABOVE, BELOW = 32, 8
"""The melting window runs from this many bins above the peak to this many below, where the rain has settled."""
WINDOW = ABOVE + 1 + BELOW
LOOK_BINS = 8
MIN_COLUMNS = 30

CONTINUATION = np.dtype(
    [
        ("mean", "<f4", (WINDOW,)),
        ("weights", "<f4", (WINDOW, LOOK_BINS, WINDOW)),
        ("variance", "<f4", (WINDOW,)),
        ("walk", "<f4"),
        ("is_learned", "?"),
    ]
)
"""For one rain class, as stored in a library. `weights` and `variance` (dB², of the rain's level) go by the lowest
clean bin's index in the window. `walk` is the variance in dB² that rain gains with each bin of depth."""

_RIDGE_DB2 = 0.5
"""The variance of Zm's sampling noise, about (0.7 dB)², which steadies the least squares."""
_UNLEARNED_MELTING_DB2 = 4.0**2
_UNLEARNED_WALK_DB2 = 0.5
"""These two are assumed, for a library with too few columns to measure them."""
_LOOK = np.arange(1 - LOOK_BINS, 1)


def learn_continuation(windows: Array, steps: Array) -> Array:
    """One `CONTINUATION`, from Ze in dBZ through the melting window, (column, `WINDOW`), and from `steps`.

    Those are (column,): the change of Ze in dB over the lowest `LOOK_BINS` of rain. Rows with NaN are left out.
    """
    learned = np.zeros((), CONTINUATION)
    windows, steps = windows[~np.isnan(windows[:, 0])].astype(float), steps[~np.isnan(steps)]
    learned["walk"] = np.mean(steps**2) / LOOK_BINS if len(steps) >= MIN_COLUMNS else _UNLEARNED_WALK_DB2
    learned["variance"] = _UNLEARNED_MELTING_DB2
    if len(windows) >= MIN_COLUMNS:
        covariance, seen = np.cov(windows.T), np.maximum(np.arange(WINDOW)[:, None] + _LOOK, 0)
        among_seen = covariance[seen[:, :, None], seen[:, None]] + _RIDGE_DB2 * np.eye(LOOK_BINS)
        weights = np.linalg.solve(among_seen, covariance[seen])
        learned["mean"], learned["weights"], learned["is_learned"] = windows.mean(axis=0), weights, True
        learned["variance"] = covariance[-1, -1] - (weights[..., -1] * covariance[seen, -1]).sum(axis=1)
    return learned


def continue_columns(profiles: Profiles, continuations: Array) -> tuple[Array, Array, Array, Array]:
    """The rows whose hidden part is not plain rain, (row,); their new Zm in dBZ, (row, bin); and two errors.

    Those are (profile,): the standard deviation in dB of the hidden part's mean Ze, and of its Ze at the ground.
    `continuations` has a `CONTINUATION` for each rain class. The new Zm leaves out attenuation inside the clutter zone.
    """
    peak, clean_bin = profiles.nodes[:, 2].astype(int), np.clip(profiles.clean_bin, 0, BINS - 1).astype(int)
    window_bin, depth = clean_bin - peak + ABOVE, np.maximum(profiles.surface_bin - clean_bin, 0)
    # Shallow rain has nothing to melt, and a peak past the last bin has no known height.
    melts = (window_bin < WINDOW - 1) & (window_bin + depth > ABOVE - BELOW) & (profiles.top_bin <= peak) & (depth > 0)
    melting = continuations["variance"][profiles.rain_class, np.clip(window_bin, 0, WINDOW - 1)]
    walk = continuations["walk"][profiles.rain_class] * depth
    # The mean of a random walk has a third of the variance of its end.
    mean_error_db, surface_error_db = np.sqrt(melts * melting + walk / 3), np.sqrt(melts * melting + walk)

    has_echo = profiles.zm[np.arange(len(profiles)), clean_bin] > NOISE_FLOOR_DBZ
    is_known = continuations["is_learned"][profiles.rain_class] & (window_bin >= LOOK_BINS - 1) & (peak < BINS)
    rows = np.flatnonzero(melts & has_echo & is_known)
    zm, rain_class, window_bin, clean_bin = (
        profiles.zm[rows],
        profiles.rain_class[rows],
        window_bin[rows],
        clean_bin[rows, None],
    )
    mean = continuations["mean"][rain_class]
    seen = np.fmax(np.take_along_axis(zm, np.maximum(clean_bin + _LOOK, 0), axis=1), NOISE_FLOOR_DBZ)
    seen -= np.take_along_axis(mean, window_bin[:, None] + _LOOK, axis=1)
    predicted = mean + (seen[:, :, None] * continuations["weights"][rain_class, window_bin]).sum(axis=1)
    continued = np.take_along_axis(predicted, np.clip(BIN_INDEX - peak[rows, None] + ABOVE, 0, WINDOW - 1), axis=1)
    return rows, np.where((clean_bin < BIN_INDEX) & ~np.isnan(zm), continued, zm), mean_error_db, surface_error_db
