"""One picture of a product: the swath by PIA and by match flag, and a height section along the track."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, SubFigure

from kustream.core.errors import ConfigError
from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import BINS, NOISE_FLOOR_DBZ, Array, bin_heights_m
from kustream.formats.product import Product
from kustream.system.files import write_atomically

FLAG_COLOURS = {MatchFlag.FALLBACK: "#d55e00", MatchFlag.ENVELOPE: "#009e73", MatchFlag.NEAREST: "#56a4e0"}

_FORMATS = ("png", "svg", "pdf")
_HALF_WINDOW_SCANS = 150
"""A whole orbit would shrink each storm to a dot."""


def write_quicklook(product: Product, path: Path, *, ray: int | None = None) -> None:
    """Draw the stretch around the most attenuated profile, and a section along `ray` or its most attenuated ray."""
    form = path.suffix.lower().lstrip(".")
    if form not in _FORMATS:
        raise ConfigError(f"{path}: the picture's name must end in .png, .svg or .pdf")
    candidates = np.arange(len(product)) if ray is None else np.flatnonzero(product["ray"] == ray)
    if ray is not None and not len(candidates):
        raise ConfigError(f"ray {ray} has no raining land profile in this product")
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    label = "SYNTHETIC  " if product.attributes["synthetic"] else ""
    figure.suptitle(f"{label}{product.attributes['granule']}", parse_math=False, fontsize=11)
    if len(candidates):
        pia = np.nan_to_num(product["pia"])
        centre = product["scan"][candidates[np.argmax(pia[candidates])]]
        rows = np.flatnonzero(np.abs(product["scan"] - centre) <= _HALF_WINDOW_SCANS)
        rays, place = np.unique(product["ray"][rows], return_inverse=True)
        _draw(figure, product, rows, rays[np.argmax(np.bincount(place, pia[rows]))] if ray is None else ray)
    else:
        figure.text(0.5, 0.5, "No raining land profile in this granule", ha="center", fontsize=16)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=100)
    write_atomically(path, buffer.getvalue())


def _draw(figure: Figure, product: Product, rows: Array, ray: int) -> None:
    upper, lower = figure.subfigures(2, 1, squeeze=False)[:, 0]
    section = rows[product["ray"][rows] == ray]
    _draw_maps(upper, product, rows, section)

    zm, ze = product["zm"][section], product["ze"][section]
    reflectivity = {"cmap": "turbo", "vmin": NOISE_FLOOR_DBZ, "vmax": max(35, np.nan_to_num(ze).max())}
    panels: list[tuple[str, Array, dict[str, Any], str]] = [
        ("Measured Zm", zm, reflectivity, "dBZ"),
        ("Corrected Ze", ze, reflectivity, "dBZ"),
        ("Ze − Zm", ze - zm, {"cmap": "magma_r", "vmin": 0}, "dB"),
    ]
    for axes, (title, values, style, unit) in zip(lower.subplots(1, 3), panels, strict=True):
        lower.colorbar(_draw_section(axes, product, section, values, style), label=unit)
        axes.set_title(f"{title}, ray {ray}")


def _draw_maps(figure: SubFigure, product: Product, rows: Array, section: Array) -> None:
    pia_axes, flag_axes = figure.subplots(1, 2)
    latitude, longitude = product["latitude"], product["longitude"]
    if np.ptp(np.nan_to_num(longitude[rows])) > 180:
        longitude = longitude % 360  # The swath crosses the date line.
    extent = max(np.ptp(product["scan"][rows]), np.ptp(product["ray"][rows]), 30)
    dots: dict[str, Any] = {"s": (200 / extent) ** 2 + 1, "lw": 0}
    shading = PowerNorm(0.5, 0, max(0.5, np.nan_to_num(product["pia"][rows]).max()))
    shown = pia_axes.scatter(
        longitude[rows], latitude[rows], c=product["pia"][rows], cmap="viridis", norm=shading, **dots
    )
    figure.colorbar(shown, label="dB")
    for flag, colour in FLAG_COLOURS.items():
        own = rows[product["match_flag"][rows] == flag]
        flag_axes.scatter(
            longitude[own], latitude[own], color=colour, label=f"{flag.name.lower()} ({len(own):,})", **dots
        )
    flag_axes.legend(loc="best", markerscale=6 / dots["s"] ** 0.5)
    part = f" ({len(rows):,} of {len(product):,} profiles)" if len(rows) < len(product) else ""
    for axes, title in ((pia_axes, f"Path-integrated attenuation{part}"), (flag_axes, "Match flag")):
        axes.plot(longitude[section], latitude[section], color="black", lw=0.8)
        axes.set(title=title, xlabel="longitude (°E)", ylabel="latitude (°N)")
        axes.set_aspect(1 / np.cos(np.radians(np.nan_to_num(latitude[rows]).mean())), adjustable="datalim")


def _draw_section(axes: Axes, product: Product, section: Array, values: Array, style: dict[str, Any]) -> Any:
    """Scans without rain stay blank. A grey line marks the clutter-free bottom, below which both are estimated."""
    scan = product["scan"][section]
    scans = np.arange(scan.min() - 1, scan.max() + 2)
    offset, zenith = (np.nan_to_num(product[name][section]) for name in ("ellipsoid_bin_offset", "zenith_angle"))
    heights = bin_heights_m(offset, zenith) / 1000
    grid, clean_km = np.full((len(scans), BINS), np.nan), np.full(len(scans), np.nan)
    grid[scan - scans[0]] = values
    clean_km[scan - scans[0]] = heights[np.arange(len(scan)), product["bin_clutter_free_bottom"][section]]
    # Along one ray a bin's height varies by less than a bin.
    mesh = axes.pcolormesh(scans, heights.mean(axis=0), grid.T, shading="nearest", **style)
    axes.plot(scans, clean_km, color="0.45", lw=0.8, drawstyle="steps-mid")
    axes.set(xlabel="scan", ylabel="height (km)", ylim=(0, heights[np.isfinite(values)].max(initial=3) + 0.7))
    return mesh
