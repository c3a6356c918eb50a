"""Each ground radar's calibration offset, from light stratiform rain, where the correction is negligible."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kustream.core.arrays import Array
from kustream.core.profiles import RainClass
from kustream.ground.volumes import Layer, consensus_dbz, mean_pia

STRATIFORM = (RainClass.STRATIFORM_BB, RainClass.STRATIFORM_NO_BB)
LIGHT_PIA_DB = 0.5
MIN_DBZ = 22
"""On the satellite's scale. Nearer its detection limit, it sees only a volume's stronger parts, and reads high."""
MIN_VOLUMES = 30

_STEP_DB, _STEPS = 0.1, 900
_ROUNDS = 10


@dataclass(frozen=True)
class Calibration:
    """Satellite minus ground, over the volumes of light rain in which the ground read `min_ground_dbz` or more."""

    count: int = 0
    offset_db: float = np.nan
    """NaN with fewer than `MIN_VOLUMES`."""
    min_ground_dbz: float = MIN_DBZ

    def uses(self, volumes: Array) -> Array:
        is_used: Array = _is_light(volumes) & (_steps(volumes["ground"]) >= round(self.min_ground_dbz / _STEP_DB))
        return is_used


def calibrate(pairs: Iterable[Array]) -> dict[int, Calibration]:
    """By radar index, from the matched volumes of each pair."""
    sums: dict[int, Array] = defaultdict(lambda: np.zeros((2, _STEPS)))
    for volumes in pairs:
        light = volumes[_is_light(volumes)]
        steps = _steps(light["ground"])
        sums[int(volumes["radar_index"][0])] += [
            np.bincount(steps, weights, _STEPS) for weights in (None, light_rain_difference(light))
        ]
    return {radar: _settle(*by_step) for radar, by_step in sums.items()}


def light_rain_difference(volumes: Array) -> Array:
    """Satellite minus ground in dB. Zm would leave light rain's 0.3 dB of attenuation in the offset."""
    difference: Array = consensus_dbz(volumes) - volumes["ground"]
    return difference


def _settle(counts: Array, differences: Array) -> Calibration:
    """The threshold on the ground depends on the offset, so the two are found in turn."""
    offset_db = differences.sum() / max(1, counts.sum())
    for _ in range(_ROUNDS):
        first = max(0, round((MIN_DBZ - offset_db) / _STEP_DB))
        if (count := int(counts[first:].sum())) < MIN_VOLUMES:
            return Calibration(count, np.nan, first * _STEP_DB)
        offset_db = float(differences[first:].sum() / count)
    return Calibration(count, offset_db, first * _STEP_DB)


def _is_light(volumes: Array) -> Array:
    is_rain = (volumes["layer"] == Layer.BELOW_MELTING) & np.isin(volumes["rain_class"], STRATIFORM)
    is_light: Array = is_rain & (mean_pia(volumes) < LIGHT_PIA_DB)
    return is_light


def _steps(dbz: Array) -> Array:
    steps: Array = np.clip(dbz / _STEP_DB, 0, _STEPS - 1).astype(int)
    return steps
