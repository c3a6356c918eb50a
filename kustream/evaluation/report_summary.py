"""The few sentences that open an evaluation's page."""

from collections.abc import Iterator
from typing import Any

from kustream.evaluation.labels import label


def summary_sentences(report: dict[str, Any], surface: str) -> list[str]:
    """What the content of `report.json` says about "land" or "ocean". Empty if no profile there was tested."""
    result = report["results"][surface]["all"]
    if not result["profiles"]:
        return []
    return [
        f"Profiles tested: {result['profiles']:,}, of which the library matched {result['matched_percent']:.1f}%.",
        *_pia_sentences(report["estimates"][surface]["errors"]),
        *_rain_sentences(report["near_surface"][surface]),
    ]


def main_reference(errors: dict[str, Any]) -> str:
    """The truth, for synthetic granules, and otherwise the official PIA. `errors` is keyed by reference."""
    return "synthetic_truth" if "synthetic_truth" in errors else "pia_final"


def _pia_sentences(errors: dict[str, Any]) -> Iterator[str]:
    reference = main_reference(errors)
    scores = errors[reference]["all"]["all"]
    # Over the ocean the surface echo is withheld, so the library's estimate is the best one.
    name = "pia_best" if "pia_best" in scores else "pia_library"
    ours = scores[name]
    if not ours["count"]:
        yield "The granules hold no official PIA to compare with."
        return
    sentence = (
        f"Against the {label(reference)}, {name} has an RMSE of {ours['rmse_db']:.2f} dB and a bias of "
        f"{ours['bias_db']:+z.2f} dB."
    )
    if ours["coverage_percent"] is not None:
        sentence += f" Its 90% interval contains the reference in {ours['coverage_percent']:.0f}% of the profiles."
    yield sentence
    others = {
        "pia_library": "the library alone",
        "pia_srt": "SRT alone",
        "plain_hb": "plain HB",
        "straight_line": "a straight line in ζ",
    }
    rmses = [
        f"{scores[other]['rmse_db']:.2f} dB for {words}"
        for other, words in others.items()
        if other != name and other in scores and scores[other]["count"]
    ]
    if rmses:
        yield f"For comparison, the RMSE is {', '.join(rmses)}."


def _rain_sentences(near_surface: dict[str, Any]) -> Iterator[str]:
    ze, total = near_surface["ze"], near_surface["rain_rate"]["total_error_percent"]
    if total is not None:
        yield f"The total rain near the surface is {1 + total / 100:.2f} times the official total."
    if ze["count"]:
        yield f"Ze near the surface differs from the official Ze by {ze['bias_db']:+z.2f} dB on average."
