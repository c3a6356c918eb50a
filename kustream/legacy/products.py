"""Products of formats 1 and 2, from releases 1.0.0 and 1.1.0. `Field.since` says which variables each format has."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_USUAL_RAYS = 49
_IMPLIED_SETTINGS = {"constraint": "matched", "beam_filling": 0, "echo_threshold_dbz": 15.0}


def with_implied_settings(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """A product's attributes, with the fixed values that its release used for what is now recorded."""
    return {**_IMPLIED_SETTINGS, **attributes}


def ray_count(attributes: Mapping[str, Any], highest_ray: int) -> int:
    """The width of the granule's swath, which format 1 did not record."""
    return int(attributes.get("rays", max(_USUAL_RAYS, highest_ray + 1)))


def melting_bins(variables: Mapping[str, Any]) -> list[Any]:
    """The top, peak and bottom of the melting layer. Format 1 recorded only the 0 °C bin, which stands in for all."""
    return [variables.get(f"bin_melting_{name}", variables["bin_zero_deg"]) for name in ("top", "peak", "bottom")]


def near_surface_bins(variables: Mapping[str, Any]) -> Any:
    """`bin_near_surface`. Format 2 did not record it, but it is the lowest clean bin that has `ze_near_surface`."""
    if "bin_near_surface" in variables:
        return variables["bin_near_surface"]
    bins = np.arange(variables["ze"].shape[1])
    is_clean = bins <= variables["bin_clutter_free_bottom"][:, None]
    has_value = variables["ze"] == variables["ze_near_surface"][:, None]
    return np.where(is_clean & has_value, bins, -1).max(axis=1)
