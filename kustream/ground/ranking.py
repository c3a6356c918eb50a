"""Whether one correction agrees with the ground better than the other.

The measure is kustream's RMS error minus the official one, in dB, over the same attenuated volumes and with each
radar's offset taken out. Every step treats the two alike, so swapping them only changes its sign.

Neighbouring volumes share their errors, and so do all those of one storm. So the interval comes from a jackknife over
whole blocks or overpasses, which finds the offsets anew each time. With a handful of them, a bootstrap's interval
would be too narrow.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from kustream.core.arrays import Array
from kustream.ground.calibration import Calibration, light_rain_difference
from kustream.ground.volumes import CORRECTIONS, Layer, consensus_dbz
from kustream.plots.geometry import KM_PER_DEGREE

MIN_CORRECTION_DB = 3
"""More than the 2 to 2.5 dB by which matched volumes scatter anyway."""
MIN_VOLUMES = 50
MIN_UNITS = 4
"""Of blocks or overpasses, counted as if they were equal in size."""
BLOCKS_KM = (15, 30, 60)
CONFIDENCE = 0.95
OFFSET_ERROR_DB = 0.2
"""How far an offset from light rain may be off, however many volumes it has."""
NEGLIGIBLE_DB = 0.1

# What is summed: the light rain's count and residual; the attenuated volumes' count, and each correction's Σe and Σe².
_LIGHT, _RESIDUAL, _COUNT, _ERRORS, _SQUARES, _SUMS = 0, 1, 2, slice(3, 5), slice(5, 7), 7


@dataclass(frozen=True)
class Ranking:
    """Without an interval, the data cannot rank. `rms_db` has the official error and kustream's."""

    count: int
    overpasses: int
    rms_db: tuple[float, float] | None = None
    interval_db: tuple[float, float] | None = None
    resampled: str | None = None
    """The units that gave the widest interval."""
    spans_overpasses: bool = False
    """Whether there were enough overpasses to resample them whole."""

    @property
    def difference_db(self) -> float | None:
        return None if self.rms_db is None else self.rms_db[1] - self.rms_db[0]

    @property
    def better(self) -> str | None:
        if self.interval_db is None or abs(self.difference_db or 0) < NEGLIGIBLE_DB:
            return None
        return "official" if self.interval_db[0] > 0 else "kustream" if self.interval_db[1] < 0 else None


def is_attenuated(volumes: Array) -> Array:
    """The ground has no say, or its noise would choose. Nor has one correction alone, or its outliers would."""
    is_large = consensus_dbz(volumes) - volumes["zm_gas_corrected"] >= MIN_CORRECTION_DB
    attenuated: Array = is_large & (volumes["layer"] == Layer.BELOW_MELTING)
    return attenuated


def rank(pairs: Iterable[Array], references: Mapping[int, Calibration]) -> Ranking:
    """From the matched volumes of each pair. Only the radars in `references`, by index, take part."""
    parts = [(np.empty((0, 4), int), np.empty((0, _SUMS)))]
    parts += [_block_sums(v, references[v["radar_index"][0]]) for v in pairs if v["radar_index"][0] in references]
    keys, sums = (np.concatenate(part) for part in zip(*parts, strict=True))
    radar, overpass, blocks = keys[:, 0], keys[:, 1], keys[:, 2:]
    ranking = Ranking(int(sums[:, _COUNT].sum()), len(np.unique(overpass[sums[:, _COUNT] > 0])))
    if ranking.count < MIN_VOLUMES:
        return ranking

    # Radars that see the same rays share a block, since the satellite's errors there are the same.
    units = {f"blocks of {km} km": np.column_stack([overpass, blocks // (km // BLOCKS_KM[0])]) for km in BLOCKS_KM}
    margins = {
        name: _margin_db(unit, radar, sums) for name, unit in (units | {"overpasses": overpass[:, None]}).items()
    }
    usable = {name: margin for name, margin in margins.items() if margin is not None}
    if not usable:
        return ranking
    total, widest = sums.sum(axis=0), max(usable, key=usable.__getitem__)
    # Two fields that are off by as much in opposite directions would otherwise be ranked by the offset's own error.
    shifts_db = np.array([0, -OFFSET_ERROR_DB, OFFSET_ERROR_DB])
    rms = np.sqrt(_squares(total, shifts_db) / ranking.count)
    differences = rms[:, 1] - rms[:, 0]
    return replace(
        ranking,
        rms_db=(float(rms[0, 0]), float(rms[0, 1])),
        interval_db=(float(differences.min() - usable[widest]), float(differences.max() + usable[widest])),
        resampled=widest,
        spans_overpasses="overpasses" in usable,
    )


def _block_sums(volumes: Array, calibration: Calibration) -> tuple[Array, Array]:
    """The keys (radar, overpass, row, column) of the smallest blocks, and their sums. A ray's volumes stay together."""
    is_light, is_heavy = calibration.uses(volumes), is_attenuated(volumes)
    residual = light_rain_difference(volumes) - calibration.offset_db
    errors = [
        (volumes[name].astype(float) - volumes["ground"] - calibration.offset_db) * is_heavy for name in CORRECTIONS
    ]
    terms = np.column_stack([is_light, residual * is_light, is_heavy, *errors, *np.square(errors)])

    north_km = volumes["latitude"].astype(float) * KM_PER_DEGREE
    middle_of_band_deg = (north_km // BLOCKS_KM[-1] + 0.5) * BLOCKS_KM[-1] / KM_PER_DEGREE
    east_km = volumes["longitude"] * KM_PER_DEGREE * np.cos(np.radians(middle_of_band_deg))
    keys = np.column_stack(
        [volumes["radar_index"], volumes["overpass"], north_km // BLOCKS_KM[0], east_km // BLOCKS_KM[0]]
    )
    return _summed(keys[is_light | is_heavy].astype(int), terms[is_light | is_heavy])


def _margin_db(unit_keys: Array, radar: Array, sums: Array) -> float | None:
    """Half the interval's width, from leaving out each unit in turn; None if too few units hold attenuated volumes."""
    keys, parts = _summed(np.column_stack([np.unique(unit_keys, axis=0, return_inverse=True)[1], radar]), sums)
    unit, radar = keys.T
    counts = np.bincount(unit, parts[:, _COUNT])
    effective_units = counts.sum() ** 2 / np.square(counts).sum()  # Kish's count: small units add little.
    if effective_units < MIN_UNITS:
        return None

    # Leaving out a unit takes its part from each radar that saw it, and moves that radar's offset.
    radars, by_radar = _summed(radar[:, None], parts)
    whole = by_radar[np.searchsorted(radars[:, 0], radar)]
    rest = whole - parts
    shift_db = rest[:, _RESIDUAL] / np.maximum(rest[:, _LIGHT], 1)
    change = _summed(unit[:, None], _squares(rest, shift_db) - whole[:, _SQUARES])[1]
    squares = np.maximum(parts[:, _SQUARES].sum(axis=0) + change, 0)
    rms = np.sqrt(squares / (counts.sum() - counts)[:, None])
    standard_error = np.sqrt((len(counts) - 1) * np.var(rms[:, 1] - rms[:, 0]))
    return float(stdtrit(effective_units - 1, (1 + CONFIDENCE) / 2) * standard_error)


def _squares(sums: Array, shift_db: Array) -> Array:
    """Each correction's Σe², (row, 2), had the offset been greater by `shift_db`, (row,)."""
    shift = shift_db[:, None]
    squares: Array = sums[..., _SQUARES] - 2 * shift * sums[..., _ERRORS] + shift**2 * sums[..., _COUNT, None]
    return np.maximum(squares, 0)


def _summed(keys: Array, terms: Array) -> tuple[Array, Array]:
    """The distinct rows of `keys`, in order, and the sum of the rows of `terms` for each."""
    if not len(keys):
        return keys, terms
    order = np.lexsort(keys.T[::-1])  # Many times as fast as np.unique over rows.
    starts = np.flatnonzero(np.append(True, np.diff(keys[order], axis=0).any(axis=1)))
    return keys[order[starts]], np.add.reduceat(terms[order], starts)
