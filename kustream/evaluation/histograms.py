"""Joint histograms of our values against the official ones. They count every profile, in fixed memory."""

from collections.abc import Mapping

import numpy as np

from kustream.core.arrays import Array
from kustream.evaluation.running_totals import RunningTotals

EDGES = {"pia_best": np.geomspace(0.01, 100, 49), "rain_rate_near_surface": np.geomspace(0.1, 400, 45)}
"""In dB and mm/h. A value beyond either end is counted in the cell at that end."""


def add_histograms(
    totals: RunningTotals, surface: str, result: Mapping[str, Array], official_pia: Array, official_rate: Array
) -> None:
    """Add the counts, (official, ours), under the key ("histogram", surface, variable)."""
    for (name, edges), official in zip(EDGES.items(), (official_pia, official_rate), strict=True):
        pairs = np.stack([official, result[name]]).astype(float)
        is_counted = np.isfinite(pairs).all(axis=0) & (pairs > 0).any(axis=0)
        official_values, our_values = pairs[:, is_counted].clip(edges[0], edges[-1])
        totals.add(("histogram", surface, name), np.histogram2d(official_values, our_values, (edges, edges))[0])
