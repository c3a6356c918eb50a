"""Prometheus metrics. Every label has a fixed set of values, and every series starts at zero."""

import itertools
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from enum import IntEnum
from typing import TypeVar

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector
from prometheus_client.core import HistogramMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.core.estimate import Estimate
from kustream.core.matching.matches import TIERS, FallbackReason, MatchFlag
from kustream.core.profiles import RainClass
from kustream.core.quality import Quality
from kustream.core.surface_echo import echo_weight
from kustream.correction.pipeline import library_mismatches
from kustream.correction.stopwatch import STAGES
from kustream.library_store.manifest import Manifest
from kustream.products.product import Product
from kustream.sources.folder import IGNORED
from kustream.stream.bus.bus import Outgoing, Topic
from kustream.stream.bus.messages import Summary
from kustream.system.version import kustream_version

MODE_OF = {Topic.GRANULES: "live", Topic.REPLAY: "replay"}
MODES = tuple(MODE_OF.values())
COMPONENTS = ("bus", "inbox", "library", "partitions", "source", "storage")

PRUNED_KINDS = ("products", "downloads", "state")
_HEAVY_DB = 5.0
_CLOCK_ERROR_SECONDS = 86400

_Metric = TypeVar("_Metric", Counter, Gauge, Histogram)


def _names(members: Iterable[IntEnum]) -> list[str]:
    return [member.name.lower() for member in members]


def _count(rows: Array) -> int:
    return int(np.count_nonzero(rows))


def _zeroed(metric: _Metric, *label_values: Iterable[str]) -> _Metric:
    for values in itertools.product(*label_values):
        metric.labels(*values)
    return metric


class _MetricGroup:
    """Makes the metrics of one registry."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry

    def _counter(self, name: str, text: str, **labels: Iterable[str]) -> Counter:
        counter = Counter(f"kustream_{name}", text, list(labels), registry=self._registry)
        return _zeroed(counter, *labels.values()) if labels else counter

    def _gauge(self, name: str, text: str, **labels: Iterable[str]) -> Gauge:
        gauge = Gauge(f"kustream_{name}", text, list(labels), registry=self._registry)
        return _zeroed(gauge, *labels.values()) if labels else gauge

    def _histogram(self, name: str, text: str, buckets: Sequence[float], **labels: Iterable[str]) -> Histogram:
        histogram = Histogram(f"kustream_{name}", text, list(labels), registry=self._registry, buckets=buckets)
        return _zeroed(histogram, *labels.values())


class ArrayHistogram(Collector):
    """A histogram that takes an orbit's values in one call; the client's own takes them one at a time."""

    def __init__(self, name: str, text: str, buckets: Sequence[float], **labels: Iterable[str]) -> None:
        self._name, self._text, self._labels = f"kustream_{name}", text, list(labels)
        self._bounds = np.array([*buckets, np.inf])
        self._counts = {key: np.zeros(len(self._bounds)) for key in itertools.product(*labels.values())}
        self._sums = dict.fromkeys(self._counts, 0.0)
        self._lock = threading.Lock()

    def observe(self, values: Array, *labels: str) -> None:
        values = values[np.isfinite(values)]
        with self._lock:
            self._counts[labels] += np.bincount(np.searchsorted(self._bounds, values), minlength=len(self._bounds))
            self._sums[labels] += float(values.sum())

    def collect(self) -> Iterator[HistogramMetricFamily]:
        family = HistogramMetricFamily(self._name, self._text, labels=self._labels)
        with self._lock:
            for labels, counts in self._counts.items():
                buckets = list(zip(map(floatToGoString, self._bounds), counts.cumsum().tolist(), strict=True))
                family.add_metric(labels, buckets, self._sums[labels])
        yield family


class ServiceMetrics(_MetricGroup):
    """What every service has."""

    def __init__(self, registry: CollectorRegistry) -> None:
        super().__init__(registry)
        ProcessCollector(registry=registry)
        Info("kustream_build", "The running release.", registry=registry).info({"version": kustream_version()})
        self.ready = self._gauge("ready", "1 if /readyz answers 200.")
        self.retries = self._counter("retries", "Attempts put off because of an outage.", component=COMPONENTS)
        self.lost = self._counter("lost_notices", "Notices that left the bus unread.", mode=MODES)
        self.disk_free = Gauge(
            "kustream_disk_free_bytes", "Room left on a folder's disk.", ["folder"], registry=registry
        )
        self.disk_size = Gauge("kustream_disk_size_bytes", "Size of a folder's disk.", ["folder"], registry=registry)
        self.pruned = self._counter("pruned", "Files and records that retention deleted.", kind=PRUNED_KINDS)
        self._sent = self._counter("sent_bytes", "Message bytes that the bus acknowledged.", topic=Topic)

    def count_sent(self, messages: Iterable[Outgoing]) -> None:
        for message in messages:
            self._sent.labels(message.topic).inc(len(message.value))


class WatcherMetrics(_MetricGroup):
    def __init__(self, registry: CollectorRegistry) -> None:
        super().__init__(registry)
        outcomes = ("published", "duplicate", "broken")
        self.arrivals = self._counter("arrivals", "Granule files that arrived in the inbox.", outcome=outcomes)
        self.ignored = self._counter("ignored_files", "Files in the inbox that are no granules.", reason=IGNORED)
        self.waiting = self._gauge("waiting_files", "Granule files in the inbox that are not yet whole.")
        self.last_arrival = self._gauge("last_arrival_timestamp_seconds", "When a live granule was last published.")
        self.arrival_age = self._gauge(
            "last_arrival_age_seconds", "Time since then, or since the start. Setting the clock does not change it."
        )
        self.unreadable = self._gauge("unreadable_paths", "Folders and files in the inbox that cannot be looked at.")
        self.republished = self._counter("republished", "Lost notices that were published again.", mode=MODES)
        self.listings = self._counter(
            "source_listings", "Listings of the inbox or the source.", status=("ok", "failed")
        )
        self.source_up = self._gauge("source_up", "1 if the last listing of the inbox or the source worked.")
        self.open_failures = self._gauge("open_failures", "Dead letters that are not retried, dismissed or fixed.")
        self._gaps = self._gauge("gaps", "Spans of observation time that no finished granule covers.")
        self._gap_seconds = self._gauge("gap_seconds", "Their total length.")
        self._recent_gap_seconds = self._gauge(
            "recent_gap_seconds", "Their length in the five days up to the newest scan."
        )

    def show_gaps(self, gaps: list[tuple[int, int]], recent: list[tuple[int, int]]) -> None:
        """Their times are in ms."""
        self._gaps.set(len(gaps))
        for gauge, spans in ((self._gap_seconds, gaps), (self._recent_gap_seconds, recent)):
            gauge.set(sum(end - start for start, end in spans) / 1000)

    def count_listing(self, *, is_ok: bool) -> None:
        self.listings.labels("ok" if is_ok else "failed").inc()
        self.source_up.set(is_ok)


class WorkerMetrics(_MetricGroup):
    def __init__(self, registry: CollectorRegistry) -> None:
        super().__init__(registry)
        outcomes, classes, reasons = _names(MatchFlag), _names(RainClass), _names(FallbackReason)[1:]
        self._granules = self._counter("granules", "Granules handled.", status=("ok", "failed"), mode=MODES)
        self._failures = self._counter("failures", "Dead letters.", cause=GranuleError.CAUSES, mode=MODES)
        self._profiles = self._counter("profiles", "Profiles sent.", outcome=outcomes, rain_class=classes, mode=MODES)
        self._fallbacks = self._counter("fallbacks", "Profiles that no standard matched.", reason=reasons, mode=MODES)
        flags = [name.lower() for name in Quality.__members__]
        self._flags = self._counter("quality_flags", "Profiles sent with each quality flag.", flag=flags, mode=MODES)
        self._limited = self._counter("hb_limited", "Fallback profiles scaled back to stay finite.", mode=MODES)
        self._bad_scans = self._counter("bad_scans", "Scans skipped for bad quality or time.", mode=MODES)
        self._bad_granules = self._counter("bad_granules", "Granules in which most scans were bad.", mode=MODES)
        self._mismatches = self._counter(
            "version_mismatches", "Granules unlike most of the library in satellite or version.", mode=MODES
        )

        decibels, distances = (0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20), (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1)
        self._pia = ArrayHistogram("pia_decibels", "Two-way PIA of the profiles sent.", decibels, mode=MODES)
        self._distance = ArrayHistogram(
            "match_distance", "Distance to the standard.", distances, tier=TIERS, mode=MODES
        )
        shares = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9)
        self._echo_weight = ArrayHistogram(
            "surface_echo_weight",
            "Share by which pia_best cut the library's variance, mostly through the surface echo.",
            shares,
            rain=("light", "heavy"),
            mode=MODES,
        )
        registry.register(self._echo_weight)
        registry.register(self._pia)
        registry.register(self._distance)

        short = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120, 600, 3600)
        long = [60 * minutes for minutes in (15, 30, 45, 60, 75, 90, 105, 120, 150, 180, 240, 360, 720, 1440)]
        self._stages = self._histogram("stage_duration_seconds", "Time per granule.", short, stage=STAGES, mode=MODES)
        self._arrival = self._histogram("arrival_latency_seconds", "From arrival to result.", short, mode=MODES)
        self._observation = self._histogram(
            "observation_latency_seconds", "From last scan to result.", long, mode=MODES
        )

        self.downloads = self._counter("downloads", "Attempts to fetch a granule.", status=("ok", "failed"))
        self.downloaded_bytes = self._counter("downloaded_bytes", "Bytes of the granules that were fetched.")
        self.backlog = self._gauge("backlog_granules", "Notices that the group has not finished.", mode=MODES)
        self._newest = self._gauge("newest_scan_timestamp_seconds", "The newest scan corrected from the live feed.")
        self._newest_ms, self._newest_lock = 0, threading.Lock()
        self._library = Info("kustream_library", "The library in use.", registry=registry)
        self._standards = self._gauge("library_standards", "Standards in the library in use.")
        self._library_bytes = self._gauge("library_size_bytes", "Size of the library in use.")
        self._updated = self._gauge("library_updated_timestamp_seconds", "When the library in use was published.")
        self.library_refused = self._gauge("library_refused", "1 while the library on disk is refused.")
        self.library_verified = self._gauge(
            "library_verified_timestamp_seconds", "When the library in use was last found sound."
        )

    def show_library(self, manifest: Manifest) -> None:
        self._library.info({"id": manifest.id})
        self._standards.set(manifest.standards)
        self._library_bytes.set(sum(part.size for part in manifest.parts))
        self._updated.set(datetime.fromisoformat(manifest.updated).timestamp())

    def show_live_scan(self, time_ms: int) -> None:
        """Keeps the newest. One from the future would hide all later ones."""
        with self._newest_lock:
            if self._newest_ms < time_ms < (time.time() + _CLOCK_ERROR_SECONDS) * 1000:
                self._newest_ms = time_ms
                self._newest.set(time_ms / 1000)

    def count_failure(self, cause: str, mode: str) -> None:
        self._granules.labels("failed", mode).inc()
        self._failures.labels(cause, mode).inc()

    def count_result(self, product: Product, summary: Summary, stage_seconds: dict[str, float], mode: str) -> None:
        for flag in MatchFlag:
            rows = product["match_flag"] == flag
            for rain_class in RainClass:
                count = _count(product["rain_class"][rows] == rain_class)
                self._profiles.labels(*_names([flag, rain_class]), mode).inc(count)
            if flag != MatchFlag.FALLBACK:
                self._distance.observe(product["match_distance"][rows], flag.name.lower(), mode)
        for reason in list(FallbackReason)[1:]:
            self._fallbacks.labels(reason.name.lower(), mode).inc(_count(product["fallback_reason"] == reason))
        for name, bit in Quality.__members__.items():
            self._flags.labels(name.lower(), mode).inc(_count(product["quality_flag"] & bit.value))
        self._limited.labels(mode).inc(_count(product["hb_limited"]))
        self._bad_scans.labels(mode).inc(summary.bad_scans)
        self._bad_granules.labels(mode).inc(2 * summary.bad_scans > summary.scans)
        self._mismatches.labels(mode).inc(bool(library_mismatches(product.attributes)))
        self._pia.observe(product["pia"], mode)
        library, best = (
            Estimate(*(product[name + end] for end in ("", "_low", "_high"))) for name in ("pia_library", "pia_best")
        )
        weight, is_heavy = echo_weight(library, best), library.pia > _HEAVY_DB
        self._echo_weight.observe(weight[~is_heavy], "light", mode)
        self._echo_weight.observe(weight[is_heavy], "heavy", mode)
        for stage, seconds in stage_seconds.items():
            self._stages.labels(stage, mode).observe(seconds)
        self._arrival.labels(mode).observe(max(0, summary.finished - summary.arrived))
        if summary.last_scan_time is not None:
            self._observation.labels(mode).observe(max(0, summary.finished - summary.last_scan_time / 1000))
            if not summary.replayed:
                self.show_live_scan(summary.last_scan_time)
        self._granules.labels("ok", mode).inc()  # Last, so that a scrape which counts a granule has all its numbers.
