"""A comparison as one HTML page that needs no other file."""

import base64
import io
from importlib import resources
from typing import Any

import jinja2
from matplotlib.figure import Figure

from kustream.core.arrays import Array
from kustream.ground import charts
from kustream.ground.groups import SECTIONS
from kustream.ground.volumes import VolumeStore

_MAPPED_PAIRS = 3


def render_page(report: dict[str, Any], histograms: Array, store: VolumeStore) -> str:
    """`report` is the content of compare.json. The maps show the pairs with the most attenuated volumes."""
    pairs, radars = report["pairs"], {radar["name"]: radar for radar in report["radars"]}
    order = sorted(range(len(pairs)), key=lambda index: (-pairs[index]["attenuated"], -pairs[index]["count"]))
    mapped = [index for index in order[:_MAPPED_PAIRS] if pairs[index]["count"]]
    has_rain = bool(histograms.any())
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["number"] = lambda value, form: "–" if value is None else format(value, form).replace("-", "−")
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        report,
        maps=[(pairs[i], _as_address(charts.maps(store[i], radars[pairs[i]["radar"]]))) for i in mapped],
        scatter=has_rain and _as_address(charts.scatter(histograms)),
        by_pia=has_rain and _as_address(charts.difference_by_pia(report["groups"])),
        sections=SECTIONS,
        labels=charts.LABELS,
    )


def _as_address(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
