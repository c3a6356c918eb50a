"""Stored standards, turned into the records that a `Model` learns from."""

import numpy as np

from kustream.core import clutter
from kustream.core.arrays import Array
from kustream.core.attenuation import TYPICAL_BETA, constrained_hb
from kustream.core.matching import envelope, local_fit
from kustream.core.profiles import NOISE_FLOOR_DBZ, RAY_SLOTS, RainClass
from kustream.core.standards import Standards

TRAINING_RECORD = np.dtype(
    [
        ("standard", "<i8"),
        ("time_ms", "<i8"),
        ("source", "<i4"),
        ("scan", "<i4"),
        ("rain_class", "i1"),
        ("pia", "<f4"),
        ("zeta", "<f4"),
        ("terms", "<f4", (local_fit.TERMS,)),
        ("window", "<f4", (clutter.WINDOW,)),
        ("step", "<f4"),
    ]
)
"""One standard. `window` and `step` are what `clutter.learn_continuation` takes."""

PER_STRATUM = 2048

_PEAK_SEARCH = np.arange(-3, 7)
"""The bright band's peak lies within these bins of the 0 °C bin."""
_SNOW_OVER_RAIN = 0.25
"""Roughly α in snow over α in rain, in TRMM's 2A25 tables."""


def thin(records: Array) -> Array:
    """The rows, ascending, of the `records`, (standard,), that are worth learning from.

    Each class keeps an even share of up to `PER_STRATUM` standards between two knots: all of the rare heavy rain,
    and as much light rain as makes a difference.
    """
    stratum = records["rain_class"] * np.intp(len(local_fit.KNOTS))
    stratum += local_fit.knots_around(records["features"][:, 0])[0][0]
    order, counts = np.argsort(stratum, kind="stable"), np.bincount(stratum)
    kept = [
        start + np.linspace(0, count - 1, min(count, PER_STRATUM)).astype(np.intp)
        for start, count in zip(np.cumsum(counts) - counts, counts, strict=True)
    ]
    return np.sort(order[np.concatenate(kept)])


def unpack_columns(standards: Standards) -> tuple[Array, Array]:
    """Zm in dBZ from each storm top down, (standard, bin), and which bins are clean. The rest hold the noise floor."""
    records = standards.records
    bins = np.arange(records["clean_bins"].max(initial=1))
    is_clean = bins < records["clean_bins"][:, None]
    levels = standards.columns.take(records["column_start"][:, None] + bins * is_clean) * is_clean
    return levels / np.float32(envelope.LEVELS_PER_DB) + np.float32(NOISE_FLOOR_DBZ), is_clean


def make_training_set(standards: Standards, numbers: Array) -> Array:
    """A `TRAINING_RECORD` for each record, (standard,). `numbers` are their ids in the library."""
    records, (zm, is_clean) = standards.records, unpack_columns(standards)
    training_set = np.zeros(len(records), TRAINING_RECORD)
    training_set["standard"], training_set["time_ms"] = numbers, records["key"] // RAY_SLOTS
    for name in ("source", "scan", "rain_class", "pia", "zeta"):
        training_set[name] = records[name]
    rows, lowest = np.arange(len(records)), records["clean_bins"].astype(np.intp) - 1
    weights, zero_bin = local_fit.weights_of(zm) * is_clean, envelope.ice_bins(records["geometry"])
    hidden = weights[rows, lowest] * (envelope.column_bins(records["geometry"]) - records["clean_bins"])
    training_set["terms"] = local_fit.terms(records["features"], weights, hidden, zero_bin)

    def at(values: Array, bins: Array) -> Array:
        return np.where(bins < 0, NOISE_FLOOR_DBZ, np.take_along_axis(values, bins.clip(0, zm.shape[1] - 1), axis=1))

    # A record does not keep its melting layer, so the peak is found again.
    band = _PEAK_SEARCH[at(zm, zero_bin[:, None] + _PEAK_SEARCH).argmax(axis=1)]
    peak = zero_bin + band * (records["rain_class"] == RainClass.STRATIFORM_BB)
    weights *= np.where(np.arange(zm.shape[1]) < peak[:, None], np.float32(_SNOW_OVER_RAIN), np.float32(1))
    pia_clean = records["pia"] * weights.sum(axis=1) / (weights.sum(axis=1) + hidden)
    ze = zm + constrained_hb(weights, np.full(len(records), TYPICAL_BETA), pia_clean)
    window = at(ze, peak[:, None] + np.arange(-clutter.ABOVE, clutter.BELOW + 1))
    training_set["window"] = np.where(((peak >= 0) & (peak + clutter.BELOW <= lowest))[:, None], window, np.nan)
    higher = lowest - clutter.LOOK_BINS
    is_rain = higher >= np.maximum(peak + clutter.BELOW // 2, 0)
    training_set["step"] = np.where(is_rain, ze[rows, lowest] - ze[rows, np.maximum(higher, 0)], np.nan)
    return training_set
