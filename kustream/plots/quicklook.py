"""Pictures of products: maps and height sections of one, or one map of many."""

import itertools
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError
from kustream.core.fields import FIELDS
from kustream.core.profiles import BINS, NOISE_FLOOR_DBZ, bin_heights_m
from kustream.plots.figures import Picture
from kustream.plots.maps import Map

FLAG_COLOURS = ("#d55e00", "#009e73", "#56a4e0", "#999999")
"""By a flag's value: for `match_flag`, fallback, envelope and nearest."""

_RAIN = "rain_rate_near_surface"
_TITLES = {_RAIN: "Rain rate near the surface", "pia": "Path-integrated attenuation", "match_flag": "Match flag"}
_HALF_WINDOW_SCANS = 150
"""A whole orbit would shrink each storm to a dot."""


class Drawable(Protocol):
    """What a picture needs of a `Product`, which lies in a higher layer because it can draw itself."""

    @property
    def variables(self) -> dict[str, Array]: ...
    @property
    def attributes(self) -> dict[str, Any]: ...
    def __getitem__(self, name: str) -> Array: ...
    def __len__(self) -> int: ...


def draw_products(products: Iterable[Drawable], variable: str | None = None, *, ray: int | None = None) -> Figure:
    """One map of `variable`; or, for a single product and no variable, an overview with sections along `ray`."""
    products = iter(products)
    first, second = next(products), next(products, None)
    if second is None and variable is None:
        return _overview(first, ray)
    if ray is not None:
        raise ConfigError("a ray chooses the section of a single product's overview; a map has none")
    name = _variable_name(variable or (_RAIN if _RAIN in first.variables else "pia"))
    columns, granules, is_synthetic = [], [], False
    for product in itertools.chain([first], [] if second is None else [second], products):
        if name not in product.variables:
            raise ConfigError(
                f"the product of {product.attributes['granule']} has no {name}; correct its granule again"
            )
        columns.append([product[part] for part in ("latitude", "longitude", name)])
        granules.append(product.attributes["granule"])
        is_synthetic |= bool(product.attributes["synthetic"])
    latitude, longitude, values = map(np.concatenate, zip(*columns, strict=True))
    figure = Picture.titled(
        granules[0] if len(granules) == 1 else f"{len(granules):,} granules", (10, 7), is_synthetic=is_synthetic
    )
    if len(values):
        _draw_map(Map(figure.subplots(), latitude, longitude, shape=0.7), name, latitude, longitude, values)
    else:
        _say_it_is_dry(figure)
    return figure


def _variable_name(given: str) -> str:
    name = _RAIN if given.lower().replace("-", "_") in ("rain", "rain_rate") else given
    if name not in FIELDS or FIELDS[name].per_bin:
        raise ConfigError(
            f"cannot map {given!r}; choose rain_rate, pia, pia_best, ze_near_surface, match_flag or another "
            "variable with one value a profile"
        )
    return name


def _say_it_is_dry(figure: Figure) -> None:
    figure.text(0.5, 0.5, "No raining land profile", ha="center", fontsize=16)


def _overview(product: Drawable, ray: int | None) -> Figure:
    """The stretch around the most attenuated profile, and a section along `ray` or its most attenuated ray."""
    candidates = np.arange(len(product)) if ray is None else np.flatnonzero(product["ray"] == ray)
    if ray is not None and not len(candidates):
        raise ConfigError(f"ray {ray} has no raining land profile in this product")
    title, is_synthetic = product.attributes["granule"], bool(product.attributes["synthetic"])
    if not len(candidates):
        _say_it_is_dry(figure := Picture.titled(title, (13, 7.5), is_synthetic=is_synthetic))
        return figure
    pia = np.nan_to_num(product["pia"])
    centre = product["scan"][candidates[np.argmax(pia[candidates])]]
    rows = np.flatnonzero(np.abs(product["scan"] - centre) <= _HALF_WINDOW_SCANS)
    rays, ray_index = np.unique(product["ray"][rows], return_inverse=True)
    part = f" ({len(rows):,} of {len(product):,} profiles)" if len(rows) < len(product) else ""
    figure = Picture.titled(title + part, (13, 7.5), is_synthetic=is_synthetic)
    _draw(figure, product, rows, rays[np.argmax(np.bincount(ray_index, pia[rows]))] if ray is None else ray)
    return figure


def _draw_map(chart: Map, name: str, latitude: Array, longitude: Array, values: Array) -> None:
    field, values = FIELDS[name], values.astype(float)
    greatest, bar = np.nan_to_num(values).max(), dict[str, Any](label=field.attributes.get("units", ""))
    style: dict[str, Any] = {"cmap": "viridis", "norm": Normalize()}
    if meanings := field.attributes.get("flag_meanings", "").split():
        style = {
            "cmap": ListedColormap(
                FLAG_COLOURS[: len(meanings)]
                if len(meanings) <= len(FLAG_COLOURS)
                else [f"C{n}" for n in range(len(meanings))]
            )
        }
        style["norm"], bar = (
            BoundaryNorm(np.arange(len(meanings) + 1) - 0.5, len(meanings)),
            {"ticks": range(len(meanings))},
        )
    elif name.startswith(_RAIN):
        style, bar = (
            {"cmap": "turbo", "norm": LogNorm(0.2, max(10, greatest), clip=True)},
            {"label": "mm/h", "format": "%g", "ticks": LogLocator(subs=(1, 2, 5))},
        )
        values = np.where(values > 0, values, np.nan)  # Rain that does not reach the ground.
    elif name.startswith("pia"):
        style["norm"], bar = PowerNorm(0.5, 0, max(0.5, greatest)), {"label": "dB"}
    colours = chart.axes.figure.colorbar(
        chart.footprints(latitude, longitude, values, **style), cax=chart.axes.inset_axes((1.03, 0, 0.04, 1)), **bar
    )
    colours.minorticks_off()
    if meanings:
        colours.set_ticklabels(
            [f"{meaning}\n{np.count_nonzero(values == n):,}" for n, meaning in enumerate(meanings)], fontsize=9
        )
    chart.axes.set_title(_TITLES.get(name, name))


def _draw(figure: Figure, product: Drawable, rows: Array, ray: int) -> None:
    upper, lower = figure.subfigures(2, 1, squeeze=False)[:, 0]
    section, latitude, longitude = rows[product["ray"][rows] == ray], product["latitude"], product["longitude"]
    names = [name for name in _TITLES if name in product.variables]
    for axes, name in zip(upper.subplots(1, len(names)), names, strict=True):
        chart = Map(axes, latitude[rows], longitude[rows], shape=0.95)
        _draw_map(chart, name, latitude[rows], longitude[rows], product[name][rows])
        axes.plot(chart.x(longitude[section]), latitude[section], color="black", lw=0.8, ls="--", zorder=4)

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


def _draw_section(axes: Axes, product: Drawable, section: Array, values: Array, style: dict[str, Any]) -> Any:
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
