"""What matching is asked to do, and what it answers."""

from dataclasses import dataclass
from enum import IntEnum
from numbers import Real
from typing import Self

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError

TIERS = ("envelope", "nearest")
DEFAULT_TOLERANCE = 0.4
CONSTRAINTS = ("auto", "matched", "best")


class MatchFlag(IntEnum):
    FALLBACK = 0
    ENVELOPE = 1
    NEAREST = 2


class FallbackReason(IntEnum):
    NONE = 0
    NO_SIMILAR_STANDARD = 1
    CLASS_NOT_IN_LIBRARY = 2
    NO_ECHO = 3
    INVALID_COLUMN = 4


@dataclass(frozen=True)
class MatchSettings:
    """The tiers to use (the envelope is always asked first), the paper's tolerance f₀, and what Ze follows."""

    tiers: tuple[str, ...] = TIERS
    tolerance: float = DEFAULT_TOLERANCE
    constraint: str = "auto"
    beam_filling: bool = True

    def __post_init__(self) -> None:
        if not self.tiers or not set(self.tiers) <= set(TIERS):
            raise ConfigError(f"tiers must be envelope, nearest or both, not {','.join(map(str, self.tiers))!r}")
        if not isinstance(self.tolerance, Real) or not 0 < float(self.tolerance) < 1:
            raise ConfigError(f"tolerance must lie between 0 and 1 (0.4 means 40%), not {self.tolerance}")
        if self.constraint not in CONSTRAINTS:
            raise ConfigError(f"constraint must be auto, matched or best, not {self.constraint!r}")
        if not isinstance(self.beam_filling, bool | np.bool_):
            raise ConfigError(f"beam_filling must be True or False, not {self.beam_filling!r}")
        object.__setattr__(self, "tiers", tuple(tier for tier in TIERS if tier in self.tiers))


def follows_best(constraint: str, match_flag: Array) -> Array:
    """Where Ze and the rain rate follow `pia_best` with beam filling, and not `pia`. Both are (profile,)."""
    follows: Array = (constraint == "best") | ((constraint == "auto") & (match_flag != MatchFlag.FALLBACK))
    return follows


def split_tiers(text: str) -> tuple[str, ...]:
    """Tiers from a comma-separated list."""
    return tuple(text.lower().replace(",", " ").split())


@dataclass(frozen=True)
class Matches:
    """Each array is (profile,), and PIAs are in dB. Where nothing matched, floats are NaN and `standard` is -1."""

    flag: Array
    reason: Array
    pia: Array
    pia_low: Array
    pia_high: Array
    distance: Array
    """max|ΔZm|/δ in the envelope tier; the distance to the closest standard in the nearest tier."""
    standard: Array

    @classmethod
    def none(cls, reason: Array) -> Self:
        """Nothing matched yet, for the given `FallbackReason` of each profile, (profile,)."""
        pia, low, high, distance = np.full((4, len(reason)), np.nan)
        return cls(np.zeros(len(reason), np.int8), reason, pia, low, high, distance, np.full(len(reason), -1))

    def record(self, rows: Array, flag: MatchFlag, **answer: Array) -> None:
        """Enter a tier's answer for the profiles in `rows`. That and each part of the answer are (row,)."""
        self.flag[rows], self.reason[rows] = flag, FallbackReason.NONE
        for name, values in answer.items():
            getattr(self, name)[rows] = values
