"""Longitudes, which wrap around."""

import numpy as np

from kustream.core.arrays import Array


def longitude_range(longitude: Array) -> tuple[float, float]:
    """West and east edge in degrees of the shortest span that holds every `longitude`. At least one must be known.

    West lies in [-180, 180). East lies past 180 if the span crosses the date line.
    """
    ordered = np.sort((longitude[np.isfinite(longitude)].astype(float) + 180) % 360 - 180)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(ordered[gaps.argmax()]), float(ordered[gaps.argmax()] + 360 - gaps.max())
