"""Distances on the globe. This file does not need matplotlib."""

import numpy as np

from kustream.core.arrays import Array

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180


def distance_km(
    latitude: Array, longitude: Array, other_latitude: Array | float, other_longitude: Array | float
) -> Array:
    """The great-circle distance between positions in degrees, by the haversine formula. NaN if one is unknown."""
    north, east = np.radians(other_latitude - latitude), np.radians(other_longitude - longitude)
    cosines = np.cos(np.radians(latitude)) * np.cos(np.radians(other_latitude))
    haversine = np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2
    distance: Array = 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))
    return distance
