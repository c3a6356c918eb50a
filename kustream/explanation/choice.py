"""Find the profile that the user asks about: by its numbers, by a position, or the one with the most rain."""

import numpy as np

from kustream.core.errors import ConfigError
from kustream.plots.geometry import distance_km
from kustream.products.product import Product

_MAX_DISTANCE_KM = 10
"""Two footprints. A profile farther from the position than this says little about the rain there."""


def choose_profile(
    product: Product,
    scan: int | None = None,
    ray: int | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
) -> int:
    """The profile's row in the product. Raises `ConfigError` if there is no such profile."""
    given = [value is not None for value in (scan, ray, latitude, longitude)]
    if scan is not None and ray is not None and sum(given) == 2:
        return _by_number(product, scan, ray)
    if latitude is not None and longitude is not None and sum(given) == 2:
        return _by_position(product, latitude, longitude)
    if any(given):
        raise ConfigError("give a scan and a ray, or a latitude and a longitude, or neither for the heaviest rain")
    if not len(product):
        raise ConfigError("the product has no raining land profile to explain")
    # A product of format 1 has no rain rate.
    return int(np.nan_to_num(product.get("rain_rate_near_surface", product["pia"])).argmax())


def _by_number(product: Product, scan: int, ray: int) -> int:
    distance = np.hypot(product["scan"] - float(scan), product["ray"] - float(ray))
    if len(distance) and distance.min() == 0:
        return int(distance.argmin())
    nearest = f"the nearest is {_name(product, int(distance.argmin()))}" if len(distance) else "it has none at all"
    raise ConfigError(
        f"the product has no raining land profile at scan {scan}, ray {ray} (both count from 0); {nearest}"
    )


def _by_position(product: Product, latitude: float, longitude: float) -> int:
    if not (-90 <= latitude <= 90 and -180 <= longitude <= 360):
        raise ConfigError(f"latitude {latitude:g}, longitude {longitude:g} is no position on Earth; are they swapped?")
    distance = distance_km(product["latitude"].astype(float), product["longitude"].astype(float), latitude, longitude)
    if np.isnan(distance).all():
        raise ConfigError("the product has no raining land profile with a position")
    row = int(np.nanargmin(distance))
    if distance[row] > _MAX_DISTANCE_KM:
        position = f"latitude {product['latitude'][row]:.2f}, longitude {product['longitude'][row]:.2f}"
        raise ConfigError(
            f"the product has no raining land profile within {_MAX_DISTANCE_KM} km of that position; the nearest is "
            f"{_name(product, row)}, {distance[row]:,.0f} km away at {position}"
        )
    return row


def _name(product: Product, row: int) -> str:
    return f"scan {product['scan'][row]}, ray {product['ray'][row]}"
