"""Write an evaluation as `report.json` and one self-contained HTML page."""

import base64
import io
import json
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from kustream.core.matching.matches import MatchFlag
from kustream.core.profiles import Array, RainClass
from kustream.reports import paper
from kustream.reports.baselines import BASELINES
from kustream.reports.evaluate import Evaluation
from kustream.reports.quicklook import FLAG_COLOURS
from kustream.reports.summary import build_report
from kustream.system.files import write_atomically

_LABELS = BASELINES | {
    "ocean": "Ocean, reliable SRT",
    "land": "Land, coast and inland water",
    "ocean_cut_1km": "Ocean, cut off 1 km above the sea",
    "ocean_cut_2km": "Ocean, cut off 2 km above the sea",
    "stratiform_no_bb": "stratiform, no bright band",
    "stratiform_bb": "stratiform, bright band",
    "pia_final": "official piaFinal",
    "srt": "raw SRT",
    "ze_minus_zm": "official Ze − Zm",
    "synthetic_truth": "synthetic truth",
    "matched": "both tiers",
}


def _label(name: str) -> str:
    return _LABELS.get(name, name)


def _number(value: float | None, digits: int = 1) -> str:
    return "–" if value is None else f"{value:.{digits}f}"


def write_report(evaluation: Evaluation, folder: Path) -> dict[str, Any]:
    """Returns the content of `report.json`."""
    report = build_report(evaluation)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"label": _label, "number": _number}
    template = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
    figures = {surface: _scatter(points) for surface, points in evaluation.tally.points.items()}
    write_atomically(folder / "report.json", json.dumps(report, indent=1, allow_nan=False).encode())
    write_atomically(folder / "report.html", template.render(report, figures=figures, citation=paper.CITATION).encode())
    return report


def headline(report: dict[str, Any]) -> list[str]:
    """The main figures, for the terminal."""
    lines = ["SYNTHETIC data: these figures say nothing about real rain."] if report["synthetic"] else []
    for population, groups in report["results"].items():
        result = groups["all"]
        lines.append(
            f"{_label(population)}: {result['profiles']:,} profiles, {_number(result['matched_percent'])}% matched"
        )
        for reference, estimators in result["errors"]["matched"].items():
            ours, tier = estimators["kustream"], result["errors"]["nearest"][reference]["kustream"]
            if ours["count"]:
                lines.append(
                    f"  against {_label(reference)}: bias {ours['bias_db']:+.3f} dB, RMSE {ours['rmse_db']:.3f} dB, "
                    f"RE < 40% for {_number(ours['re_below_percent']['40'])}%, "
                    f"inside the 90% interval {_number(tier['coverage_percent'])}%"
                )
    return lines


def _scatter(points: Array) -> str:
    """The paper's figure 3 or 4, with a second row against the official PIA, as a base64 PNG."""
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
            axes.set(title=_label(group), xlabel="estimated PIA (dB)", ylabel=f"{_label(name)} (dB)", xlim=ends)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return base64.b64encode(buffer.getvalue()).decode()
