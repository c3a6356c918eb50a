"""Write an evaluation as `report.json` and one self-contained HTML page."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from kustream.evaluation import paper
from kustream.evaluation.charts import growth, scatter
from kustream.evaluation.evaluate import Evaluation
from kustream.evaluation.labels import label, number
from kustream.evaluation.report_json import build_report
from kustream.system.files import write_atomically


def write_report(evaluation: Evaluation, folder: Path) -> dict[str, Any]:
    """Returns the content of `report.json`."""
    report = build_report(evaluation)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"label": label, "number": number}
    template = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
    figures = {surface: scatter(points) for surface, points in evaluation.totals.points.items()}
    write_atomically(folder / "report.json", json.dumps(report, indent=1, allow_nan=False).encode())
    write_atomically(
        folder / "report.html",
        template.render(
            report, figures=figures, growth_figure=growth(report["growth"]), citation=paper.CITATION
        ).encode(),
    )
    return report
