"""Whether a product was made from a given granule."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError
from kustream.core.profiles import BIN_INDEX, Profiles
from kustream.granules.granule import Granule

_TOLERANCE_DB = 0.01


def check_pairing(variables: Mapping[str, Array], attributes: Mapping[str, Any], granule: Granule) -> None:
    """Raise `ConfigError` unless the granule has each of the product's measurements at its scan and ray.

    It goes by content, so it holds for a renamed granule, a filtered product, and a product of any format.
    """
    if difference := _difference(variables, attributes, granule):
        raise ConfigError(
            f"the product was made from {attributes['granule']}, and {granule.name} is another granule: {difference}"
        )


def _difference(variables: Mapping[str, Array], attributes: Mapping[str, Any], granule: Granule) -> str | None:
    if (attributes["satellite"], attributes["granule_product_version"]) != (
        granule.header.satellite,
        granule.header.product_version,
    ):
        return f"it is {granule.header.satellite} {granule.header.product_version}"
    if attributes["scans"] > granule.scans or variables["ray"].max(initial=-1) >= granule.rays:
        return "it has fewer scans or rays"
    if attributes["last_scan_time"] >= 0 and not (np.abs(granule.times_ms - attributes["last_scan_time"]) < 1000).any():
        return "its scans have other times"
    order, done = np.argsort(variables["scan"], kind="stable"), 0
    for profiles in granule.profiles(
        np.stack([variables[name][order] for name in ("scan", "ray", "surface")]).astype(int)
    ):
        rows, done = order[done : done + len(profiles)], done + len(profiles)
        if not _are_same(profiles, {name: values[rows] for name, values in variables.items()}):
            return "its measurements differ"
    return None


def _are_same(profiles: Profiles, own: dict[str, Array]) -> bool:
    pairs = (
        (profiles.latitude, "latitude"),
        (profiles.pia_srt, "pia_srt"),
        (profiles.clean_bin, "bin_clutter_free_bottom"),
    )
    is_measured = (profiles.clean_bin[:, None] >= BIN_INDEX) & (np.fmax(profiles.zm, own["zm"]) > 0)
    return bool(
        (np.abs(profiles.time_ms - own["time"]) < 1000).all()
        and all(np.allclose(values, own[name], 0, _TOLERANCE_DB, equal_nan=True) for values, name in pairs)
        and np.allclose(profiles.zm[is_measured], own["zm"][is_measured], 0, _TOLERANCE_DB)
    )
