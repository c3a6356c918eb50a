"""What a product does not store, but follows from its variables and attributes. Any format will do."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kustream.core.arrays import Array
from kustream.core.matching.matches import follows_best
from kustream.core.noise import holds_echo
from kustream.core.profiles import BIN_INDEX
from kustream.core.quality import Quality
from kustream.legacy.products import with_implied_settings


class BinKinds(NamedTuple):
    """What each bin's `ze` is, as masks of (profile, bin). No bin is of two kinds."""

    measured: Array
    """A corrected echo."""
    estimated: Array
    """Rain that the radar could not see: in the clutter zone, or below the level where the beam was lost."""
    noise: Array
    """The receiver's noise, in a bin that is free of clutter."""


def bin_kinds(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> BinKinds:
    threshold = with_implied_settings(attributes)["echo_threshold_dbz"]
    clean_bin, has_ze = variables["bin_clutter_free_bottom"][:, None], np.isfinite(variables["ze"])
    is_clean = clean_bin >= BIN_INDEX
    measured = holds_echo(variables["zm"], variables["bin_storm_top"], threshold) & is_clean
    # The clutter zone continues the bin above it, so under noise it holds only noise.
    estimated = ~is_clean & np.take_along_axis(measured, clean_bin.clip(0), axis=1)
    is_lost = is_continued_below_echo(variables, attributes)
    if is_lost.any():
        estimated[is_lost] = variables["bin_near_surface"][is_lost, None] < BIN_INDEX
    estimated &= has_ze
    return BinKinds(measured, estimated, is_clean & has_ze & ~measured & ~estimated)


def is_continued_below_echo(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> Array:
    """Whether the beam was lost, and `ze` below `bin_near_surface` is an estimate, (profile,)."""
    is_lost = (variables.get("quality_flag", 0) & Quality.BEAM_LOST) != 0
    return is_following_best(variables, attributes) & is_lost


def is_following_best(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> Array:
    """Whether `ze` follows `pia_best`, and not `pia`, (profile,)."""
    return follows_best(with_implied_settings(attributes)["constraint"], variables["match_flag"])


def followed_pia(variables: Mapping[str, Array], attributes: Mapping[str, Any]) -> Array:
    """The PIA in dB that `ze` follows, without `pia_beam_filling`, (profile,)."""
    return np.where(is_following_best(variables, attributes), variables.get("pia_best", np.nan), variables["pia"])
