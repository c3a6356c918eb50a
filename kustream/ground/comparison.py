"""Run a comparison: pair products with radar volumes, and match each pair. Files are read in child processes."""

import functools
import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import ConfigError, GranuleError, KustreamError
from kustream.core.profiles import RAY_SLOTS
from kustream.ground.inputs import granule_files, radar_files
from kustream.ground.matching import MAX_SLANT_RANGE_M, match_volumes
from kustream.ground.overpasses import (
    RANGE_KM,
    Miss,
    Pairing,
    ProductSource,
    Radar,
    group_by_radar,
    load_product,
    name_of,
    pair_product,
)
from kustream.ground.radar_files import RadarFile, read_header
from kustream.ground.satellite import GranuleFinder, read_columns
from kustream.ground.sweeps import read_volume
from kustream.ground.volumes import VolumeStore
from kustream.legacy.products import with_implied_settings
from kustream.sources.connect import Location
from kustream.sources.prefetch import Progress
from kustream.system.files import printable
from kustream.system.isolation import map_isolated

Task = TypeVar("Task")
Result = TypeVar("Result")
ShowProgress: TypeAlias = Callable[[str], AbstractContextManager[Callable[[Progress], None]]]

BANDS = ("S", "C", "X")

_OVERPASS_GAP_MS = 30 * 60_000
"""Pairs that follow one another more closely belong to one overpass. An orbit takes 92 minutes."""
_PRODUCT_FACTS = ("library_id", "constraint", "beam_filling", "granule_product_version", "synthetic", "warnings")


@dataclass(frozen=True)
class Settings:
    max_minutes: float = 5.0
    field: str | None = None
    band: str | None = None
    """Of the radars whose files do not say."""
    ground_corrected: bool = False

    def __post_init__(self) -> None:
        minutes: object = self.max_minutes
        if not isinstance(minutes, Real) or not 0 < float(minutes) < np.inf:
            raise ConfigError(f"the time limit must be a number of minutes above 0, not {self.max_minutes!r}")
        if self.band not in (None, *BANDS):
            raise ConfigError(f"band must be S, C or X, not {self.band!r}")


@dataclass(frozen=True)
class Pair:
    """A product that was matched with a radar volume. `radar` is an index, and `made_with` has product attributes."""

    product: str
    granule: Path
    radar: int
    file: RadarFile
    field: str
    time_ms: int
    melting_layer_m: tuple[float, float]
    made_with: dict[str, Any]


@dataclass
class Comparison:
    """`store` has the matched volumes of each of `pairs`. `failures` and `unpaired` give a reason for each file."""

    settings: Settings
    store: VolumeStore
    on_failure: Callable[[str, str], None]
    radars: list[Radar] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)
    unpaired: list[str] = field(default_factory=list)
    repeated_volumes: int = 0

    def fail(self, name: object, error: Exception | str) -> None:
        name, reason = printable(str(name)), printable(str(error))
        if name not in self.failures:
            self.failures[name] = reason
            self.on_failure(name, reason)


@contextmanager
def run_comparison(
    products: Sequence[ProductSource],
    granules: Iterable[Location],
    radar_volumes: Iterable[Location],
    settings: Settings,
    *,
    jobs: int,
    show_progress: ShowProgress,
    on_failure: Callable[[str, str], None],
) -> Iterator[Comparison]:
    """A file that fails is passed over. If nothing is left to compare, it raises an error that says why."""
    finder, paths = GranuleFinder(granule_files(granules)), radar_files(radar_volumes)
    each = functools.partial(_each, jobs=jobs, show_progress=show_progress)
    with closing(VolumeStore()) as store:
        comparison = Comparison(settings, store, on_failure)
        files = list(each(comparison, "reading radar headers", read_header, paths, str))
        comparison.radars = group_by_radar(files)
        if not files:
            raise _nothing_left("no radar volume could be read", comparison)

        pair = functools.partial(pair_product, radars=comparison.radars, max_minutes=settings.max_minutes)
        outcomes = list(each(comparison, "pairing products", pair, products, name_of))
        misses = sorted(outcome for outcome in outcomes if isinstance(outcome, Miss))
        pairings = [pairing for outcome in outcomes if isinstance(outcome, list) for pairing in outcome]
        comparison.unpaired = [printable(miss.reason, 4000) for miss in misses]
        if misses and not pairings:
            limits = f"within {RANGE_KM[1]} km of a radar and {settings.max_minutes:g} minutes of one of its volumes"
            raise ConfigError(f"no product has rain {limits}. The nearest miss: {comparison.unpaired[0]}")

        match = functools.partial(_match, radars=comparison.radars, granules=finder, field=settings.field)
        pairings.sort(key=lambda pairing: pairing.time_ms)
        _record(comparison, each(comparison, "matching", match, pairings, _name_of_pairing))
        if not comparison.pairs:
            raise _nothing_left("nothing could be compared", comparison)
        yield comparison


def _each(
    comparison: Comparison,
    stage: str,
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    name: Callable[[Task], str],
    *,
    jobs: int,
    show_progress: ShowProgress,
) -> Iterator[Result]:
    """The results in order, without those that failed."""
    with show_progress(stage) as show:
        show(Progress(0, len(tasks)))
        for done, (task, outcome) in enumerate(map_isolated(function, tasks, jobs=jobs), 1):
            show(Progress(done, len(tasks)))
            if isinstance(outcome, GranuleError):
                comparison.fail(name(task), outcome)
            else:
                yield outcome


@dataclass
class _Matched:
    """What a child sends back. There is no pair if the product, or each radar volume in time, failed."""

    failures: dict[str, str]
    pair: Pair | None = None
    volumes: Array = field(default_factory=lambda: np.empty(0))


def _match(pairing: Pairing, radars: list[Radar], granules: GranuleFinder, field: str | None) -> _Matched:
    gc.collect()  # xradar's trees are cycles, which keep the last volume in memory and its file open.
    name, failures = name_of(pairing.product), {}
    try:
        columns = read_columns(load_product(pairing.product), granules, radars[pairing.radar])
    except GranuleError as error:
        return _Matched({name: str(error)})
    for file in pairing.files:
        try:
            volume = read_volume(file, field, pairing.time_ms, MAX_SLANT_RANGE_M)
        except GranuleError as error:
            failures[str(file.path)] = str(error)
            continue
        attributes = with_implied_settings(columns.product.attributes)
        facts = {key: attributes.get(key, "") for key in _PRODUCT_FACTS}
        pair = Pair(
            name, columns.granule, pairing.radar, file, volume.field, pairing.time_ms, columns.melting_layer_m, facts
        )
        return _Matched(failures, pair, match_volumes(columns, volume))
    return _Matched(failures)


def _record(comparison: Comparison, results: Iterable[_Matched]) -> None:
    """Number the pairs, which come in time order, and store their volumes."""
    overpass = -1
    seen: dict[int, Array] = {}
    for result in results:
        for name, reason in result.failures.items():
            comparison.fail(name, reason)
        if (pair := result.pair) is None:
            continue
        if not comparison.pairs or pair.time_ms - comparison.pairs[-1].time_ms > _OVERPASS_GAP_MS:
            overpass, seen = overpass + 1, {}
        # Granules overlap, and come in several versions. A ray that counted twice would pass for more evidence.
        keys = result.volumes["time"] * RAY_SLOTS + result.volumes["ray"]
        volumes = result.volumes[~np.isin(keys, seen.get(pair.radar, []))]
        seen[pair.radar] = np.union1d(keys, seen.get(pair.radar, keys))
        comparison.repeated_volumes += len(keys) - len(volumes)
        volumes["overpass"], volumes["pair"], volumes["radar_index"] = overpass, len(comparison.pairs), pair.radar
        comparison.pairs.append(pair)
        comparison.store.append(volumes)


def _name_of_pairing(pairing: Pairing) -> str:
    return f"{name_of(pairing.product)} with {pairing.files[0].path}"


def _nothing_left(problem: str, comparison: Comparison) -> KustreamError:
    name, reason = list(comparison.failures.items())[-1]
    return KustreamError(f"{problem}; the last failure was {name}: {reason}")
