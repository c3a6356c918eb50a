"""Write an evaluation as `report.json` and one self-contained HTML page."""

import json
from importlib import resources
from typing import Any

import jinja2

from kustream.evaluation import charts, paper
from kustream.evaluation.evaluate import Evaluation
from kustream.evaluation.labels import label, number
from kustream.evaluation.report_json import build_report
from kustream.evaluation.report_summary import summary_sentences
from kustream.sources.store import Store


def write_report(evaluation: Evaluation, folder: Store) -> dict[str, Any]:
    """Returns the content of `report.json`."""
    report = build_report(evaluation)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"label": label, "number": number}
    template = environment.from_string(resources.files(__package__).joinpath("report.html").read_text("utf-8"))
    folder.put("report.json", json.dumps(report, indent=1, allow_nan=False).encode())
    totals, tested = (
        evaluation.totals,
        [name for name in ("land", "ocean") if report["results"][name]["all"]["profiles"]],
    )
    page = template.render(
        report,
        summaries={surface: summary_sentences(report, surface) for surface in tested},
        overviews={name: charts.overview(totals, name, report["estimates"][name]["errors"]) for name in tested},
        paper_figures={surface: charts.paper_scatter(points) for surface, points in totals.points.items()},
        growth_figure=charts.growth(report["growth"]),
        citation=paper.CITATION,
    )
    folder.put("report.html", page.encode())
    return report
