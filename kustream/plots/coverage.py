"""What a library covers, as a picture: positions, months, PIA by class, and product versions."""

import calendar
import textwrap

import numpy as np
from matplotlib.figure import Figure

from kustream.core.profiles import RAIN_CLASS_NAMES, RainClass
from kustream.library_store.coverage import sample_of
from kustream.library_store.library import Library
from kustream.plots.figures import Picture
from kustream.plots.maps import Map

_BLUE = "#2171b5"


def draw_coverage(library: Library) -> Figure:
    facts, (records, positions, _) = library.info(), sample_of(library.index)
    title = f"Library {facts['id']}: {len(library):,} standards"
    figure = Picture.titled(title, (12, 9), is_synthetic=facts["synthetic"])
    panels = figure.subplot_mosaic([["map"] * 3, ["months", "pia", "origins"]], height_ratios=[3, 2])

    chart = Map(panels["map"], np.array([-65.0, 65.0]).repeat(180), np.arange(-180.0, 180), shape=0.36)
    chart.axes.scatter(
        chart.x(positions[:, 1]),
        positions[:, 0],
        s=3 if len(positions) > 5000 else 12,
        color=_BLUE,
        lw=0,
        rasterized=True,
        zorder=4,
    )
    chart.axes.set_title(
        "Where the standards were measured" if facts["coverage"]["latitudes"] else "This library records no places"
    )

    panels["months"].bar(
        range(12),
        facts["coverage"]["standards_by_month"],
        color=_BLUE,
        tick_label=[name[0] for name in calendar.month_abbr[1:]],
    )
    panels["months"].set(title="Months", ylabel="standards")

    edges = np.geomspace(0.01, 100, 41)
    for rain_class in RainClass:
        if len(pia := records["pia"][records["rain_class"] == rain_class]):
            counts = np.histogram(pia.clip(0.01, 100), edges)[0] * len(library) / len(records)
            panels["pia"].stairs(counts, edges, label=RAIN_CLASS_NAMES[rain_class], lw=1.5)
    panels["pia"].set(title="PIA by rain class", xlabel="dB", xscale="log", yscale="log")
    panels["pia"].set_ylim(0.7, panels["pia"].get_ylim()[1] * 10)
    panels["pia"].legend(fontsize=8, loc="upper left")

    origins = facts["standards_by_origin"]
    panels["origins"].bar([name.replace("$", r"\$") for name in origins], list(origins.values()), 0.6, color=_BLUE)
    panels["origins"].set(title="Product versions", xlim=(-1, len(origins)))
    if warnings := facts["warnings"]:
        text = "\n".join(textwrap.shorten(f"Warning: {warning}", 170) for warning in warnings)
        figure.supxlabel(text, x=0.01, ha="left", fontsize=9, color="#b2182b", parse_math=False)
    return figure
