"""One profile's explanation as a picture."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kustream.core.arrays import Array
from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import BIN_INDEX, BINS, NOISE_FLOOR_DBZ, heights_m
from kustream.explanation.explanation import Closest, Explanation
from kustream.explanation.intervals import OFFICIAL, OURS, draw_pias, draw_rain_rates, say
from kustream.explanation.words import in_words
from kustream.legacy.products import melting_bins
from kustream.plots.figures import Picture
from kustream.plots.maps import Map

_STANDARD = "#009e73"
_PANELS_INCHES, _LINE_INCHES = 8.6, 0.21


def draw_explanation(explanation: Explanation) -> Figure:
    lines = [line for sentence in in_words(explanation) for line in textwrap.wrap(sentence, 165)]
    heights, facts = [_LINE_INCHES * len(lines) + 0.1, _PANELS_INCHES], explanation.attributes
    figure = Picture.titled(facts["granule"], (13, sum(heights)), is_synthetic=bool(facts["synthetic"]))
    words, panels = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    words.text(0.02, 0.97, "\n".join(lines), va="top", fontsize=10, parse_math=False, linespacing=1.45)
    left, right = panels.subfigures(1, 2, width_ratios=[3, 7], squeeze=False)[0]
    upper, lower = right.subfigures(2, 1, height_ratios=[5, 4], squeeze=False)[:, 0]

    _draw_column(left.subplots(), explanation)
    fit, positions = upper.subplots(1, 2)
    _draw_fit(fit, explanation)
    _draw_positions(positions, explanation)
    pias, rates = lower.subplots(1, 2, width_ratios=[2, 1])
    draw_pias(pias, explanation)
    draw_rain_rates(rates, explanation)
    for part, columns in ((left, 2), (upper, 4)):
        if part.axes[0].get_legend_handles_labels()[0]:
            part.legend(loc="outside lower center", ncols=columns, fontsize=9, frameon=False, columnspacing=1)
    return figure


def _draw_column(axes: Axes, explanation: Explanation) -> None:
    profile = explanation.profile
    axes.set(title="The column", xlabel="reflectivity (dBZ)", ylabel="height (km)")
    if not np.isfinite(profile["zm"]).any():
        say(axes, "no echo")
        return
    offset, zenith = np.nan_to_num([profile["ellipsoid_bin_offset"], profile["zenith_angle"]])
    km = heights_m(BIN_INDEX, offset, zenith) / 1000
    top, clean, surface = (profile[f"bin_{name}"] for name in ("storm_top", "clutter_free_bottom", "surface"))
    melting_top, _, melting_bottom = melting_bins(profile)
    if melting_top < BINS:
        label = "melting layer" if melting_bottom > melting_top else "0 °C level"
        axes.axhspan(km[min(melting_bottom, BINS - 1)] - 0.06, km[melting_top] + 0.06, color="#cfe5f7", label=label)
    axes.axhspan(km[surface], km[clean], color="0.88", lw=0, label="clutter zone")
    if explanation.closest:
        _draw_standard(axes, explanation.closest, km, is_envelope=explanation.flag == MatchFlag.ENVELOPE)
    if explanation.official and np.isfinite(explanation.official.ze).any():
        axes.plot(explanation.official.ze, km, color=OFFICIAL, lw=1, label="official Ze")

    bins = explanation.bins
    for name, colour, label in (("zm", "black", "measured Zm"), ("ze", OURS, "corrected Ze")):
        axes.plot(np.where(bins.measured, profile[name], np.nan), km, ".-", ms=2, color=colour, label=label)
    if bins.estimated.any():
        is_dotted = bins.estimated | np.roll(bins.estimated, -1)  # So that the line starts at the last echo.
        axes.plot(np.where(is_dotted, profile["ze"], np.nan), km, color=OURS, ls=":", label="estimated Ze")
    if (is_noise := (clean >= BIN_INDEX) & ~bins.measured & np.isfinite(profile["zm"])).any():
        axes.plot(profile["zm"][is_noise], km[is_noise], "x", ms=3, color="0.6", label="noise only")
    axes.set(xlim=(NOISE_FLOOR_DBZ - 4, max(axes.get_xlim()[1], 25)), ylim=(km[surface] - 0.1, km[top] + 0.7))


def _draw_standard(axes: Axes, closest: Closest, km: Array, *, is_envelope: bool) -> None:
    heights = km[0] + (closest.top_bin + np.arange(len(closest.zm))) * (km[1] - km[0])
    axes.plot(closest.zm, heights, color=_STANDARD, lw=1, label="closest standard's Zm")
    if is_envelope:
        edges, label = (closest.zm - closest.delta_db, closest.zm + closest.delta_db), f"±{closest.delta_db:.2f} dB"
        axes.fill_betweenx(heights, *edges, color=_STANDARD, alpha=0.2, lw=0, label=f"its envelope, {label}")


def _draw_fit(axes: Axes, explanation: Explanation) -> None:
    records, weights = explanation.training_records, explanation.weights
    axes.set(title="The standards of its class", xlabel="ζ, from Zm alone", ylabel="PIA (dB)")
    if not weights.any():
        say(axes, "none was used")
        return
    axes.scatter(records["zeta"], records["pia"], s=4, color="0.85", lw=0, rasterized=True, label="not used")
    used = np.argsort(weights)[np.count_nonzero(weights == 0) :]
    colours: dict[str, Any] = {"c": weights[used], "cmap": "Blues", "vmin": -0.5, "label": "used; darker weighs more"}
    axes.scatter(records["zeta"][used], records["pia"][used], s=8, lw=0, rasterized=True, **colours)
    if closest := explanation.closest:
        record = closest.record
        axes.plot(record["zeta"], record["pia"], "D", color=_STANDARD, mec="white", label="closest standard")
    axes.plot(explanation.zeta, explanation.profile["pia"], "*", color=OURS, ms=14, mec="white", label="this profile")
    axes.set(xscale="log", yscale="log")


def _draw_positions(axes: Axes, explanation: Explanation) -> None:
    profile, positions = explanation.profile, explanation.positions[explanation.weights > 0]
    marks = [(explanation.closest.position, "D", _STANDARD, 7)] if explanation.closest else []
    marks.append((np.array([profile["latitude"], profile["longitude"]]), "*", OURS, 14))
    chart = Map(axes, *np.vstack([positions, *(mark[0] for mark in marks)]).T, least_span=4)
    axes.scatter(chart.x(positions[:, 1]), positions[:, 0], s=6, color="#2171b5", lw=0, rasterized=True, zorder=4)
    for position, marker, colour, size in marks:
        axes.plot(chart.x(position[1]), position[0], marker, color=colour, ms=size, mec="white", zorder=5)
    has_no_places = len(positions) and np.isnan(positions).all()
    axes.set_title("This library records no places" if has_no_places else "Where they were measured")
