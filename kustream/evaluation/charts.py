"""The pictures in an evaluation's page, as base64 PNGs."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kustream.core.arrays import Array
from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import RainClass
from kustream.evaluation import paper
from kustream.evaluation.labels import label
from kustream.plots.product_maps import FLAG_COLOURS


def scatter(points: Array) -> str:
    """The paper's figure 3 or 4, with a second row against the official PIA."""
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
        for name, colour in (("pia_library", FLAG_COLOURS[MatchFlag.NEAREST]), ("straight_line", "0.4")):
            rmse = [row[name]["rmse_db"] for row in rows]
            axes.semilogx([row["standards"] for row in rows], rmse, "o-", color=colour, label=label(name))
        axes.set(title=label(surface), xlabel="standards in the library", ylabel="RMSE against piaFinal (dB)")
        axes.legend(frameon=False)
    return _encoded(figure)


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return base64.b64encode(buffer.getvalue()).decode()
