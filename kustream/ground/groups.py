"""Bias and spread of satellite minus ground in each group of volumes, summed one pair at a time."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np

from kustream.core.arrays import Array
from kustream.core.profiles import RainClass
from kustream.ground.calibration import STRATIFORM, Calibration
from kustream.ground.ranking import is_attenuated
from kustream.ground.volumes import RECORD, SATELLITE_FIELDS, Layer, mean_pia

HISTOGRAM_EDGES_DBZ = np.arange(5, 65.5, 1.0)


def _classes(prefix: str, limits: tuple[float, ...], unit: str) -> dict[str, tuple[str, float, float]]:
    """Each class's key with its label and its two limits."""
    classes = {}
    for low, high in pairwise((-np.inf, *limits, np.inf)):
        span = f"under {high:g}" if np.isinf(low) else f"over {low:g}" if np.isinf(high) else f"{low:g} to {high:g}"
        classes[f"{prefix} {span} {unit}".lower().replace(" ", "_")] = f"{span} {unit}", low, high
    return classes


GROUND_CLASSES = _classes("ground", (20, 25, 30, 35, 40, 45), "dBZ")
PIA_CLASSES = _classes("pia", (0.5, 1, 3, 6, 10), "dB")
SECTIONS = {
    "By layer": {
        "all": "all",
        "below_melting": "below the melting layer",
        "melting": "touching it",
        "above_melting": "above it",
    },
    "Below the melting layer, by use": {
        "light_stratiform": "light stratiform rain, for the offset",
        "attenuated": "attenuated, for the ranking",
    },
    "Below the melting layer, by rain type": {name: name for name in ("stratiform", "convective", "other")},
    "Below the melting layer, by the ground's reflectivity": {key: c[0] for key, c in GROUND_CLASSES.items()},
    "Below the melting layer, by the mean of the two PIAs": {key: c[0] for key, c in PIA_CLASSES.items()},
}
"""Each group's key and label, under the heading of its table."""


def members(volumes: Array, calibration: Calibration) -> dict[str, Array]:
    """Which of one radar's volumes belong to each group."""
    layers = {layer.name.lower(): volumes["layer"] == layer for layer in Layer}
    in_rain = {
        "light_stratiform": calibration.uses(volumes),
        "attenuated": is_attenuated(volumes),
        "stratiform": np.isin(volumes["rain_class"], STRATIFORM),
        "convective": volumes["rain_class"] == RainClass.CONVECTIVE,
        "other": volumes["rain_class"] == RainClass.OTHER,
    }
    for classes, values in ((GROUND_CLASSES, volumes["ground"]), (PIA_CLASSES, mean_pia(volumes))):
        in_rain |= {key: (values >= low) & (values < high) for key, (_, low, high) in classes.items()}
    in_rain = {key: is_member & layers["below_melting"] for key, is_member in in_rain.items()}
    return {"all": np.ones(len(volumes), bool), **layers, **in_rain}


class GroupTotals:
    """`histograms` counts the volumes below the melting layer by (field, ground plus any offset, satellite)."""

    def __init__(self) -> None:
        # By group and by whether the offset is out: the count, Σd and Σd² of each field.
        self._sums: dict[tuple[str, bool], Array] = defaultdict(lambda: np.zeros((3, len(SATELLITE_FIELDS))))
        self.histograms = np.zeros((len(SATELLITE_FIELDS), *[len(HISTOGRAM_EDGES_DBZ) - 1] * 2))

    def add(self, volumes: Array, calibration: Calibration) -> None:
        """The volumes of one radar. If it has no offset, they count only as measured."""
        differences = np.column_stack([volumes[name].astype(float) - volumes["ground"] for name in SATELLITE_FIELDS])
        shifts = {False: 0.0} | ({} if np.isnan(calibration.offset_db) else {True: calibration.offset_db})
        for key, is_member in members(volumes, calibration).items():
            for is_removed, shift_db in shifts.items():
                chosen = differences[is_member] - shift_db
                self._sums[key, is_removed] += [(chosen**power).sum(axis=0) for power in range(3)]
        rain = volumes[volumes["layer"] == Layer.BELOW_MELTING]
        for histogram, name in zip(self.histograms, SATELLITE_FIELDS, strict=True):
            histogram += np.histogram2d(rain["ground"] + shifts.get(True, 0), rain[name], HISTOGRAM_EDGES_DBZ)[0]

    def as_json(self) -> dict[str, Any]:
        keys = members(np.empty(0, RECORD), Calibration())
        return {
            key: _scores(self._sums[key, False]) | {"offset_removed": _scores(self._sums[key, True])} for key in keys
        }


def _scores(sums: Array) -> dict[str, Any]:
    count = int(sums[0, 0])
    scores: dict[str, Any] = {"count": count}
    for name, (_, total, squares) in zip(SATELLITE_FIELDS, sums.T, strict=True):
        scores[name] = {
            "bias_db": rounded(total / count) if count else None,
            "sd_db": rounded(np.sqrt(max(0, squares - total**2 / count) / (count - 1))) if count > 1 else None,
            "rms_db": rounded(np.sqrt(squares / count)) if count else None,
        }
    return scores


def rounded(value: float | None) -> float | None:
    """For JSON, which has no NaN."""
    return None if value is None or np.isnan(value) else round(float(value), 3)
