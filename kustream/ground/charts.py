"""The pictures in a comparison's page."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from kustream.core.arrays import Array
from kustream.ground.groups import HISTOGRAM_EDGES_DBZ, PIA_CLASSES
from kustream.ground.volumes import SATELLITE_FIELDS
from kustream.plots.maps import Map

LABELS = {"zm": "Zm", "official": "Official", "kustream": "kustream"}

_STYLES: dict[str, dict[str, Any]] = {
    "zm": {"color": "0.5", "marker": "^"},
    "official": {"color": "#0072b2", "marker": "s"},
    "kustream": {"color": "#d55e00", "marker": "o"},
}


def maps(volumes: Array, radar: dict[str, Any]) -> Figure:
    """The lowest matched volume of each ray of one pair, as the ground and the three satellite fields have it."""
    upwards = volumes[np.argsort(volumes["height"])]
    lowest = upwards[np.unique(np.column_stack([upwards["scan"], upwards["ray"]]), axis=0, return_index=True)[1]]
    offset_db = radar["calibration_offset_db"]
    panels = {
        "Ground" if offset_db is None else f"Ground, {offset_db:+.1f} dB offset": lowest["ground"] + (offset_db or 0)
    }
    panels |= {LABELS[name]: lowest[name] for name in SATELLITE_FIELDS}
    scale = {"cmap": "viridis_r", "norm": Normalize(15, max(35, *(values.max() for values in panels.values())))}
    frame = [np.append(lowest[name], radar[name]) for name in ("latitude", "longitude")]

    figure = Figure(figsize=(12, 3.3), layout="compressed")
    row = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, dbz) in zip(row, panels.items(), strict=True):
        chart = Map(axes, *frame, shape=1)
        drawn = chart.footprints(lowest["latitude"], lowest["longitude"], dbz, **scale)
        axes.plot(chart.x(frame[1][-1:]), frame[0][-1:], "r+", markersize=10, zorder=4)
        axes.set_title(title, fontsize=11)
    figure.colorbar(drawn, ax=row, label="S-band reflectivity (dBZ)", shrink=0.85, pad=0.01)
    return figure


def scatter(histograms: Array) -> Figure:
    """From `GroupTotals.histograms`, which must not be empty."""
    edges = HISTOGRAM_EDGES_DBZ
    occupied = np.flatnonzero(histograms.any(axis=(0, 1)) | histograms.any(axis=(0, 2)))
    limits, norm = (edges[occupied[0]] - 1, edges[occupied[-1] + 1] + 1), LogNorm(1, max(10, histograms.max()))
    figure = Figure(figsize=(12, 4.2), layout="compressed")
    row = figure.subplots(1, len(SATELLITE_FIELDS), sharey=True)
    for axes, name, counts in zip(row, SATELLITE_FIELDS, histograms, strict=True):
        drawn = axes.pcolormesh(edges, edges, np.ma.masked_equal(counts.T, 0), norm=norm, cmap="viridis_r")
        axes.plot(limits, limits, color="0.2", lw=0.8)
        axes.set(xlim=limits, ylim=limits, aspect=1, title=LABELS[name], xlabel="ground + offset (dBZ)")
    row[0].set_ylabel("satellite, at S band (dBZ)")
    figure.colorbar(drawn, ax=row, label="volumes", shrink=0.85, pad=0.01, format="%d")
    return figure


def difference_by_pia(groups: dict[str, Any]) -> Figure:
    """Bias and deviation in each class of PIA, with the offsets out if any radar has one."""
    is_removed = groups["all"]["offset_removed"]["count"] > 0
    classes = [groups[key]["offset_removed"] if is_removed else groups[key] for key in PIA_CLASSES]
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(classes))
    for aside, name in zip((-0.12, 0, 0.12), SATELLITE_FIELDS, strict=True):
        bias, deviation = (np.array([scores[name][key] for scores in classes], float) for key in ("bias_db", "sd_db"))
        axes.errorbar(places + aside, bias, deviation, lw=1.2, capsize=3, label=LABELS[name], **_STYLES[name])
    axes.axhline(0, color="0.2", lw=0.8)
    labels = [f"{c[0]}\n{scores['count']:,} volumes" for c, scores in zip(PIA_CLASSES.values(), classes, strict=True)]
    axes.set_xticks(places, labels)
    axes.set(xlim=(-0.5, len(classes) - 0.5), xlabel="mean of the official PIA and kustream's")
    axes.set_ylabel(f"satellite − ground{' − offset' if is_removed else ''} (dB)")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
