"""The map of one variable of one or more products: its colours, its scale and its legend."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize, PowerNorm
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator

from kustream.core.arrays import Array
from kustream.core.fields import FIELDS
from kustream.plots import coastlines
from kustream.plots.maps import LAND, UNOBSERVED_LAND, WATER, Map

FLAG_COLOURS = ("#d55e00", "#009e73", "#56a4e0", "#cc79a7", "#e69f00", "#0b3c78", "#000000")
"""Colours that stay apart for colour-blind readers. For `match_flag`: fallback, envelope and nearest."""
RAIN = "rain_rate_near_surface"

_NO_VALUE = "#c9aebb"
_UNFLAGGED = "#d8d0bd"
_LEAST_RAIN_MM_H = 0.2
_TITLES = {
    RAIN: "Rain rate near the surface",
    "rain_rate_surface": "Rain rate at the surface",
    "pia": "PIA of the matching tier (pia)",
    "pia_best": "Best estimate of the PIA (pia_best)",
    "pia_low": "pia_low: envelope's edge, or 5% point in the nearest tier",
    "pia_high": "pia_high: envelope's edge, or 95% point in the nearest tier",
    "match_flag": "Match flag",
    "quality_flag": "Quality flags",
}


@dataclass(frozen=True)
class Layer:
    """One variable's values, with their positions in degrees."""

    name: str
    latitude: Array
    longitude: Array
    values: Array


def draw_layer(chart: Map, layer: Layer, title: str | None = None) -> None:
    """Draw the footprints, with a colour bar to the right of the map."""
    chart.axes.set_title(title or _TITLES.get(layer.name, layer.name), fontsize=11)
    if not len(layer.values):
        return
    attributes = FIELDS[layer.name].attributes
    meanings = attributes.get("flag_meanings", "").split()
    if "flag_masks" in attributes:
        _draw_bit_flags(chart, layer, dict(zip(meanings, attributes["flag_masks"], strict=True)))
    elif meanings:
        codes = attributes["flag_values"]
        is_in = layer.values[:, None] == codes
        classes = np.where(is_in.any(axis=1), is_in.argmax(axis=1), np.nan)
        _draw_classes(chart, layer, classes, dict(zip(meanings, is_in.sum(axis=0), strict=True)), FLAG_COLOURS)
    else:
        _draw_quantity(chart, layer)


def add_background_legend(figure: FigureBase, layers: list[Layer], *, has_swaths: bool, is_filtered: bool) -> None:
    """Say, below the maps, what it means where there is no coloured footprint."""
    handles: list[Any] = []
    for layer in layers:
        if _lacks_value(layer).any():
            label = "echo aloft, but no rain below" if _is_rain_rate(layer) else f"no {layer.name}"
            handles.append(Line2D([], [], marker="o", ls="", color=_NO_VALUE, label=label))
            break
    if has_swaths:
        dry = "dry, or filtered out" if is_filtered else "dry"
        areas = {f"land: {dry}": LAND, "ocean: observed, not corrected": WATER}
        if coastlines.data_folder() is None:
            areas = {f"observed: ocean, or {dry}": WATER}
        areas["not observed"] = UNOBSERVED_LAND
        handles += [Patch(facecolor=colour, edgecolor="0.4", lw=0.5, label=label) for label, colour in areas.items()]
    else:
        handles.append(Patch(visible=False, label="Swath not recorded: a blank may be dry, ocean or not observed."))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=9)


def _is_rain_rate(layer: Layer) -> bool:
    return layer.name.startswith("rain_rate")


def _lacks_value(layer: Layer) -> Array:
    if _is_rain_rate(layer):
        return ~(layer.values > 0)
    lacks: Array = np.isnan(layer.values) if layer.values.dtype.kind == "f" else layer.values == -1
    return lacks


def _draw_lacking(chart: Map, layer: Layer) -> None:
    if (lacks := _lacks_value(layer)).any():
        zeros = np.zeros(np.count_nonzero(lacks))
        chart.footprints(layer.latitude[lacks], layer.longitude[lacks], zeros, cmap=ListedColormap([_NO_VALUE]))


def _draw_quantity(chart: Map, layer: Layer) -> None:
    """The colour maps are perceptually uniform, and darken as the value grows."""
    _draw_lacking(chart, layer)
    values = np.where(_lacks_value(layer), np.nan, layer.values)
    greatest = np.nan_to_num(values).max()
    colour_map, norm = "viridis_r", Normalize()
    bar: dict[str, Any] = {"label": FIELDS[layer.name].attributes.get("units", "")}
    if _is_rain_rate(layer):
        norm = LogNorm(_LEAST_RAIN_MM_H, max(10, greatest))
        bar = {"label": "mm/h", "format": "%g", "ticks": LogLocator(subs=(1, 2, 5))}
    elif layer.name.startswith("pia"):
        colour_map, norm, bar = "plasma_r", PowerNorm(0.5, 0, max(0.5, greatest)), {"label": "dB"}
    footprints = chart.footprints(layer.latitude, layer.longitude, values, cmap=colour_map, norm=norm)
    chart.axes.figure.colorbar(footprints, cax=_bar_axes(chart), **bar).minorticks_off()


def _draw_bit_flags(chart: Map, layer: Layer, masks: dict[str, int]) -> None:
    """A footprint with several flags takes the colour of the rarest. Each count includes all that have the flag."""
    has_flag = {meaning: (layer.values & mask) != 0 for meaning, mask in masks.items()}
    counts = {meaning: np.count_nonzero(rows) for meaning, rows in has_flag.items()}
    classes = np.zeros(len(layer.values))
    for meaning in sorted(counts, key=counts.__getitem__, reverse=True):
        classes[has_flag[meaning]] = 1 + list(masks).index(meaning)
    counts = {"no flag": np.count_nonzero(classes == 0), **counts}
    _draw_classes(chart, layer, classes, counts, (_UNFLAGGED, *FLAG_COLOURS))


def _draw_classes(chart: Map, layer: Layer, classes: Array, counts: dict[str, Any], colours: tuple[str, ...]) -> None:
    """`classes` numbers each profile's class from 0, in the order of `counts`."""
    _draw_lacking(chart, layer)
    number = len(counts)
    style = {"cmap": ListedColormap(colours[:number]), "norm": BoundaryNorm(np.arange(number + 1) - 0.5, number)}
    footprints = chart.footprints(layer.latitude, layer.longitude, classes, **style)
    bar = chart.axes.figure.colorbar(footprints, cax=_bar_axes(chart), ticks=range(number))
    bar.set_ticklabels([f"{meaning}\n{count:,}" for meaning, count in counts.items()], fontsize=9)
    bar.minorticks_off()


def _bar_axes(chart: Map) -> Axes:
    return chart.axes.inset_axes((1.03, 0, 0.04, 1))
