"""The words and numbers that a report shows people."""

from kustream.evaluation.baselines import BASELINES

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
    "pia_best": "best estimate",
    "pia_library": "library alone",
    "pia_srt": "SRT alone",
    "under_1_db": "PIA under 1 dB",
    "1_to_3_db": "PIA of 1 to 3 dB",
    "3_to_10_db": "PIA of 3 to 10 dB",
    "over_10_db": "PIA over 10 dB",
    "weakest_third": "weakest third by ζ",
    "middle_third": "middle third by ζ",
    "strongest_third": "strongest third by ζ",
}


def label(name: str) -> str:
    return _LABELS.get(name, name)


def number(value: float | None, digits: int = 1) -> str:
    return "–" if value is None else f"{value:.{digits}f}"
