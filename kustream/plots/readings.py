"""Two things that a product does not store, but that follow from its variables and attributes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.profiles import BIN_INDEX
from kustream.legacy.products import with_implied_settings


def echo_bins(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> Array:
    """Whether each bin holds an echo and not noise, (profile, bin). The clutter zone goes by the bin above it."""
    clean_bin = variables["bin_clutter_free_bottom"].clip(0)[:, None]
    is_echo = variables["zm"] >= with_implied_settings(attributes)["echo_threshold_dbz"]
    is_echo = np.where(clean_bin < BIN_INDEX, np.take_along_axis(is_echo, clean_bin, axis=1), is_echo)
    return is_echo & np.isfinite(variables["ze"])


def followed_pia(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> Array:
    """The PIA in dB that `ze` follows, without beam filling, (profile,)."""
    return variables["pia_best" if attributes.get("constraint") == "best" else "pia"]


def followed_name(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> str:
    """For a product of one profile, the name of that PIA."""
    return "pia_best" if attributes.get("constraint") == "best" else "pia"
