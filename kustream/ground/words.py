"""The verdict and the warnings of a comparison, as sentences."""

from typing import Any

from kustream.ground import calibration, ranking
from kustream.ground.comparison import Comparison
from kustream.ground.ranking import Ranking
from kustream.ground.sweeps import UNFILTERED_FIELDS
from kustream.system.files import printable

_HEADLINES = {
    "kustream": "kustream agrees with the ground better than the official product does.",
    "official": "The official product agrees with the ground better than kustream does.",
    None: "Neither correction agrees with the ground clearly better than the other.",
}
_SETTINGS = {
    "library_id": "library",
    "constraint": "constraint",
    "beam_filling": "beam filling",
    "granule_product_version": "product version",
}


def verdict(result: Ranking, groups: dict[str, Any]) -> str:
    """Its first sentence is the answer, and the rest the evidence."""
    if result.interval_db is None or result.rms_db is None:
        return f"These data cannot rank the two corrections. {_why_not(result, groups)}"
    low, high = result.interval_db
    overpasses = f"{result.overpasses:,} overpass{'' if result.overpasses == 1 else 'es'}"
    sentences = [
        _HEADLINES[result.better],
        f"Over {result.count:,} attenuated volumes of {overpasses}, the RMS error is {result.rms_db[1]:.2f} dB for "
        f"kustream and {result.rms_db[0]:.2f} dB for the official product.",
        f"The difference is {result.difference_db:+.2f} dB, with a {ranking.CONFIDENCE:.0%} interval of {low:+.2f} to "
        f"{high:+.2f} dB from resampling {result.resampled}.",
    ]
    if result.better is None and (low > 0 or high < 0):
        sentences.append(f"Less than {ranking.NEGLIGIBLE_DB} dB is too little to matter.")
    if not result.spans_overpasses:
        sentences.append("There are too few overpasses to say whether this holds for other storms.")
    return " ".join(sentences)


def _why_not(result: Ranking, groups: dict[str, Any]) -> str:
    matched, attenuated = groups["all"]["count"], groups["attenuated"]["count"]
    if not matched:
        return "The two radars share no volume that is filled with echo."
    if result.count >= ranking.MIN_VOLUMES:
        return (
            f"The {result.count:,} attenuated volumes lie too close together to tell a difference from chance: "
            f"they must spread over {ranking.MIN_UNITS} blocks of {ranking.BLOCKS_KM[0]} km."
        )
    reason = (
        f"That takes {ranking.MIN_VOLUMES} volumes of rain attenuated by {ranking.MIN_CORRECTION_DB} dB or more, "
        f"and the {matched:,} matched volumes include {attenuated:,}."
    )
    if left_out := attenuated - result.count:
        reason += f" Of those, {left_out:,} are of radars that cannot serve as a reference; the warnings say why."
    return reason


def warnings_of(comparison: Comparison, radars: list[dict[str, Any]]) -> list[str]:
    """`radars` are the report's."""
    pairs, lines = comparison.pairs, []
    for radar in (radar for radar in radars if radar["pairs"]):
        lines += _about_radar(radar, comparison.settings.ground_corrected)
    for field in sorted({pair.field for pair in pairs} & set(UNFILTERED_FIELDS)):
        lines.append(f"the field {field} was used, which still has the ground clutter in it")
    for key, label in _SETTINGS.items():
        if len(values := sorted({str(pair.made_with[key]) for pair in pairs})) > 1:
            lines.append(f"the products differ in their {label}, and are scored together: {', '.join(values)}")
    if comparison.repeated_volumes:
        lines.append(f"{comparison.repeated_volumes:,} volumes were in more than one product, and count once")
    own = dict.fromkeys(line for pair in pairs for line in str(pair.made_with["warnings"]).splitlines())
    return [printable(line) for line in (*lines, *(f"a product warns: {line}" for line in own))]


def _about_radar(radar: dict[str, Any], is_corrected: bool) -> list[str]:
    name, band, lines = radar["name"], radar["band"], []
    if band is None:
        lines.append(f"the files of {name} do not give its band, so it is taken as S band; if it is not, set --band")
    elif band != "S":
        consequence = (
            "It is ranked on, since you declared its field corrected, so the verdict is only as good as that correction"
            if is_corrected
            else "That is not corrected here, so it is in the tables but not in the ranking"
        )
        lines.append(
            f"{name} is a{'n' if band == 'X' else ''} {band}-band radar, which has its own attenuation in rain. "
            f"{consequence}. The satellite's values are converted to S band all the same"
        )
    if radar["calibration_offset_db"] is None:
        lines.append(
            f"{name} has no calibration offset, and so no part in the ranking: it takes {calibration.MIN_VOLUMES} "
            f"volumes of light stratiform rain, and there are {radar['calibration_count']}"
        )
    return lines
