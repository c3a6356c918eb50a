"""Which of a source's granules are wanted: by time, box, product version, and as an even sample."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError
from kustream.sources.entry import Entry
from kustream.sources.times import parse_time

Time: TypeAlias = str | date | np.datetime64
_NO_TIME = datetime.max.replace(tzinfo=UTC)


class Box(NamedTuple):
    """In degrees. A box whose west is greater than its east crosses the date line."""

    west: float
    south: float
    east: float
    north: float

    def holds(self, latitude: Array, longitude: Array) -> Array:
        width = self.east - self.west + 360 * (self.east < self.west)
        inside: Array = (latitude >= self.south) & (latitude <= self.north) & ((longitude - self.west) % 360 <= width)
        return inside


@dataclass(frozen=True)
class Selection:
    start: datetime | None = None
    end: datetime | None = None
    box: Box | None = None
    version: str | None = None
    """Such as V07, or V07A."""
    sample: int | None = None
    preferred_version: str | None = field(default=None, compare=False)
    """The version to take where an archive has a time in several. It is no filter, and `version` overrides it."""

    @classmethod
    def of(
        cls,
        start: Time | None = None,
        end: Time | None = None,
        bbox: str | Sequence[float] | None = None,
        product_version: str | int | None = None,
        sample: int | None = None,
    ) -> "Selection":
        """From what a user typed or passed. Raises `ConfigError`."""
        first, last = (
            None if time is None else parse_time(str(time), is_end=is_end)
            for time, is_end in ((start, False), (end, True))
        )
        if first and last and first > last:
            raise ConfigError(f"--start ({first:%Y-%m-%dT%H:%M:%SZ}) is after --end ({last:%Y-%m-%dT%H:%M:%SZ})")
        if sample is not None and not (isinstance(sample, Integral) and sample > 0):
            raise ConfigError(f"the sample must be a number of granules above 0, not {sample!r}")
        version = None if product_version is None else parse_version(product_version)
        return cls(first, last, None if bbox is None else _parse_box(bbox), version, sample)

    def admits(self, entry: Entry) -> bool:
        """Whether it overlaps the period and has the version, as far as that is known."""
        if entry.start and not (
            (self.start or entry.start) <= (entry.stop or entry.start) and entry.start <= (self.end or entry.start)
        ):
            return False
        return not (self.version and entry.version) or entry.version.startswith(self.version[: len(entry.version)])

    def must_look_inside(self, entry: Entry) -> bool:
        """Whether only the granule's content can tell if it is wanted."""
        lacks_time = (self.start or self.end) and not entry.start
        return bool(lacks_time or (self.version and not entry.version) or (self.box and not entry.is_in_box))

    def pick(self, entries: Sequence[Entry]) -> list[Entry]:
        """The admitted entries in their order, thinned to the sample."""
        admitted = list(filter(self.admits, entries))
        if self.sample is None or self.sample >= len(admitted):
            return admitted
        ordered = in_time_order(admitted)
        times = [entry.start.timestamp() for entry in ordered if entry.start]
        positions = np.array(times) if len(times) == len(ordered) else np.arange(len(ordered))
        chosen = {ordered[row] for row in _evenly(positions, self.sample)}
        return [entry for entry in admitted if entry in chosen]


def in_time_order(entries: Sequence[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: (entry.start or _NO_TIME, entry.address))


def _evenly(times: Array, count: int) -> Array:
    """The rows nearest to the middles of `count` equal stretches. Where two would be the same, a neighbour is taken."""
    half_step = (times[-1] - times[0]) / (len(times) - 1) / 2
    middles = np.linspace(times[0] - half_step, times[-1] + half_step, 2 * count + 1)[1::2]
    nearest, steps = np.searchsorted((times[1:] + times[:-1]) / 2, middles), np.arange(count)
    rows: Array = np.minimum(np.maximum.accumulate(nearest - steps), len(times) - count) + steps
    return rows


def parse_version(text: str | int) -> str:
    """V07 from 7, 07 or v7."""
    if not (found := re.fullmatch(r"V?(\d\d?)([A-Z]?)", str(text).strip().upper())):
        raise ConfigError(f"cannot read {text!r} as a product version; write it like V07 or V07A")
    return f"V{int(found[1]):02}{found[2]}"


def _parse_box(given: str | Sequence[float]) -> Box:
    try:
        west, south, east, north = map(float, re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else given)
    except (TypeError, ValueError):
        raise ConfigError(f"cannot read {given!r} as a box; write W,S,E,N in degrees, like 150,-30,155,-24") from None
    if not (-90 <= south < north <= 90 and -180 <= west <= 360 and -180 <= east <= 360 and west != east):
        raise ConfigError(f"{given!r} is no box: its order is W,S,E,N, with S below N and both between -90 and 90")
    if east - west >= 360:
        return Box(-180, south, 180, north)
    return Box(west - 360 * (west > 180), south, east - 360 * (east > 180), north)
