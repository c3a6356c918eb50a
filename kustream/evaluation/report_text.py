"""The main figures of an evaluation, for the terminal."""

from collections.abc import Iterator
from typing import Any

from kustream.evaluation.labels import label, number
from kustream.evaluation.report_json import THIRDS


def report_lines(report: dict[str, Any]) -> Iterator[str]:
    """Lines of text from the content of `report.json`."""
    if report["synthetic"]:
        yield "SYNTHETIC data: these figures say nothing about real rain."
    for population, groups in report["results"].items():
        result = groups["all"]
        if not result["profiles"]:
            continue
        yield f"{label(population)}: {result['profiles']:,} profiles, {number(result['matched_percent'])}% matched"
        estimates = report["estimates"][population]
        for reference, scopes in estimates["errors"].items():
            yield f"  {'against ' + label(reference):<42}{'bias':>7}{'RMSE':>7}  90% interval holds (by thirds of ζ)"
            matched = result["errors"]["matched"][reference]
            yield from _rows("pia of the matched profiles", {"all": matched}, ("kustream", "straight_line"))
            title = f"nearest tier alone, {number(estimates['nearest_matched_percent'])}% matched"
            yield from _rows(title, scopes["nearest"], ("pia_library", "straight_line", "refitted_hb"))
            yield from _rows(
                "every profile with an echo", scopes["all"], ("pia_best", "pia_library", "straight_line", "pia_srt")
            )
        if (near := report["near_surface"].get(population)) and near["ze"]["count"]:
            rate = near["rain_rate"]
            yield (
                f"  near the surface, less the official values: Ze {near['ze']['bias_db']:+.2f} dB, "
                f"total rain {number(rate['total_error_percent'])}%"
            )


def _rows(title: str, groups: dict[str, Any], estimators: tuple[str, ...]) -> Iterator[str]:
    scores = {name: groups["all"][name] for name in estimators if groups["all"].get(name, {}).get("count")}
    if scores:
        yield f"    {title}"
    for name, score in scores.items():
        line = f"      {label(name):<38}{score['bias_db']:>+7.3f}{score['rmse_db']:>7.3f}"
        if score["coverage_percent"] is not None and THIRDS[0] in groups:  # The envelope's edges are no 90% interval.
            thirds = ", ".join(number(groups[third][name]["coverage_percent"]) for third in THIRDS)
            line += f"  {score['coverage_percent']:.1f}% ({thirds})"
        yield line
