"""Products of format 1, which release 1.0.0 wrote. `Field.since` says which variables each format has."""

from collections.abc import Mapping
from typing import Any

_USUAL_RAYS = 49


def ray_count(attributes: Mapping[str, Any], highest_ray: int) -> int:
    """The width of the granule's swath, which format 1 did not record."""
    return int(attributes.get("rays", max(_USUAL_RAYS, highest_ray + 1)))


def melting_bins(variables: Mapping[str, Any]) -> list[Any]:
    """The top, peak and bottom of the melting layer. Format 1 recorded only the 0 °C bin, which stands in for all."""
    return [variables.get(f"bin_melting_{name}", variables["bin_zero_deg"]) for name in ("top", "peak", "bottom")]
