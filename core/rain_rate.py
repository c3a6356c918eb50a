"""The rain rate, R = v(h)·a·Ze^b in mm/h, by the tables in TRMM's 2A25 product, version 7 (Iguchi et al. 2000).

ε tells how the drop sizes differ from the usual, so a and b depend on it: log10 a and log10 b are quadratics in
log10 ε. ε is relative to the `PUBLISHED` α. v is the drops' fall speed at height h over that at sea level.
"""

import numpy as np

from kustream.core.arrays import Array
from kustream.core.attenuation import between_nodes
from kustream.core.beam_filling import attenuation_share, rain_share

EPSILON_RANGE = (0.4, 2.5)
"""Our limits on ε. Further out, the quadratics turn back and give nonsense."""
RELATION_ERROR = 0.2
"""The standard deviation of ln R that is assumed to remain when Ze and ε are known."""
DROP_SIZE_ERROR = 0.4
"""What an unknown ε adds to that. Together they make 0.45, the scatter of measured drop sizes about one relation."""
DROP_SIZE_FADING = 0.5
"""Its variance shrinks as 1 − ε·ζ to this power, since the more the beam is weakened, the more the rate rests on the
attenuation, which hardly depends on drop sizes. Tuned on simulated storms."""
MAX_RATE_MM_H = 300.0
"""The official product's cap. No rate or end of an interval passes it."""

USUAL_EPSILON = 0.87
UNEVENNESS_THAT_SPOILS_EPSILON = 0.2
"""At this unevenness, the ε of HB and the usual one count equally. Both were tuned on simulated storms."""

# A row for each node: the three terms of log10 a, then those of log10 b.
_STRATIFORM = (
    (-1.7219, 1.4946, -0.2649, -0.1144, -0.0916, 0.1120),
    (-1.8539, 1.4974, -0.3013, -0.1191, -0.0801, 0.1077),
    (-2.3052, 1.3411, -0.4044, -0.1380, -0.0206, 0.0889),
    (-1.6599, 0.8867, -0.5135, -0.1647, 0.1022, 0.0849),
    (-1.6085, 0.8766, -1.2587, -0.1752, 0.1179, 0.2340),
)
_CONVECTIVE = (
    (-1.6071, 1.6925, -0.4980, -0.1215, -0.1163, 0.1293),
    (-1.6929, 1.7174, -0.5336, -0.1217, -0.1163, 0.1302),
    (-1.4336, 0.8576, -1.1231, -0.1885, 0.0980, 0.1915),
    (-1.4336, 0.8576, -1.1231, -0.1885, 0.0980, 0.1915),
    (-1.3754, 0.9149, -2.0411, -0.1999, 0.0989, 0.3602),
)
_BY_CLASS = np.array([_CONVECTIVE, _STRATIFORM, _STRATIFORM, _CONVECTIVE])
_FALL_SPEED_BY_KM = (1.0, 1.0396, 1.0817, 1.1266, 1.1745, 1.2257, 1.2806, 1.3394, 1.4026, 1.4706, 1.5440)
"""v at heights of 0 to 10 km, from the same tables."""


def epsilon_weight(unevenness: Array, is_plain_hb: Array) -> Array:
    """How far HB's ε tells of the drop sizes, from 0 to 1. All are (profile,).

    In an uneven beam it mostly tells of the beam. And plain HB does not estimate ε at all, but assumes it.
    """
    weight: Array = ~is_plain_hb / (1 + (unevenness / UNEVENNESS_THAT_SPOILS_EPSILON) ** 2)
    return weight


def beam_rain_rate(
    ze: Array, epsilon: Array, weight: Array, unevenness: Array, relation: Array, height_m: Array
) -> Array:
    """The mean rate over a beam in mm/h, from its mean Ze and HB's ε, which counts with its `epsilon_weight`."""
    of_drops = np.clip(epsilon / attenuation_share(unevenness), *EPSILON_RANGE) ** weight * USUAL_EPSILON ** (
        1 - weight
    )
    rate: Array = rain_rate(ze, of_drops, relation, height_m) * rain_share(unevenness)
    return rate


def relation_at(rain_class: Array, nodes: Array, bins: Array) -> Array:
    """The six terms at one bin of each profile, (6, profile): linear between the `nodes`, (profile, 5)."""
    return between_nodes(np.moveaxis(_BY_CLASS[rain_class], -1, 0), nodes, bins[:, None])[..., 0]


def rain_rate(ze: Array, epsilon: Array, relation: Array, height_m: Array) -> Array:
    """R in mm/h from Ze in dBZ, ε and the height in m, all (profile,). `relation` is from `relation_at`."""
    x = np.log10(np.clip(epsilon, *EPSILON_RANGE))
    log_a, log_b = (terms[0] + x * (terms[1] + x * terms[2]) for terms in (relation[:3], relation[3:]))
    fall_speed = np.interp(height_m / 1000, np.arange(len(_FALL_SPEED_BY_KM)), _FALL_SPEED_BY_KM)
    rate: Array = fall_speed * 10 ** (log_a + 10**log_b * ze / 10)
    return rate
