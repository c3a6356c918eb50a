"""The pictures in an evaluation's page, as base64 PNGs."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from kustream.core.arrays import Array
from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import RainClass
from kustream.evaluation import paper
from kustream.evaluation.histograms import EDGES
from kustream.evaluation.labels import label
from kustream.evaluation.report_summary import main_reference
from kustream.evaluation.running_totals import PIA_SIZES_DB, RunningTotals
from kustream.plots.product_maps import FLAG_COLOURS

_AXIS_LABELS = {
    "pia_best": ("Best estimate of the PIA", "official piaFinal (dB)", "pia_best (dB)"),
    "rain_rate_near_surface": ("Rain rate near the surface", "official (mm/h)", "kustream (mm/h)"),
}
_ESTIMATOR_COLOURS = {"pia_best": "#d55e00", "pia_library": "#56a4e0", "pia_srt": "#009e73", "plain_hb": "0.5"}


def overview(totals: RunningTotals, surface: str, errors: dict[str, Any]) -> str:
    """`pia_best` and the rain rate against the official values, and each estimator's error by the size of the PIA."""
    figure = Figure(figsize=(12, 4.3), layout="constrained")
    *panels, last = figure.subplots(1, 3, width_ratios=[4, 4, 5])
    for axes, name in zip(panels, EDGES, strict=True):
        _draw_histogram(axes, name, totals.sums.get(("histogram", surface, name), np.zeros(0)))
    _draw_errors(last, errors)
    return _encoded(figure)


def paper_scatter(points: Array) -> str:
    """The paper's figure 3 or 4, with a second row against the official PIA. Empty if no profile was matched."""
    if not len(points):
        return ""
    _, rain_class, flag, pia, *references = points.T
    figure = Figure(figsize=(11, 7), layout="constrained")
    for row, name, reference in zip(figure.subplots(2, 3), ("srt", "pia_final"), references, strict=True):
        for axes, group in zip(row, paper.CLASSES, strict=True):
            members = rain_class == RainClass[group.upper()]
            for tier in (MatchFlag.NEAREST, MatchFlag.ENVELOPE):
                shown = members & (flag == tier)
                axes.scatter(pia[shown], reference[shown], s=9, color=FLAG_COLOURS[tier], label=tier.name.lower(), lw=0)
            ends = np.array([0, 1.05 * pia[members].max(initial=0.1)])
            for slope, style in ((1, {"lw": 0.7}), (0.6, {"lw": 1.8}), (1.4, {"lw": 1.2, "ls": "--"})):
                axes.plot(ends, slope * ends, color="0.25", label=f"y = {slope:g}x", **style)
            axes.set(title=label(group), xlabel="estimated PIA (dB)", ylabel=f"{label(name)} (dB)", xlim=ends)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return _encoded(figure)


def growth(curves: dict[str, list[dict[str, Any]]]) -> str:
    """The error against the library's size, for each surface that has test profiles. Empty if none has."""
    curves = {surface: rows for surface, rows in curves.items() if rows}
    if not curves:
        return ""
    figure = Figure(figsize=(5.5 * len(curves), 3.6), layout="constrained")
    for axes, (surface, rows) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        for name, colour in (("pia_library", _ESTIMATOR_COLOURS["pia_library"]), ("straight_line", "0.4")):
            rmse = [row[name]["rmse_db"] for row in rows]
            axes.semilogx([row["standards"] for row in rows], rmse, "o-", color=colour, label=label(name))
        sizes = [row["standards"] for row in rows]
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes], rotation=45)
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(title=label(surface), xlabel="standards in the library", ylabel="RMSE against piaFinal (dB)")
        axes.legend(frameon=False)
    return _encoded(figure)


def _draw_histogram(axes: Axes, name: str, counts: Array) -> None:
    title, x_label, y_label = _AXIS_LABELS[name]
    axes.set_title(title)
    if not counts.any():
        _say_no_reference(axes)
        return
    edges = EDGES[name]
    norm = LogNorm(1, max(10, counts.max()))
    mesh = axes.pcolormesh(edges, edges, np.ma.masked_equal(counts.T, 0), cmap="viridis_r", norm=norm)
    is_used = counts.any(axis=0) | counts.any(axis=1)
    limits = edges[0], max(edges[1:][is_used].max() * 1.5, edges[0] * 30)
    axes.plot(limits, limits, color="black", lw=0.7)
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits, xlabel=x_label, ylabel=y_label)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    axes.figure.colorbar(mesh, label="profiles", format="%g").minorticks_off()


def _draw_errors(axes: Axes, errors: dict[str, Any]) -> None:
    reference = main_reference(errors)
    groups = errors[reference]["all"]
    sizes = [size for size in PIA_SIZES_DB if groups[size]["pia_library"]["count"]]
    axes.set_title(f"Error against the {label(reference)}")
    if not sizes:
        _say_no_reference(axes)
        return
    names = [name for name in _ESTIMATOR_COLOURS if name in groups["all"]]
    width = 0.8 / len(names)
    for number, name in enumerate(names):
        rmse = np.array([groups[size][name]["rmse_db"] for size in sizes], float)
        x = np.arange(len(sizes)) + (number + 0.5) * width - 0.4
        bars = axes.bar(x, rmse, width, color=_ESTIMATOR_COLOURS[name], label=label(name).partition(",")[0])
        axes.bar_label(bars, fmt="%.2f", fontsize=8, rotation=90, padding=2)
    ticks = [
        f"{size.replace('_db', '').replace('_', ' ')}\n({groups[size]['pia_library']['count']:,})" for size in sizes
    ]
    axes.set_xticks(range(len(sizes)), ticks)
    axes.set(xlabel="reference PIA in dB (profiles)", ylabel="RMSE (dB)", ylim=(0, axes.get_ylim()[1] * 1.35))
    axes.legend(loc="upper center", ncols=2, frameon=False, fontsize=9, columnspacing=1, handlelength=1)


def _say_no_reference(axes: Axes) -> None:
    axes.text(0.5, 0.5, "The granules have no\nofficial values for this.", ha="center", va="center", color="0.4")
    axes.set(xticks=[], yticks=[])


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return base64.b64encode(buffer.getvalue()).decode()
