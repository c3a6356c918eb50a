"""One profile's explanation as a picture."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kustream.core.arrays import Array
from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import BIN_INDEX, BINS, NOISE_FLOOR_DBZ, bin_heights_m
from kustream.explanation.explanation import Explanation, in_words
from kustream.legacy.products import melting_bins
from kustream.plots.figures import Picture
from kustream.plots.maps import Map

_STANDARD, _OURS = "#009e73", "#d55e00"
_ESTIMATES = {"pia_hb": "plain HB", "pia_srt": "surface echo", "pia_library": "library", "pia_best": "best estimate"}


def draw_explanation(explanation: Explanation) -> Figure:
    facts = explanation.attributes
    figure = Picture.titled(facts["granule"], (13, 9), is_synthetic=bool(facts["synthetic"]))
    panels = figure.subplot_mosaic(
        [["words"] * 3, ["column", "fit", "map"], ["column", "pia", "pia"]], height_ratios=[1, 3, 2]
    )
    text = "\n".join(textwrap.fill(line, 160) for line in in_words(explanation))
    panels["words"].text(0, 1, text, va="top", fontsize=10, parse_math=False, linespacing=1.5, in_layout=False)
    panels["words"].axis("off")
    _draw_column(panels["column"], explanation)
    _draw_fit(panels["fit"], explanation)
    _draw_positions(panels["map"], explanation)
    _draw_estimates(panels["pia"], explanation)
    return figure


def _draw_column(axes: Axes, explanation: Explanation) -> None:
    profile, closest = explanation.profile, explanation.closest
    km: Array = (
        profile["height"] if np.isfinite(profile["height"]).all() else bin_heights_m(np.zeros(1), np.zeros(1))[0]
    ) / 1000
    axes.set(title="The column", xlabel="reflectivity (dBZ)", ylabel="height (km)")
    if not np.isfinite(profile["zm"]).any():
        _say(axes, "no echo")
        return
    top, clean, surface = (profile[f"bin_{name}"] for name in ("storm_top", "clutter_free_bottom", "surface"))
    melting = melting_bins(profile)[::2]
    if melting[0] < BINS:
        label = "melting layer" if melting[1] > melting[0] else "0 °C level"
        axes.axhspan(km[min(melting[1], BINS - 1)] - 0.06, km[melting[0]] + 0.06, color="#cfe5f7", lw=0, label=label)
    axes.axhspan(km[surface], km[clean], color="0.88", lw=0, label="clutter zone (estimated)")
    if closest:
        heights = km[0] + (closest.top_bin + np.arange(len(closest.zm))) * (km[1] - km[0])
        label = (
            f"its envelope, ±{closest.delta_db:.2f} dB{'' if explanation.flag == MatchFlag.ENVELOPE else ' (not used)'}"
        )
        axes.plot(closest.zm, heights, color=_STANDARD, lw=1, label="Zm of the closest standard")
        axes.fill_betweenx(
            heights,
            closest.zm - closest.delta_db,
            closest.zm + closest.delta_db,
            color=_STANDARD,
            alpha=0.2,
            lw=0,
            label=label,
        )
    for name, colour, label in (("zm", "black", "measured Zm"), ("ze", _OURS, "corrected Ze")):
        axes.plot(np.where(clean >= BIN_INDEX, profile[name], np.nan), km, color=colour, label=label)
        axes.plot(np.where(clean <= BIN_INDEX, profile[name], np.nan), km, color=colour, ls=":")
    axes.set(xlim=(NOISE_FLOOR_DBZ - 4, None), ylim=(km[surface] - 0.1, km[top] + 0.4 * (km[top] - km[surface]) + 0.5))
    axes.legend(loc="upper right", fontsize=9)


def _draw_fit(axes: Axes, explanation: Explanation) -> None:
    records, weights, pia = explanation.training_records, explanation.weights, explanation.profile["pia"]
    axes.set(title="The standards of its class", xlabel="ζ, from Zm alone", ylabel="PIA (dB)")
    if not weights.any():
        _say(axes, "none was used")
        return
    used = np.argsort(weights)[np.count_nonzero(weights == 0) :]
    axes.scatter(records["zeta"], records["pia"], s=4, color="0.85", lw=0, rasterized=True, label="not used")
    dots = axes.scatter(
        records["zeta"][used],
        records["pia"][used],
        s=8,
        c=weights[used],
        cmap="Blues",
        vmin=-0.5,
        lw=0,
        rasterized=True,
    )
    dots.set_label("used; darker weighs more")
    if closest := explanation.closest:
        axes.plot(
            closest.record["zeta"], closest.record["pia"], "D", color=_STANDARD, mec="white", label="closest standard"
        )
    axes.plot(explanation.zeta, pia, "*", color=_OURS, ms=14, mec="white", label="this profile")
    axes.set(xscale="log", yscale="log")
    axes.legend(loc="upper left", fontsize=9)


def _draw_positions(axes: Axes, explanation: Explanation) -> None:
    profile, positions = explanation.profile, explanation.positions[explanation.weights > 0]
    marks = [(np.array([profile["latitude"], profile["longitude"]]), "*", _OURS, 14)]
    marks += [(explanation.closest.position, "D", _STANDARD, 7)] if explanation.closest else []
    chart = Map(axes, *np.vstack([positions, *(mark[0] for mark in marks)]).T, least_span=4)
    axes.scatter(chart.x(positions[:, 1]), positions[:, 0], s=6, color="#2171b5", lw=0, rasterized=True, zorder=4)
    for position, marker, colour, size in marks:
        axes.plot(chart.x(position[1]), position[0], marker, color=colour, ms=size, mec="white", zorder=5)
    axes.set_title(
        "This library records no places" if len(positions) and np.isnan(positions).all() else "Where they were measured"
    )


def _draw_estimates(axes: Axes, explanation: Explanation) -> None:
    profile, labels = explanation.profile, list[str]()
    ends_on = "pia_best" if explanation.attributes.get("constraint") == "best" else "pia"
    for name, label in (
        _ESTIMATES | {"pia": f"{explanation.flag.name.lower()} tier" if explanation.flag else "fallback"}
    ).items():
        value, low, high = (profile.get(name + end, np.nan) for end in ("", "_low", "_high"))
        if np.isfinite(value):
            colour, row = _OURS if name == ends_on else "0.3", len(labels)
            is_bound = name == "pia_srt" and np.isfinite(low) and np.isnan(high)
            axes.plot(
                [low, value if is_bound else high], [row, row], color=colour, lw=2.5, alpha=0.5, solid_capstyle="butt"
            )
            axes.plot(value, row, ">" if is_bound else "o", color=colour)
            span = " or more" if is_bound else f" ({low:.2f} to {high:.2f})" if np.isfinite(low) else ""
            axes.annotate(
                f"{value:.2f}{span}", (value, row), (0, 6), textcoords="offset points", ha="center", fontsize=9
            )
            labels.append(f"{label}\n{name}")
    edges = "; the envelope's are its edges" if explanation.flag == MatchFlag.ENVELOPE else ""
    axes.set(title=f"The estimates with their 90% intervals{edges}. Ze ends on the orange one.", xlabel="PIA (dB)")
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    axes.set_ylim(-0.5, max(len(labels), 1) - 0.2)
    axes.margins(x=0.12)


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color="0.4")
    axes.set(xticks=[], yticks=[])
